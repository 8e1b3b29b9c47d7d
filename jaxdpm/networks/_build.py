"""Builds networks from a user's own edges."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._network.graphs import Graph, Network
from jaxdpm._network.spectrum import pieces_of, spectrum
from jaxdpm._numerics.arrays import Numbers, is_concrete
from jaxdpm._numerics.inputs import as_numbers


def count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def from_edges(m: int, edges: Any, weights: Numbers = None) -> Network:
    """A network on agents 0 to m - 1 from pairs (i, j). Parallel edges add their weights.

    `weights` is a scalar or one value per edge, and may be traced; 0 removes an edge.
    """
    m = count("m", m)
    pairs = checked_pairs(range(m), edges)
    forward, backward = (np.unique(pairs[:, ends], axis=0) for ends in ([0, 1], [1, 0]))
    if len(pairs) and np.array_equal(forward, backward):
        raise ValueError(
            f"edges: every pair is joined twice, once in each direction, as are {pairs[0, 0]} and "
            f"{pairs[0, 1]}; edges are undirected, so list each once, or use directed"
        )
    return _graph(range(m), pairs, weights)


def _merged(pairs: np.ndarray, weights: Numbers) -> tuple[np.ndarray, Numbers]:
    """Returns each pair once, where it first stood, with the sum of its weights."""
    _, first, place = np.unique(np.sort(pairs, 1), axis=0, return_index=True, return_inverse=True)
    if len(first) == len(pairs):
        return pairs, weights
    pairs, place = pairs[np.sort(first)], np.argsort(np.argsort(first))[place]
    if isinstance(weights, np.ndarray):
        return pairs, np.bincount(place, weights)
    # A negative weight must not hide behind a parallel edge.
    return pairs, jax.ops.segment_sum(jnp.where(weights < 0, jnp.nan, weights), place, len(pairs))


def _graph(names: Sequence[Any], pairs: np.ndarray, weights: Numbers) -> Network:
    m = len(names)
    weights = as_numbers(1.0 if weights is None else weights)
    if np.shape(weights) not in ((), (len(pairs),)):
        raise ValueError(f"weights has shape {np.shape(weights)}, for {len(pairs)} edges")
    linked = pairs
    if is_concrete(weights):
        weights = np.broadcast_to(np.asarray(weights, float), len(pairs))
        for e in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
            raise ValueError(
                f"weights must be finite and not negative, but the edge between "
                f"{names[pairs[e, 0]]!r} and {names[pairs[e, 1]]!r} has {weights[e]}"
            )
        linked = pairs[weights > 0]
    else:
        weights = jnp.broadcast_to(weights * 1.0, len(pairs))
    _check_connected(names, linked)
    pairs, weights = _merged(pairs, weights)
    return Graph.of(m, spectrum(m, pairs, weights), pairs, weights)


def checked_pairs(names: Sequence[Any], edges: Any) -> np.ndarray:
    if not is_concrete(edges):
        raise ValueError("edges must be known before tracing; only weights may be traced")
    pairs = np.asarray(as_numbers(edges if hasattr(edges, "shape") else list(edges)))
    pairs = pairs.reshape(0, 2) if pairs.size == 0 else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must be pairs of agent numbers; got shape {pairs.shape}")
    for pair in pairs[np.any(pairs != np.round(pairs), axis=1)][:1]:
        raise ValueError(f"edges must be pairs of agent numbers, not {pair.tolist()}")
    for pair in pairs[np.any((pairs < 0) | (pairs >= len(names)), axis=1)][:1]:
        raise ValueError(f"edges: {pair.tolist()} names an agent outside 0 to {len(names) - 1}")
    pairs = pairs.astype(np.int32)
    for i, _ in pairs[pairs[:, 0] == pairs[:, 1]][:1]:
        raise ValueError(f"edges: agent {names[i]!r} is joined to itself")
    return pairs


def _check_connected(names: Sequence[Any], pairs: np.ndarray) -> None:
    pieces, piece = pieces_of(len(names), pairs)
    if pieces > 1:
        raise ValueError(
            f"the network is disconnected: it falls into {pieces} pieces, and no path leads "
            f"from agent {names[0]!r} to agent {names[int(np.argmax(piece != piece[0]))]!r}"
        )


def from_adjacency(matrix: Any) -> Network:
    """A network from a symmetric matrix of weights, dense or SciPy sparse.

    The diagonal is ignored. A traced matrix makes every pair an edge.
    """
    from scipy import sparse  # noqa: PLC0415 (slow to import)

    matrix = matrix if sparse.issparse(matrix) else as_numbers(matrix)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"the adjacency matrix must be square, not of shape {shape}")
    if isinstance(matrix, jax.core.Tracer):
        rows, cols = np.triu_indices(shape[0], 1)
        weights = (matrix[rows, cols] + matrix[cols, rows]) / 2
        return from_edges(shape[0], np.stack([rows, cols], 1), weights)
    matrix = sparse.csr_array(
        matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=float
    )
    if not np.isfinite(matrix.data).all():
        raise ValueError("the adjacency matrix holds NaN or infinity")
    anisotropic = (abs(matrix - matrix.T) > 1e-12 * abs(matrix).max()).nonzero()
    if len(anisotropic[0]):
        i, j = anisotropic[0][0], anisotropic[1][0]
        raise ValueError(
            f"the adjacency matrix is not symmetric, so the graph is directed: "
            f"({i}, {j}) is {matrix[i, j]} but ({j}, {i}) is {matrix[j, i]}"
        )
    upper = sparse.triu(matrix, 1).tocoo()
    return from_edges(shape[0], np.stack([upper.row, upper.col], 1), upper.data)


def from_networkx(graph: Any, weight: str | None = "weight") -> Network:
    """A network from a networkx graph with any labels. Agent i is `list(graph)[i]`.

    Edges without the attribute `weight` count 1, parallel edges add, and loops are ignored.
    """
    if graph.is_directed():
        raise ValueError("the graph is directed; call its to_undirected() if links work both ways")
    names = list(graph)
    count("the number of nodes", len(names))
    place = {name: i for i, name in enumerate(names)}
    edges = [edge for edge in graph.edges(data=True) if edge[0] != edge[1]]
    pairs = checked_pairs(names, [sorted((place[a], place[b])) for a, b, _ in edges])
    return _graph(names, pairs, [attributes.get(weight, 1.0) for _, _, attributes in edges])
