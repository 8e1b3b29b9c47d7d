"""Newton's method, z <- z - J(z)^-1 r(z), for a residual r whose Jacobian J is symmetric.

The residuals are made of proxes, so they have kinks. This is the semismooth Newton method,
without a line search: it is only asked to find a root that is already near.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import epsilon, norm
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
    first: Array  # the norm of the first residual
    error: Array  # the bound that `residual` reported at z, plus the probe's answer
    points: Array  # the output of the prox in `residual`, at z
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
    """Look for a root within `radius` of `start`, if it is `wanted`.

    `residual(z)` returns r, and the `error` and `points` to keep. An r under `noise` is 0.
    At the root, the error grows by |J^-1 probe|: how far the root would move if r were off
    by `probe`.
    """
    eps = epsilon(start)
    limit = min(_ITERATIONS_EACH * start.size + _EXTRA_ITERATIONS, _MOST_ITERATIONS)

    def iterate(s: Root) -> Root:
        r, jacobian, (error, points) = jax.linearize(residual, s.z, has_aux=True)
        size = norm(r, None)
        found = (size <= noise) | (size <= _REDUCTION * s.first)
        # One solve serves as the step or as the probe, so that MINRES compiles once.
        b = jnp.where(found, 0 if probe is None else probe, -r)
        reachable = jnp.maximum(noise / 2, _SOLVE_ROUNDINGS * eps * size)
        goal = jnp.where(found, _PROBE_ACCURACY * norm(b, None), reachable)
        null_in_step = jnp.full_like(size, _NULL_ROUNDINGS * eps)
        null_level = jnp.where(found, min(eps**0.5, _NULL_IN_PROBE), null_in_step)
        step = minres(jacobian, b, goal, null_level, limit, radius)
        z, error = jnp.where(found, s.z, s.z + step.x), error + found * norm(step.x, None)
        failed = ~(step.residual <= goal) | ~(norm(z - start, None) <= radius)
        first = jnp.where(s.steps == 0, size, s.first)
        return Root(z, first, error, points, s.steps + 1, found, failed)

    zero = jnp.zeros((), start.dtype)
    return lax.while_loop(
        lambda s: ~s.found & ~s.failed & (s.steps <= _MOST_STEPS),
        iterate,
        Root(start, zero, zero, points, jnp.int32(0), jnp.asarray(False), ~wanted),
    )
