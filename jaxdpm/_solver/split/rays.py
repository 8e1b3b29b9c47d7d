"""Evidence that no minimum exists: a ray that stays in every set, on which the objective falls."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._model.arrays import divide, epsilon
from jaxdpm._model.pieces import Piece
from jaxdpm._model.setup import Setup


def _falls_along(setup: Setup, d: Array, units: Array) -> Array:
    eps = epsilon(d)
    # The variables that stay put have noise for a move. Any guess is safe, since it is checked.
    weighed = jnp.abs(d) * jnp.sqrt(units)
    d = jnp.where(weighed > eps**0.5 * jnp.max(weighed), d, 0)
    # Changing the data by this share would make the ray exact: 3e-13, or 3e-6 in float32.
    d, slack = divide(d, jnp.max(jnp.abs(d))), eps**0.8

    def own(pieces: list[Piece]) -> Any:
        total = jnp.zeros((), d.dtype)
        for piece in pieces:
            image = piece.linear(d)
            lost = jnp.abs(image) <= slack * piece.absolute().linear(jnp.abs(d))
            total += piece.outer.recession(jnp.where(lost, 0, image), slack)
        return total, None

    return jnp.sum(setup.agents.each(own, [])[0]) < 0


def has_no_minimum(setup: Setup, state: AdaptiveState) -> Array:
    """Tries the way that the run went since its last refit, and since its start."""
    if not setup.agents.any_piece(lambda piece: piece.outer.descends):
        return jnp.asarray(False)
    ways = jnp.mean(state.x - jnp.stack([state.interval.start, setup.start]), 1)
    return jnp.any(jax.lax.map(lambda d: _falls_along(setup, d, state.units), ways))
