"""Defines polytopes whose projection is a clip or a sort."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Vector,
    computed_once,
    nearest_between,
    positive_part,
    shrink,
    water_level,
)
from jaxdpm._numerics.roots import find_root
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import Prox, data
from jaxdpm._terms.pieces import Piece
from jaxdpm.sets._round import NormBall


class Box(Set):
    """lower <= x <= upper. Bounds may be infinite."""

    lower: Numbers = data("n", unbounded=True, default=-float("inf"))
    upper: Numbers = data("n", unbounded=True, default=float("inf"))

    separable: ClassVar[bool] = True
    piecewise: ClassVar[bool] = True

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        empty = (self.lower > self.upper) | (self.lower == xp.inf) | (self.upper == -xp.inf)
        yield empty, "lower is not below upper: the set is empty"

    def project(self, v: Vector) -> Vector:
        # An equation has slope 0 also where it already holds.
        is_above = (v > self.upper) | ((v == self.upper) & (v == self.lower))
        return jnp.where(v < self.lower, self.lower, jnp.where(is_above, self.upper, v))

    def recession(self, d: Array, slack: float) -> Array:
        blocked = ((d < 0) & (self.lower > -jnp.inf)) | ((d > 0) & (self.upper < jnp.inf))
        return jnp.where(jnp.any(blocked), jnp.inf, 0)


class Equations(Box):
    """This is the outer part of rows that always bind."""

    is_equation: ClassVar[bool] = True

    @classmethod
    def at(cls, values: Array) -> "Equations":
        return cls(values, values)


class L1Ball(NormBall):
    """sum(|x - center|) <= radius"""

    joins_separable: ClassVar[bool] = True

    def project(self, v: Vector) -> Vector:
        y = v - self.center
        moves, radius = self.outside(jnp.sum(jnp.abs(y)))
        y = computed_once(y)
        inner = shrink(y, water_level(jnp.abs(y), radius))
        return jnp.where(moves, self.center + jnp.where(radius == 0, 0, inner), v)

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        def point(y: Array) -> Array:
            return nearest_between(self.center, prox(v - y, t), prox(v + y, t))

        def length(y: Array) -> Array:
            return jnp.sum(jnp.abs(point(y) - self.center))

        free = length(zero := jnp.zeros((), v.dtype))
        moves, radius = self.outside(free)
        excess, size = free - radius, free + jnp.sum(jnp.abs(self.center))
        return point(
            find_root(lambda y: length(y) - radius, zero, excess, excess / len(v), size, moves)
        )


class Simplex(Set):
    """x >= 0 and sum(x) = total"""

    total: Numbers = data("", default=1.0)

    pads_variables: ClassVar[bool] = False
    joins_separable: ClassVar[bool] = True

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.total < 0, "total is negative: the set is empty"

    def project(self, v: Vector) -> Vector:
        v = computed_once(v)
        return positive_part(v - water_level(v, self.total))

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        def point(y: Array) -> Array:
            return positive_part(prox(v - y, t))

        free = jnp.sum(point(zero := jnp.zeros((), v.dtype)))
        excess, size = free - self.total, free + self.total
        return point(
            find_root(lambda y: jnp.sum(point(y)) - self.total, zero, excess, excess / len(v), size)
        )

    def pieces(self, n: int) -> tuple[Piece, ...]:
        """Returns the set as rows, which need no sort and can each have a penalty."""
        zeros, total = jnp.zeros(n, self.total.dtype), self.total[None]
        return Piece(Box(zeros, zeros + jnp.inf)), Piece(Equations.at(total), (zeros + 1)[None])
