"""AdaptiveDPM's stopping test: is every agent near a solution?

Newton's method solves the optimality conditions r(z) = 0 of `conditions`, from the run's own points
and multipliers. With x* its root, J the Jacobian there, and e a sample of r's rounding error, the
run passes if, in every variable,

    |x_i - x*| + |J^-1 e| <= what `sizes` allows

Beside a huge cost, the slopes in other variables may be smaller than e. The run then passes only if
they cannot move x*: they have no part in J's null space, and every multiplier is larger than e.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import conditions
from jaxdpm._methods.adaptive.conditions import Point, Unknowns
from jaxdpm._methods.adaptive.discounts import are_exact
from jaxdpm._methods.adaptive.progress import levels
from jaxdpm._methods.adaptive.sizes import Sizes
from jaxdpm._methods.adaptive.splits import (
    Split,
    Splits,
    curvature,
    image,
    is_set,
    prox,
    rounding,
    row_rounding,
    slope,
)
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import divide, epsilon, norm, select, signs
from jaxdpm._numerics.minres import minres
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.units import ALIKE, ROUNDINGS
from jaxdpm._terms.pieces import Piece

_NEWTON_STEPS = 6  # near a solution it takes one or two, and one for each kink that it crosses
_MOST_ITERATIONS = 1000  # of a linear solve; in a fitted metric it takes a few dozen
_MOST_SHARE = 1e-3  # however loose `tol` is, the root itself must be a good one
_PROBE_ACCURACY = 0.01  # the probe only estimates a size
_NULL_ROUNDINGS = 4  # in a step, an eigenvalue this small is 0
# In a probe, which must not stray along a flat direction, so is one under 8 sqrt(eps), or 1e-3.
_NULL_IN_PROBE, _MOST_NULL = 8, 1e-3
_SEEDS = 1009  # any number will do that float32 holds exactly
_CLEAR = 10  # times the residual that counts as a root; a force this large cannot be rounding
_HELD_ACCURACY = 1e-3  # the share of the faint slopes that may lie along a flat direction
_NOISE = 4  # roundings; a residual this small is a root


class _Newton(NamedTuple):
    unknowns: Unknowns
    point: Point
    enough: Array  # the residual that counts as a root
    blur: Unknowns  # how far the root would move if the residual were off by rounding
    unseen: Array  # the slope that rounding could hide along a direction that is flat
    held: Array  # whether constraints or curvature take up the slopes that are too faint to see
    steps: Array
    probes: Array  # the linear solves since the root was found
    failed: Array


def _sample_of_rounding(agents: Agents, state: AdaptiveState) -> Unknowns:
    """An error of the kind that rounding makes in the residual."""

    def own(pieces: list[Piece], x: Array, seed: Array, splits: Splits) -> Any:
        force, gaps = rounding(pieces, splits, x, None)[1] * signs(x, seed), []
        for piece, split in zip(pieces, splits, strict=True):
            error = row_rounding(piece, split, x)
            error *= signs(error, seed + 0.5) / 2  # at most half a unit in the last place
            gaps.append(jnp.sqrt(split.penalty) * error if piece.form == "prox" else None)
            if piece.form == "square":
                force += piece.back(piece.outer.weight * error)
            elif piece.form == "smooth":
                force += split.penalty * error
        return force, gaps

    seeds = jnp.arange(len(state.x), dtype=state.x.dtype) % _SEEDS
    forces, gaps = agents.each(own, [state.x, seeds], state.splits)
    return Unknowns(state.metric.whitened(jnp.sum(forces, 0)) / len(forces) ** 0.5, gaps)


def _nearest_root(
    agents: Agents, state: AdaptiveState, noise: Array, faint: Array | None = None
) -> _Newton:
    """One loop takes Newton's steps and then probes the root, so that MINRES compiles once.

    There are two probes of rounding, and a third of the `faint` slopes if any is not 0. Without
    `faint` there are none.
    """
    base, start = conditions.common(state), conditions.no_change(agents, state)
    fixed, eps = conditions.images(agents, state.splits, base), epsilon(base)
    sample, last_probe = _sample_of_rounding(agents, state), jnp.int32(0)
    if faint is not None:
        push = state.metric.whitened(divide(faint, jnp.max(jnp.abs(faint))))
        pushed = start._replace(shift=divide(push, jnp.max(jnp.abs(push))))
        last_probe += 1 + jnp.any(faint != 0)

    def iterate(s: _Newton) -> _Newton:
        r, jacobian, point = jax.linearize(
            lambda z: conditions.residual(agents, state, base, fixed, z), s.unknowns, has_aux=True
        )
        size = trees.norm(r)
        enough = jnp.where(s.steps == 0, _NOISE * noise + eps**0.5 * size, s.enough)
        found = size <= enough
        # Where the solution is not unique, the first probe strays along the flat directions.
        # The second solves for its image, which has no part in them.
        errors, explained = trees.add(sample, r), jacobian(s.blur)
        third, probe = s.probes == 2, start
        if faint is not None:
            probe = select(third, pushed, select(s.probes == 0, errors, explained))
        b = select(found, probe, trees.scaled(-1, r))
        accuracy = jnp.where(third, _HELD_ACCURACY, jnp.full_like(size, _PROBE_ACCURACY))
        goal = jnp.where(found, accuracy * trees.norm(b), enough / 2)
        null_in_probe = min(_NULL_IN_PROBE * eps**0.5, _MOST_NULL)
        null_level = jnp.where(found, null_in_probe, jnp.full_like(goal, _NULL_ROUNDINGS * eps))
        step = minres(jacobian, b, goal, null_level, _MOST_ITERATIONS)
        moved = trees.add(s.unknowns, step.x), s.blur
        unknowns, blur = select(found, (s.unknowns, select(third, s.blur, step.x)), moved)
        failed = ~found & (~(step.residual <= size / 2) | (s.steps >= _NEWTON_STEPS))
        return _Newton(
            unknowns,
            point,
            enough,
            blur,
            jnp.where(third, s.unseen, norm(errors.shift - explained.shift)),
            step.residual <= goal,
            s.steps + 1,
            s.probes + found,
            failed,
        )

    zero = jnp.int32(0)
    first = _Newton(
        start, Point(base, state.splits), noise, start, noise, zero > 0, zero, zero, zero > 0
    )
    return lax.while_loop(lambda s: (s.probes <= last_probe) & ~s.failed, iterate, first)


def change_to_root(agents: Agents, state: AdaptiveState) -> tuple[Unknowns, Array]:
    """From where the run ended to a solution, and whether Newton's method found one."""
    agents = agents.guarded()
    root = _nearest_root(agents, state, levels(agents, state).noise)
    found = ~root.failed & are_exact(agents, root.point.splits, state.discounts)
    return select(root.failed, conditions.no_change(agents, state), root.unknowns), found


def _z_sizes(piece: Piece, split: Split) -> Array:
    """Of the terms in z. A clip is exact, however large the multiplier in its input is."""
    return jnp.abs(split.z) if piece.outer.separable else norm(split.u) + norm(split.tilt)


def _holds_in_each(setup: Setup, x: Array, root: _Newton, sizes: Sizes) -> Array:
    """Checks row by row and variable by variable, for what one norm of the residual can hide."""
    # Sets that miss one another in a variable put the agents' own points apart in it.
    agents, spreads = setup.agents.guarded(), setup.spreads()
    way = spreads + jnp.abs(jnp.mean(root.point.x - setup.start, 0))
    share = jnp.minimum(ALIKE * sizes.share, _MOST_SHARE)
    near = share * jnp.where(spreads > 0, way, sizes.natural)

    def own(pieces: list[Piece], x: Array, best: Array, splits: Splits) -> Any:
        met, force, allowed = jnp.asarray(True), jnp.zeros_like(x), jnp.zeros_like(x)
        fits = jnp.zeros(2, x.dtype)
        for piece, split in zip(pieces, splits, strict=True):
            whole = piece.absolute()
            lost = ROUNDINGS * epsilon(x) * whole.at(jnp.abs(best))
            if is_set(piece):
                gaps = jnp.abs(image(piece, split, best) - split.z)
                lost += ROUNDINGS * epsilon(x) * _z_sizes(piece, split)
                shared = epsilon(x) ** 0.5 * whole.linear(sizes.coupled)
                lost += jnp.minimum(shared, root.enough / jnp.sqrt(split.penalty))
                met &= jnp.all(gaps <= lost + whole.linear(near))
                if split.tilt is not None:  # z must be where the other sets press
                    off = norm(prox(piece, split, split.z) - split.z)
                    met &= off <= norm(whole.linear(sizes.allowed))
            elif piece.matrix is not None:  # with an offset, errors need not cancel as x does
                scale = jnp.abs(piece.linear(best)) + whole.linear(sizes.natural)
                limit = ALIKE * sizes.share * scale + lost
                fits += jnp.stack([norm(piece.linear(x - best)), norm(limit)])
            pushes, (weights, matrix) = (
                slope(piece, split, best),
                curvature(piece, split, best, None),
            )
            unsure = share * jnp.abs(pushes)
            if weights is not None:
                unsure += jnp.where(
                    (pushes != 0) | (piece.form != "prox"), jnp.sqrt(weights) * root.enough, 0
                )
            if matrix is not None:
                unsure += jnp.sqrt(jnp.abs(jnp.diagonal(matrix))) * root.enough
            force, allowed = force + piece.back(pushes), allowed + whole.back(unsure)
        return (met, fits, force, allowed), None

    (met, fits, forces, allowed), _ = agents.each(own, [x, root.point.x], root.point.splits)
    balanced = jnp.all(jnp.abs(jnp.sum(forces, 0)) <= _NOISE * jnp.sum(allowed, 0))
    return jnp.all(met) & balanced & (jnp.sum(fits[:, 0]) <= jnp.sum(fits[:, 1]))


def _faint_slopes(agents: Agents, state: AdaptiveState, sizes: Sizes, noise: Array) -> Array:
    """The objective's slope in each variable where it is too small to show in the residual, or 0.

    A curved term's slope may vanish at the solution, so its size is also taken further off.
    """
    x = state.x
    here, beside = (agents.slopes(at) for at in (x, x + sizes.natural * signs(x[0], 0)))
    largest = jnp.mean(jnp.fmax(jnp.abs(here), jnp.abs(beside)), 0) * len(x) ** 0.5
    faint = largest * state.metric.reach() <= _CLEAR * _NOISE * noise
    return jnp.where(faint, jnp.mean(here, 0), 0)


def _binds_clearly(agents: Agents, root: _Newton) -> Array:
    """Whether every inequality that binds has a multiplier that rounding cannot explain."""

    def own(pieces: list[Piece], splits: Splits) -> Any:
        firm = jnp.asarray(True)
        for piece, split in zip(pieces, splits, strict=True):
            if is_set(piece) and piece.outer.separable:
                clear = jnp.abs(split.u - split.z) * jnp.sqrt(split.penalty) > _CLEAR * root.enough
                either_sign = prox(piece, split, 2 * split.z - split.u) == split.z
                firm &= jnp.all(clear | either_sign)
        return firm, None

    return jnp.all(agents.each(own, [], root.point.splits)[0])


def is_within(errors: Array, sizes: Sizes, tol: Array | None) -> Array:
    within = jnp.all(errors <= sizes.allowed)
    return within if tol is None else within & (jnp.max(norm(errors)) <= tol)


def certify(setup: Setup, state: AdaptiveState, sizes: Sizes, tol: Array | None) -> Array:
    agents = setup.agents.guarded()
    level = levels(agents, state)
    faint = jnp.zeros_like(state.x[0])
    if agents.any_term(lambda term: term.descends):
        faint = _faint_slopes(agents, state, sizes, level.noise)
    root = _nearest_root(agents, state, level.noise, faint)
    error_bound = jnp.abs(state.metric.unwhitened(root.blur.shift)) / len(state.x) ** 0.5
    if state.conflict is not None:
        error_bound += state.conflict.error_bound
    if tol is None:
        sizes = sizes.at_solution(jnp.mean(root.point.x, 0), error_bound, jnp.sqrt(state.units))
    near = is_within(jnp.abs(state.x - root.point.x) + error_bound, sizes, tol)
    sound = jnp.logical_not(state.metric.blurred) & _holds_in_each(setup, state.x, root, sizes)
    sound &= ~level.drowned & (root.unseen <= level.negligible)
    sound &= are_exact(agents, root.point.splits, state.discounts)
    sound &= ~jnp.any(faint != 0) | (root.held & _binds_clearly(agents, root))
    return ~root.failed & near & sound
