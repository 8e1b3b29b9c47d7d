"""Defines sets bounded by the Euclidean norm."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import Faults, Numbers, Vector, norm, polar, with_length
from jaxdpm._numerics.roots import find_root
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import Prox, data


class NormBall(Set):
    center: Numbers = data("n", default=0.0)
    radius: Numbers = data("", unbounded=True, default=1.0)

    def anchor(self) -> Array:
        return self.center

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.radius < 0, "radius is negative: the set is empty"

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where((self.radius < jnp.inf) & jnp.any(d != 0), jnp.inf, 0)

    def outside(self, length: Array) -> tuple[Array, Array]:
        """Returns whether a point this far out must move, and a radius that is finite."""
        moves = (length > self.radius) | (self.radius == 0)
        return moves, jnp.where(moves, self.radius, 0)


class Ball(NormBall):
    """|x - center| <= radius"""

    searchable: ClassVar[bool] = True
    strictly_convex: ClassVar[bool] = True

    def project(self, v: Vector) -> Vector:
        moves, radius = self.outside(polar(v - self.center)[0])
        return jnp.where(moves, self.center + with_length(v - self.center, radius), v)

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        def point(share: Array) -> Array:  # share = 1 / (1 + multiplier)
            return prox(self.center + share * (v - self.center), share * t)

        free = prox(v, t)
        length = norm(free - self.center)
        moves, radius = self.outside(length)
        share = find_root(
            lambda share: norm(point(share) - self.center) - radius,
            jnp.ones_like(length),
            length - radius,
            jnp.zeros_like(length),
            radius + norm(self.center),
            moves,
        )
        # The ball misses a set inside `prox` if the search runs past the centre.
        share = jnp.where((radius == 0) | (share < 0), 0, share)
        return jnp.where(moves, point(share), free)


class SecondOrderCone(Set):
    """|y[:-1]| <= slope * y[-1] and y[-1] >= 0, where y = x - apex."""

    apex: Numbers = data("n", default=0.0)
    slope: Numbers = data("", default=1.0)

    pads_variables: ClassVar[bool] = False

    def anchor(self) -> Array:
        return self.apex

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.slope < 0, "slope is negative"

    def project(self, v: Vector) -> Vector:
        y = v - self.apex
        (width, direction), height = polar(y[:-1]), y[-1]
        level = (self.slope * width + height) / (1 + self.slope**2)
        rim = jnp.append(self.slope * level * direction, level)
        inside = (width <= self.slope * height) & (height >= 0)
        inside &= self.slope > 0  # a ray has no inside, so its slope across it is 0
        return jnp.where(inside, v, self.apex + jnp.where(level > 0, rim, 0))
