"""Starting points that must not set a run's scales: those that a median exists to resist."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import norm
from jaxdpm._problem.agents import Agents

# In typical distances from the middle. Hardly any data without faults reaches so far, and
# what is nearer loosens the default `tol` too little to matter.
_FAR = 100


def _median(values: Array) -> Array:
    """The lower median along the agents, by bisection: a sort would gather a sharded array."""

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
    """`points`, with those of outliers moved to the middle of the rest.

    Far points are outliers only if the answer lies among the others: their sets must let them
    come, and together they must pull less hard than the others do.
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
    # Halfway out to where a point counts as far, every slope has about its full size.
    outside = jnp.broadcast_to(middle + _FAR / 2 * typical, points.shape)
    pulls = lax.stop_gradient(norm(agents.slopes(outside)))
    outliers = far & jnp.all(arrives) & (jnp.sum(jnp.where(far, pulls, -pulls)) < 0)
    return jnp.where(outliers[:, None], moved, points)
