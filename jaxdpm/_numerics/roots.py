"""Finds roots of monotone scalar functions, differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import divide, epsilon, select

_MAX_TRIALS = 200
# So many halvings leave 0.04 of a bracket of 150, and from there Newton's steps reach rounding.
_HALVINGS, _NEWTON_STEPS = 12, 5


class _Search(NamedTuple):
    a: Array
    at_a: Array
    b: Array  # the latest trial
    at_b: Array
    trial: Array
    bracketed: Array
    trials: Array
    done: Array


def find_root(
    g: Callable[[Array], Array],
    start: Array,
    at_start: Array,
    guess: Array,
    size: Array | float,
    needed: Array | bool = True,
    trials: int | None = None,
) -> Array:
    """Solves g = 0 to rounding, searching from `start` through `guess` and beyond.

    The search is regula falsi with Anderson-Björck damping. `at_start` is g(start), and
    `size` the magnitude of the terms in g. Where `needed` is false the result is `start`.
    With `trials`, the search always runs for that long.
    """
    eps, one = epsilon(start), jnp.ones_like(start)

    def search(g: Callable[[Array], Array], start: Array) -> Array:
        def refine(s: _Search) -> _Search:
            b, at_b = s.trial, g(s.trial)
            crossed = jnp.sign(at_b) != jnp.sign(s.at_b)
            damping = 1 - at_b / s.at_b
            keep = s.bracketed & ~crossed
            a = jnp.where(keep, s.a, s.b)
            at_a = jnp.where(keep, s.at_a * jnp.where(damping > 0, damping, 0.5), s.at_b)
            bracketed = s.bracketed | crossed
            share = divide(at_b, at_b - at_a)  # of the way from b to a
            # Bisecting now and then bounds the work on flat or kinked functions.
            secant = (share > 0) & (share < 1) & ((s.trials < 8) | (s.trials % 2 == 0))
            inward = jnp.where(secant, share, 0.5)
            outward = jnp.where(share < 0, jnp.maximum(share, -1e3), -10.0)
            done = (
                ~(jnp.abs(at_b) > eps * size)
                | (bracketed & (jnp.abs(b - a) <= 2 * eps * jnp.abs(b)))
                | (jnp.abs(b - start) * eps**2 > jnp.abs(guess - start))  # no root
                | (s.trials >= _MAX_TRIALS)
            )
            trial = b + jnp.where(bracketed, inward, outward) * (a - b)
            return _Search(a, at_a, b, at_b, trial, bracketed, s.trials + 1, done)

        done = ~(needed & (jnp.abs(at_start) > eps * size))
        first = _Search(start, at_start, start, at_start, guess, done & False, jnp.int32(0), done)
        if trials:
            return lax.fori_loop(0, trials, lambda _, s: select(s.done, s, refine(s)), first).b
        return lax.while_loop(lambda s: ~s.done, refine, first).b

    root = lax.custom_root(g, start, search, lambda slope, y: y * divide(1.0, slope(one)))
    return jnp.where(needed, root, start)


def falling_root(g: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Solves g = 0 in each entry, where g falls through 0 between the ends. Its work is fixed.

    g must act on each entry alone, and its slope must change little over a length of 0.1.
    Without a root the result is one of the ends.
    """
    low, high = lax.stop_gradient((low, high))
    ones = jnp.ones_like(low)

    def search(g: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return select(g(middle) > 0, (middle, ends[1]), (ends[0], middle))

        left, right = lax.fori_loop(0, _HALVINGS, halve, (low, high))

        def newton(_: Array, t: Array) -> Array:
            value, slope = jax.jvp(g, (t,), (ones,))
            return jnp.clip(t - divide(value, slope), left, right)

        return lax.fori_loop(0, _NEWTON_STEPS, newton, (left + right) / 2)

    return lax.custom_root(g, low, search, lambda slope, y: y * divide(1.0, slope(ones)))
