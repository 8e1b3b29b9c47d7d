"""What the steps since the last refit did: travel, swing, or only round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.penalties import ROUNDINGS, Motion
from jaxdpm._methods.adaptive.splits import Splits, counted, rounding
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._model.agents import Agents
from jaxdpm._model.arrays import epsilon, norm
from jaxdpm._model.pieces import Piece

# The agents swing if their net move has under this share of the energy of a straight path...
_STRAIGHT = 0.3
_LIVELY = 0.1  # ...and the last step still has this share of the mean energy
_SETTLING = 0.7  # a variable still settles if it moves by under this share of its least move


class Progress(NamedTuple):
    motion: Motion
    swings: Array
    still: Array  # whether the points and the multipliers moved by rounding alone
    pace: Array  # the state's new value


def noise(agents: Agents, state: AdaptiveState) -> Array:
    """The length, in the metric, of one rounding error in every agent's gradient."""

    def own(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        return rounding(pieces, splits, x, state.objective), None

    (energies, forces), _ = agents.each(own, [state.x], state.splits)
    return jnp.hypot(jnp.sqrt(jnp.sum(energies)), norm(forces * state.metric.reach(), None))


def _turned(agents: Agents, state: AdaptiveState) -> Array:
    """The energy of the multipliers' changes."""

    def own(pieces: list[Piece], splits: Splits) -> Any:
        pairs = [(p, s) for p, s in zip(pieces, splits, strict=True) if p.form == "prox"]
        turns = [counted(p, jnp.sum(s.turned / s.penalty), state.objective) for p, s in pairs]
        return sum(turns, jnp.zeros((), state.x.dtype)), None

    return jnp.sum(agents.each(own, [], state.splits)[0])


def _settles(state: AdaptiveState, pace: Array) -> Array:
    """The noise of a large variable can drown a small one that is still on its way."""
    eps, sizes, roots = epsilon(pace), jnp.max(jnp.abs(state.x), 0), jnp.sqrt(state.units)
    # A variable whose answer is 0 could shrink for ever, so it stops far below the others.
    least = ROUNDINGS * eps * (sizes + eps**0.5 * jnp.max(sizes * roots) / roots)
    return jnp.any((pace < _SETTLING * state.pace) & (pace > least))


def progress(agents: Agents, state: AdaptiveState, steps: Array, damping: Array) -> Progress:
    interval, move = state.interval, state.x - state.interval.start
    count = (steps - interval.began).astype(move.dtype)
    energy, floor = jnp.sum(interval.energy), count * (ROUNDINGS * noise(agents, state)) ** 2
    straight = state.metric.length(move) ** 2 / (damping * count)
    lively = count * jnp.sum(interval.latest) > _LIVELY * energy
    faint, pace = energy + _turned(agents, state) <= floor, jnp.max(jnp.abs(move), 0)
    return Progress(
        Motion(count, jnp.mean(move, 0), jnp.maximum(energy, floor) / move.size),
        (straight < _STRAIGHT * energy) & lively,
        faint & ~_settles(state, pace),
        jnp.where(faint, jnp.minimum(pace, state.pace), jnp.inf),
    )
