"""Finds coordinates in which a curvature matrix M is the identity: a basis B with B'MB = I.

M is never formed in the problem's own coordinates, where it would square the data's condition
number. It is only applied to the columns of a basis, which is then improved.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import changed_if, epsilon, norm
from jaxdpm._numerics.cholesky import inverse_root
from jaxdpm._numerics.sparse import MANY_COLUMNS

# B is one matrix for all the variables, one for each agent's, or diagonal.
Layout = Literal["whole", "blocks", "diagonal"]

_MOST_ENTRIES = 2**26  # in all the agents' n x n matrices together: half a gigabyte
# A curvature under the first number of rounding errors is taken for none. Over the second it is
# more than rounding can explain. In between, the precision cannot tell.
_FLAT, _REAL = 16, 2
# One factorization will do while the least curvature is this many rounding errors of the largest.
_CLEAR = 100
# A direction is straight if it bends by under eps to this power: an angle of 200 eps in float32.
_STRAIGHT = 4 / 3


def is_small(m: int, n: int) -> bool:
    """Returns whether there is room for an n x n matrix for each agent."""
    return n <= MANY_COLUMNS and m * n * n <= _MOST_ENTRIES


def filled(diagonal: Array) -> Array:
    """A variable that no curvature touches takes the largest one."""
    largest = jnp.max(diagonal)
    return jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1))


class Whitening(NamedTuple):
    """Vectors have a row for each point, and a matrix acts on them laid end to end."""

    basis: Array  # (matrices, N, N), or a diagonal in the shape of a vector
    is_unresolved: Array  # whether some curvature is too small to fit, yet is more than rounding

    def _times(self, subscripts: str, v: Array) -> Array:
        if self.basis.ndim == 2:
            return self.basis * v
        return jnp.einsum(subscripts, self.basis, v.reshape(len(self.basis), -1)).reshape(v.shape)

    def whitened(self, gradient: Array) -> Array:
        """Returns B'g."""
        return self._times("gij,gi->gj", gradient)

    def unwhitened(self, move: Array) -> Array:
        """Returns Bv."""
        return self._times("gij,gj->gi", move)


class LowRank(NamedTuple):
    """Works as `Whitening`, for matrices D + R'R with a diagonal D and few rows R.

    With the singular values s and right singular vectors V of R / √D, B = (I + V (1/t - 1) V') / √D
    for t = √(1 + s²). Vectors have a row for each matrix, or all share one matrix.
    """

    scales: Array  # 1 / √D
    vectors: Array  # V', of shape (matrices, rows, n)
    stretches: Array  # t

    @classmethod
    def of(cls, diagonal: Array, rows: Array) -> "LowRank":
        scales, svd = lax.rsqrt(diagonal), partial(jnp.linalg.svd, full_matrices=False)
        _, values, vectors = jax.vmap(partial(unstacked, svd))(rows * scales[:, None])
        return cls(scales, vectors, jnp.hypot(1, values))

    def _stretched(self, v: Array, factors: Array) -> Array:
        parts = (factors - 1) * jnp.einsum("...kn,...n->...k", self.vectors, v)
        return v + jnp.einsum("...kn,...k->...n", self.vectors, parts)

    def whitened(self, gradient: Array) -> Array:
        return self._stretched(self.scales * gradient, 1 / self.stretches)

    def unwhitened(self, move: Array) -> Array:
        return self.scales * self._stretched(move, 1 / self.stretches)

    def root(self, x: Array) -> Array:
        """Returns B^-1 x."""
        return self._stretched(x / self.scales, self.stretches)

    def times(self, x: Array) -> Array:
        return self._stretched(self.root(x), self.stretches) / self.scales

    def reach(self) -> Array:
        """Returns the lengths of B's rows."""
        along = self.vectors**2
        across = jnp.maximum(1 - jnp.sum(along, 1), epsilon(along))
        return self.scales * jnp.sqrt(across + jnp.sum(along / self.stretches[..., None] ** 2, 1))


def in_basis(operator: Callable[[Array], Array], like: Array, basis: Array) -> Array:
    """Returns B'MB, where `operator` multiplies a vector `like` this one by M."""

    def times(column: Array) -> Array:
        return operator(column.reshape(like.shape)).reshape(column.shape)

    return jnp.swapaxes(basis, 1, 2) @ jax.vmap(times, 2, 2)(basis)


def _diagonal_matrices(diagonals: Array) -> Array:
    return diagonals[:, :, None] * jnp.eye(diagonals.shape[1], dtype=diagonals.dtype)


def by_eigenvectors(
    curvatures: Callable[[Array], Array], diagonal: Array, of_hessians: Array
) -> tuple[Whitening, Array, Array]:
    """Whitens in two stages, which resolve curvatures down to eps and then to eps².

    `curvatures(B)` is B'MB, or several matrices whose mean that is. `diagonal` is M's, and
    `of_hessians` its part from matrices that were given whole. Those hold a curvature to eps,
    while the rows of K'WK hold its square root to eps. Also returns B's inverse, and `curvatures`.
    """
    eps = epsilon(diagonal)

    def rounding(directions: Array, count: float) -> Array:
        sizes = count * eps * (count * eps * diagonal + of_hessians)
        return jnp.einsum("gi,gij->gj", sizes, directions**2)

    def mean(parts: Array) -> Array:
        return jnp.mean(parts.reshape(len(diagonal), -1, *parts.shape[-2:]), 1)

    def improved(stage: Array, root: Array, basis: Array, parts: Array) -> Any:
        values, vectors = jax.vmap(lambda one: unstacked(jnp.linalg.eigh, one))(mean(parts))
        directions = basis @ vectors
        floor = rounding(directions, _FLAT) + _FLAT * eps * values[:, -1:]
        # Rounding would move x a long way along a flat direction, unless it is made stiff.
        stiff = jnp.einsum("gi,gij->gj", diagonal, directions**2)
        scales = jnp.sqrt(jnp.where(values > floor, values, jnp.where(stage == 0, floor, stiff)))
        root = scales[:, :, None] * (jnp.swapaxes(vectors, 1, 2) @ root)
        return root, directions / scales[:, None], values <= floor

    def stage(count: Array, carry: Any) -> Any:
        root, basis, flat, _ = carry
        parts = curvatures(basis)
        same = root, basis, flat  # the third pass only measures
        return *lax.cond(
            count < 2, lambda: improved(count, root, basis, parts), lambda: same
        ), parts

    scales = jnp.sqrt(diagonal)
    basis = _diagonal_matrices(1 / scales)
    parts = jnp.zeros(jax.eval_shape(curvatures, basis).shape, diagonal.dtype)
    first = _diagonal_matrices(scales), basis, scales < 0, parts
    root, basis, flat, parts = lax.fori_loop(0, 3, stage, first)
    is_real = jnp.diagonal(mean(parts), axis1=1, axis2=2) > rounding(basis, _REAL)
    return Whitening(basis, jnp.any(flat & is_real)), root, parts


def whitening(
    operator: Callable[[Array], Array],
    layout: Layout,
    diagonal: Array,
    of_hessians: Array,
    units: Array,
    finer: Callable[[Array], Array] | None = None,
) -> Whitening:
    """Whitens the matrix that `operator` applies. `units` fill the zeros of its diagonal.

    `finer` applies a matrix that is flat wherever that one is, and holds angles to eps.
    """
    untouched = ~(diagonal > 0)
    diagonal = jnp.where(untouched, units, diagonal)
    if layout == "diagonal":
        return Whitening(lax.rsqrt(diagonal), jnp.asarray(False))

    def curvatures(basis: Array) -> Array:
        return in_basis(lambda v: operator(v) + untouched * units * v, diagonal, basis)

    def carefully(quick: Whitening) -> Whitening:
        found, _, parts = by_eigenvectors(curvatures, blocks, of_hessians.reshape(blocks.shape))
        if finer is None:
            return found
        whole, least = (
            jnp.diagonal(matrices, axis1=1, axis2=2)
            for matrices in (parts, in_basis(finer, diagonal, found.basis))
        )
        # A flat direction was made stiff, so that its entry of B'MB is far under 1.
        is_bent = (whole < 0.5) & (least > epsilon(least) ** _STRAIGHT)
        return found._replace(is_unresolved=found.is_unresolved | jnp.any(is_bent))

    blocks = diagonal.reshape(1, -1) if layout == "whole" else diagonal
    scales = lax.rsqrt(blocks)
    roots = jax.vmap(inverse_root)(curvatures(_diagonal_matrices(scales)))
    is_clear = jnp.max(norm(roots, (1, 2))) ** 2 < 1 / (_CLEAR * epsilon(scales))
    quick = Whitening(scales[:, :, None] * roots, jnp.asarray(False))
    return changed_if(~is_clear, carefully, quick)
