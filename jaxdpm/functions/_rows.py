"""Defines the losses of single rows, with proxes of fixed cost. A label of 0 marks padding."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Numbers, Scalar, Vector, positive_part
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.base import data

# The first guess is within 1 of the root, and from there this many steps reach float64's rounding.
_NEWTON_STEPS = 6
_DIFFERENTIATED = 2  # of them; at the root, each makes one more derivative exact


class _Margins(Function):
    y: Numbers = data("n")

    separable: ClassVar[bool] = True

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.sum(positive_part(-self.y * d))


class LogisticRows(_Margins):
    """This is the sum of log(1 + exp(-y u))."""

    typical_curvature: ClassVar[float | None] = 0.05  # at a margin of 3
    may_be_unbounded: ClassVar[bool] = True

    def value(self, u: Array) -> Array:
        return jnp.sum(jnp.where(self.y == 0, 0, jax.nn.softplus(-self.y * u)))

    def recession(self, d: Array, slack: float) -> Array:
        """A row whose margin grows falls for ever, though by less and less."""
        falls = jnp.any(self.y * d > 0)
        return super().recession(d, slack) - falls * jnp.finfo(d.dtype).tiny

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """The margin z solves z = u + t / (1 + exp(z)), for u = y v."""
        # -z solves the same for -u - t. So take the one with z >= 0, where the equation is
        # concave and Newton's method rises to the root.
        mirrored = self.y * v + t / 2 < 0
        u = jnp.where(mirrored, -self.y * v - t, self.y * v)

        def newton(z: Array, u: Array, t: Array) -> Array:
            wrong = 1 / (1 + jnp.exp(jnp.minimum(z, jnp.log(jnp.finfo(z.dtype).max) / 2)))
            return z - (z - u - t * wrong) / (1 + t * wrong * (1 - wrong))

        fixed = lax.stop_gradient((u, t))
        z = _below_root(*fixed)
        for step in range(_NEWTON_STEPS):
            z = newton(z, *(fixed if step < _NEWTON_STEPS - _DIFFERENTIATED else (u, t)))
        return jnp.where(self.y == 0, v, self.y * jnp.where(mirrored, -z, z))


def _below_root(u: Array, t: Array) -> Array:
    """z - u is at least W(t exp(-u) / 2), for Lambert's W, and these are lower bounds on that."""
    scale = jnp.log(t / 2)
    far = scale - jnp.log(jnp.maximum(scale - u, 1))
    return jnp.maximum(jnp.where(scale - u > 1, far, u), 0)


class HingeRows(_Margins):
    """This is the sum of max(0, 1 - y u)."""

    typical_curvature: ClassVar[float | None] = 0.1  # about that of the logistic loss

    def value(self, u: Array) -> Array:
        return jnp.sum(jnp.where(self.y == 0, 0, positive_part(1 - self.y * u)))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        short = 1 - self.y * v
        return jnp.where(short > t, v + t * self.y, jnp.where(short > 0, self.y, v))


class HuberRows(Function):
    """This is the sum of u^2 / 2 up to |u| = delta, and linear beyond."""

    delta: Numbers = data("")

    separable: ClassVar[bool] = True
    typical_curvature: ClassVar[float | None] = 0.5

    def value(self, u: Array) -> Array:
        outer = self.delta * (jnp.abs(u) - 0.5 * self.delta)
        return jnp.sum(jnp.where(jnp.abs(u) <= self.delta, 0.5 * u * u, outer))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        inner = jnp.abs(v) <= self.delta * (1 + t)
        return jnp.where(inner, v / (1 + t), v - t * self.delta * jnp.sign(v))

    def recession(self, d: Array, slack: float) -> Array:
        return self.delta * jnp.sum(jnp.abs(d))


class SquareRows(Function):
    """This is the sum of u^2 / 2."""

    separable: ClassVar[bool] = True
    typical_curvature: ClassVar[float | None] = 1.0

    def value(self, u: Array) -> Array:
        return 0.5 * jnp.sum(u * u)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return v / (1 + t)

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where(jnp.any(d != 0), jnp.inf, 0)
