"""Handles sets that do not meet.

Left alone, the agents would disagree least in the fitted metric, but (3.4a) asks for the plain
one. So a run has up to three phases:

    MEETING         as if the sets met, until the multipliers keep showing that they do not
    MEASURING_GAPS  minimize the penalty alone. Its minimizers are common shifts of one another.
    APART           minimize the objective over those shifts

If the second phase finds no gap after all, the first resumes, and is slower to give up.
The evidence is ADMM's certificate of infeasibility (Banjac, Goulart, Stellato and Boyd, 2019).
"""

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Split, as_candidate, prox
from jaxdpm._methods.adaptive.state import APART, MEASURING_GAPS, MEETING, AdaptiveState, Conflict
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, divide, epsilon, norm, probe, select
from jaxdpm._numerics.farkas import Farkas
from jaxdpm._optimality.certificates import farkas
from jaxdpm._optimality.program import Program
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


def _evidence(setup: Setup, state: AdaptiveState, still: Flag) -> tuple[Farkas, Flag]:
    """Applies Farkas's lemma at the agents' mean, and says whether the sets seem not to meet."""
    mean, spreads, eps = jnp.mean(state.x, 0), setup.spreads(), epsilon(state.x)
    point, r = as_candidate(setup.agents, state, mean + 0 * state.x)[:2]
    program = Program.of(setup)
    terms, gaps = farkas(program, point, r), program.of_sets(program.image(point.x) - point.z)
    # Any common point is at least this far off, in the metric.
    nearest = terms.gap * len(state.x) ** 0.5 / trees.length(state.metric.whitened(terms.left))
    is_suspect = terms.is_real & (nearest > const.SUSPICIOUS * trees.length(r.map(jnp.sqrt) * gaps))
    # That misses a gap in a small variable, which puts the agents' own points apart in it.
    way = jnp.where(
        spreads > 0, spreads + jnp.abs(mean - jnp.mean(setup.start, 0)), jnp.max(spreads)
    )
    moves = jnp.max(jnp.abs(state.x - state.interval.start), 0)
    near = program.linear(eps ** (1 / 3) * way + const.MOVE_ROUNDINGS * moves, jnp.abs)
    near += const.MOVE_ROUNDINGS**2 * eps * program.row_sizes(point.x)
    near += const.MOVE_ROUNDINGS * eps * abs(point.z + point.y / r)
    broken = (abs(gaps) * abs(point.y).map(jnp.sign)).map(jnp.greater, near)
    return terms, is_suspect | (still & (trees.largest(broken) > 0))


def next_phase(setup: Setup, state: AdaptiveState, steps: Array, still: Array) -> Conflict:
    """`still` says that nothing moved by more than rounding since the last refit."""
    old = state.conflict
    assert old is not None
    terms, suspect = _evidence(setup, state, still)
    count = (steps - state.interval.began).astype(state.x.dtype)
    room = const.CANCELS * terms.sizes + const.MOVE_ROUNDINGS * count * terms.left_rounding
    if Program.of(setup).any_piece(lambda piece: piece.outer.strictly_convex):
        room += epsilon(room) * jnp.max(terms.sizes)  # a ball's normal is rounded as a whole
    signs = jnp.where(suspect & (old.phase == MEETING), old.signs + 1, 0)

    measuring = old.phase == MEASURING_GAPS
    # A variable that the sets all drive one way may yet close the gap, however faintly they lean.
    apart = measuring & still & terms.is_real & jnp.all(jnp.abs(terms.left) <= room)
    futile = (steps - old.origin) // const.MOST_EFFORT > old.since - old.origin
    resumes = measuring & ~apart & ((still & ~terms.is_real) | futile)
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
