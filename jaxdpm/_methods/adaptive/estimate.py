"""Estimates whether every agent of AdaptiveDPM is near a solution.

Newton's method solves the optimality conditions r(z) = 0 of `conditions`, from the run's own points
and multipliers. With x* its root, J the Jacobian there, and e a sample of r's rounding error, the
run passes if, in every variable,

    |x_i - x*| + |J^-1 e| <= what its `Scales` allow

Beside a huge cost, the gradient in other variables may be under e. The run then passes only if
it cannot move x*: it has no part in J's null space, and every multiplier is larger than e.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive import conditions
from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.conditions import Point, Unknowns
from jaxdpm._methods.adaptive.discounts import are_exact
from jaxdpm._methods.adaptive.penalties import levels
from jaxdpm._methods.adaptive.splits import (
    Split,
    Splits,
    curvature,
    image,
    is_set,
    outer_subgradient,
    prox,
    rounding,
    row_rounding,
)
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import divide, epsilon, norm, root_mean_square, select, signs
from jaxdpm._numerics.minres import Krylov
from jaxdpm._numerics.newton import PROBE_ACCURACY, Root, Rules, newton
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import constants as general
from jaxdpm._terms.pieces import Piece


class Scales(NamedTuple):
    natural: Array  # about how far the agents would move each variable, if each had its way
    coupled: Array  # the size of the terms that it is added to, in its own units
    share: Array  # the relative error that is allowed
    allowed: Array  # the error that is allowed in each variable
    least: Array  # no variable is held to less, since rounding in the data may cost this much

    def at_solution(self, x: Array, rounding: Array, roots: Array) -> "Scales":
        """Measures the default `tol` at the solution x, which `rounding` may have moved."""
        least = self.least + const.MAGNIFIED * rounding
        known = jnp.abs(x) > const.KNOWN * least  # not to be 0
        promised = self.share * 2 * root_mean_square(roots * x) / roots
        promised = jnp.where(known, jnp.minimum(promised, const.OWN_DIGITS * jnp.abs(x)), promised)
        promised = jnp.maximum(promised, self.share * jnp.abs(x)) + least
        return self._replace(
            allowed=jnp.where(jnp.any(known), jnp.minimum(self.allowed, promised), self.allowed)
        )


def measure(setup: Setup, state: AdaptiveState, tol: Array | None, relative: float) -> Scales:
    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        gradients = beside = jnp.zeros_like(x)
        for piece, split in zip(pieces, splits, strict=True):
            gradients += 0 if is_set(piece) else piece.adjoint(outer_subgradient(piece, split, x))
            first = split and split._replace(penalty=split.first)
            (weights, matrix), whole = curvature(piece, first, x, None), piece.absolute()
            if weights is not None and piece.matrix is not None:
                beside += whole.adjoint(weights * whole.linear(jnp.abs(x)))
                beside -= piece.squared().adjoint(weights) * jnp.abs(x)
            if piece.outer.couples_coordinates:
                beside += whole.adjoint(weights * norm(split.u))
            if matrix is not None:
                beside += jnp.abs(matrix - jnp.diag(jnp.diagonal(matrix))) @ jnp.abs(x)
        return (gradients, beside), None

    x, eps, roots = jnp.mean(state.x, 0), epsilon(state.x), jnp.sqrt(state.units)
    centre, spread = jnp.mean(setup.start, 0), setup.spreads()
    # Neither a large offset nor a start far from a small answer may loosen the test.
    own_size = jnp.minimum(jnp.abs(x), jnp.abs(x - centre) + spread)
    (gradients, beside), _ = setup.agents.each(per_agent, [state.x], state.splits)
    coupled = jnp.abs(jnp.mean(beside, 0)) / state.units
    strength, typical = (
        2 * root_mean_square(gradients / roots),
        root_mean_square(roots * (own_size + spread)),
    )
    # A bounded gradient can lead much further than any variable is large.
    level = (
        jnp.clip(2 * typical, const.LEAST_SHARE * strength, strength) + const.LEAST_SHARE * typical
    )
    natural = jnp.where(level > 0, level / roots, setup.length)
    if not setup.agents.has_objective:
        natural += spread
    elif setup.agents.has_sets:  # they may confine a variable that nothing else gives a scale
        confined = general.ALIKE * (spread + jnp.abs(x - centre)) + coupled
        natural = jnp.where(spread > 0, jnp.minimum(natural, confined), natural)
    sizes = jnp.maximum(natural, own_size)
    rounding = general.VALUE_ROUNDINGS * eps * (jnp.abs(x) + natural + coupled)
    if tol is not None:
        share = general.ALIKE * tol / jnp.max(sizes)
        return Scales(natural, coupled, share, share * sizes + rounding, rounding)
    share = jnp.asarray(max(relative, const.LEAST_DEFAULT * eps), x.dtype)
    # A quarter, so that a share of 1e-6 gives six whole digits.
    allowed = jnp.maximum(share * natural, max(relative / 4, const.LEAST_DEFAULT * eps) * own_size)
    # Columns that nearly depend on one another magnify rounding. Float32's default allows it.
    magnified = const.MAGNIFIED * eps * (jnp.abs(x) + coupled) * roots * state.metric.reach()
    rounding = jnp.maximum(
        rounding, jnp.minimum(magnified, (share > relative) * general.ALIKE * allowed)
    )
    # Large residuals and huge costs make `natural` large. The solution's own size caps it.
    mean_size = 2 * root_mean_square(roots * x) / roots
    each = jnp.mean(jnp.abs(gradients), 0) / roots
    gentlest = jnp.min(jnp.where(each > 0, each, strength))
    data = natural if not setup.agents.has_objective else jnp.maximum(2 * typical, gentlest) / roots
    least = const.LEAST_DEFAULT * eps * jnp.minimum(
        data, natural
    ) + general.VALUE_ROUNDINGS * eps * (jnp.abs(x) + coupled)
    least = jnp.where(strength + typical > 0, jnp.maximum(least, magnified), allowed + rounding)
    # A point that a constraint holds against a large gradient is rounded at the size of that.
    # Another variable's gradient reaches it only through the terms that they share.
    reaching = const.MAGNIFIED * eps * each / roots + general.ALIKE * share * coupled
    held = jnp.minimum(
        jnp.minimum(const.MAGNIFIED * eps * strength / roots, reaching), share * mean_size
    )
    capped = share * jnp.maximum(mean_size, jnp.abs(x)) + const.AT_ZERO * least
    return Scales(natural, coupled, share, jnp.minimum(allowed + rounding + held, capped), least)


class _Notes(NamedTuple):
    """Holds what the probes of a root showed."""

    forward_error: Unknowns  # how far the root would move if the residual were off by rounding
    null_residual: Array  # the gradient that rounding could hide along a direction that is flat
    held: Array  # whether constraints or curvature take up the gradients that are too faint to see


def _sample_of_rounding(agents: Agents, state: AdaptiveState) -> Unknowns:
    """Returns an error of the kind that rounding makes in the residual."""

    def per_agent(pieces: list[Piece], x: Array, seed: Array, splits: Splits) -> Any:
        gradient, gaps = rounding(pieces, splits, x, None)[1] * signs(x, seed), []
        for piece, split in zip(pieces, splits, strict=True):
            error = row_rounding(piece, split, x)
            error *= signs(error, seed + 0.5) / 2  # at most half a unit in the last place
            gaps.append(jnp.sqrt(split.penalty) * error if piece.form == "prox" else None)
            if piece.form == "square":
                gradient += piece.adjoint(piece.outer.weight * error)
            elif piece.form == "smooth":
                gradient += split.penalty * error
        return gradient, gaps

    seeds = jnp.arange(len(state.x), dtype=state.x.dtype) % const.SEEDS
    gradients, gaps = agents.each(per_agent, [state.x, seeds], state.splits)
    return Unknowns(state.metric.whitened(jnp.sum(gradients, 0)) / len(gradients) ** 0.5, gaps)


def _threshold(noise: Array, first: Array) -> Array:
    """Returns the residual that counts as a root."""
    return const.ROOT_ROUNDINGS * noise + epsilon(noise) ** 0.5 * first


def _nearest_root(
    agents: Agents, state: AdaptiveState, noise: Array, faint: Array | None = None
) -> Root:
    """Probes the root twice for rounding, and a third time if any `faint` gradient is not 0."""
    base, start = conditions.common(state), conditions.no_change(agents, state)
    fixed = conditions.images(agents, state.splits, base)

    def probe(s: Root, r: Unknowns, jacobian: Any) -> Any:
        if faint is None:  # only the root is wanted
            return start, PROBE_ACCURACY, lambda *_: s.notes
        # Where the solution is not unique, the first probe strays along the flat directions.
        # The second solves for its image, which has no part in them.
        errors, explained, third = (
            trees.add(sample, r),
            jacobian(s.notes.forward_error),
            s.probes == 2,
        )

        def noted(step: Krylov, goal: Array) -> _Notes:
            new = _Notes(step.x, norm(errors.shift - explained.shift), s.notes.held)
            return select(third, s.notes, new)._replace(held=step.residual <= goal)

        accuracy = jnp.where(third, const.HELD_ACCURACY, jnp.full_like(noise, PROBE_ACCURACY))
        return select(third, along_faint, select(s.probes == 0, errors, explained)), accuracy, noted

    def has_failed(s: Root, step: Krylov, _: Array, size: Array) -> Array:
        return ~s.found & (~(step.residual <= size / 2) | (s.steps > const.NEWTON_STEPS))

    if faint is not None:
        sample = _sample_of_rounding(agents, state)
        direction = state.metric.whitened(divide(faint, jnp.max(jnp.abs(faint))))
        along_faint = start._replace(shift=divide(direction, jnp.max(jnp.abs(direction))))
    rules = Rules(
        functools.partial(_threshold, noise),
        lambda _, threshold: threshold / 2,
        has_failed,
        probe,
        1 if faint is None else 2 + jnp.any(faint != 0),
        min(const.NULL_IN_PROBE * epsilon(base) ** 0.5, const.MOST_NULL),
        const.MOST_ITERATIONS,
    )
    residual = functools.partial(conditions.residual, agents, state, base, fixed)
    notes = _Notes(start, noise, jnp.asarray(False))
    return newton(residual, start, Point(base, state.splits), notes, rules, True)


def change_to_root(agents: Agents, state: AdaptiveState) -> tuple[Unknowns, Array]:
    """Returns the way from the run's end to a solution, and whether Newton's method found one."""
    agents = agents.guarded()
    root = _nearest_root(agents, state, levels(agents, state).noise)
    found = ~root.failed & are_exact(agents, root.aux.splits, state.discounts)
    return select(root.failed, conditions.no_change(agents, state), root.z), found


def _z_sizes(piece: Piece, split: Split) -> Array:
    """Returns the sizes of the terms in z. A clip is exact, however large its input is."""
    if piece.outer.separable:
        return jnp.abs(split.z)
    return norm(split.u) + (0 if split.tilt is None else norm(split.tilt))


def _holds_in_each(setup: Setup, x: Array, root: Root, enough: Array, sizes: Scales) -> Array:
    """Checks row by row and variable by variable, for what one norm of the residual can hide."""
    # Sets that miss one another in a variable put the agents' own points apart in it.
    agents, spreads = setup.agents.guarded(), setup.spreads()
    way = spreads + jnp.abs(jnp.mean(root.aux.x - setup.start, 0))
    share = jnp.minimum(general.ALIKE * sizes.share, const.MOST_SHARE)
    near = share * jnp.where(spreads > 0, way, sizes.natural)

    def per_agent(pieces: list[Piece], x: Array, best: Array, splits: Splits) -> Any:
        met, gradient, allowed = jnp.asarray(True), jnp.zeros_like(x), jnp.zeros_like(x)
        fits = jnp.zeros(2, x.dtype)
        for piece, split in zip(pieces, splits, strict=True):
            whole = piece.absolute()
            lost = general.VALUE_ROUNDINGS * epsilon(x) * whole.at(jnp.abs(best))
            if is_set(piece):
                gaps = jnp.abs(image(piece, split, best) - split.z)
                lost += general.VALUE_ROUNDINGS * epsilon(x) * _z_sizes(piece, split)
                shared = epsilon(x) ** 0.5 * whole.linear(sizes.coupled)
                lost += jnp.minimum(shared, enough / jnp.sqrt(split.penalty))
                met &= jnp.all(gaps <= lost + whole.linear(near))
                if split.tilt is not None:  # z must be where the other sets press
                    off = norm(prox(piece, split, split.z) - split.z)
                    met &= off <= norm(whole.linear(sizes.allowed))
            elif piece.matrix is not None:  # with an offset, errors need not cancel as x does
                scale = jnp.abs(piece.linear(best)) + whole.linear(sizes.natural)
                limit = general.ALIKE * sizes.share * scale + lost
                fits += jnp.stack([norm(piece.linear(x - best)), norm(limit)])
            duals, (weights, matrix) = (
                outer_subgradient(piece, split, best),
                curvature(piece, split, best, None),
            )
            unsure = share * jnp.abs(duals)
            if weights is not None:
                unsure += jnp.where(
                    (duals != 0) | (piece.form != "prox"), jnp.sqrt(weights) * enough, 0
                )
            if matrix is not None:
                unsure += jnp.sqrt(jnp.abs(jnp.diagonal(matrix))) * enough
            gradient, allowed = gradient + piece.adjoint(duals), allowed + whole.adjoint(unsure)
        return (met, fits, gradient, allowed), None

    (met, fits, gradients, allowed), _ = agents.each(per_agent, [x, root.aux.x], root.aux.splits)
    is_stationary = jnp.all(
        jnp.abs(jnp.sum(gradients, 0)) <= const.ROOT_ROUNDINGS * jnp.sum(allowed, 0)
    )
    return jnp.all(met) & is_stationary & (jnp.sum(fits[:, 0]) <= jnp.sum(fits[:, 1]))


def _faint_gradients(agents: Agents, state: AdaptiveState, sizes: Scales, noise: Array) -> Array:
    """Returns the objective's gradient where it is too small to show in the residual, or 0.

    A curved term's gradient may vanish at the solution, so its size is also taken further off.
    """
    x = state.x
    here, beside = (agents.subgradients(at) for at in (x, x + sizes.natural * signs(x[0], 0)))
    largest = jnp.mean(jnp.fmax(jnp.abs(here), jnp.abs(beside)), 0) * len(x) ** 0.5
    faint = largest * state.metric.reach() <= const.CLEAR * const.ROOT_ROUNDINGS * noise
    return jnp.where(faint, jnp.mean(here, 0), 0)


def _binds_clearly(agents: Agents, root: Root, enough: Array) -> Array:
    """Returns whether every inequality that binds has a multiplier that rounding cannot explain."""

    def per_agent(pieces: list[Piece], splits: Splits) -> Any:
        firm = jnp.asarray(True)
        for piece, split in zip(pieces, splits, strict=True):
            if is_set(piece) and piece.outer.separable:
                clear = jnp.abs(split.u - split.z) * jnp.sqrt(split.penalty) > const.CLEAR * enough
                either_sign = prox(piece, split, 2 * split.z - split.u) == split.z
                firm &= jnp.all(clear | either_sign)
        return firm, None

    return jnp.all(agents.each(per_agent, [], root.aux.splits)[0])


def is_within(errors: Array, sizes: Scales, tol: Array | None) -> Array:
    within = jnp.all(errors <= sizes.allowed)
    return within if tol is None else within & (jnp.max(norm(errors)) <= tol)


def estimate_error(setup: Setup, state: AdaptiveState, sizes: Scales, tol: Array | None) -> Array:
    agents = setup.agents.guarded()
    level = levels(agents, state)
    faint = jnp.zeros_like(state.x[0])
    if agents.any_term(lambda term: term.may_be_unbounded):
        faint = _faint_gradients(agents, state, sizes, level.noise)
    root = _nearest_root(agents, state, level.noise, faint)
    enough = _threshold(level.noise, root.first)
    error_bound = (
        jnp.abs(state.metric.unwhitened(root.notes.forward_error.shift)) / len(state.x) ** 0.5
    )
    if state.conflict is not None:
        error_bound += state.conflict.error_bound
    if tol is None:
        sizes = sizes.at_solution(jnp.mean(root.aux.x, 0), error_bound, jnp.sqrt(state.units))
    near = is_within(jnp.abs(state.x - root.aux.x) + error_bound, sizes, tol)
    sound = jnp.logical_not(state.metric.is_unresolved) & _holds_in_each(
        setup, state.x, root, enough, sizes
    )
    sound &= ~level.below_noise & (root.notes.null_residual <= level.negligible)
    sound &= are_exact(agents, root.aux.splits, state.discounts)
    sound &= ~jnp.any(faint != 0) | (root.notes.held & _binds_clearly(agents, root, enough))
    return ~root.failed & near & sound
