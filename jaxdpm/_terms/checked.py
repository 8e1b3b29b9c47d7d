"""A user's prox, whose derivative is tried out before a solution's gradient rests on it.

Code that searches for a multiplier gives the right point, but JAX then differentiates the
search's last bracket and not the point. The result is finite, and wrong.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import divide, epsilon, norm, signs

_AGREEMENT = 0.01  # far above the error of a central difference, even in float32
_ROUNDINGS = 30  # that the user's code may lose


class CheckedProx(eqx.Module):
    """Its derivative is NaN where that of `prox` fails a test."""

    prox: Any
    takes_step: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        # JAX differentiates the prox outside the rule below. Inside it, a `cond` under `vmap`
        # could not be transposed.
        return _checked(_plain(self, arguments), (self, arguments))


def _plain(check: CheckedProx, arguments: tuple[Any, ...]) -> Array:
    return jnp.asarray(check.prox(*arguments), arguments[0].dtype)


def _is_sound(prox: Any, inputs: list[Array], takes_step: bool) -> Array:
    """`inputs` are the point v, the step t if there is one, and the data that varies."""
    v, eps = inputs[0], epsilon(inputs[0])
    x, derivative = jax.linearize(prox, inputs)
    noise = _ROUNDINGS * eps * (norm(v) + norm(x))

    # Lengthening v - x and t by one factor leaves x where it is.
    outward = [v - x, *inputs[1 : 1 + takes_step], *map(jnp.zeros_like, inputs[1 + takes_step :])]
    rests = norm(derivative(outward)) <= _AGREEMENT * norm(v - x) + noise

    def nudge(seed: int, value: Array) -> Array:
        sizes = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        typical = divide(jnp.sum(sizes), jnp.sum(sizes > 0, dtype=sizes.dtype), 1.0)
        sizes = jnp.where(sizes > 0, sizes, typical) if seed == 0 else sizes  # 0 may be a mask
        return eps ** (1 / 3) * sizes * signs(value, seed)

    step = [nudge(seed, value) for seed, value in enumerate(inputs)]
    ahead = prox([value + change for value, change in zip(inputs, step, strict=True)])
    behind = prox([value - change for value, change in zip(inputs, step, strict=True)])
    secant = (ahead - behind) / 2
    # Across a kink the derivative is one side's, and the secant is the mean of both.
    allowed = _AGREEMENT * norm(secant) + norm(ahead + behind - 2 * x) + noise
    return rests & ~(norm(derivative(step) - secant) > allowed)


@jax.custom_jvp
def _checked(x: Array, call: tuple[CheckedProx, tuple[Any, ...]]) -> Array:
    return x


@own_settings()
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, call = primals
    (leaves, tree), check = jax.tree.flatten(lax.stop_gradient(call)), call[0]
    tangent, *moves = jax.tree.leaves(tangents)
    moving = [i for i, t in enumerate(moves) if type(t) is not SymbolicZero]
    moving = [i for i in moving if moves[i].dtype != jax.dtypes.float0]
    point = len(jax.tree.leaves(check))  # the values that the code closes over come first
    places = list(range(point, point + 1 + check.takes_step))
    places += [i for i in moving if i not in places]

    def prox(inputs: list[Array]) -> Array:
        given = dict(zip(places, inputs, strict=True))
        return _plain(*jax.tree.unflatten(tree, [given.get(i, x) for i, x in enumerate(leaves)]))

    sound = _is_sound(prox, [jnp.asarray(leaves[i]) for i in places], check.takes_step)
    # A NaN must flow back even to inputs that JAX thinks the result does not depend on.
    tie = jnp.asarray(0 * sum(jnp.sum(moves[i]) for i in moving), x.dtype)
    tangent = tie if type(tangent) is SymbolicZero else tangent + tie
    return x, tangent * jnp.where(sound, 1, jnp.full_like(x, jnp.nan))


_checked.defjvp(_differentiate, symbolic_zeros=True)
