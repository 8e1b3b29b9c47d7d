"""Defines linear equations and inequalities."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Scalar,
    Vector,
    divide,
    norm,
    positive_part,
    safe_sqrt,
)
from jaxdpm._numerics.roots import find_root
from jaxdpm._numerics.sparse import Sparse, squared_norm, zero_rows
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import Prox, Term, data
from jaxdpm._terms.pieces import Piece
from jaxdpm.sets._simple import Box, Equations


class _Rows(Set):
    """This is a . x <= b or a . x = b. Once prepared, each row of `a` has length 1 or 0."""

    a: Numbers
    b: Numbers

    equality: ClassVar[bool] = False

    def residual(self, x: Array) -> Array:
        products = self.a @ x if isinstance(self.a, Sparse) else jnp.sum(self.a * x, -1)
        difference = products - self.b
        return difference if self.equality else positive_part(difference)

    def excess(self, x: Vector) -> Scalar:
        return jnp.max(jnp.abs(self.residual(x)))

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        unmet = self.b != 0 if self.equality else self.b < 0
        yield zero_rows(self.a, xp) & unmet, "a is zero and b excludes 0: the set is empty"
        yield self.b == -xp.inf, "b is -inf: the set is empty"

    def unit_rows(self) -> tuple[Any, Array]:
        if isinstance(self.a, Sparse):
            length = safe_sqrt(self.a**2 @ jnp.ones(self.a.shape[-1], self.b.dtype))
            a: Any = self.a.with_values(divide(self.a.values, length[self.a.rows]))
        else:
            # Scaling by the largest entry first keeps the squares within range.
            largest = lax.stop_gradient(jnp.max(jnp.abs(self.a), -1))
            length = largest * norm(divide(self.a, largest[..., None]))
            a = divide(self.a, length[..., None])
        finite = jnp.isfinite(self.b)
        return a, jnp.where(finite, divide(jnp.where(finite, self.b, 0), length), jnp.inf)

    def scaled_rows(self) -> tuple[Any, Array]:
        """With a matrix of norm 1 the dual solver needs no step size of its own."""
        a, b = self.unit_rows()
        size = jnp.sqrt(jnp.maximum(squared_norm(lax.stop_gradient(a)), 1))
        return a / size, b / size

    def pieces(self, n: int) -> tuple[Piece, ...]:
        a, b = (self.a, self.b) if self.b.ndim else (self.a[None], self.b[None])
        return (Piece(Equations.at(b) if self.equality else Box(jnp.full_like(b, -jnp.inf), b), a),)

    def prepare(self) -> Term:
        return type(self)(*self.unit_rows())


class _OneRow(_Rows):
    searchable: ClassVar[bool] = True

    def project(self, v: Vector) -> Vector:
        return v - self.residual(v) * self.a

    def restricted(self, term: Term, v: Array, t: Array) -> Array:
        if not term.fits_planes:
            return super().restricted(term, v, t)
        b, free = jnp.where(jnp.isfinite(self.b), self.b, 0), term.prox(v, t)
        binds = self.equality | (self.residual(free) > 0)
        return jnp.where(binds, term.prox_on_plane(self.a, b, v, t), free)

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        b = jnp.where(jnp.isfinite(self.b), self.b, 0)
        free = prox(v, t)
        excess = self.residual(free)
        multiplier = find_root(
            lambda y: jnp.sum(self.a * prox(v - y * self.a, t)) - b,
            jnp.zeros_like(excess),
            excess,
            excess,  # a prox is non-expansive, so the root is at least this far
            jnp.sum(jnp.abs(self.a * free)) + jnp.abs(b),
            self.equality | (excess > 0),
        )
        return prox(v - multiplier * self.a, t)


class Halfspace(_OneRow):
    """a . x <= b"""

    a: Numbers = data("n")
    b: Numbers = data("", unbounded=True)


class Hyperplane(_OneRow):
    """a . x = b"""

    a: Numbers = data("n")
    b: Numbers = data("")

    equality: ClassVar[bool] = True


class Polyhedron(_Rows):
    """A x <= b, for `a` of shape (k, n)."""

    a: Numbers = data("kn", sparse=True)
    b: Numbers = data("k", unbounded=True)

    has_prox: ClassVar[bool] = False
    may_be_empty: ClassVar[bool] = True

    def prepare(self) -> Term:
        return Polyhedron(*self.scaled_rows())


class Affine(_Rows):
    """A x = b, for `a` of shape (k, n). Rows may repeat or depend on one another."""

    a: Numbers = data("kn", sparse=True)
    b: Numbers = data("k")

    equality: ClassVar[bool] = True
    may_be_empty: ClassVar[bool] = True

    def prepare(self) -> Term:
        if isinstance(self.a, Sparse):
            return _SparseAffine(*self.scaled_rows())
        a, b = self.unit_rows()
        return _InvertedAffine(a, b, unstacked(jnp.linalg.pinv, a))


class _SparseAffine(Affine):
    """An inverse would be dense, so its projection is left to the inner solver."""

    has_prox: ClassVar[bool] = False


class _InvertedAffine(Affine):
    inverse: Numbers = None

    def project(self, v: Vector) -> Vector:
        return v - self.inverse @ self.residual(v)
