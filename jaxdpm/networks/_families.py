"""Builds the named graphs, whose spectrum is known in closed form, and the random ones."""

import math
from collections.abc import Callable

import numpy as np

from jaxdpm._network.graphs import Cycle, Graph, Network
from jaxdpm._network.spectrum import pieces_of
from jaxdpm.networks._build import count, from_edges


def _unweighted(m: int, tails: np.ndarray, heads: np.ndarray, top: float, gap: float) -> Graph:
    edges = np.stack([tails, heads], axis=1).astype(np.int32)
    top, gap = (top, gap) if m > 1 else (1.0, 1.0)  # one agent has no spectrum to respect
    return Graph.of(m, (np.asarray(float(top)), np.asarray(float(gap))), edges, np.ones(len(edges)))


def cycle(m: int) -> Network:
    """The paper's ring: agent i talks to i - 1 and i + 1. For even m, lambda_max is 4."""
    return Cycle.of(count("m", m))


def chain(m: int) -> Network:
    """A line: the cycle without its last edge."""
    m = count("m", m)
    gap = 4 * math.sin(math.pi / (2 * m)) ** 2
    return _unweighted(m, np.arange(m - 1), np.arange(1, m), 4 - gap, gap)


def complete(m: int) -> Network:
    """Every agent talks to every other."""
    m = count("m", m)
    tails, heads = np.triu_indices(m, 1)
    return _unweighted(m, tails, heads, m, m)


def star(m: int) -> Network:
    """Agent 0 talks to the other m - 1."""
    m = count("m", m)
    return _unweighted(m, np.zeros(m - 1), np.arange(1, m), m, 1 if m > 2 else 2)


def torus(rows: int, cols: int) -> Network:
    """A grid that wraps both ways; agent r * cols + c stands in row r and column c."""
    grid = np.arange(count("rows", rows) * count("cols", cols)).reshape(rows, cols)
    pairs = [np.stack([grid, np.roll(grid, -1, axis)], -1).reshape(-1, 2) for axis in (0, 1)]
    edges = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]

    def ring(length: int) -> np.ndarray:  # a side of 2 has one edge, not two
        return (2 if length == 2 else 4) * np.sin(np.pi * np.arange(length) / length) ** 2

    values = np.sort(np.add.outer(ring(rows), ring(cols)), axis=None)
    return _unweighted(grid.size, edges[:, 0], edges[:, 1], values[-1], values[:2][-1])


_DRAWS = 100  # if so many fall apart, a connected one would not be typical of its family


def _connected(m: int, seed: int, draw: Callable[..., np.ndarray], advice: str) -> Network:
    random = np.random.default_rng(count("seed", seed, least=0))
    for _ in range(_DRAWS):
        if pieces_of(m, pairs := draw(random))[0] == 1:
            return from_edges(m, pairs)
    raise ValueError(f"none of {_DRAWS} graphs drawn on {m} agents was connected; {advice}")


def erdos_renyi(m: int, p: float, seed: int = 0) -> Network:
    """Each pair is joined with probability `p`. The graph is drawn again until it is connected."""
    m = count("m", m)
    if not 0 < p <= 1:
        raise ValueError(f"p must be above 0 and at most 1, not {p!r}")

    def draw(random: np.random.Generator) -> np.ndarray:
        # Numbering the pairs row by row spares a table of all of them.
        total, firsts = m * (m - 1) // 2, np.cumsum(np.arange(m - 1))
        chosen = np.sort(random.choice(total, random.binomial(total, p), replace=False))
        rows = np.searchsorted(firsts, chosen, "right")
        return np.stack([chosen - firsts[rows - 1], rows], 1)

    return _connected(m, seed, draw, f"raise p to about log(m) / m = {np.log(m) / m:.2g} or more")


def geometric(m: int, radius: float, seed: int = 0) -> Network:
    """Agents at random points of the unit square are joined if within `radius`.

    The points are drawn again until the graph is connected.
    """
    from scipy.spatial import KDTree  # noqa: PLC0415 (slow to import)

    m = count("m", m)
    if not radius > 0:
        raise ValueError(f"radius must be positive, not {radius!r}")

    def draw(random: np.random.Generator) -> np.ndarray:
        pairs = KDTree(random.random((m, 2))).query_pairs(radius, output_type="ndarray")
        return np.unique(pairs, axis=0)

    return _connected(m, seed, draw, "raise radius")


def exponential(m: int) -> Network:
    """Agent i is joined to those 1, 2, 4, 8, ... places after it on a ring, both ways."""
    m = count("m", m)
    agents, hops = np.meshgrid(np.arange(m), 2 ** np.arange((m - 1).bit_length()))
    pairs = np.stack([agents, (agents + hops) % m], -1).reshape(-1, 2)
    return from_edges(m, np.unique(np.sort(pairs, 1), axis=0))
