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
_FACTORED = 8  # beyond this size, a factor that is used a few times beats an inverse
_PIVOT_ROUNDINGS = 16  # a pivot under so many is raised to that


def _raised(matrix: Array) -> tuple[Array, Array]:
    """Returns it so that its own rounding leaves it definite, and the least pivots."""
    n, least = len(matrix), _PIVOT_ROUNDINGS * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix))
    shares = 1 / 4 if n <= _HALVED else 5 / 4
    return matrix + shares * n**0.5 * jnp.diag(least), least


class InverseRoot(NamedTuple):
    """Applies a B with B'HB = I. If rounding outweighs what was added to H, it gives NaN."""

    matrix: Array  # B, or for a larger one its inverse's transpose, which is Cholesky's factor

    @classmethod
    def of(cls, matrix: Array) -> "InverseRoot":
        raised, least = _raised(matrix)
        if len(matrix) <= _FACTORED:
            return cls(_by_halves(raised, least))
        return cls(unstacked(jnp.linalg.cholesky, raised))

    def times(self, v: Array, transposed: bool = False) -> Array:
        if len(v) <= _FACTORED:
            return (self.matrix.T if transposed else self.matrix) @ v
        return unstacked(lambda: solve_triangular(self.matrix, v, int(not transposed), lower=True))


def inverse_root(matrix: Array) -> Array:
    """Returns that B itself. Up to 128 variables, rounding cannot make a pivot negative."""
    if len(matrix) <= _HALVED:
        return _by_halves(*_raised(matrix))
    return InverseRoot.of(matrix).times(jnp.eye(len(matrix), dtype=matrix.dtype), transposed=True).T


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
