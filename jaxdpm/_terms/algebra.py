"""Defines functions and sets, and their sums, intersections and compositions with Ax - b."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Scalar,
    Vector,
    cast,
    is_concrete,
    is_float,
    norm,
    select,
)
from jaxdpm._numerics.inputs import as_numbers
from jaxdpm._numerics.sparse import dense, squared_norm
from jaxdpm._terms.base import Term, agreed_length, data, far_distance
from jaxdpm._terms.pieces import Piece, PieceForm
from jaxdpm._terms.structure import Structure

_HALVINGS = 14  # of the exponents' range, which leaves a few percent of the distance


class _Combination(Term):
    terms: tuple[Any, ...]

    def parts(self) -> tuple[Term, ...]:
        return self.terms

    def map_parts(self, change: Callable[[Any], Any]) -> Self:
        return type(self)(tuple(change(term) for term in self.terms))


class Function(Term):
    """A convex objective f_i. Add two with `f + g`, and scale one with `0.5 * f`."""

    __array_ufunc__: ClassVar[None] = None  # so that NumPy leaves its products to `__rmul__`
    scales_with: ClassVar[tuple[str, ...]] = ()  # the fields that a factor multiplies

    def value(self, x: Vector) -> Scalar:
        raise NotImplementedError

    def of(self, a: Any, b: Any = 0.0) -> "Function":
        """Returns the function whose value is this one's at Ax - b, for `a` of shape (k, n)."""

        return self.map_parts(lambda part: ComposedFunction(part, a, b))

    def recession(self, d: Array, slack: float) -> Array:
        return jax.grad(self.value)(far_distance(d) * d) @ d

    def far_slope(self, x: Vector, d: Vector) -> Scalar:
        """Works as `recession` for a user's function, on the ray from x. It may leave the domain.

        A slope that has underflowed to 0 counts as negative if it was so, and minute, just before.
        That tells exp(-t), which falls for ever, from a function that becomes flat.
        """
        far, minute = jnp.log(far_distance(d)), jnp.finfo(d.dtype).tiny ** 0.5

        def at(log_distance: Array) -> tuple[Array, Array]:
            return jax.jvp(self.value, (x + jnp.exp(log_distance) * d,), (d,))

        def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, last = carry
            middle = (low + high) / 2
            slope = at(middle)[1]
            return select(slope < 0, (middle, high, slope), (low, middle, last))

        value, slope = at(far)
        last = lax.fori_loop(0, _HALVINGS, halve, (-far, far, jnp.zeros_like(slope)))[2]
        slope = jnp.where((slope == 0) & (last < 0) & (last > -minute), -minute, slope)
        return jnp.where(value < jnp.inf, slope, jnp.inf)

    def hessian(self, x: Vector) -> Array:
        return jax.hessian(self.value)(x)

    def __add__(self, other: "Function") -> "Function":
        if not isinstance(other, Function):
            return NotImplemented
        return Sum(self.parts() + other.parts())

    def __radd__(self, other: int) -> "Function":
        return self if other == 0 else NotImplemented  # lets sum() start from 0

    def scaled(self, factor: Any) -> "Function":
        def times(value: Any) -> Any:
            if getattr(value, "ndim", 0) and is_float(value):  # the data keeps its precision
                return value * cast(factor, jax.dtypes.canonicalize_dtype(value.dtype))
            return factor if value is None else factor * value

        fields = {name: getattr(self, name) for name in self.scales_with}
        assert fields, f"{self.name} does not say how it scales"
        return dataclasses.replace(self, **jax.tree.map(times, fields, is_leaf=lambda x: x is None))

    def __mul__(self, factor: Any) -> "Function":
        if isinstance(factor, Term):
            return NotImplemented
        if np.ndim(factor := as_numbers(factor)):
            raise ValueError(
                f"a function can be multiplied by one number, not by shape {np.shape(factor)}; "
                "for a factor for each agent or row, use its `weight` or `weights`"
            )
        if is_concrete(factor) and not np.isfinite(factor):
            raise ValueError(f"the factor of a function must be finite, not {factor}")
        for part in self.parts() if is_concrete(factor) and factor < 0 else ():
            if part.form != "linear":
                raise ValueError(f"{factor} times {part.name} is not convex")
        return self.map_parts(lambda part: part.scaled(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Function":
        return self * (1 / divisor)


class Set(Term):
    """A closed convex set X_i. Intersect two with `s & t`."""

    def project(self, v: Vector) -> Vector:
        raise NotImplementedError

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.project(v)

    def excess(self, x: Vector) -> Scalar:
        """Returns how far `x` breaks the constraint as written; by default, its distance."""
        return norm(x - self.project(x))

    def of(self, a: Any, b: Any = 0.0) -> "Set":
        """Returns the set of x for which Ax - b is in this one, for `a` of shape (k, n)."""

        return self.map_parts(lambda part: ComposedSet(part, a, b))

    def recession(self, d: Array, slack: float) -> Array:
        outside = jnp.abs(d - self.project(far_distance(d) * d) / far_distance(d))
        return jnp.where(jnp.all((outside <= slack * norm(d)) | ~jnp.any(d != 0)), 0, jnp.inf)

    def __and__(self, other: "Set") -> "Set":
        if not isinstance(other, Set):
            return NotImplemented
        return Intersection(self.parts() + other.parts())


def is_set(piece: Piece) -> bool:
    return isinstance(piece.outer, Set)


def is_bound(piece: Piece) -> bool:
    """Returns whether the piece keeps each row between two bounds."""
    return is_set(piece) and piece.outer.separable


class Sum(_Combination, Function):
    """This is `f + g`."""


class Intersection(_Combination, Set):
    """This is `s & t`."""


class Composed(Term):
    """This is inner(Ax - b). The rows of `a` are the variables of `inner`."""

    inner: Any
    a: Numbers = data("kn", sparse=True)
    b: Numbers = data("k", default=0.0)
    norm: Numbers = None  # of the whole matrix, once prepared

    has_prox: ClassVar[bool] = False
    pads: ClassVar[bool] = False  # a further row of zeros would change a simplex or a cone

    @property
    def name(self) -> str:
        return f"{self.inner.name}.of"

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.inner.smooth

    @property
    def form(self) -> PieceForm:  # type: ignore[override]
        return self.inner.form

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        return self.inner.may_be_unbounded

    @property
    def has_domain(self) -> bool:  # type: ignore[override]
        return self.inner.has_domain

    @property
    def rows(self) -> int:
        return self.a.shape[-2]

    def map_inner(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, inner=change(self.inner))

    def sizes(self) -> Iterator[tuple[str, int, str]]:
        yield from super().sizes()
        if not self.rows:
            raise ValueError(f"{self.name}.a has no rows")
        agreed_length("k", self.inner.sizes())
        for axis, length, where in self.inner.sizes():
            if axis != "k":
                yield "k" if axis == "n" else axis, length, where

    def flattened(self, structure: Structure | None) -> Self:
        """`a` acts on the flat vector, and its rows have no structure of the variable's."""
        list(super().sizes())  # refuses an `a` that is no matrix
        self._warn_of_columns(structure)
        return self.map_inner(lambda inner: inner.of_rows(self.rows))

    def for_all_agents(self) -> Self:
        return self.map_inner(lambda inner: inner.for_all_agents())

    def agent_axes(self) -> Any:
        axes = object.__new__(type(self))  # the fields' converters would refuse these values
        norm = None if self.norm is None else 0
        vars(axes).update(inner=self.inner.agent_axes(), a=0, b=0, norm=norm)
        return axes

    def with_dtype(self, dtype: Any) -> Self:
        return super().with_dtype(dtype).map_inner(lambda inner: inner.with_dtype(dtype))

    def with_dimension(self, n: int, dtype: Any) -> Self:
        return self.map_inner(lambda inner: inner.with_dimension(self.rows, dtype))

    def frozen(self, n: int, dtype: Any, read_again: bool) -> Self:
        return self.map_inner(lambda inner: inner.frozen(self.rows, dtype, read_again))

    def guarded(self) -> Self:
        return self.map_inner(lambda inner: inner.guarded())

    def checked(self) -> Self:
        return self.map_inner(lambda inner: inner.checked())

    def expanded(self, lead: tuple[int, ...], n: int, xp: Any = jnp, rows: int = 0) -> Self:
        own = super().expanded(lead, n, xp)
        return own.map_inner(lambda inner: inner.expanded(lead, self.rows, xp))

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield from self.inner.faults(xp)

    def _through(self, piece: Piece) -> Piece:
        """Returns a piece of `inner` as a piece of x."""
        b = self.b if piece.matrix is None else piece.matrix @ self.b
        matrix = self.a if piece.matrix is None else dense(piece.matrix) @ dense(self.a)
        return Piece(piece.outer, matrix, b if piece.offset is None else b + piece.offset)

    def prepare(self) -> Term:
        inner = self.inner.prepare()
        matrix = self.a if inner.smooth else self._through(inner.as_piece()).matrix
        square = squared_norm(lax.stop_gradient(matrix))
        return type(self)(inner, self.a, self.b, jnp.sqrt(jnp.where(square > 0, square, 1)))

    def as_piece(self) -> Piece:
        return self._through(self.inner.as_piece())

    def pieces(self, n: int) -> tuple[Piece, ...]:
        if self.form in ("quadratic", "smooth"):
            return (Piece(self),)
        return tuple(map(self._through, self.inner.pieces(self.rows)))


class ComposedFunction(Composed, Function):
    anisotropic: ClassVar[bool] = True

    def scaled(self, factor: Any) -> Function:
        return self.map_inner(lambda inner: inner.scaled(factor))

    def value(self, x: Array) -> Array:
        return self.inner.value(self.a @ x - self.b)

    def lipschitz(self, x: Array) -> Array:
        return self.inner.lipschitz(self.a @ x - self.b) * self.norm**2

    def recession(self, d: Array, slack: float) -> Array:
        return Piece(self.inner, self.a).recession(d, d, slack)


class ComposedSet(Composed, Set):
    may_be_empty: ClassVar[bool] = True

    def excess(self, x: Array) -> Array:
        excess = self.inner.excess(self.a @ x - self.b)
        return excess if self.norm is None else excess / self.norm
