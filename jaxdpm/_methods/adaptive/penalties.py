"""Changes the penalties of the splits at a refit.

A split g(z), z = Kx - b, has a multiplier λ and a penalty r. ADMM is fastest when r is near g's
curvature, so r moves to the secant over the steps since the last refit, as in spectral ADMM
(Xu, Figueiredo and Goldstein, 2017):

    r <- r √((Σ Δλ² / r + floor) / (r Σ Δz² + floor)),     by a factor of at most 10

Both sums are energies. The floor is the energy of rounding and of negligible moves, so that a row
which did nothing keeps its penalty.

Over k steps, let E be the sum of the squared moves, in the metric, and d the net move. A straight
path has |d|² / k = E. The agents oscillate if |d|² / k is well under E while they still move,
and stand still if E, with the multipliers' part, is no more than k steps of rounding would give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Split, as_candidate, counted, row_rounding
from jaxdpm._methods.adaptive.state import MEETING, AdaptiveState
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, divide, energy, epsilon, norm
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._optimality.rounding import step_noise
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece


class Motion(NamedTuple):
    """Says what all the agents did since the last refit."""

    steps: Array
    drift: Array  # (n,): how far their mean went
    energy: Array  # of their moves, for one agent and one variable
    below_noise: Array  # whether the penalties were too high for the objective to move them
    is_stuck: Array  # whether they had come to rest before, and so have failed their test
    scale: Array  # that of the interval


def unit_rows(piece: Piece, x: Array) -> Array:
    """Returns penalties that make each row a unit vector."""
    return divide(1.0, piece.tied(piece.squared().linear(jnp.ones_like(x))), 1.0)


def _most_rise(piece: Piece, split: Split, noise: Array, scale: Array) -> Array:
    """u - z holds the multiplier over the penalty, and must keep a third of the digits."""
    held = piece.tied(energy(split.penalty, split.u - split.z, scale)) + split.dual_changes
    spare = divide(jnp.sqrt(held) * epsilon(noise) ** (1 / 3), jnp.sqrt(noise), const.MOST_CHANGE)
    return jnp.clip(spare, 1, const.MOST_CHANGE)


def _relaxed(piece: Piece, split: Split, x: Array) -> Array:
    """Returns the penalty for a run that has come to rest and has not passed its test.

    Stiff rows may slow it so much that their own rounding hides its moves. A row stays above the
    secant |λ| / |Kx|, under which λ / r would take digits from z.
    """
    force, size = piece.tied(jnp.abs(split.multiplier)), piece.tied(piece.absolute().at(jnp.abs(x)))
    secant = jnp.where(force > 0, divide(force, size, jnp.inf), 0)
    least = jnp.maximum(secant, epsilon(x) ** const.RELAXED_DIGITS * split.first)
    return jnp.clip(least, split.penalty / const.RELAXES, split.penalty)


def refitted(piece: Piece, split: Split, x: Array, motion: Motion, excess: Array | None) -> Array:
    """Returns the penalty, moved toward the secant curvature |Δλ| / |Δz|.

    So it rises where a constraint binds or a kink holds, and falls where they are slack.
    `excess` is that of a diagonal metric, and otherwise None.
    """
    r, scale, z_changes = split.penalty, motion.scale, split.z_changes
    noise = piece.tied(energy(r, row_rounding(piece, split, x), scale))
    travel = piece.tied(energy(r, piece.linear(motion.drift), scale)) / motion.steps
    if excess is not None and piece.matrix is not None:
        # In a diagonal metric, a row also slows the moves that leave its own value alone.
        drag = r * piece.tied(piece.squared().linear((motion.drift / scale) ** 2))
        drag *= (1 + excess) / motion.steps
        bound = (1 + excess) ** 2 if isinstance(piece.matrix, Sparse) else 1
        z_changes, travel = bound * z_changes + drag, bound * travel + drag
    floor = const.NEGLIGIBLE * motion.energy + motion.steps * const.MOVE_ROUNDINGS**2 * noise
    factor = jnp.sqrt(divide(split.dual_changes + floor, z_changes + floor, 1.0))
    # A lower penalty only helps the agents to travel together. Where they only oscillate, it
    # would raise the amplitude.
    least = jnp.sqrt(divide(floor, travel + floor, 1.0))
    most = _most_rise(piece, split, noise, scale) if piece.form == "prox" else const.MOST_CHANGE
    limit = jnp.finfo(x.dtype).max ** 0.8  # leaves room for sums
    new = r * jnp.clip(factor, jnp.maximum(least, 1 / const.MOST_CHANGE), most)
    if piece.form == "prox":  # beside a stiffer row the metric would lose the objective's curvature
        new = jnp.minimum(new, jnp.maximum(r, split.first / epsilon(x)))
    if is_set(piece) and piece.outer.strictly_convex:
        # One penalty serves the normal, which asks for ever more, and the tangents, which it slows.
        pressure = split.multiplier + (0 if split.tilt is None else r * split.tilt)
        curvature = divide(norm(pressure), norm(split.z - piece.outer.anchor()), jnp.inf)
        new = jnp.minimum(new, jnp.maximum(r, const.ON_A_SPHERE * (split.first + curvature)))
    new = jnp.where(motion.below_noise, r / const.MOST_CHANGE, new)
    if piece.form == "prox":
        new = jnp.where(motion.is_stuck, _relaxed(piece, split, x), new)
    return jnp.where((new > 1 / limit) & (new < limit), new, r)


class Progress(NamedTuple):
    motion: Motion
    oscillates: Array
    still: Array  # whether the points and the multipliers moved by rounding alone
    pace: Array  # the state's new value
    scale: Array  # for the next interval


def _noise(setup: Setup, state: AdaptiveState) -> tuple[Array, Flag]:
    """Returns one rounding error in all the agents' gradients, over `Interval.scale`.

    Also returns whether the part that grows with the penalties hides the objective's gradient.
    """
    candidate, objective = as_candidate(setup.agents, state, state.x), state.objective
    program, (x, z, _), r = candidate.program(setup), candidate.point, candidate.penalties

    def gradient(piece: Piece, z: Any, r: Any, x: Array) -> Array | None:
        if is_set(piece):
            return None
        slopes = jnp.nan_to_num(jax.grad(piece.outer.value)(piece.at(x) if z is None else z))
        return state.metric.whitened(piece.adjoint(slopes)) if z is None else slopes * lax.rsqrt(r)

    counts = True if objective is None else objective
    _, of_penalties, others = step_noise(program, candidate.point, r, state.metric.reach(), counts)
    gradients = counts * trees.length(program.map(gradient, [x], z, r))
    # A small share of the objective's gradient may be lost, and so may that one's own rounding.
    negligible = const.LOST * epsilon(x) ** (1 / 3) * gradients + const.MOVE_ROUNDINGS * others
    is_hidden = (gradients > 0) & (of_penalties > const.NOISE_FLOOR * negligible)
    return jnp.hypot(of_penalties, others) / state.interval.scale, is_hidden


def _dual_energy(agents: Agents, state: AdaptiveState) -> Array:
    """Returns the energy of the multipliers' changes."""

    def of_piece(piece: Piece, split: Any) -> Array | None:
        return counted(piece, split.dual_changes, state.objective) if piece.form == "prox" else None

    return trees.total(agents.each_piece(of_piece, [], state.splits))


def _settles(state: AdaptiveState, pace: Array) -> Array:
    """Returns whether a small variable still moves, which a large one's noise can hide."""
    eps, sizes, roots = epsilon(pace), jnp.max(jnp.abs(state.x), 0), jnp.sqrt(state.units)
    # A variable whose answer is 0 could shrink for ever, so it stops far below the others.
    least = const.MOVE_ROUNDINGS * eps * (sizes + eps**0.5 * jnp.max(sizes * roots) / roots)
    return jnp.any((pace < const.SETTLING * state.pace) & (pace > least))


def progress(setup: Setup, state: AdaptiveState, steps: Array, damping: Array) -> Progress:
    interval, move = state.interval, state.x - state.interval.start
    count = (steps - interval.began).astype(move.dtype)
    noise, below_noise = _noise(setup, state)
    moved, floor = jnp.sum(interval.energy), count * (const.MOVE_ROUNDINGS * noise) ** 2
    straight = state.metric.length(move / interval.scale) ** 2 / (damping * count)
    lively = count * jnp.sum(interval.latest) > const.LIVELY * moved
    dual_changes, pace = _dual_energy(setup.agents, state), jnp.max(jnp.abs(move), 0)
    is_noise = moved + dual_changes <= floor
    scale = interval.scale * (noise / epsilon(move))
    is_stuck = state.quiet > 0
    if state.conflict is not None:  # a run may be at rest because its sets do not meet
        is_stuck &= (state.conflict.phase == MEETING) & (state.conflict.signs == 0)
    return Progress(
        Motion(
            count,
            jnp.mean(move, 0),
            jnp.maximum(moved, floor) / move.size,
            below_noise,
            is_stuck,
            interval.scale,
        ),
        (straight < const.STRAIGHT * moved) & lively,
        # Multipliers whose squares overflow are past the precision's reach.
        (is_noise & ~below_noise & ~_settles(state, pace)) | ~jnp.isfinite(dual_changes + floor),
        jnp.where(is_noise, jnp.minimum(pace, state.pace), jnp.inf),
        jnp.where((scale > 0) & jnp.isfinite(scale), scale, interval.scale),
    )
