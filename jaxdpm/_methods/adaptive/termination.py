"""Decides when to test a run of AdaptiveDPM, and looks for a ray along which it is unbounded."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive import estimate
from jaxdpm._methods.adaptive.conditions import common
from jaxdpm._methods.adaptive.discounts import discounted
from jaxdpm._methods.adaptive.estimate import estimate_error, is_within
from jaxdpm._methods.adaptive.state import APART, AdaptiveState
from jaxdpm._numerics.arrays import Flag, divide, epsilon, only_if, select
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.base import far_distance
from jaxdpm._terms.pieces import Piece


def _far_derivative(function: Any, x: Array, d: Array) -> Array:
    """Returns the derivative of a user's function along the ray from x.

    It is infinite if the ray leaves the domain.

    One that has underflowed to 0 counts as negative if it was so, and minute, just before. That
    tells exp(-t), which falls for ever, from a function that becomes flat.
    """
    far, minute = jnp.log(far_distance(d)), jnp.finfo(d.dtype).tiny ** 0.5

    def at(log_distance: Array) -> tuple[Array, Array]:
        return jax.jvp(function.value, (x + jnp.exp(log_distance) * d,), (d,))

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, last = carry
        middle = (low + high) / 2
        gradient = at(middle)[1]
        return select(gradient < 0, (middle, high, gradient), (low, middle, last))

    value, gradient = at(far)
    last = jax.lax.fori_loop(0, const.HALVINGS, halve, (-far, far, jnp.zeros_like(gradient)))[2]
    gradient = jnp.where((gradient == 0) & (last < 0) & (last > -minute), -minute, gradient)
    return jnp.where(value < jnp.inf, gradient, jnp.inf)


def _falls_along(setup: Setup, x: Array, d: Array) -> Array:
    # Changing the data by this share would make the ray exact: 3e-13, or 3e-6 in float32.
    slack = epsilon(d) ** 0.8

    def per_agent(pieces: list[Piece], x: Array) -> Any:
        total = jnp.zeros((), d.dtype)
        for piece in pieces:
            if piece.form == "smooth":
                total += _far_derivative(piece.outer, x, d)
                continue
            image = piece.linear(d)
            lost = jnp.abs(image) <= slack * piece.absolute().linear(jnp.abs(d))
            total += piece.outer.recession(jnp.where(lost, 0, image), slack)
        return total, None

    return jnp.sum(setup.agents.each(per_agent, [x])[0]) < 0


def has_no_minimum(setup: Setup, state: AdaptiveState) -> Array:
    """Tries the way that the run went since its last refit, and since its start."""
    if not setup.agents.any_piece(lambda piece: piece.outer.may_be_unbounded):
        return jnp.asarray(False)
    ways = jnp.mean(state.x - jnp.stack([state.interval.start, setup.start]), 1)
    # The variables that stay put have noise for a move. Any guess is safe, since it is checked.
    weighed = jnp.abs(ways) * jnp.sqrt(state.units)
    ways = jnp.where(weighed > epsilon(ways) ** 0.5 * jnp.max(weighed, 1, keepdims=True), ways, 0)
    ways = divide(ways, jnp.max(jnp.abs(ways), 1, keepdims=True))
    if setup.agents.has_domain:  # no slack is possible inside a user's code
        ways = jnp.concatenate(
            [ways, jnp.round(const.RAY_GRID * ways[:1]) / const.RAY_GRID, jnp.round(ways)]
        )
    return jnp.any(jax.lax.map(lambda d: _falls_along(setup, state.x, d), ways))


def check(
    end: BlockEnd, earlier: TerminationState, gate: Gate, relative_tol: float
) -> tuple[TerminationState, dict[Status, Flag]]:
    """Runs the test if it is due, and returns whether each status that it can give holds."""
    setup, own, tol, steps = end.setup, end.state, end.tol, end.now.steps
    on = end.is_tested
    as_run = discounted(setup, own.discounts)
    sizes = estimate.measure(as_run, own, tol, relative_tol)
    stalled = on & (own.quiet >= const.QUIET_REFITS)
    # The test costs many steps, so it waits for cheap signs, and backs off on failure.
    off_mean = jnp.abs(own.x - common(own))
    signs = jnp.maximum(off_mean, jnp.abs(own.x - end.before) / const.LAST_BLOCK)
    likely = is_within(signs, sizes, tol) & (steps >= earlier.next_test)
    # Agents near one point are near their mean. Far from it, Newton's method would take long.
    possible = is_within(off_mean / 2, sizes, tol)
    wanted = on & (likely | (possible & (stalled | end.is_last)))
    if own.objective is not None:
        wanted &= own.objective
    looks = wanted | (on & own.interval.is_over(end.age))
    unbounded = converged = no = jnp.asarray(False)
    if gate.admits(looks):
        unbounded = lax.cond(looks, lambda: has_no_minimum(setup, own), lambda: no)
        converged = only_if(wanted & ~unbounded, lambda: estimate_error(as_run, own, sizes, tol))
    apart = own.conflict is not None and own.conflict.phase == APART
    return earlier.after(wanted, steps), {
        Status.STALLED: stalled,
        Status.CONVERGED: converged,
        Status.INCONSISTENT: converged & apart,
        Status.UNBOUNDED: unbounded,
    }
