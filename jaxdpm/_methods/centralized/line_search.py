"""Finds where the derivative of the augmented Lagrangian along a step vanishes.

It is Newton's method inside a bracket. Values of the function would differ only by rounding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Flag, epsilon

_MOST_TRIALS = 60  # enough to cross the range of float64 by factors of ten
_FLAT = 0.01  # of the first derivative, the share that may be left where the search ends
_FREE_TRIALS = 6  # beside an exponential Newton's method crawls, so later it must also bisect


def step_length(derivative: Callable[[Array], tuple[Array, Flag]], first: Array) -> Array:
    """`derivative(t)` also says whether t leaves a function's domain. At t = 0 it is `first`."""

    def trial(carry: Any) -> Any:
        t, low, high, _, count = carry
        value, bend, outside = jax.jvp(derivative, (t,), (jnp.ones_like(t),), has_aux=True)
        value = jnp.where(outside | jnp.isnan(value), jnp.inf, value)
        low = jnp.where(value < 0, t, low)
        high = jnp.where(value < 0, high, t)
        done = (jnp.abs(value) <= -_FLAT * first) | (high - low <= epsilon(t) ** 0.5 * low)
        new = t - value / bend
        is_sound = (new > low) & (new < jnp.minimum(high, 10 * t))
        is_sound &= (count < _FREE_TRIALS) | (count % 2 == 0)
        between = jnp.where(low > 0, jnp.sqrt(low * high), high / 10)
        new = jnp.where(is_sound, new, jnp.where(high < jnp.inf, between, 10 * t))
        return jnp.where(done, jnp.where(value < jnp.inf, t, low), new), low, high, done, count + 1

    zero = jnp.zeros_like(first)
    start = zero + 1, zero, zero + jnp.inf, ~(first < 0), jnp.int32(0)
    t, low, _, done, _ = lax.while_loop(lambda c: ~c[3] & (c[4] < _MOST_TRIALS), trial, start)
    return jnp.where(done, t, low)
