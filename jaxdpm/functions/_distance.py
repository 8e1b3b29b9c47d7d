"""Defines distances to a point."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Scalar,
    Vector,
    divide,
    epsilon,
    norm,
    polar,
    traced_once,
    with_length,
)
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.base import Term, data
from jaxdpm._terms.pieces import Piece, PieceForm


class Weighted(Function):
    """Has a field `weight`, which must not be negative."""

    scales_with: ClassVar[tuple[str, ...]] = ("weight",)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.weight < 0, "weight is negative, so the function is not convex"  # type: ignore[attr-defined]


class _Centered(Weighted):
    center: Numbers = data("n")
    weight: Numbers = data("", default=1.0)

    def anchor(self) -> Array:
        return self.center


@traced_once
def pull_toward(center: Array | float, v: Array, reach: Array) -> Array:
    """Moves `v` toward `center` by `reach`, stopping there."""
    offset = v - center
    # Not `rsqrt`, which XLA leaves scalar on processors without AVX-512.
    length = norm(offset)
    arrives = (length <= reach) & (reach > 0)
    share = jnp.where(arrives, 1, reach) / jnp.where(arrives | (length == 0), 1, length)
    return jnp.where(share == 1, center, v - share * offset)


def _distance_left(off: Array, along: Array, reach: Array) -> Array:
    """Returns the r at which off / r^2 + along / (r + reach)^2 = 1, for squared lengths off and
    along.

    One over the root of the left side is concave and nearly straight in r. So Newton's method on
    it rises to the answer from any lower bound, within a few steps.
    """

    eps, tiny = epsilon(off), jnp.finfo(off.dtype).tiny

    def solve(_: Any, first: Array) -> Array:
        def step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            r = pair[0]
            short, long = 1 / jnp.maximum(r, tiny), 1 / jnp.maximum(r + reach, tiny)
            near, far = off * short * short, along * long * long
            total, slope = near + far, near * short + far * long
            change = jnp.maximum(total * (jnp.sqrt(total) - 1), 0) / jnp.maximum(slope, tiny)
            return r + change, change

        def unfinished(pair: tuple[Array, Array]) -> Array:
            """The next change would be about the square of this one, or it is rounding."""
            return pair[1] > eps**0.5 / 4 * pair[0] + 8 * eps * reach

        return lax.while_loop(unfinished, step, (first, jnp.full_like(first, jnp.inf)))[0]

    def excess(r: Array) -> Array:
        return jnp.where(r == 0, r, divide(off, r * r) + divide(along, (r + reach) ** 2) - 1)

    first = lax.stop_gradient(jnp.maximum(jnp.sqrt(off), jnp.sqrt(off + along) - reach))
    one = jnp.ones_like(first)
    return lax.custom_root(excess, first, solve, lambda slope, y: y * divide(1.0, slope(one)))


@traced_once
def _unit(center: Array) -> Array:
    """Returns 1, unless the centre is so far out that its square would overflow."""
    limit = math.sqrt(jnp.finfo(center.dtype).max / center.size) / 4
    return lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(center)) / limit, 1))


class Distance(_Centered):
    """weight * |x - center|, the term of the Fermat-Weber (geometric median) problem."""

    bounded_slope: ClassVar[bool] = True
    fits_planes: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return self.weight * polar(x - self.center)[0]

    def prepare(self) -> Term:
        # From that far, a centre pulls the same way when it is brought nearer.
        return Distance(self.center / _unit(self.center), self.weight)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return pull_toward(self.center, v, t * self.weight)

    def prox_on_plane(self, a: Array, b: Array, v: Array, t: Array) -> Array:
        """The answer lies between the shadows that v and the centre cast on the plane."""
        offset, reach = v - self.center, t * self.weight
        along = offset - jnp.sum(a * offset) * a
        r = _distance_left((jnp.sum(a * self.center) - b) ** 2, jnp.sum(along * along), reach)
        return v - (jnp.sum(a * v) - b) * a - divide(reach, r + reach) * along

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(_AtAnyScale(self.center / _unit(self.center), self.weight)),)

    def recession(self, d: Array, slack: float) -> Array:
        return self.weight * norm(d)


class _AtAnyScale(Distance):
    """Its prox takes one more pass over v, and so holds where squares would underflow."""

    def prox(self, v: Vector, t: Scalar) -> Vector:
        offset, reach = v - self.center, t * self.weight
        arrives = (polar(offset)[0] <= reach) & (reach > 0)
        return jnp.where(arrives, self.center, v - with_length(offset, reach))


class SquaredDistance(_Centered):
    """weight * |x - center|^2 / 2."""

    smooth: ClassVar[bool] = True
    isotropic: ClassVar[bool] = True
    form: ClassVar[PieceForm] = "square"
    has_costs: ClassVar[bool] = True

    def costs(self) -> Vector:
        return -self.weight * self.center

    def discounted(self, factors: Vector) -> Self:
        return eqx.tree_at(lambda term: term.center, self, factors * self.center)

    def value(self, x: Vector) -> Scalar:
        return 0.5 * self.weight * jnp.sum((x - self.center) ** 2)

    def lipschitz(self, x: Vector) -> Scalar:
        return self.weight

    def absorb(self, v: Array, t: Array) -> tuple[Array, Array]:
        t = t / (1 + t * self.weight)
        return v - t * self.weight * (v - self.center), t

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where((self.weight > 0) & jnp.any(d != 0), jnp.inf, 0)
