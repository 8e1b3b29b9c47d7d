"""Handles sets that do not meet.

Left alone, the agents would disagree least in the fitted metric, but (3.4a) asks for the plain
one. So a run has up to three phases:

    MEETING         as if the sets met, until the multipliers keep showing that they do not
    MEASURING_GAPS  minimize the penalty alone. Its minimizers are common shifts of one another.
    APART           minimize the objective over those shifts

If the second phase finds no gap after all, the first resumes, and is slower to give up.
The evidence is ADMM's certificate of infeasibility (Banjac, Goulart, Stellato and Boyd, 2019).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Split, Splits, prox, row_rounding
from jaxdpm._methods.adaptive.state import APART, MEASURING_GAPS, MEETING, AdaptiveState, Conflict
from jaxdpm._numerics.arrays import divide, energy, epsilon, norm, probe, select
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece


def no_conflict(x: Array) -> Conflict:
    zero, zeros = jnp.int32(0), jnp.zeros_like(x)
    return Conflict(
        zero + MEETING,
        zero,
        zero,
        zero,
        zero + const.FIRST_PATIENCE,
        zeros[0, 0],
        zeros[0, 0],
        zeros,
        zeros[0],
    )


class _Farkas(NamedTuple):
    """At the agents' mean p, the multipliers λ give K'λ . (p - q) >= gap for any common q."""

    gap: Array  # the sum of λ . (Kp - b - z)
    gap_rounding: Array
    violation: Array  # the sum of r |Kp - b - z|^2
    adjoint_sum: Array  # the sum of K'λ
    allowed_sum: Array
    broken: Array  # how many rows p breaks by more than their own variables can explain


def _farkas(setup: Setup, state: AdaptiveState, steps: Array) -> _Farkas:
    mean, spreads, eps = jnp.mean(state.x, 0), setup.spreads(), epsilon(state.x)
    # Sets that miss one another in a variable put the agents' own points apart in it.
    way = jnp.where(
        spreads > 0, spreads + jnp.abs(mean - jnp.mean(setup.start, 0)), jnp.max(spreads)
    )
    moves, scale = jnp.max(jnp.abs(state.x - state.interval.start), 0), state.interval.scale
    near = eps ** (1 / 3) * way + const.MOVE_ROUNDINGS * (
        moves + const.MOVE_ROUNDINGS * eps * jnp.abs(mean)
    )

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        zeros = jnp.zeros_like(x)
        total = _Farkas(zeros[0], zeros[0], zeros[0], zeros, zeros, zeros[0])
        for piece, split in zip(pieces, splits, strict=True):
            if not is_set(piece):
                continue
            outside, sizes = piece.at(mean) - split.z, jnp.abs(split.multiplier)
            noise = const.MOVE_ROUNDINGS * row_rounding(piece, split, x)
            unsure = scale * jnp.sqrt(split.penalty) * jnp.sqrt(steps * split.dual_changes)
            unsure += (sizes > 0) * split.penalty * noise
            part = _Farkas(
                (split.multiplier / scale) @ (outside / scale),
                (sizes / scale) @ (noise / scale),
                jnp.sum(energy(split.penalty, outside, scale)),
                piece.adjoint(split.multiplier),
                piece.absolute().adjoint(const.CANCELS * sizes + unsure),
                jnp.sum(
                    (sizes > 0) & (jnp.abs(outside) > piece.absolute().linear(near) + noise),
                    dtype=x.dtype,
                ),
            )
            total = jax.tree.map(jnp.add, total, part)
        return total, None

    return jax.tree.map(
        lambda x: jnp.sum(x, 0), setup.agents.each(per_agent, [state.x], state.splits)[0]
    )


def next_phase(setup: Setup, state: AdaptiveState, steps: Array, still: Array) -> Conflict:
    """`still` says that nothing moved by more than rounding since the last refit."""
    old, m = state.conflict, len(state.x)
    assert old is not None
    farkas = _farkas(setup, state, (steps - state.interval.began).astype(state.x.dtype))
    real = farkas.gap > const.MOVE_ROUNDINGS * farkas.gap_rounding
    nearest = farkas.gap / (
        norm(state.metric.whitened(farkas.adjoint_sum) / state.interval.scale) / m**0.5
    )
    suspect = real & (nearest > const.SUSPICIOUS * jnp.sqrt(farkas.violation))
    suspect |= still & (farkas.broken > 0)  # a gap in a small variable, beside large ones
    signs = jnp.where(suspect & (old.phase == MEETING), old.signs + 1, 0)

    measuring = old.phase == MEASURING_GAPS
    # A variable that the sets all drive one way may yet close the gap, however faintly they lean.
    apart = measuring & still & real & jnp.all(jnp.abs(farkas.adjoint_sum) <= farkas.allowed_sum)
    futile = (steps - old.origin) // const.MOST_EFFORT > old.since - old.origin
    resumes = measuring & ~apart & ((still & ~real) | futile)
    phase = jnp.where(signs >= old.patience, MEASURING_GAPS, old.phase)
    phase = jnp.where(apart, APART, jnp.where(resumes, MEETING, phase)).astype(jnp.int32)
    offsets = state.x - jnp.mean(state.x, 0)
    before = state.interval.start - jnp.mean(state.interval.start, 0)
    moves = jnp.max(jnp.abs(offsets - before), 0)
    gains = (phase != old.phase) | (measuring & (jnp.max(moves) < old.least_move / 2))
    return Conflict(
        phase,
        old.origin,
        jnp.where(gains, steps, old.since),
        signs,
        jnp.where(resumes, 2 * old.patience, old.patience),
        jnp.where(measuring, jnp.where(gains, jnp.max(moves), old.least_move), jnp.inf),
        old.leak,
        jnp.where(apart, offsets, old.offsets),
        jnp.where(apart, moves, old.error_bound),
    )


def _tilt(piece: Piece, split: Split, x: Array) -> Array:
    """Returns a shift that holds z on the face of a curved set that the other sets press against.

    Two balls that only touch have no multipliers, so without it they would converge slowly.
    """
    eps, outward = epsilon(x), split.u - split.z
    size = norm(outward) + norm(split.z)
    tilt = divide(outward, norm(outward)) * size * eps**-0.25  # costs a quarter of the digits
    nudge = const.NUDGE * norm(outward) * probe(outward)
    near, far = (piece.outer.project(split.u + nudge + adjoint_sum) for adjoint_sum in (0, tilt))
    pressed = norm(outward) > eps**0.5 * size
    return jnp.where(
        pressed & (norm(far - near) > const.MOVE_ROUNDINGS * eps * norm(tilt)), tilt, 0
    )


def restarted(piece: Piece, split: Split, x: Array, phase: Array) -> Split:
    """Returns the split as a phase begins: with multiplier 0."""
    u = piece.at(x)
    if is_set(piece):
        if split.tilt is not None:
            split = split._replace(tilt=jnp.where(phase == APART, _tilt(piece, split, x), 0))
        # What little the point still breaks its set by is forgiven, so that the shifts include 0.
        z = prox(piece, split, split.z)
        split, u = select(phase == APART, (split._replace(slack=u - z), z), (split, u))
    return split._replace(u=u, z=u)
