"""Smooth losses summed over rows of data."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._model.arrays import Faults, Numbers, divide
from jaxdpm._model.terms import Function, data


class _RowLoss(Function):
    a: Numbers = data("kn")

    uneven: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False
    curvature: ClassVar[float]  # the largest second derivative of one row's loss

    def lipschitz(self, x: Array) -> Array:
        return self.curvature * jnp.linalg.eigvalsh(self.a.T @ self.a)[-1]

    def anchor(self) -> Array:
        # One short gradient step from 0 has the units of the solution.
        slope = jax.grad(self.value)(jnp.zeros_like(self.a[0]))
        return -divide(slope, self.curvature * jnp.sum(self.a * self.a))


class Logistic(_RowLoss):
    """The sum over rows of log(1 + exp(-y * a . x)), for labels y = -1 or 1."""

    y: Numbers = data("k")

    curvature: ClassVar[float] = 0.25

    def value(self, x: Array) -> Array:
        losses = jax.nn.softplus(-self.y * (self.a @ x))
        return jnp.sum(jnp.where(self.y == 0, 0, losses))  # padding rows are all zero

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        padding = (self.y == 0) & xp.all(self.a == 0, axis=-1)
        yield (xp.abs(self.y) != 1) & ~padding, "y must be -1 or 1 (for 0/1 labels pass 2*y - 1)"


class Huber(_RowLoss):
    """The sum over rows of h(a . x - b): r^2 / 2 up to |r| = delta, and linear beyond."""

    b: Numbers = data("k")
    delta: Numbers = data("", default=1.0)

    curvature: ClassVar[float] = 1.0

    def value(self, x: Array) -> Array:
        r = self.a @ x - self.b
        outer = self.delta * (jnp.abs(r) - 0.5 * self.delta)
        return jnp.sum(jnp.where(jnp.abs(r) <= self.delta, 0.5 * r * r, outer))

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.delta <= 0, "delta must be positive"
