"""Networks whose spectrum is known in closed form."""

import math

import numpy as np

from jaxdpm._network.graphs import Cycle, Graph, Network
from jaxdpm.networks._build import count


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
