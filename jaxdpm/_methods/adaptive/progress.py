"""What the steps since the last refit did: travel, swing, or only round.

Over k steps, let E be the sum of the squared moves, in the metric, and d the net move. A straight
path has |d|² / k = E. The agents swing if |d|² / k is well under E while they still move, and
stand still if E, with the multipliers' part, is no more than k steps of rounding would give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.penalties import ROUNDINGS, Motion
from jaxdpm._methods.adaptive.splits import Splits, counted, is_set, rounding
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._numerics.arrays import epsilon, norm
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece

# The agents swing if their net move has under this share of the energy of a straight path...
_STRAIGHT = 0.3
_LIVELY = 0.1  # ...and the last step still has this share of the mean energy
_LOST = 0.3  # times the rounding that a rising penalty may bring to its multiplier
_DROWNED = 30  # most of that rounding is along the rows that bind, where it does no harm
_SETTLING = 0.7  # a variable still settles if it moves by under this share of its least move


class Progress(NamedTuple):
    motion: Motion
    swings: Array
    still: Array  # whether the points and the multipliers moved by rounding alone
    pace: Array  # the state's new value


class Levels(NamedTuple):
    """Lengths in the metric, over all agents."""

    noise: Array  # of one rounding error in their gradients
    of_penalties: Array  # the part of that which grows with the penalties
    # A force this small may be lost. It is a small share of the objective's slopes, or their own
    # rounding; infinite if there are none.
    negligible: Array

    @property
    def drowned(self) -> Array:
        """Whether the penalties are so high that their rounding hides the objective's slopes."""
        return self.of_penalties > _DROWNED * self.negligible


def levels(agents: Agents, state: AdaptiveState) -> Levels:
    def own(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        slopes = jnp.zeros((), x.dtype)
        for piece, split in zip(pieces, splits, strict=True):
            if is_set(piece):
                continue
            at = split.z if piece.form == "prox" else piece.at(x)
            slope = counted(piece, jnp.nan_to_num(jax.grad(piece.outer.value)(at)), state.objective)
            if piece.form == "prox":
                slopes += jnp.sum(slope**2 / split.penalty)
            else:
                slopes += jnp.sum(state.metric.whitened(piece.back(slope)) ** 2)
        return (*rounding(pieces, splits, x, state.objective), slopes), None

    (energies, forces, slopes), _ = agents.each(own, [state.x], state.splits)
    of_penalties, others = jnp.sqrt(jnp.sum(energies, 0))
    others, slopes = jnp.hypot(others, norm(forces * state.metric.reach(), None)), jnp.sum(slopes)
    negligible = _LOST * epsilon(others) ** (1 / 3) * jnp.sqrt(slopes) + ROUNDINGS * others
    return Levels(
        jnp.hypot(of_penalties, others), of_penalties, jnp.where(slopes > 0, negligible, jnp.inf)
    )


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
    level = levels(agents, state)
    energy, floor = jnp.sum(interval.energy), count * (ROUNDINGS * level.noise) ** 2
    straight = state.metric.length(move) ** 2 / (damping * count)
    lively = count * jnp.sum(interval.latest) > _LIVELY * energy
    turned, pace = _turned(agents, state), jnp.max(jnp.abs(move), 0)
    faint = energy + turned <= floor
    return Progress(
        Motion(count, jnp.mean(move, 0), jnp.maximum(energy, floor) / move.size, level.drowned),
        (straight < _STRAIGHT * energy) & lively,
        # Multipliers whose squares overflow are past the precision's reach.
        (faint & ~level.drowned & ~_settles(state, pace)) | ~jnp.isfinite(turned + floor),
        jnp.where(faint, jnp.minimum(pace, state.pace), jnp.inf),
    )
