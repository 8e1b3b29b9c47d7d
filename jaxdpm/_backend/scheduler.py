"""Runs many jobs in a few lanes, and refills the lanes whose jobs have ended.

Every array that a lane holds has the lanes as its last axis. This is plain JAX, for accelerators.
The caller says how a function of one job is mapped over lanes. Native code refills its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Each = Callable[[Callable[..., Any]], Callable[..., Any]]
EMPTY = -1


class Task(NamedTuple):
    """This is a job in parts. `held` is all that it carries from one block of steps to the next."""

    begin: Callable[[Any], Any]  # its own values -> held
    advance: Callable[[Any], Any]  # held -> held, by one block; no change once it has ended
    running: Callable[[Any], Array]
    finish: Callable[[Any], Any]  # held -> output
    # A refill costs every lane about this many blocks. Waiting until as many have been lost to
    # empty lanes is never more than twice the best that hindsight could do.
    refill_blocks: float = 2
    # A job may also pause, and not count as running, until `check_paused` runs before a refill.
    paused: Callable[[Any], Array] | None = None
    check_paused: Callable[[Any], Any] | None = None


class Pool(NamedTuple):
    rows: Array  # where each lane's output is to go, or EMPTY
    held: Any
    begun: Array  # how many of the jobs
    blocks: Array  # how many more may be taken
    outputs: Any  # a row for each job


def empty_pool(held: Any, width: int, output: Any, rows: int) -> Pool:
    """Returns a pool with no job in it. `held` and `output` have the shapes of one job's."""
    return Pool(
        jnp.full(width, EMPTY, jnp.int32),
        jax.tree.map(lambda x: jnp.zeros((*x.shape, width), x.dtype), held),
        jnp.int32(0),
        jnp.int32(jnp.iinfo(jnp.int32).max),
        jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), output),
    )


def run_in_lanes(
    task: Task, each: Each, own: Callable[[Array], Any], count: Any, pool: Pool, drain: Any = True
) -> Pool:
    """Runs jobs 0 to `count` - 1, whose values `own` gives with a leading axis.

    Without `drain` it returns as soon as lanes wait for jobs, so that a later call can go on.
    """
    width, running, advance = len(pool.rows), each(task.running), each(task.advance)

    def refill(pool: Pool) -> Pool:
        empty = pool.rows == EMPTY
        jobs = pool.begun + jnp.cumsum(empty, dtype=jnp.int32) - 1
        fresh = empty & (jobs < count)
        # A lane that stays empty repeats a real job, since zeros could keep a search going.
        values = own(jnp.clip(jobs, 0, jnp.maximum(count - 1, 0)))
        new = each(task.begin)(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), values))
        return pool._replace(
            rows=jnp.where(fresh, jobs, pool.rows),
            held=jax.tree.map(lambda a, b: jnp.where(empty, a, b), new, pool.held),
            begun=pool.begun + jnp.sum(fresh, dtype=jnp.int32),
        )

    def run(pool: Pool) -> Pool:
        pool = refill(pool)
        used, more = pool.rows != EMPTY, (pool.begun < count) | jnp.logical_not(drain)

        def goes_on(carry: tuple[Any, Array, Array]) -> Array:
            held, lost, blocks = carry
            patient = lost < math.ceil(task.refill_blocks * width)
            return jnp.any(used & running(held)) & patient & (blocks > 0)

        def block(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            held, lost, blocks = carry
            idle = jnp.sum(~(used & running(held)), dtype=jnp.int32)
            # With no job left to begin, only a paused one can hold the end up.
            waits = jnp.any(used & each(task.paused)(held)) if task.paused else False
            return advance(held), lost + jnp.where(more, idle, jnp.int32(width) * waits), blocks - 1

        held, _, blocks = lax.while_loop(goes_on, block, (pool.held, jnp.int32(0), pool.blocks))
        held = each(task.check_paused)(held) if task.check_paused else held
        ended = used & ~running(held)

        def write(rows: Array, lanes: Array) -> Array:
            places = jnp.where(ended, pool.rows, len(rows))
            return rows.at[places].set(jnp.moveaxis(lanes, -1, 0), mode="drop")

        outputs = jax.tree.map(write, pool.outputs, each(task.finish)(held))
        return Pool(jnp.where(ended, EMPTY, pool.rows), held, pool.begun, blocks, outputs)

    def unfinished(pool: Pool) -> Array:
        work = (pool.begun < count) | (drain & jnp.any(pool.rows != EMPTY))
        return work & (pool.blocks > 0)

    return lax.while_loop(unfinished, run, pool)


def run_in_turn(
    function: Callable[[Any], Any], own: Callable[[Array], Any], count: Any, outputs: Any
) -> Any:
    """Runs jobs that are few or large without lanes: each alone, to its end."""

    def one(i: Array, outputs: Any) -> Any:
        def write(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, i, 0, allow_negative_indices=False)

        return jax.tree.map(write, outputs, function(own(i)))

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), one, outputs)


def rows_of(values: Any, jobs: Array) -> Any:
    """Returns the rows of one job or of several."""
    if jobs.ndim:
        return jax.tree.map(
            lambda x: x.at[jobs].get(mode="clip", wrap_negative_indices=False), values
        )
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, jobs, 0, False, allow_negative_indices=False), values
    )
