"""Runs thousands of lanes on an accelerator, under `jax.vmap` and in lockstep."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._backend import scheduler
from jaxdpm._backend.scheduler import EMPTY, Pool
from jaxdpm._drivers.pacing import SHORTEST, paced
from jaxdpm._drivers.workers.jobs import Common, Deliver, Held, Jobs, Queue
from jaxdpm._jax.executables import executable, placed
from jaxdpm._jax.memory import device_cache, device_memory, tree_bytes
from jaxdpm._jax.settings import own_settings
from jaxdpm._jax.shapes import Shapes
from jaxdpm._solver import lockstep
from jaxdpm._solver.lockstep import Paced
from jaxdpm._solver.loop import Repeat

_MOST_LANES = 1 << 16
_MOST_LANES_ON_CPU = 64
_FEWEST_LANES = 128  # a TPU pads the last axis to this, and a GPU reads whole lines of it
# Of the runs by which a kernel is checked against this path. Rounding can end a stage one step
# sooner or later, in about one run of a thousand.
_MAY_DIFFER = 1 / 32
_FIRST_BLOCKS = 64  # in the first call; later ones take as many as fit in their time
_WORKING_COPIES = 16  # of a lane's state: temporaries, and the stopping test's vectors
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
        """Jobs that an earlier call began write to the rows after those of this call's own."""
        width, total = len(pool.rows), len(jax.tree.leaves(pool.outputs)[0])
        rows = jnp.where(pool.rows == EMPTY, EMPTY, jnp.arange(total - width, total, dtype="i4"))
        pool = pool._replace(rows=rows, begun=jnp.int32(0))
        with own_settings():
            task, values = task_of(common, repeat), functools.partial(scheduler.rows_of, own)
            return scheduler.run_in_lanes(task, each_lane, values, count, pool, drain)

    return jax.jit(under_vmap, keep_unused=True, donate_argnames="pool")


def repeat_for(device: Any) -> Repeat:
    return lockstep.repeat_on_gpu if device.platform == "gpu" else lockstep.repeat


def power_of_two_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


def most_lanes(jobs: Jobs, device: Any) -> int:
    """Returns the most lanes that fit in half of the device's memory."""
    fitting = device_memory(device) / 2 / (_WORKING_COPIES * tree_bytes(jobs.shapes))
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
    return scheduler.empty_pool(jax.eval_shape(Lane.of, held), width, output, rows)


_rows_of = jax.jit(scheduler.rows_of)


class WideWorker:
    """Runs `width` lanes, whose steps `repeat` takes. Any number of threads may call it at once."""

    def __init__(
        self, jobs: Jobs, device: Any, workers: int, path: str, repeat: Repeat, width: int
    ) -> None:
        self.jobs, self.device, self.path, self.width = jobs, device, path, width
        self._workers, self._common = workers, placed(jobs.common, device)
        self._capacity = max(jobs.capacity, width)
        self.rows = self._capacity + width  # of outputs; see `program_with`
        examples = self._arguments(np.zeros(0, int), self._empty_pool(), 0, False)
        self._run, self.may_block = executable(program_with(repeat), *examples, device=device)

    def _empty_pool(self) -> Pool:
        with jax.default_device(self.device):
            pool = empty_pool(Shapes.of(self.jobs.shapes), self.width, self.rows)
        return jax.device_put(pool, self.device)

    def fetch(self, outputs: Any, rows: np.ndarray) -> Any:
        """Returns these rows, on the host."""
        size = max(self.rows // _PIECES, 1)
        pieces = np.resize(rows, (-(-len(rows) // size), size)).astype(np.int32)
        fetched = jax.device_get([_rows_of(outputs, piece) for piece in pieces])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *fetched)

    def _padded(self, numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([numbers, np.full(self._capacity - len(numbers), EMPTY)])

    def _arguments(self, numbers: np.ndarray, pool: Pool, blocks: int, drain: bool) -> Any:
        own = self.jobs.own(np.maximum(self._padded(numbers), 0))
        pool = pool._replace(blocks=np.int32(blocks))  # type: ignore[arg-type]
        return self._common, own, np.int32(len(numbers)), pool, np.bool_(drain)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        pool, waiting, in_flight = self._empty_pool(), np.zeros(0, int), np.full(self.width, EMPTY)
        least, size, blocks = self.width, 4 * self.width, _FIRST_BLOCKS
        while not queue.closed:
            share = queue.remaining // (2 * self._workers)  # so that the devices end together
            wanted = min(size, max(share, least), self._capacity) - len(waiting)
            waiting = np.concatenate([waiting, queue.take(max(wanted, 0))])
            if not len(waiting) and (in_flight == EMPTY).all():
                return
            began = time.perf_counter()
            pool = self._run(*self._arguments(waiting, pool, blocks, not queue.remaining))
            begun, rows, unused = jax.device_get((pool.begun, pool.rows, pool.blocks))
            numbers = np.concatenate([self._padded(waiting[:begun]), in_flight])  # of each row
            waiting, in_flight = waiting[begun:], np.where(rows == EMPTY, EMPTY, numbers[rows])
            numbers[rows[rows != EMPTY]] = EMPTY
            if (ended := np.flatnonzero(numbers != EMPTY)).size:
                deliver(numbers[ended], self.fetch(pool.outputs, ended))
            least = max(paced(begun, began, SHORTEST), self.width)
            size, blocks = max(paced(begun, began), self.width), paced(blocks - unused, began)


def worker_for(jobs: Jobs, device: Any, workers: int) -> WideWorker:
    width = width_for(jobs, device, workers)
    return WideWorker(jobs, device, workers, "wide", repeat_for(device), width)


def check_kernel(
    kernel: Callable[[np.ndarray], np.ndarray],
    plain: Callable[[np.ndarray], np.ndarray],
    numbers: np.ndarray,
    digits: float,
) -> None:
    """Raises unless a kernel agrees with this path on these jobs, to this share of the digits.

    Both functions give a row for each job: its steps, and then values that share their units.
    """
    found, expected = kernel(numbers), plain(numbers)
    with np.errstate(invalid="ignore"):
        allowed = np.finfo(expected.dtype).eps ** digits * np.abs(expected[:, 1:]).max(1)
        close = np.abs(found - expected)[:, 1:].max(1) <= allowed
    lost = ~np.isfinite(found).all(1) & ~np.isfinite(expected).all(1)
    if (unlike := ~((close | lost) & (found[:, 0] == expected[:, 0]))).mean() > _MAY_DIFFER:
        raise RuntimeError(f"the kernel differs from XLA in {unlike.sum()} of {len(numbers)} runs")
    # Rounding follows the job, so a race or a faulty lane shows when the jobs change places.
    if not np.array_equal(kernel(numbers[::-1])[::-1], found, equal_nan=True):
        raise RuntimeError("the kernel's results depend on the order of the runs")
