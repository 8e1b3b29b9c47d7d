"""Factorizes definite matrices, of which there may be one for each agent or lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import epsilon

# Up to the first size, elimination across the lanes is fastest, and up to the second, halving.
# LAPACK's threads cost more than they gain on anything smaller.
_ELIMINATED, _HALVED = 32, 128
_PIVOT_ROUNDINGS = 16  # a pivot under so many is raised to that


class InverseRoot(NamedTuple):
    """Applies a B with B'HB = I. Rounding cannot make a pivot negative."""

    matrix: Array  # B, or for a large one its inverse's transpose, which costs a third as much

    @classmethod
    def of(cls, matrix: Array) -> "InverseRoot":
        n, least = len(matrix), _PIVOT_ROUNDINGS * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix))
        matrix += n**0.5 / 4 * jnp.diag(least)  # so that its own rounding leaves it definite
        if n <= _HALVED:
            return cls(_by_halves(matrix, least))
        return cls(unstacked(jnp.linalg.cholesky, matrix + n**0.5 * jnp.diag(least)))

    def times(self, v: Array, transposed: bool = False) -> Array:
        if len(v) <= _HALVED:
            return (self.matrix.T if transposed else self.matrix) @ v
        return unstacked(lambda: solve_triangular(self.matrix, v, int(not transposed), lower=True))


def inverse_root(matrix: Array) -> Array:
    """Returns the B of `InverseRoot`."""
    root, eye = InverseRoot.of(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return root.matrix if len(matrix) <= _HALVED else root.times(eye, transposed=True).T


def _by_halves(matrix: Array, least: Array) -> Array:
    if (n := len(matrix)) > _ELIMINATED:
        k = n // 2
        first = _by_halves(matrix[:k, :k], least[:k])
        below = matrix[k:, :k] @ first
        second = _by_halves(matrix[k:, k:] - below @ below.T, least[k:])
        return jnp.block([[first, -first @ (below.T @ second)], [jnp.zeros_like(below), second]])

    def eliminate(j: Array, pair: Array) -> Array:
        pivot = jnp.maximum(pair[j, j], least[j])
        shares = jnp.where(jnp.arange(n) > j, pair[:, j] / pivot, 0)
        return pair - shares[:, None] * pair[j]

    reduced = lax.fori_loop(
        0, n, eliminate, jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], 1)
    )
    return reduced[:, n:].T * lax.rsqrt(jnp.maximum(jnp.diagonal(reduced), least))
