"""Distances to a point."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.arrays import Faults, Numbers, norm
from jaxdpm._model.pieces import Form, Piece
from jaxdpm._model.terms import Function, Term, data


class Weighted(Function):
    """Has a field `weight`, which must not be negative."""

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.weight < 0, "weight is negative, so the function is not convex"  # type: ignore[attr-defined]


class _Centered(Weighted):
    center: Numbers = data("n")
    weight: Numbers = data("", default=1.0)

    def anchor(self) -> Array:
        return self.center


def pull_toward(center: Array | float, v: Array, reach: Array) -> Array:
    """Move `v` toward `center` by `reach`, stopping there."""
    offset = v - center
    square = jnp.sum(offset * offset)
    arrives = (square <= reach * reach) & (reach > 0)
    share = reach * lax.rsqrt(jnp.where(arrives | (square == 0), 1, square))
    return jnp.where(arrives, center, v - share * offset)


class Distance(_Centered):
    """weight * |x - center|, the term of the Fermat-Weber (geometric median) problem."""

    bounded_slope: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        unit = self._unit()
        return self.weight * unit * norm((x - self.center) / unit)

    def _unit(self) -> Array:
        """1, unless the centre is so far out that its square would overflow."""
        limit = math.sqrt(jnp.finfo(self.center.dtype).max / self.center.size) / 4
        return lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(self.center)) / limit, 1))

    def prepare(self) -> Term:
        # From that far, a centre pulls the same way when it is brought nearer.
        return Distance(self.center / self._unit(), self.weight)

    def prox(self, v: Array, t: Array) -> Array:
        return pull_toward(self.center, v, t * self.weight)

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(self.prepare()),)

    def recession(self, d: Array, slack: float) -> Array:
        return self.weight * norm(d)


class SquaredDistance(_Centered):
    """weight * |x - center|^2 / 2."""

    smooth: ClassVar[bool] = True
    isotropic: ClassVar[bool] = True
    form: ClassVar[Form] = "square"

    def value(self, x: Array) -> Array:
        return 0.5 * self.weight * jnp.sum((x - self.center) ** 2)

    def lipschitz(self, x: Array) -> Array:
        return self.weight

    def absorb(self, v: Array, t: Array) -> tuple[Array, Array]:
        t = t / (1 + t * self.weight)
        return v - t * self.weight * (v - self.center), t

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where((self.weight > 0) & jnp.any(d != 0), jnp.inf, 0)
