"""Finds a graph's connected pieces, and the two eigenvalues that set the step sizes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdpm._jax.lapack import unstacked
from jaxdpm._network.graphs import laplacian_matrix
from jaxdpm._numerics.arrays import Numbers, is_concrete

_DENSE_LIMIT = 1500


def pieces_of(m: int, pairs: np.ndarray, directed: bool = False) -> tuple[int, np.ndarray]:
    """Returns how many pieces a graph falls into, and the piece of each agent."""
    from scipy.sparse import coo_array, csgraph  # noqa: PLC0415 (slow to import)

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(m, m))
    return csgraph.connected_components(graph, directed=directed, connection="strong")


def spectrum(m: int, edges: np.ndarray, weights: Numbers) -> tuple[Numbers, Numbers]:
    """Returns lambda_max and lambda_2: exact if small, else a safe bound and an estimate."""
    if m == 1:
        return np.asarray(1.0), np.asarray(1.0)
    if is_concrete(weights):
        top, gap = _on_host(m, edges, weights)
        return np.asarray(top), np.asarray(gap)
    if m <= _DENSE_LIMIT:
        values = unstacked(jnp.linalg.eigvalsh, laplacian_matrix(m, edges, weights))
        return values[-1], values[1]
    top, gap = _on_host(m, edges, np.ones(len(edges)))
    return top * jnp.max(weights), gap * jnp.mean(weights)


def _on_host(m: int, edges: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    from scipy import sparse  # noqa: PLC0415 (slow to import)

    half = sparse.csr_array((weights, tuple(edges.T)), shape=(m, m))
    adjacency = half + half.T
    degrees = sparse.diags_array(adjacency.sum(axis=1))
    if m <= _DENSE_LIMIT:
        values = np.linalg.eigvalsh((degrees - adjacency).toarray())
        return values[-1], max(values[1], 1e-15 * values[-1])
    return _upper_bound(degrees + adjacency), _gap(degrees - adjacency, adjacency)


def _upper_bound(signless: Any) -> float:
    """Bounds the radius of |L|, and so of L, by Collatz and Wielandt."""
    u = np.ones(signless.shape[0])
    for _ in range(30):
        u = signless @ u
        u = np.maximum(u / u.max(), 1e-200)
    return float(np.max(signless @ u / u))


def _gap(laplacian: Any, adjacency: Any) -> float:
    """Returns the least Rayleigh quotient over a short Krylov space.

    Hop counts from a remote agent start it: on long graphs they are close to the answer.
    """
    from scipy.sparse import csgraph  # noqa: PLC0415 (slow to import)

    hops = csgraph.dijkstra(adjacency, indices=0, unweighted=True)
    hops = csgraph.dijkstra(adjacency, indices=int(hops.argmax()), unweighted=True)
    basis, u = np.empty((41, len(hops))), hops
    basis[0], size = len(hops) ** -0.5, 1
    while size < len(basis):
        before = np.linalg.norm(u)
        for _ in range(2):
            u = u - (basis[:size] @ u) @ basis[:size]
        if np.linalg.norm(u) <= 1e-10 * before:
            break
        basis[size] = u / np.linalg.norm(u)
        u, size = laplacian @ basis[size], size + 1
    return float(np.linalg.eigvalsh(basis[1:size] @ (laplacian @ basis[1:size].T))[0])
