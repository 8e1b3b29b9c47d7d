"""Defines Newton's method, z <- z - J(z)^-1 r(z), for a residual r with a symmetric Jacobian J.

The residuals are made of proxes, so they have kinks. This is the semismooth Newton method,
without a line search: it is only asked to find a root that is already near.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import epsilon, select
from jaxdpm._numerics.minres import Krylov, minres

_MOST_STEPS = 8  # near a root it takes one or two, and one for each kink that it crosses
_REDUCTION = 1e-3  # of the first residual; the rest of the way is then negligible
PROBE_ACCURACY = 0.01  # the probe only estimates a size
_SOLVE_ROUNDINGS = 100  # what a linear solve can reach, relative to its right side
_NULL_ROUNDINGS = 4  # in a step, an eigenvalue this small is 0...
_NULL_IN_PROBE = 1e-6  # ...and in the probe, which must not stray along a flat direction
# In exact arithmetic MINRES ends after one iteration for each unknown. Rounding slows it.
_ITERATIONS_EACH, _EXTRA_ITERATIONS, _MOST_ITERATIONS = 10, 20, 50_000


class Root(NamedTuple):
    z: Any
    aux: Any  # what the residual returned beside itself, at z
    notes: Any  # what the probes showed
    first: Array  # the norm of the first residual
    steps: Array
    probes: Array  # the linear solves since the root was found
    failed: Array

    @property
    def found(self) -> Array:
        return self.probes > 0


class Rules(NamedTuple):
    """These say when a search has ended, and what it then asks of the Jacobian."""

    threshold: Callable[[Array], Array]  # for a root, from the first residual's norm
    goal: Callable[[Array, Array], Array]  # of a step's linear solve, from the norm and threshold
    has_failed: Callable[..., Array]  # from the new `Root`, the solve, its goal and the norm
    # From the `Root`, r and J: a right side, its accuracy, and a function that notes the answer.
    probe: Callable[..., tuple[Any, Any, Callable[[Krylov, Array], Any]]]
    probes: Array | int
    null_in_probe: float  # an eigenvalue this small is 0, so a probe does not stray where J is flat
    most_iterations: int
    radius: Array | float = jnp.inf


def newton(
    residual: Callable[[Any], Any], start: Any, aux: Any, notes: Any, rules: Rules, wanted: Any
) -> Root:
    """One loop takes the steps and then probes the root, so that MINRES compiles once."""

    def iterate(s: Root) -> Root:
        r, jacobian, aux = jax.linearize(residual, s.z, has_aux=True)
        size = trees.norm(r)
        first = jnp.where(s.steps == 0, size, s.first)
        found = (size <= (threshold := rules.threshold(first))) & (size < jnp.inf)
        probe, accuracy, noted = rules.probe(s, r, jacobian)
        b = select(found, probe, trees.scaled(-1, r))
        goal = jnp.where(found, accuracy * trees.norm(b), rules.goal(size, threshold))
        null_in_step = jnp.full_like(size, _NULL_ROUNDINGS * epsilon(size))
        null_level = jnp.where(found, rules.null_in_probe, null_in_step)
        step = minres(jacobian, b, goal, null_level, rules.most_iterations, rules.radius)
        z, notes = select(found, (s.z, noted(step, goal)), (trees.add(s.z, step.x), s.notes))
        new = Root(z, aux, notes, first, s.steps + 1, s.probes + found, s.failed)
        return new._replace(failed=rules.has_failed(new, step, goal, size))

    zero, count = jnp.zeros((), jax.tree.leaves(start)[0].dtype), jnp.int32(0)
    first = Root(start, aux, notes, zero, count, count, jnp.logical_not(wanted))
    return lax.while_loop(lambda s: (s.probes < rules.probes) & ~s.failed, iterate, first)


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

    def has_failed(s: Root, step: Krylov, goal: Array, _: Array) -> Array:
        near = trees.norm(s.z - start) <= radius
        return ~(step.residual <= goal) | ~near | (s.steps > _MOST_STEPS)

    rules = Rules(
        lambda first: jnp.fmax(noise, _REDUCTION * first),
        lambda size, _: jnp.maximum(noise / 2, _SOLVE_ROUNDINGS * eps * size),
        has_failed,
        lambda *_: (right_side, PROBE_ACCURACY, lambda step, _: trees.norm(step.x)),
        1,
        min(eps**0.5, _NULL_IN_PROBE),
        min(_ITERATIONS_EACH * start.size + _EXTRA_ITERATIONS, _MOST_ITERATIONS),
        radius,
    )
    return newton(residual, start, (zero, points), zero, rules, wanted)
