"""Evidence that no minimum exists: a ray that stays in every set, on which the objective falls."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._numerics.arrays import divide, epsilon, select
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.base import far_distance
from jaxdpm._terms.pieces import Piece

_HALVINGS = 14  # of the exponents' range, which leaves a few percent of the distance
_GRID = 2**10  # a direction is also tried with its entries rounded to this share of the largest


def _far_slope(function: Any, x: Array, d: Array) -> Array:
    """Of a user's function along the ray from x. It is infinite if the ray leaves the domain.

    A slope that has underflowed to 0 counts as negative if it was so, and minute, just before. That
    tells exp(-t), which falls for ever, from a function that becomes flat.
    """
    far, minute = jnp.log(far_distance(d)), jnp.finfo(d.dtype).tiny ** 0.5

    def at(log_distance: Array) -> tuple[Array, Array]:
        return jax.jvp(function.value, (x + jnp.exp(log_distance) * d,), (d,))

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, last = carry
        middle = (low + high) / 2
        slope = at(middle)[1]
        return select(slope < 0, (middle, high, slope), (low, middle, last))

    value, slope = at(far)
    last = jax.lax.fori_loop(0, _HALVINGS, halve, (-far, far, jnp.zeros_like(slope)))[2]
    slope = jnp.where((slope == 0) & (last < 0) & (last > -minute), -minute, slope)
    return jnp.where(value < jnp.inf, slope, jnp.inf)


def _falls_along(setup: Setup, x: Array, d: Array) -> Array:
    # Changing the data by this share would make the ray exact: 3e-13, or 3e-6 in float32.
    slack = epsilon(d) ** 0.8

    def own(pieces: list[Piece], x: Array) -> Any:
        total = jnp.zeros((), d.dtype)
        for piece in pieces:
            if piece.form == "smooth":
                total += _far_slope(piece.outer, x, d)
                continue
            image = piece.linear(d)
            lost = jnp.abs(image) <= slack * piece.absolute().linear(jnp.abs(d))
            total += piece.outer.recession(jnp.where(lost, 0, image), slack)
        return total, None

    return jnp.sum(setup.agents.each(own, [x])[0]) < 0


def has_no_minimum(setup: Setup, state: AdaptiveState) -> Array:
    """Tries the way that the run went since its last refit, and since its start."""
    if not setup.agents.any_piece(lambda piece: piece.outer.descends):
        return jnp.asarray(False)
    ways = jnp.mean(state.x - jnp.stack([state.interval.start, setup.start]), 1)
    # The variables that stay put have noise for a move. Any guess is safe, since it is checked.
    weighed = jnp.abs(ways) * jnp.sqrt(state.units)
    ways = jnp.where(weighed > epsilon(ways) ** 0.5 * jnp.max(weighed, 1, keepdims=True), ways, 0)
    ways = divide(ways, jnp.max(jnp.abs(ways), 1, keepdims=True))
    if setup.agents.has_domain:  # no slack is possible inside a user's code
        ways = jnp.concatenate([ways, jnp.round(_GRID * ways[:1]) / _GRID, jnp.round(ways)])
    return jnp.any(jax.lax.map(lambda d: _falls_along(setup, state.x, d), ways))
