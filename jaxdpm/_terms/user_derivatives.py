"""Differentiates a user's code where JAX's own derivative is missing or wrong.

A prox has a bounded derivative, but the code for one often has none: `eigh` gives NaN at a
repeated eigenvalue, a bisection gives that of its last bracket, and a callback raises. In the
stopping test differences then stand in, and a solution's gradient becomes NaN. Code with a
`jax.custom_vjp` gets the forward mode that both of those need.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import divide, epsilon, is_float, norm, signs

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
def _differentiate_checked(primals: Any, tangents: Any) -> tuple[Array, Array]:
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


_checked.defjvp(_differentiate_checked, symbolic_zeros=True)


def _by_transposition(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Returns `function`, whose forward derivative is the reverse derivative of its reverse one."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    @own_settings()
    def _(primals: Any, tangents: Any) -> Any:
        floats, others = eqx.partition(primals[0], is_float)
        results, pull = jax.vjp(lambda floats: function(eqx.combine(floats, others)), floats)
        _, push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, results))
        return results, push((eqx.filter(tangents[0], jax.tree.map(is_float, primals[0])),))[0]

    return wrapped


def with_forward_mode(function: Callable[[Any], Array], scalar: bool) -> Callable[[Any], Array]:
    """Makes `function` of one pytree differentiable both ways; twice if it is a `scalar`."""
    if not scalar:
        return _by_transposition(function)
    wrapped = jax.custom_jvp(function)

    def value_and_gradient(inputs: Any) -> Any:
        floats, others = eqx.partition(inputs, is_float)
        return jax.value_and_grad(lambda floats: function(eqx.combine(floats, others)))(floats)

    @wrapped.defjvp
    @own_settings()
    def _(primals: Any, tangents: Any) -> Any:
        value, gradient = _by_transposition(value_and_gradient)(primals[0])
        moves = eqx.filter(tangents[0], jax.tree.map(is_float, primals[0]))
        products = jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, moves))
        return value, jnp.asarray(sum(products), value.dtype)

    return wrapped
