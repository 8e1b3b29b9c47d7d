"""Builds networks that are directed, or vary, or have their own mixing matrix."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdpm._network.graphs import Graph, Network, Varying
from jaxdpm._network.spectrum import pieces_of, spectrum
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.inputs import as_numbers, is_scipy_sparse
from jaxdpm.networks._build import checked_pairs, count, from_adjacency, from_edges


def from_mixing(matrix: Any) -> Network:
    """A network whose methods mix with this matrix: symmetric, not negative, its rows summing to 1.

    The entries off the diagonal are its weights, so its Laplacian is I - W.
    """
    if not is_concrete(matrix):
        raise ValueError("a mixing matrix must be known before tracing")
    matrix = matrix if is_scipy_sparse(matrix) else np.asarray(as_numbers(matrix))
    network = from_adjacency(matrix)
    sums = np.ravel(matrix.sum(1))
    for i in np.flatnonzero((np.abs(sums - 1) > 1e-6) | (matrix.diagonal() < 0))[:1]:
        raise ValueError(
            f"each row of a mixing matrix must sum to 1 and hold nothing negative; row {i} sums "
            f"to {sums[i]:.7g}, and has {matrix.diagonal()[i]:.3g} on the diagonal"
        )
    return dataclasses.replace(network, form="mixing")


def directed(m: int, edges: Any) -> Network:
    """For each pair (i, j), agent i sends to j. Every agent must be able to reach every other."""
    m = count("m", m)
    pairs = np.unique(checked_pairs(range(m), edges), axis=0)
    pieces, piece = pieces_of(m, pairs, directed=True)
    if pieces > 1:
        raise ValueError(
            f"the network is not strongly connected: agents 0 and {np.argmax(piece != piece[0])} "
            "cannot both reach one another"
        )
    weights = np.ones(len(pairs))
    return Graph.of(m, spectrum(m, pairs, weights), pairs, weights, "directed")


def varying(networks: Sequence[Any], m: int | None = None) -> Network:
    """These networks one after another, round by round, and then again from the first.

    Each is a network, or a list of pairs that need not be connected. Together they must be.
    `m` is by default the networks' size, or one more than the largest number in a pair.

    Example:
        ```python
        network = jd.networks.varying([[(0, 1)], [(1, 2)]])  # connected only over two rounds
        problem = jd.Problem(F.SquaredDistance([[0.0], [1], [5]]), network=network)
        assert np.allclose(jd.solve(problem, jd.GradientTracking()).mean, 2, atol=1e-3)
        ```
    """
    if isinstance(networks, Network) or not len(networks):
        raise ValueError("varying takes a list of networks, or of lists of pairs")
    whole = [one for one in networks if isinstance(one, Network)]
    if any(one.form != "plain" or isinstance(one, Varying) for one in whole):
        raise ValueError("varying takes plain undirected networks")
    lists = [one.edges if isinstance(one, Network) else one for one in networks]
    lists = [checked_pairs(range(m or 2**31 - 1), pairs) for pairs in lists]
    sizes = {one.size for one in whole} | ({count("m", m)} if m else set())
    if len(sizes) > 1:
        raise ValueError(f"the networks must be of one size, not of {sorted(sizes)} agents")
    pairs, place = np.unique(np.sort(np.concatenate(lists), 1), axis=0, return_inverse=True)
    turns = np.zeros((len(lists), len(pairs)))
    for turn, one, own in zip(
        turns, networks, np.split(place, np.cumsum(list(map(len, lists)))[:-1]), strict=True
    ):
        np.add.at(turn, own, np.asarray(one.weights) if isinstance(one, Network) else 1)
    union: Any = from_edges(
        sizes.pop() if sizes else int(pairs.max(initial=0)) + 1, pairs, turns.max(0)
    )
    parts = union.lambda_max, union.lambda_2, union.edges, union.weights, union.slots
    return Varying(union.size, *parts, turns)
