"""Estimates the distance to a solution, for every method that brings no test of its own.

A small step says little, so the test ignores how the method moves. With L the Laplacian, P the
projection on each agent's own set, and F_i = f_i + the indicator of X_i, a solution of (3.4a) is
b + s, for points b and one shift s that all agents share:

    1. b minimizes the penalty:   b = P(Wb),   W = I - L / (2 λmax)
    2. s is the best shift:       b + s = prox of t F at (b + s + t y),   Σ y_i = 0

The multipliers y are the run's own subgradients, less their mean. Newton's method solves both
equations from the run's points x, each with an error bound e, and the run passes if

    max_i |x_i - (b_i + s)| + e_1 + e_2 <= tol

That sees slow rings, small penalty weights and flat directions alike. Before a run may pass,
`directions` and `units` look for what variables of very different size could hide. After any
change here, `python -m bench.statuses` shows whether a claim of convergence has become false.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxdpm._numerics.arrays import (
    Flag,
    Points,
    Scalar,
    Vector,
    epsilon,
    farthest,
    norm,
    only_if,
    probe,
)
from jaxdpm._numerics.newton import nearby_root
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import constants as const
from jaxdpm._termination import units
from jaxdpm._termination.directions import reduced_newton_step


class Estimate(NamedTuple):
    passed: Flag  # every agent is within about `tol` of a solution
    apart: Flag  # the sets do not meet


class _Shift(NamedTuple):
    shift: Vector
    error_bound: Scalar  # infinite if no shift was found
    prox_inputs: Points
    prox_outputs: Points


def spread(x: Points) -> Scalar:
    """Returns the largest distance from an agent to the mean."""
    return farthest(x - jnp.mean(x, 0))


def averaged(setup: Setup, x: Points) -> Points:
    """Returns Wx. The eigenvalues of this W are at least a half, so it has an inverse."""
    return x - 0.5 / setup.network.lambda_max * setup.network.laplacian(x)


def held_apart(setup: Setup, x: Points) -> Flag:
    """Returns whether the sets cancel nearly all of the consensus term: P(Wx) ≈ x, and Wx ≠ x."""
    if not setup.agents.has_sets:
        return jnp.asarray(False)
    v = averaged(setup, x)
    consensus, rounding = norm(v - x, None), epsilon(x) * norm(x, None)
    cancelled = norm(setup.agents.project(v) - x, None) <= const.UNCANCELLED * consensus
    return cancelled & (consensus > const.CLEAR_CONSENSUS * rounding)


def _prox_rounding(x: Points, warm: Any) -> Scalar:
    """Returns the error in one row of a prox of x. Only an inner solver has a `warm` start."""
    count = const.INNER_SOLVER_ROUNDINGS if jax.tree.leaves(warm) else const.CLOSED_FORM_ROUNDINGS
    return count * epsilon(x) * norm(x, None) / len(x) ** 0.5


def _least_disagreement(
    setup: Setup, x: Points, tol: Scalar, wanted: Flag
) -> tuple[Points, Scalar]:
    """Solves equation 1 for sets that do not meet: b, and its error bound, infinite on failure."""
    agents, network, root_of_m = setup.agents, setup.network, len(x) ** 0.5
    cold, zero = agents.cold_start(x, "sets"), jnp.zeros((), x.dtype)

    def residual(b: Points) -> tuple[Points, tuple[Scalar, Points]]:
        """Returns W(b - P(Wb)). The outer W makes the Jacobian symmetric."""
        projected, _, solved, _ = agents.prox(averaged(setup, b), zero, cold, zero, "sets")
        return averaged(setup, b - projected), (jnp.where(solved, zero, jnp.inf), projected)

    noise = _prox_rounding(x, cold)
    root = nearby_root(residual, x, x, noise * root_of_m, tol * root_of_m, wanted)
    apart = spread(root.z) > const.CLEAR_GAP * farthest(root.z - x)
    # An error in the residual moves b by up to the graph's condition number times as much.
    hidden = noise * network.lambda_max / network.lambda_2 / const.SLOWEST_MODE_DISCOUNT
    return root.z, jnp.where(root.found & apart, root.aux[0] + hidden, jnp.inf)


def _best_shift(
    setup: Setup, base: Points, subgradients: Points, warm: Any, tol: Scalar, wanted: Flag
) -> _Shift:
    """Solves equation 2, averaged over the agents: the minimum of the augmented Lagrangian.

    What is left of the equation for any one agent counts toward the error bound.
    """
    v = base + setup.step * (subgradients - jnp.mean(subgradients, 0))

    def residual(shift: Vector) -> tuple[Vector, tuple[Scalar, Points]]:
        x, _, solved, _ = setup.agents.exact_prox(v + shift, setup.step, warm)
        gaps = base + shift - x
        return jnp.mean(gaps, 0), (jnp.where(solved, farthest(gaps), jnp.inf), x)

    noise = _prox_rounding(v, warm) + _prox_rounding(base, ())
    # Along a nearly flat direction, a gradient lost to rounding can hide a long way. This stands
    # for such a gradient, with a part in every variable.
    lost = 2 + probe(base[0])
    lost *= noise / (const.PROBE_DISCOUNT * norm(lost))
    root = nearby_root(residual, jnp.zeros_like(lost), base, noise, tol, wanted, lost)
    error_bound = jnp.where(root.found, root.aux[0] + root.notes + noise, jnp.inf)
    return _Shift(root.z, error_bound, v + root.z, root.aux[1])


def _penalty_minimizer(
    setup: Setup, x: Points, tol: Scalar, wanted: Flag
) -> tuple[Points, Scalar, Flag, Flag]:
    """Returns b, its error bound, whether it is a consensus, and whether the sets keep it apart."""
    mean = jnp.mean(x, 0)
    base, agree = jnp.broadcast_to(mean, x.shape), spread(x) <= tol
    error_bound, apart = jnp.where(agree, jnp.zeros((), x.dtype), jnp.inf), jnp.asarray(False)
    if setup.agents.has_sets:
        agree &= units.meets_sets(setup, mean, setup.agents.project(base), tol)
        apart = ~agree & held_apart(setup, x)
        nearest, its_bound = _least_disagreement(setup, x, tol, wanted & apart)
        base = jnp.where(agree, base, nearest)
        error_bound = jnp.where(agree, error_bound, its_bound)
    return base, error_bound, agree, apart


def estimate_error(
    setup: Setup, x: Points, subgradients: Points, warm: Any, tol: Scalar, wanted: Flag
) -> Estimate:
    """Tests the points `x`. Unless it is `wanted`, the searches take no step and the test fails."""
    agents = setup.agents.guarded()
    setup = eqx.tree_at(lambda setup: setup.agents, setup, agents)
    base, error_bound, agree, apart = _penalty_minimizer(setup, x, tol, wanted)
    wanted &= error_bound <= tol
    if not agents.has_objective:  # any minimizer of the penalty will do
        subgradients, needs_shift = jnp.zeros_like(x), agree
    else:
        needs_shift = jnp.asarray(True)
    best = _best_shift(setup, base, subgradients, warm, tol, wanted & needs_shift)
    error_bound += jnp.where(needs_shift, best.error_bound, 0)
    solution = base + best.shift
    passed = wanted & (farthest(x - solution) + error_bound <= tol)

    def objective_agrees() -> Flag:
        reduced = reduced_newton_step(setup, solution, best.prox_inputs, best.prox_outputs)
        near = norm(reduced.step) + reduced.error_bound <= tol
        return near & units.objective_is_near(setup, x, solution + reduced.step, reduced, tol)

    if agents.any_term(lambda term: term.anisotropic):
        passed = only_if(passed, objective_agrees)
    if agents.has_sets:
        by_sets_alone = passed & (apart | (not agents.has_objective))
        passed &= ~only_if(
            by_sets_alone, lambda: units.sets_lean_faintly(setup, averaged(setup, base))
        )
    return Estimate(passed, apart)
