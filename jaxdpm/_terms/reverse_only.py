"""Forward derivatives for code with a `jax.custom_vjp`, which JAX differentiates only in reverse.

The stopping test and `Implicit` push tangents through a prox, and through a gradient.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import is_float


def _by_transposition(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, whose forward derivative is the reverse derivative of its reverse one."""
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
    """`function` of one pytree, differentiable both ways: twice if its result is a `scalar`."""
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
