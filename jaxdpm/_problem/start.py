"""Moves the agents' starting points into their functions' domains, and away from outliers."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Flag, Points, Vector, epsilon, norm, signs
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.structure import Structure

# How far to move, in the order tried. A function's constants are most often near 1.
_LENGTHS = (1.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8)
_EDGE_ROUNDINGS = 100  # which an inner solver may leave
_MIXED = 8  # directions with mixed signs, which cover most orthants of a few variables
# Of the way back to the start. A solution on the domain's edge may be found just outside it.
_INWARD = 1e-3


def _directions(ones: Vector, structure: Structure | None) -> Array:
    """These are positive, negative, definite in each matrix, rising, falling, and mixed."""
    identity = ones
    for start, shape in structure.places() if structure else ():
        if len(shape) == 2:
            block = jnp.eye(*shape, dtype=ones.dtype).ravel()
            identity = identity.at[start : start + block.size].set(block)
    rising = jnp.cumsum(ones) / len(ones)
    mixed = [signs(ones, seed) for seed in range(_MIXED)]
    return jnp.stack([ones, -ones, identity, rising, rising[::-1], *mixed])


def inside_domains(
    agents: Agents, points: Points, structure: Structure | None
) -> tuple[Points, Flag]:
    """Moves `points` until f_i and its gradient are finite, if it can.

    It tries within their sets first. But a projection ends on a face, where p log p has no slope.
    """
    fixed, start = lax.stop_gradient((agents, points))
    directions = _directions(jnp.ones_like(start[0]), structure)
    lengths = jnp.array(_LENGTHS, start.dtype)
    tries = len(lengths) * len(directions)

    def is_inside(x: Points) -> Array:
        return jnp.isfinite(fixed.values(x)) & jnp.all(jnp.isfinite(fixed.subgradients(x)), 1)

    def is_well_inside(x: Points) -> Array:
        """A projection may leave rounding in place of a 0, where the curvature is huge."""
        margin = _EDGE_ROUNDINGS * epsilon(x) * jnp.max(jnp.abs(x), 1, keepdims=True)
        return jnp.all(jax.vmap(is_inside)(jnp.stack([x - margin, x + margin])), 0)

    def attempt(carry: tuple[Array, Points, Array]) -> tuple[Array, Points, Array]:
        count, best, found = carry
        move = lengths[count % tries // len(directions)] * directions[count % len(directions)]
        trial = jnp.where(count < tries, fixed.project(start + move), start + move)
        return count + 1, jnp.where(found[:, None], best, trial), found | is_well_inside(trial)

    def goes_on(carry: tuple[Array, Points, Array]) -> Flag:
        return ~jnp.all(carry[2]) & (carry[0] < 2 * tries)

    at_first = is_well_inside(start)
    _, best, found = lax.while_loop(goes_on, attempt, (jnp.int32(0), start, at_first))
    return jnp.where((found & ~at_first)[:, None], best, points), jnp.all(found | is_inside(start))


def in_decades(points: Points) -> Points:
    """Returns ±10^(k + 1/2) for an entry whose size is from 10^k to 10^(k + 1), and 0 for 0.

    An agent's own point may be its very data, as that of a `Distance` is. This one keeps its scale.
    """
    points = lax.stop_gradient(points)
    return jnp.sign(points) * 10 ** (jnp.floor(jnp.log10(jnp.abs(points))) + 0.5)


def has_left_domains(agents: Agents, x: Points, start: Points) -> Flag:
    """Returns whether some f_i has no value at its agent's point, nor just beside it."""
    here, beside = (agents.values(point) for point in (x, x + _INWARD * (start - x)))
    return ~jnp.all(jnp.isfinite(here) | jnp.isfinite(beside))


# In typical distances from the middle. Hardly any data without faults reaches so far, and
# what is nearer loosens the default `tol` too little to matter.
_FAR = 100


def _median(values: Array) -> Array:
    """Finds the agents' lower median by bisection, since a sort would gather a sharded array."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low / 2 + high / 2
        below = values <= jnp.where(middle < high, middle, low)
        enough = (2 * jnp.sum(below, 0, dtype=jnp.int32) >= len(values)) | (low == high)
        return (
            jnp.where(enough, low, jnp.min(jnp.where(below, jnp.inf, values), 0)),
            jnp.where(enough, jnp.max(jnp.where(below, values, -jnp.inf), 0), high),
        )

    first = jnp.min(values, 0), jnp.max(values, 0)
    return lax.while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, first)[0]


def without_outliers(agents: Agents, points: Array) -> Array:
    """Returns `points`, with those of outliers moved to the middle of the rest.

    Far points are outliers only if the answer lies among the others: their sets must let them
    come, and together their gradients must be smaller than the others'.
    """
    fixed = lax.stop_gradient(points)
    middle = _median(fixed)
    distances = jnp.max(jnp.abs(fixed - middle), 1)
    typical = -_median(-distances)  # the upper median, so that of two points neither is far
    size = jnp.max(jnp.abs(middle))
    typical = jnp.where(typical > 0, typical, jnp.where(size > 0, size, 1))
    far = distances > _FAR * typical

    centre = jnp.sum(jnp.where(far[:, None], 0, points), 0) / jnp.sum(~far, dtype=points.dtype)
    moved = jnp.where(far[:, None], agents.project(jnp.broadcast_to(centre, points.shape)), points)
    arrives = jnp.max(jnp.abs(moved - middle), 1) <= _FAR * typical
    # Halfway out to where a point counts as far, every gradient has about its full size.
    outside = jnp.broadcast_to(middle + _FAR / 2 * typical, points.shape)
    strengths = lax.stop_gradient(norm(agents.subgradients(outside)))
    outliers = far & jnp.all(arrives) & (jnp.sum(jnp.where(far, strengths, -strengths)) < 0)
    return jnp.where(outliers[:, None], moved, points)
