"""Defines functions of a matrix's eigenvalues and singular values, for terms on a matrix variable.

JAX differentiates the factors, which do not exist as functions where values repeat. These
rules differentiate the product, by divided differences (Daleckii and Krein, 1965).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdpm._jax.lapack import unstacked
from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import divide, epsilon
from jaxdpm._terms.base import Term
from jaxdpm._terms.structure import Structure

Matrix = Float[Array, "p q"]


def _finite(matrix: Matrix) -> Matrix:
    """LAPACK may never return from an infinity, but it does from NaN."""
    return jnp.where(jnp.all(jnp.isfinite(matrix)), matrix, jnp.nan)


def _eigh(matrix: Matrix) -> tuple[Array, Matrix]:
    """Scales the matrix first, since an eigensolver squares its entries."""
    unit = jnp.max(jnp.abs(matrix))
    values, vectors = unstacked(jnp.linalg.eigh, _finite(divide(matrix, unit)))
    return unit * values, vectors


def _ramp_slopes(values: Array, raised: Array, active: Array) -> Array:
    """Returns (f_i - f_j) / (s_i - s_j) for a ramp f. It is 1 or 0 unless the kink lies between."""
    same = active[:, None] == active
    across = (raised[:, None] - raised) / jnp.where(same, 1, values[:, None] - values)
    return jnp.where(same, active.astype(values.dtype), across)


@jax.custom_jvp
def positive_part(matrix: Matrix) -> Matrix:
    """Returns the nearest symmetric matrix with no negative eigenvalue."""
    values, vectors = _eigh(matrix)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


@positive_part.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    values, vectors = _eigh(primals[0])
    raised, turned = jnp.maximum(values, 0), vectors.T @ tangents[0] @ vectors
    inner = _ramp_slopes(values, raised, values > 0) * (turned + turned.T) / 2
    return (vectors * raised) @ vectors.T, vectors @ inner @ vectors.T


def _definite_parts(matrix: Matrix, t: Array) -> tuple[Array, Array, Array]:
    """Returns the eigenvectors, and for each eigenvalue s, (s + r) / 2 and r = √(s² + 4t)."""
    values, vectors = _eigh(matrix)
    roots = jnp.hypot(values, 2 * jnp.sqrt(t))
    larger = (roots + jnp.abs(values)) / 2
    return vectors, jnp.where(values > 0, larger, divide(t, larger)), roots


@jax.custom_jvp
def made_definite(matrix: Matrix, t: Array) -> Matrix:
    """Returns the prox of -t log det."""
    vectors, raised, _ = _definite_parts(matrix, t)
    return (vectors * raised) @ vectors.T


@made_definite.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    vectors, raised, roots = _definite_parts(*primals)
    turned = vectors.T @ tangents[0] @ vectors
    inner = divide(raised[:, None] + raised, roots[:, None] + roots) * (turned + turned.T) / 2
    inner += tangents[1] * jnp.diag(divide(1.0, roots))
    return (vectors * raised) @ vectors.T, vectors @ inner @ vectors.T


def _log_determinant(values: Array) -> Array:
    return jnp.sum(jnp.log(jnp.maximum(values, 0)))


@jax.custom_jvp
def log_determinant(matrix: Matrix) -> Array:
    """It is that of the symmetric part. Unless that is definite it is -inf, with gradient 0."""
    return _log_determinant(unstacked(jnp.linalg.eigvalsh, _finite(matrix)))


@log_determinant.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, vectors = _eigh(primals[0])
    inverse = (vectors * divide(1.0, values * (values[0] > 0))) @ vectors.T
    return _log_determinant(values), jnp.sum(inverse * tangents[0])


def _svd(matrix: Matrix) -> Any:
    return unstacked(lambda a: jnp.linalg.svd(a, full_matrices=False), _finite(matrix))


@jax.custom_jvp
def shrunk(matrix: Matrix, by: Array) -> Matrix:
    """Returns the matrix with each singular value lowered `by` so much, down to 0."""
    u, values, vt = _svd(matrix)
    return (u * jnp.maximum(values - by, 0)) @ vt


@shrunk.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    (u, values, vt), by, (change, longer) = _svd(primals[0]), primals[1], tangents
    active, raised = (values > by) | (by == 0), jnp.maximum(values - by, 0)
    at_zero = (by == 0).astype(values.dtype)  # of the ratios, where both their terms are 0
    turned, ratios = u.T @ change @ vt.T, divide(raised, values, at_zero)
    sums = divide(raised[:, None] + raised, values[:, None] + values, at_zero)
    inner = _ramp_slopes(values, raised, active) * (turned + turned.T) / 2
    inner += sums * (turned - turned.T) / 2 - longer * jnp.diag(active.astype(values.dtype))
    # The parts of the change outside the column space, and outside the row space.
    left, right = change @ vt.T - u @ turned, u.T @ change - turned @ vt
    return (u * raised) @ vt, (u @ inner + left * ratios) @ vt + (u * ratios) @ right


@jax.custom_jvp
def nuclear_norm(matrix: Matrix) -> Array:
    return jnp.sum(unstacked(jnp.linalg.svdvals, _finite(matrix)))


@nuclear_norm.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u, values, vt = _svd(primals[0])
    counts = values > max(primals[0].shape) * epsilon(values) * values[0]  # the rest are rounding
    return jnp.sum(values), jnp.sum(((u * counts) @ vt) * tangents[0])


class OnMatrices(Term):
    """Acts on each array of the variable that has two axes, and leaves the others free."""

    couples_coordinates: ClassVar[bool] = True

    # For each of those, its start in the flat vector, its rows and its columns.
    _blocks: tuple[tuple[int, int, int], ...] = eqx.field(static=True, default=(), kw_only=True)

    def flattened(self, structure: Structure | None) -> Self:
        places = structure.places() if structure else ()
        blocks = tuple((start, *shape) for start, shape in places if len(shape) == 2 and all(shape))
        if not (blocks or self._blocks):
            raise ValueError(
                f"{self.name} needs a matrix variable: pass Problem(..., like=a matrix), or a "
                "pytree that holds one"
            )
        return dataclasses.replace(self, _blocks=blocks or self._blocks)  # type: ignore[arg-type]

    def of_rows(self, rows: int) -> Self:
        if (side := math.isqrt(rows)) ** 2 != rows:
            raise ValueError(
                f"{self.name}.of reads Ax - b as a square matrix, but A has {rows} rows"
            )
        return dataclasses.replace(self, _blocks=((0, side, side),))

    def matrices(self, x: Array) -> list[Matrix]:
        return [x[start : start + p * q].reshape(p, q) for start, p, q in self._blocks]

    def map_matrices(self, change: Callable[[Matrix], Matrix], x: Array) -> Array:
        parts, end = [], 0
        for (start, p, q), matrix in zip(self._blocks, self.matrices(x), strict=True):
            parts += [x[end:start], change(matrix).ravel()]
            end = start + p * q
        return jnp.concatenate([part for part in (*parts, x[end:]) if part.size])


class OnSquareMatrices(OnMatrices):
    def __check_init__(self) -> None:
        for _, rows, columns in self._blocks:
            if rows != columns:
                raise ValueError(f"{self.name} needs square matrices, not {rows} x {columns}")
