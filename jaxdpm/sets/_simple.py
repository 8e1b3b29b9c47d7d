"""Defines polytopes whose projection is a clip or a sort."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Vector,
    computed_once,
    positive_part,
    shrink,
    water_level,
)
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import data
from jaxdpm._terms.pieces import Piece
from jaxdpm.sets._round import NormBall


class Box(Set):
    """lower <= x <= upper. Bounds may be infinite."""

    lower: Numbers = data("n", unbounded=True, default=-float("inf"))
    upper: Numbers = data("n", unbounded=True, default=float("inf"))

    separable: ClassVar[bool] = True

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        empty = (self.lower > self.upper) | (self.lower == xp.inf) | (self.upper == -xp.inf)
        yield empty, "lower is not below upper: the set is empty"

    def project(self, v: Vector) -> Vector:
        return jnp.where(v < self.lower, self.lower, jnp.where(v > self.upper, self.upper, v))

    def recession(self, d: Array, slack: float) -> Array:
        blocked = ((d < 0) & (self.lower > -jnp.inf)) | ((d > 0) & (self.upper < jnp.inf))
        return jnp.where(jnp.any(blocked), jnp.inf, 0)


class L1Ball(NormBall):
    """sum(|x - center|) <= radius"""

    def project(self, v: Vector) -> Vector:
        y = v - self.center
        moves, radius = self.outside(jnp.sum(jnp.abs(y)))
        y = computed_once(y)
        inner = shrink(y, water_level(jnp.abs(y), radius))
        return jnp.where(moves, self.center + jnp.where(radius == 0, 0, inner), v)


class Simplex(Set):
    """x >= 0 and sum(x) = total"""

    total: Numbers = data("", default=1.0)

    pads_variables: ClassVar[bool] = False

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.total < 0, "total is negative: the set is empty"

    def project(self, v: Vector) -> Vector:
        v = computed_once(v)
        return positive_part(v - water_level(v, self.total))

    def pieces(self, n: int) -> tuple[Piece, ...]:
        """Returns the set as rows, which need no sort and can each have a penalty."""
        zeros, total = jnp.zeros(n, self.total.dtype), self.total[None]
        return Piece(Box(zeros, zeros + jnp.inf)), Piece(Box(total, total), (zeros + 1)[None])
