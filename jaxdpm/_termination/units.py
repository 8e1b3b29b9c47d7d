"""Checks, for the stopping test, that a large variable hides nothing in a small one.

`tol` is one distance for all variables. A variable that is far smaller than another can be
within it and still be wholly wrong, so these checks hold each to its own size.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import Flag, Points, Scalar, Vector, divide, epsilon, norm
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import constants as const
from jaxdpm._termination.directions import ReducedStep, faint_level


def _shares(sizes: Vector, setup: Setup) -> Array:
    return const.ALIKE * sizes / jnp.maximum(jnp.max(sizes), setup.length / len(sizes) ** 0.5)


def meets_sets(setup: Setup, point: Vector, projections: Points, tol: Scalar) -> Flag:
    """Returns whether `point` is as near to every set as each variable's own size asks.

    Sets that miss one another in a variable put the agents' own points apart in it.
    """
    spreads = setup.spreads()
    sizes = spreads + jnp.abs(point - jnp.mean(setup.start, 0))
    rounding = const.VALUE_ROUNDINGS * epsilon(point) * (jnp.abs(point) + sizes)
    near = jnp.max(jnp.abs(point - projections), 0) <= tol * _shares(sizes, setup) + rounding
    return jnp.all(near | (spreads == 0))


def objective_is_near(
    setup: Setup, x: Points, solution: Array, reduced: ReducedStep, tol: Scalar
) -> Flag:
    """Returns whether the errors cost the objective no more than with variables alike."""
    sizes = jnp.max(jnp.abs(solution), 0) + setup.spreads()
    errors = jnp.max(jnp.abs(x - solution), 0) - const.VALUE_ROUNDINGS * epsilon(x) * sizes
    # A solution at 0 shows no sizes. What `tol` costs in the gentlest variable is always allowed.
    least = jnp.min(
        jnp.where(
            reduced.gradient_sizes > 0, reduced.gradient_sizes, jnp.max(reduced.gradient_sizes)
        )
    )
    allowed = reduced.gradient_sizes @ _shares(sizes, setup) + const.ALIKE * (
        least + const.ALIKE * tol * reduced.flattest
    )
    # With a large offset, variables cancel in the solution as they do not in its errors.
    scale = reduced.curvature(solution) + reduced.curvature(setup.spreads())
    bend = const.ALIKE * (divide(scale, jnp.max(sizes)) + const.ALIKE * tol * reduced.flattest)
    return (reduced.gradient_sizes @ errors <= tol * allowed) & (
        reduced.curvature(x - solution) <= tol * bend
    )


def sets_lean_faintly(setup: Setup, v: Points) -> Flag:
    """Returns whether the sets act against one another at `v`, and barely depend on some variable.

    A long way along that variable may then close the gap, and rounding hides it.
    """
    projections, linear = jax.linearize(setup.agents.project, v)
    # Once more through the derivative, which restores the parts that v - projections rounds off.
    normals = (v - projections) - linear(v - projections)
    is_active = norm(normals) ** 2 > const.VALUE_ROUNDINGS * epsilon(v) * jnp.sum(
        jnp.abs(normals * v), 1
    )
    normals = jnp.where(is_active[:, None], normals, 0)
    opposed = norm(jnp.sum(normals, 0)) < 0.1 * jnp.sum(norm(normals))
    leans = jnp.max(jnp.abs(divide(normals, norm(normals)[:, None])), 0)
    faint = (leans > 0) & (leans**2 < faint_level(v))
    along = jnp.broadcast_to(faint.astype(v.dtype), v.shape)
    curved = jnp.max(jnp.abs(along - linear(along)), 0) > faint_level(v)
    return opposed & jnp.any(faint & ~curved)
