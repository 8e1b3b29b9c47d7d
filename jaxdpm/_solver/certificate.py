"""The stopping test: an estimate of the distance to a solution, the same for every method.

A small step says little, so the test ignores how the method moves. It takes the agents'
points and subgradients, and asks Newton's method how far away the optimality conditions
hold. That sees slow rings, small penalty weights and flat directions alike. Before a run may
pass, `directions` and `units` look for what variables of very different size could hide.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._model.arrays import epsilon, farthest, norm, only_if
from jaxdpm._model.setup import Setup
from jaxdpm._solver import units
from jaxdpm._solver.directions import second_look
from jaxdpm._solver.newton import nearby_root


def spread(x: Array) -> Array:
    return farthest(x - jnp.mean(x, 0))


def averaged(setup: Setup, x: Array) -> Array:
    """Wx, for a W = I - aL that is positive definite."""
    return x - 0.5 / setup.network.lambda_max * setup.network.laplacian(x)


def held_apart(setup: Setup, x: Array) -> Array:
    """Whether the sets cancel nearly all of the pull between neighbours."""
    if not setup.agents.has_sets:
        return jnp.asarray(False)
    v = averaged(setup, x)
    pull, rounding = norm(v - x, None), epsilon(x) * norm(x, None)
    return (norm(setup.agents.project(v) - x, None) <= 0.01 * pull) & (pull > 100 * rounding)


def _rounding(x: Array, warm: Any) -> Array:
    """The error in one row of a prox of x."""
    units = 30 if jax.tree.leaves(warm) else 2
    return units * epsilon(x) * norm(x, None) / len(x) ** 0.5


def _least_disagreement(setup: Setup, x: Array, tol: Array, wanted: Array) -> tuple[Array, Array]:
    """The nearest point of X*(p), and how far off that may be: infinite if not found."""
    agents, network, rows = setup.agents, setup.network, len(x) ** 0.5
    cold, zero = agents.cold_start(x, "sets"), jnp.zeros((), x.dtype)

    def residual(z: Array) -> tuple[Array, tuple[Array, Array]]:
        projected, _, solved, _ = agents.prox(averaged(setup, z), zero, cold, zero, "sets")
        return averaged(setup, z - projected), (jnp.where(solved, zero, jnp.inf), projected)

    noise = _rounding(x, cold)
    root = nearby_root(residual, x, x, noise * rows, tol * rows, wanted)
    apart = spread(root.z) > 4 * farthest(root.z - x)
    # On a long ring, rounding alone can hide a smooth disagreement.
    hidden = noise * network.lambda_max / network.lambda_2 / 25
    return root.z, jnp.where(root.found & apart, root.error + hidden, jnp.inf)


def _best_shift(
    setup: Setup, base: Array, subgradients: Array, warm: Any, tol: Array, wanted: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    """The optimal common shift of `base`, how far off it may be, and the prox's ends there.

    It minimizes the augmented Lagrangian, with the subgradients as multipliers.
    """
    v = base + setup.step * (subgradients - jnp.mean(subgradients, 0))

    def residual(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        x, _, solved, _ = setup.agents.exact_prox(v + shift, setup.step, warm)
        gaps = base + shift - x
        return jnp.mean(gaps, 0), (jnp.where(solved, farthest(gaps), jnp.inf), x)

    noise = _rounding(v, warm) + _rounding(base, ())
    # Along a nearly flat direction, a slope lost to rounding can hide a long way.
    probe = 2 + jnp.cos(jnp.arange(base.shape[1], dtype=base.dtype) ** 2)
    probe *= noise / (16 * norm(probe))
    root = nearby_root(residual, jnp.zeros_like(probe), base, noise, tol, wanted, probe)
    return root.z, jnp.where(root.found, root.error + noise, jnp.inf), (v + root.z, root.points)


def certify(
    setup: Setup, x: Array, subgradients: Array, warm: Any, tol: Array, wanted: Array
) -> tuple[Array, Array]:
    """Whether every agent is within about `tol` of a solution, and whether the sets miss.

    The minimizers of the penalty are common shifts of one another. So the test first finds
    one near x (the average, if the agents agree), and then the best shift of it.
    """
    agents = setup.agents.guarded()
    setup, mean = eqx.tree_at(lambda setup: setup.agents, setup, agents), jnp.mean(x, 0)
    base, agree = jnp.broadcast_to(mean, x.shape), spread(x) <= tol
    doubt, apart = jnp.where(agree, jnp.zeros((), x.dtype), jnp.inf), jnp.asarray(False)
    if agents.has_sets:
        agree &= units.meets_sets(setup, mean, agents.project(base), tol)
        apart = ~agree & held_apart(setup, x)
        nearest, doubt_apart = _least_disagreement(setup, x, tol, wanted & apart)
        base, doubt = jnp.where(agree, base, nearest), jnp.where(agree, doubt, doubt_apart)
    wanted &= doubt <= tol
    if not agents.has_objective:  # any minimizer of the penalty will do
        subgradients, needs_shift = jnp.zeros_like(x), agree
    else:
        needs_shift = jnp.asarray(True)
    shift, doubt_shift, ends = _best_shift(
        setup, base, subgradients, warm, tol, wanted & needs_shift
    )
    doubt += jnp.where(needs_shift, doubt_shift, 0)
    goal = base + shift
    passed = wanted & (farthest(x - goal) + doubt <= tol)

    def objective_agrees() -> Array:
        look = second_look(setup, goal, *ends)
        near = norm(look.step) + look.doubt <= tol
        return near & units.objective_is_near(setup, x, goal + look.step, look, tol)

    if agents.any_term(lambda term: term.uneven):
        passed = only_if(passed, objective_agrees)
    if agents.has_sets:
        by_sets_alone = passed & (apart | (not agents.has_objective))
        passed &= ~only_if(
            by_sets_alone, lambda: units.sets_lean_faintly(setup, averaged(setup, base))
        )
    return passed, apart
