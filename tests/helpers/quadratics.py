"""A small quadratic problem on an irregular graph, with its answer."""

import numpy as np

import jaxdpm as jd
from tests.helpers import oracles

M, N, STEPS = 6, 3, 30
_random = np.random.default_rng(0)
_roots, C, X0 = (_random.normal(size=shape) for shape in ((M, N, N), (M, N), (M, N)))
Q = _roots @ _roots.swapaxes(1, 2) / 3 + np.eye(N) / 2
BEST = -np.linalg.solve(Q.sum(0), C.sum(0))
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (1, 4), (1, 5)]
GRAPH = jd.networks.from_edges(M, EDGES)


def posed(network=GRAPH):
    return jd.Problem(jd.functions.Quadratic(Q, C), network=network)


def gradient(x):
    return np.einsum("ijk,ik->ij", Q, x) + C


def metropolis(edges):
    degrees = np.bincount(np.ravel(edges), minlength=M)
    weights = [1 / (1 + max(degrees[i], degrees[j])) for i, j in edges]
    return np.eye(M) - oracles.laplacian(M, edges, weights)


W = metropolis(EDGES)
