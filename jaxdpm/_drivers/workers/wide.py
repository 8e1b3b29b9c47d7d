"""Runs thousands of lanes on an accelerator, under `jax.vmap` and in lockstep."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._backend import scheduler
from jaxdpm._backend.scheduler import Pool
from jaxdpm._drivers.workers.jobs import Common, Held, Jobs
from jaxdpm._drivers.workers.xla import WORKING_COPIES, Worker, run_chunk
from jaxdpm._jax.memory import device_cache, device_memory, tree_bytes
from jaxdpm._jax.shapes import Shapes
from jaxdpm._solver import lockstep
from jaxdpm._solver.lockstep import Paced
from jaxdpm._solver.loop import Repeat

_MOST_LANES = 1 << 16
_MOST_LANES_ON_CPU = 64
_FEWEST_LANES = 128  # a TPU pads the last axis to this, and a GPU reads whole lines of it
# Of the runs by which a kernel is checked against this path. Rounding can end a stage one step
# sooner or later, in about one run of a thousand.
MAY_DIFFER = 1 / 32
_PIECES = 16  # finished rows come to the host in pieces of one size, so one program cuts them all


class Lane(NamedTuple):
    held: Held  # without its run
    paced: Paced

    @classmethod
    def of(cls, held: Held) -> "Lane":
        return cls(held._replace(run=None), Paced.of(held.run))  # type: ignore[arg-type]


def each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, -1, -1)


def task_of(common: Common, repeat: Repeat) -> scheduler.Task:
    plain = common.task()

    def changing(change: Callable[..., Paced], *options: Any) -> Callable[[Lane], Lane]:
        return lambda lane: Lane(lane.held, change(common.loop_of(lane.held), lane.paced, *options))

    return plain._replace(
        begin=lambda own: Lane.of(plain.begin(own)),
        advance=changing(lockstep.advance, repeat),
        running=lambda lane: lane.paced.running,
        finish=lambda lane: plain.finish(lane.held._replace(run=lane.paced.run)),
        paused=lambda lane: lane.paced.paused,
        check_paused=changing(lockstep.check_paused),
    )


@functools.cache
def program_with(repeat: Repeat) -> Any:
    """It writes over the pool that it is given, so the device holds one copy."""

    def under_vmap(common: Common, own: Any, count: Array, pool: Pool, drain: Array) -> Pool:
        return run_chunk(task_of(common, repeat), each_lane, own, count, pool, drain)

    return jax.jit(under_vmap, keep_unused=True, donate_argnames="pool")


def repeat_for(device: Any) -> Repeat:
    return lockstep.repeat_on_gpu if device.platform == "gpu" else lockstep.repeat


def power_of_two_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


def most_lanes(jobs: Jobs, device: Any) -> int:
    """Returns the most lanes that fit in half of the device's memory."""
    fitting = device_memory(device) / 2 / (WORKING_COPIES * tree_bytes(jobs.shapes))
    return power_of_two_below(min(fitting, _MOST_LANES))


def lanes_needed(jobs: Jobs, workers: int) -> int:
    """Returns a power of two, so that sweeps of about one size share a compilation."""
    return 1 << (-(-jobs.total // workers) - 1).bit_length()


def width_for(jobs: Jobs, device: Any, workers: int) -> int:
    """Returns so few lanes that what a step reads and writes stays in the cache until the next."""
    held = jobs.shapes[1]
    # Of a set-up, a step reads the prepared terms: about as much as the problem's own data.
    touched = tree_bytes((held.run.state, held.own)) + tree_bytes(held.run.state.x)  # and a new x
    cached = max(power_of_two_below(device_cache(device) / touched), _FEWEST_LANES)
    limit = _MOST_LANES_ON_CPU if device.platform == "cpu" else cached
    return min(lanes_needed(jobs, workers), most_lanes(jobs, device), limit)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def empty_pool(shapes: Shapes, width: int, rows: int) -> Pool:
    """Makes the pool on the device, since it may take gigabytes."""
    output, held = shapes.tree()
    return scheduler.empty_pool(jnp, jax.eval_shape(Lane.of, held), width, output, rows)


_rows_of = jax.jit(scheduler.rows_of)


class WideWorker(Worker):
    def empty_pool(self) -> Pool:
        with jax.default_device(self.device):
            pool = empty_pool(Shapes.of(self.jobs.shapes), self.width, self.rows)
        return jax.device_put(pool, self.device)

    def fetch(self, outputs: Any, rows: np.ndarray) -> Any:
        size = max(self.rows // _PIECES, 1)
        pieces = np.resize(rows, (-(-len(rows) // size), size)).astype(np.int32)
        fetched = jax.device_get([_rows_of(outputs, piece) for piece in pieces])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *fetched)


def worker_for(jobs: Jobs, device: Any, workers: int) -> WideWorker:
    program, width = program_with(repeat_for(device)), width_for(jobs, device, workers)
    return WideWorker(jobs, device, workers, "wide", program, width)
