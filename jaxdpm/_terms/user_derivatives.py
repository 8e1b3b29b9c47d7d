"""Derivatives of a user's prox and its function that do not rest on JAX's alone.

A prox has a bounded derivative, but the code for one often has none: `eigh` gives NaN at a
repeated eigenvalue, a bisection gives 0, and a callback raises. Differences then stand in.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import divide, epsilon, norm

_AGREEMENT = 0.01  # far above the error of a central difference, even in float32


class FirstOrder(eqx.Module):
    """Has a slope but no curvature: beside a kink, that of the user's code is noise."""

    function: Any

    def __call__(self, x: Array, *data: Any) -> Array:
        at = lax.stop_gradient(x)
        value, slope = jax.value_and_grad(lambda x: jnp.asarray(self.function(x, *data), x.dtype))(
            at
        )
        return value + slope @ (x - at)


class GuardedProx(eqx.Module):
    """Differentiates by the point and the step only, and not in reverse."""

    prox: Any
    takes_step: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        return _guarded(self, arguments)


@jax.custom_jvp
def _guarded(guard: GuardedProx, arguments: tuple[Any, ...]) -> Array:
    return jnp.asarray(guard.prox(*arguments), arguments[0].dtype)


@_guarded.defjvp
@own_settings()
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    guard, (v, *others) = primals

    def prox(v: Array) -> Array:
        return jnp.asarray(guard.prox(v, *others), v.dtype)

    x, direction = prox(v), tangents[1][0]
    if guard.takes_step:  # a longer step acts as a shift of v against the subgradient
        direction -= tangents[1][1] * divide(v - x, others[0])
    reach = epsilon(v) ** (1 / 3) * jnp.where(norm(v) > 0, norm(v), 1)
    share = divide(reach, norm(direction), 1.0)
    ahead, behind = prox(v + share * direction), prox(v - share * direction)
    secant = (ahead - behind) / (2 * share)
    try:
        _, tangent = jax.jvp(prox, (v,), (direction,))
    except (ValueError, TypeError, NotImplementedError):  # JAX has no rule for it
        return x, secant
    no_kink = norm(ahead + behind - 2 * x) <= _AGREEMENT * reach
    wrong = no_kink & (norm(tangent - secant) > _AGREEMENT * norm(direction))
    return x, jnp.where(wrong | ~jnp.all(jnp.isfinite(tangent)), secant, tangent)
