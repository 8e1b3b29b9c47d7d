"""Defines the losses of single rows, with proxes of fixed cost. A label of 0 marks padding."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Numbers, Scalar, Vector, positive_part
from jaxdpm._numerics.sparse import Sparse, squared_norm
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.base import data, weighted, weights

# The first guess is within 1 of the root, and from there this many steps reach float64's rounding.
_NEWTON_STEPS = 6
_DIFFERENTIATED = 2  # of them; at the root, each makes one more derivative exact


def weighted_norm(a: Any, weights: Any) -> Array:
    """Returns the largest eigenvalue of A'WA, or for a sparse matrix a bound on it."""
    if weights is None or isinstance(a, Sparse):
        return weighted(squared_norm(a), None if weights is None else jnp.max(weights))
    return squared_norm(jnp.sqrt(lax.stop_gradient(weights))[:, None] * a)


def _polished(newton: Callable[..., Array], guess: Callable[..., Array], *data: Array) -> Array:
    fixed = lax.stop_gradient(data)
    z = guess(*fixed)
    for step in range(_NEWTON_STEPS):
        z = newton(z, *(fixed if step < _NEWTON_STEPS - _DIFFERENTIATED else data))
    return z


class _Rows(Function):
    weights: Numbers = weights("n")

    separable: ClassVar[bool] = True
    unweighted_curvature: ClassVar[Any] = None

    @property
    def typical_curvature(self) -> Any:  # type: ignore[override]
        if self.weights is None or self.unweighted_curvature is None:
            return self.unweighted_curvature
        return self.unweighted_curvature * self.weights

    def losses(self, u: Array) -> Array:
        raise NotImplementedError

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        raise NotImplementedError

    def unweighted_recession(self, d: Array) -> Array:
        raise NotImplementedError

    def value(self, u: Array) -> Array:
        return jnp.sum(weighted(self.losses(u), self.weights))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.unweighted_prox(v, weighted(t, self.weights))

    def recession(self, d: Array, slack: float) -> Array:
        return self.unweighted_recession(weighted(d, self.weights))


class _Margins(_Rows):
    y: Numbers = data("n")

    def unweighted_recession(self, d: Array) -> Array:
        return jnp.sum(positive_part(-self.y * d))


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """JAX's own rule takes two exponentials and a logarithm for the slope, and this takes one."""
    return jax.nn.softplus(x)


_softplus.defjvps(lambda dx, _, x: jax.nn.sigmoid(x) * dx)


class LogisticRows(_Margins):
    """This is the sum of log(1 + exp(-y u))."""

    unweighted_curvature: ClassVar[Any] = 0.05  # at a margin of 3
    may_be_unbounded: ClassVar[bool] = True

    def losses(self, u: Array) -> Array:
        return jnp.where(self.y == 0, 0, _softplus(-self.y * u))

    def unweighted_recession(self, d: Array) -> Array:
        """A row whose margin grows falls for ever, though by less and less."""
        falls = jnp.any(self.y * d > 0)
        return super().unweighted_recession(d) - falls * jnp.finfo(d.dtype).tiny

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        """The margin z solves z = u + t / (1 + exp(z)), for u = y v."""
        # -z solves the same for -u - t. So take the one with z >= 0, where the equation is
        # concave and Newton's method rises to the root.
        mirrored = self.y * v + t / 2 < 0
        u = jnp.where(mirrored, -self.y * v - t, self.y * v)

        def newton(z: Array, u: Array, t: Array) -> Array:
            wrong = 1 / (1 + jnp.exp(jnp.minimum(z, jnp.log(jnp.finfo(z.dtype).max) / 2)))
            return z - (z - u - t * wrong) / (1 + t * wrong * (1 - wrong))

        z = _polished(newton, _below_root, u, t)
        return jnp.where(self.y == 0, v, self.y * jnp.where(mirrored, -z, z))


def _below_root(u: Array, t: Array) -> Array:
    """z - u is at least W(t exp(-u) / 2), for Lambert's W, and these are lower bounds on that."""
    scale = jnp.log(t / 2)
    far = scale - jnp.log(jnp.maximum(scale - u, 1))
    return jnp.maximum(jnp.where(scale - u > 1, far, u), 0)


class HingeRows(_Margins):
    """This is the sum of max(0, 1 - y u)."""

    unweighted_curvature: ClassVar[Any] = 0.1  # about that of the logistic loss
    piecewise: ClassVar[bool] = True

    def losses(self, u: Array) -> Array:
        return jnp.where(self.y == 0, 0, positive_part(1 - self.y * u))

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        short = 1 - self.y * v
        return jnp.where(short > t, v + t * self.y, jnp.where(short > 0, self.y, v))


class HuberRows(_Rows):
    """This is the sum of u^2 / 2 up to |u| = delta, and linear beyond."""

    delta: Numbers = data("")

    unweighted_curvature: ClassVar[Any] = 0.5
    piecewise: ClassVar[bool] = True

    def losses(self, u: Array) -> Array:
        outer = self.delta * (jnp.abs(u) - 0.5 * self.delta)
        return jnp.where(jnp.abs(u) <= self.delta, 0.5 * u * u, outer)

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        inner = jnp.abs(v) <= self.delta * (1 + t)
        return jnp.where(inner, v / (1 + t), v - t * self.delta * jnp.sign(v))

    def unweighted_recession(self, d: Array) -> Array:
        return self.delta * jnp.sum(jnp.abs(d))


class SquareRows(_Rows):
    """This is the sum of u^2 / 2."""

    unweighted_curvature: ClassVar[Any] = 1.0
    piecewise: ClassVar[bool] = True

    def losses(self, u: Array) -> Array:
        return 0.5 * u * u

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        return v / (1 + t)

    def unweighted_recession(self, d: Array) -> Array:
        return jnp.where(jnp.any(d != 0), jnp.inf, 0)


class PinballRows(_Rows):
    """This is the sum of max(-level u, (1 - level) u)."""

    level: Numbers = data("")

    piecewise: ClassVar[bool] = True

    def losses(self, u: Array) -> Array:
        return positive_part(u) - self.level * u

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        below, above = v + t * self.level, v - t * (1 - self.level)
        return jnp.where(below <= 0, below, jnp.where(above > 0, above, 0))

    def unweighted_recession(self, d: Array) -> Array:
        return jnp.sum(self.losses(d))


def exponential_root(v: Array, t: Array, y: Array) -> Array:
    """Returns the z with z + t (exp(z) - y) = v. Newton's method falls to it from above."""

    def above(v: Array, t: Array, y: Array) -> Array:
        level = v + t * y + jnp.log(t)
        return jnp.where(level < 1, v + t * y, jnp.log(jnp.maximum(level, 1)) - jnp.log(t))

    def newton(z: Array, v: Array, t: Array, y: Array) -> Array:
        rate = jnp.exp(jnp.minimum(z, jnp.log(jnp.finfo(z.dtype).max) - 1))
        return z - (z - v + t * (rate - y)) / (1 + t * rate)

    return _polished(newton, above, v, t, y)


class PoissonRows(_Rows):
    """This is the sum of exp(u) - y u."""

    y: Numbers = data("n")

    may_be_unbounded: ClassVar[bool] = True

    @property
    def unweighted_curvature(self) -> Array:  # type: ignore[override]
        return self.y + 0.5  # the rate that fits the count, with Jeffreys's prior

    def losses(self, u: Array) -> Array:
        u = jnp.where(self.weights == 0, jnp.minimum(u, jnp.log(jnp.finfo(u.dtype).max) - 1), u)
        return jnp.exp(u) - self.y * u

    def unweighted_prox(self, v: Vector, t: Array) -> Vector:
        return exponential_root(v, t, self.y)

    def unweighted_recession(self, d: Array) -> Array:
        """The rate of a count of 0 falls for ever, though by less and less."""
        slope = -self.y @ d - jnp.any(d < 0) * jnp.finfo(d.dtype).tiny
        return jnp.where(jnp.any(d > 0), jnp.inf, slope)
