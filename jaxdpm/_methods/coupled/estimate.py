"""Estimates whether a coupled run is near a solution, and differentiates that solution.

As in `adaptive.estimate`, Newton's method solves the optimality conditions from the run's own
points and multipliers. They are whitened, so that their Jacobian is symmetric with a norm of about
1, and MINRES needs only products that are as cheap as a step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._methods import implicit
from jaxdpm._methods.adaptive import constants as adaptive
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.admm import CoupledState, each, rounding
from jaxdpm._methods.coupled.metric import own_hessians
from jaxdpm._methods.coupled.system import Rows, System, Variables
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Points, divide, epsilon, norm, root_mean_square, select, signs
from jaxdpm._numerics.minres import Krylov
from jaxdpm._numerics.newton import PROBE_ACCURACY, Root, Rules, newton
from jaxdpm._problem.setup import Setup


class Unknowns(NamedTuple):
    shift: Variables
    multipliers: Rows  # the change in each, over the root of its penalty


class Point(NamedTuple):
    w: Variables
    multipliers: Rows
    gaps: Rows  # Kw - b - z
    gradient: Variables  # of the Lagrangian


class Allowed(NamedTuple):
    share: Array  # the relative error
    level: Array  # the typical size of a variable, once it is scaled by its first curvature
    errors: Array  # in each variable
    tol: Array | None

    def admits(self, errors: Array) -> Array:
        within = jnp.all(errors <= self.errors)
        return within if self.tol is None else within & (jnp.max(norm(errors)) <= self.tol)


def allowed(state: CoupledState, start: Points, tol: Array | None, relative: float) -> Allowed:
    x, roots, eps = jnp.abs(state.x), jnp.sqrt(state.units), epsilon(state.x)
    duals = jax.tree.leaves(each(lambda y, r: y * lax.rsqrt(r), state.multipliers, state.first))
    # An answer of 0 has no size of its own, and is rounded at the size of what holds it there.
    least = adaptive.LEAST_DEFAULT * eps * sum(map(root_mean_square, duals))
    level = root_mean_square(roots * x) + const.LEAST_SHARE * root_mean_square(roots * start)
    sizes = jnp.maximum(x, level / roots)
    if tol is None:
        share = jnp.asarray(max(relative, adaptive.LEAST_DEFAULT * eps), x.dtype)
        return Allowed(share, level + least / share, share * sizes + least / roots, None)
    share = jnp.clip(tol / jnp.max(sizes), adaptive.LEAST_DEFAULT * eps, adaptive.MOST_SHARE)
    return Allowed(share, level + least / share, jnp.full_like(x, tol), tol)


def _residual(system: System, state: CoupledState, fixed: Rows, unknowns: Unknowns) -> Any:
    """`fixed` is the image of the run's w, at which u stands as the run left it."""
    w = trees.add(state.w, state.metric.unwhitened(system, unknowns.shift))
    image, roots = system.image(w), each(jnp.sqrt, state.r)
    u = each(
        lambda u, a, b, d, root: u + ((a - b) + d / root),
        state.u,
        image,
        fixed,
        unknowns.multipliers,
        roots,
    )
    z = system.prox(u, state.r)
    duals, gaps = each(lambda r, u, z: r * (u - z), state.r, u, z), each(jnp.subtract, image, z)
    g = system.adjoint(duals, w.x)
    g = g._replace(x=g.x + system.gradient(w.x))
    residual = Unknowns(state.metric.whitened(system, g), each(jnp.multiply, roots, gaps))
    return residual, Point(w, duals, gaps, g)


def _gradient_sizes(system: System, x: Points, duals: Rows) -> Variables:
    """Adds up the sizes of the terms in the Lagrangian's gradient."""
    sizes = system.adjoint(each(jnp.abs, duals), x, jnp.abs)
    return sizes._replace(x=sizes.x + system.gradient(x, sizes=True))


def _sample_of_rounding(system: System, state: CoupledState) -> Unknowns:
    def scattered(tree: Any) -> Any:
        return each(lambda x: x * signs(x, 0), tree)

    sizes = _gradient_sizes(system, state.x, state.multipliers)
    matrices = own_hessians(system, state.x, each(jnp.zeros_like, state.r.own))[0]
    sizes = sizes._replace(
        x=sizes.x + jnp.einsum("ijk,ik->ij", jnp.abs(matrices), jnp.abs(state.x))
    )
    return Unknowns(
        state.metric.whitened(system, scattered(trees.scaled(epsilon(state.x), sizes))),
        scattered(each(lambda r, x: jnp.sqrt(r) * x, state.r, rounding(system, state))),
    )


def _nearest_root(system: System, state: CoupledState, within: Allowed | None) -> Root:
    """With `within` it gives up once it strays, and its notes are how far rounding moves x."""
    sample, eps = _sample_of_rounding(system, state), epsilon(state.x)
    noise, start = adaptive.ROOT_ROUNDINGS * trees.norm(sample), each(jnp.zeros_like, sample)

    def move(unknowns: Unknowns) -> Array:
        return jnp.abs(state.metric.unwhitened(system, unknowns.shift).x)

    def has_failed(s: Root, step: Krylov, _: Array, size: Array) -> Array:
        failed = ~(step.residual <= size / 2) | (s.steps > const.NEWTON_STEPS)
        return ~s.found & (failed if within is None else failed | ~within.admits(move(s.z) / 2))

    def probe(s: Root, residual: Unknowns, jacobian: Any) -> Any:
        """What is left of the residual can lie along a weak direction, which a sample barely meets.

        If no move explains it, the root is false: a program is then creeping toward another vertex.
        """
        if within is None:
            return start, PROBE_ACCURACY, lambda *_: s.notes
        is_first = s.probes == 0
        goal = const.UNEXPLAINED * trees.norm(sample) + eps**0.5 * s.first

        def noted(step: Krylov, _: Array) -> Array:
            return s.notes + jnp.where(is_first & ~(step.residual <= goal), jnp.inf, move(step.x))

        accuracy = jnp.where(is_first, divide(goal, trees.norm(residual)) / 4, PROBE_ACCURACY)
        return select(is_first, residual, sample), accuracy, noted

    rules = Rules(
        lambda first: noise + eps**0.5 * first,
        lambda size, threshold: jnp.maximum(threshold / 2, const.STEP_ACCURACY * size),
        has_failed,
        probe,
        1 if within is None else 2,
        min(adaptive.NULL_IN_PROBE * eps**0.5, adaptive.MOST_NULL),
        const.MOST_ITERATIONS,
    )
    residual = functools.partial(_residual, system, state, system.image(state.w))
    here = Point(state.w, state.u, state.u, state.w)  # only its shapes matter
    return newton(residual, start, here, jnp.zeros_like(state.x), rules, True)


def prices_of(multipliers: Rows) -> Any:
    return None if multipliers.budget is None else jnp.mean(multipliers.budget, 0)


def is_near_solution(system: System, state: CoupledState, within: Allowed) -> Array:
    system = system.guarded()
    root = _nearest_root(system, state, within)
    best, share, level = root.aux, within.share, within.level
    # One norm of the residual can hide a row or a variable whose penalty has fallen far.
    units = Variables(state.units, state.first.links.loans)
    limits = (
        each(lambda y, r: y + level * lax.rsqrt(r), system.sizes(best.w), state.first),
        each(
            lambda g, d: g + level * jnp.sqrt(d),
            _gradient_sizes(system, best.w.x, best.multipliers),
            units,
        ),
    )
    holds = each(
        lambda x, most: jnp.all(jnp.abs(x) <= share * most), (best.gaps, best.gradient), limits
    )
    near = within.admits(jnp.abs(state.x - best.w.x) + root.notes)
    if (prices := prices_of(best.multipliers)) is not None:
        sizes = jnp.abs(prices) + level * jnp.sqrt(state.first.budget[0])
        near &= jnp.all(
            jnp.abs(prices_of(state.multipliers) - prices) <= const.PRICE_SLACK * share * sizes
        )
    return ~root.failed & near & jnp.all(jnp.array(jax.tree.leaves(holds)))


class CoupledRule(implicit.Rule):
    state: CoupledState
    is_solved: Any  # None if the run's own status says so

    def points_and_prices(self, limit: int, live: Setup, answer: implicit.Answer) -> Any:
        fixed, state = System.of(answer.setup), self.state

        def search() -> tuple[Unknowns, Array]:
            root = _nearest_root(fixed.guarded(), state, None)
            return select(root.failed, each(jnp.zeros_like, root.z), root.z), ~root.failed

        start, found = natively(search, is_enabled())
        residual = functools.partial(_residual, System.of(live), state, fixed.image(state.w))
        point = residual(implicit.as_root(limit, lambda z: residual(z)[0], start))[1]
        is_solved = ~answer.in_doubt if self.is_solved is None else self.is_solved
        return (point.w.x, prices_of(point.multipliers)), found | is_solved
