"""Defines Newton's method, z <- z - J(z)^-1 r(z), for a residual r with a symmetric Jacobian J.

The residuals are made of proxes, so they have kinks. This is the semismooth Newton method,
without a line search: it is only asked to find a root that is already near.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import epsilon, select
from jaxdpm._numerics.minres import minres

_MOST_STEPS = 8  # near a root it takes one or two, and one for each kink that it crosses
_REDUCTION = 1e-3  # of the first residual; the rest of the way is then negligible
_PROBE_ACCURACY = 0.01  # the probe only estimates a size
_SOLVE_ROUNDINGS = 100  # what a linear solve can reach, relative to its right side
_NULL_ROUNDINGS = 4  # in a step, an eigenvalue this small is 0...
_NULL_IN_PROBE = 1e-6  # ...and in the probe, which must not stray along a flat direction
# In exact arithmetic MINRES ends after one iteration for each unknown. Rounding slows it.
_ITERATIONS_EACH, _EXTRA_ITERATIONS, _MOST_ITERATIONS = 10, 20, 50_000


class Root(NamedTuple):
    z: Array
    aux: tuple[Array, Array]  # what the residual returned beside itself, at z
    notes: Array
    first: Array  # the norm of the first residual
    steps: Array
    found: Array
    failed: Array


def nearby_root(
    residual: Callable[[Array], tuple[Array, tuple[Array, Array]]],
    start: Array,
    points: Array,
    noise: Array,
    radius: Array | float,
    wanted: Array,
    probe: Array | None = None,
) -> Root:
    """Looks for a root within `radius` of `start`, if it is `wanted`.

    `residual(z)` returns r, and an error bound and `points` to keep. An r under `noise` is 0.
    The notes are |J^-1 probe|: how far the root would move if r were off by `probe`.
    """
    eps, zero = epsilon(start), jnp.zeros((), start.dtype)
    right_side = jnp.zeros_like(start) if probe is None else probe
    limit = min(_ITERATIONS_EACH * start.size + _EXTRA_ITERATIONS, _MOST_ITERATIONS)

    def iterate(s: Root) -> Root:
        """The last pass solves for the probe in place of a step, so that MINRES compiles once."""
        r, jacobian, aux = jax.linearize(residual, s.z, has_aux=True)
        size = trees.norm(r)
        first = jnp.where(s.steps == 0, size, s.first)
        found = (size <= jnp.fmax(noise, _REDUCTION * first)) & (size < jnp.inf)
        goal = jnp.maximum(noise / 2, _SOLVE_ROUNDINGS * eps * size)
        goal = jnp.where(found, _PROBE_ACCURACY * trees.norm(right_side), goal)
        null_level = jnp.where(found, min(eps**0.5, _NULL_IN_PROBE), zero + _NULL_ROUNDINGS * eps)
        step = minres(jacobian, jnp.where(found, right_side, -r), goal, null_level, limit, radius)
        z, notes = select(found, (s.z, trees.norm(step.x)), (s.z + step.x, s.notes))
        is_sound = (
            (step.residual <= goal) & (trees.norm(z - start) <= radius) & (s.steps < _MOST_STEPS)
        )
        return Root(z, aux, notes, first, s.steps + 1, found, ~is_sound)

    first = Root(
        start, (zero, points), zero, zero, jnp.int32(0), jnp.asarray(False), ~jnp.asarray(wanted)
    )
    return lax.while_loop(lambda s: ~s.found & ~s.failed, iterate, first)
