"""Feeds jobs to compiled code, a chunk of about a tenth of a second at a time.

`worker_for` is the one place that decides how the jobs of a sweep or a batch run.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._drivers.jobs import Arguments, Common, Deliver, Jobs, Queue
from jaxdpm._solver import kernel, scheduler
from jaxdpm._solver.executables import executable, placed
from jaxdpm._solver.layout import Layout
from jaxdpm._solver.memory import device_memory, tree_bytes
from jaxdpm._solver.scheduler import EMPTY, Pool

_CHUNK_BYTES = 1 << 20
_MOST_JOBS = 256  # in a chunk, unless there are more lanes
_CHUNK_SECONDS = (0.005, 0.1)  # long enough to hide the call; short enough to report progress
_FIRST_BLOCKS = 64  # in the first call; later ones take as many as fit in their time
_MOST_GROWTH = 16  # of a chunk from one call to the next
_MOST_LANES = 1 << 16
_WORKING_COPIES = 16  # of a lane's state: temporaries, and the stopping test's vectors
# LLVM's higher levels compile a quarter slower, and gain a tenth at most.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}


def worker_for(jobs: Jobs, device: Any, workers: int, wide: bool) -> "Worker":
    """Under `vmap` if `wide`; else in the CPU's lanes where they are faster; else in turn."""
    held = jobs.shapes[1]
    fits = device_memory(device) / 2 / (_WORKING_COPIES * tree_bytes(jobs.shapes))
    if wide:  # a power of two, so that sweeps of about one size share a compilation
        needed = (-(-jobs.total // workers) - 1).bit_length()
        limit = 64 if device.platform == "cpu" else _MOST_LANES
        width = min(1 << needed, 1 << (int(np.clip(fits, 1, limit)).bit_length() - 1))
        return Worker(jobs, device, workers, under_vmap, width)
    tuned = jobs.common.tuned and device.platform == "cpu" and fits >= workers * kernel.LANES
    m, n = held.run.state.x.shape
    sizes = kernel.Sizes(m, n, jobs.common.arguments[1].method.plain_steps)
    if tuned and sizes.suit_lanes(jobs.total // workers, (held.own, held.setup, held.run.state)):
        from jaxdpm._solver.kernel.programs import CallsOutError  # noqa: PLC0415 (see `kernel`)

        try:
            return Worker(jobs, device, workers, in_lanes, kernel.LANES)
        except CallsOutError:
            pass
        except Exception as error:  # a user's function may hold what no rule foresaw
            kernel.warn_of_plain(error)
    return Worker(jobs, device, workers, in_turn, 0)


_program = functools.partial(jax.jit, keep_unused=True)


@_program
def in_turn(common: Common, own: Arguments, count: Array, pool: Pool, drain: Array) -> Pool:
    def run() -> Any:
        rows = functools.partial(scheduler.rows_of, own)
        return scheduler.run_in_turn(common.alone, rows, count, pool.outputs)

    with jax.default_matmul_precision("highest"):
        return pool._replace(begun=count, outputs=kernel.as_kernel(run, common.tuned))


@_program
def in_lanes(common: Common, *chunk: Any) -> Pool:
    from jaxdpm._solver.kernel.batches import lanes_last  # noqa: PLC0415 (see `kernel`)

    return _run_on(common.task(), lanes_last, *chunk)


@_program
def under_vmap(common: Common, *chunk: Any) -> Pool:
    return _run_on(common.task(lockstep=True), lambda f: jax.vmap(f, -1, -1), *chunk)


def _run_on(
    task: scheduler.Task, each: Any, own: Arguments, count: Array, pool: Pool, drain: Array
) -> Pool:
    """Jobs that an earlier call began write to the rows after those of this call's own."""
    width, total = len(pool.rows), len(jax.tree.leaves(pool.outputs)[0])
    rows = jnp.where(pool.rows == EMPTY, EMPTY, jnp.arange(total - width, total, dtype="i4"))
    pool = pool._replace(rows=rows, begun=jnp.int32(0))
    with jax.default_matmul_precision("highest"):
        values = functools.partial(scheduler.rows_of, own)
        return scheduler.run_in_lanes(task, each, values, count, pool, drain)


@functools.lru_cache(16)
def _empty_pool(shapes: Layout, device: Any, width: int, rows: int) -> Pool:
    output, held = shapes.tree()
    return jax.device_put(scheduler.empty_pool(np, held, width, output, rows), device)


class Worker:
    """Runs `program` with `width` lanes. Any number of threads may call it at once."""

    def __init__(
        self, jobs: Jobs, device: Any, workers: int, program: Callable[..., Pool], width: int
    ) -> None:
        output, held = jobs.shapes
        fitting = np.clip(_CHUNK_BYTES // tree_bytes((output, held.own)), 1, _MOST_JOBS)
        self._jobs, self._workers, self._common = jobs, workers, placed(jobs.common, device)
        self.width, self._capacity = width, max(int(fitting), width)
        # A large pool is not worth the memory that the cache would hold on to.
        small = (width + 1) * tree_bytes(jobs.shapes) <= 4 * _CHUNK_BYTES
        empty = _empty_pool if small else _empty_pool.__wrapped__
        self._empty = empty(Layout.of(jobs.shapes), device, width, self._capacity + width)
        examples = self._arguments(np.zeros(0, int), self._empty, 0, False)
        tuned = jobs.common.tuned and program is not under_vmap
        self.program = executable(
            program, *examples, device=device, tuned=tuned, options=_CPU_OPTIONS
        )

    def _padded(self, numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([numbers, np.full(self._capacity - len(numbers), EMPTY)])

    def _arguments(self, numbers: np.ndarray, pool: Pool, blocks: int, drain: bool) -> Any:
        own = self._jobs.own(np.maximum(self._padded(numbers), 0))
        pool = pool._replace(blocks=np.int32(blocks))  # type: ignore[arg-type]
        return self._common, own, np.int32(len(numbers)), pool, np.bool_(drain)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        pool, waiting, in_flight = self._empty, np.zeros(0, int), np.full(self.width, EMPTY)
        least, size, blocks = max(self.width, 1), 4 * max(self.width, 1), _FIRST_BLOCKS
        while not queue.closed:
            share = queue.remaining // (2 * self._workers)  # so that the cores end together
            wanted = min(size, max(share, least), self._capacity) - len(waiting)
            waiting = np.concatenate([waiting, queue.take(max(wanted, 0))])
            if not len(waiting) and (in_flight == EMPTY).all():
                return
            began = time.perf_counter()
            pool = self.program.run(*self._arguments(waiting, pool, blocks, not queue.remaining))
            begun, rows = int(pool.begun), np.asarray(pool.rows)
            numbers = np.concatenate([self._padded(waiting[:begun]), in_flight])  # of each row
            waiting, in_flight = waiting[begun:], np.where(rows == EMPTY, EMPTY, numbers[rows])
            numbers[rows[rows != EMPTY]] = EMPTY
            if (ended := np.flatnonzero(numbers != EMPTY)).size:
                outputs = jax.tree.map(lambda x, ended=ended: np.asarray(x)[ended], pool.outputs)
                deliver(numbers[ended], outputs)
            # The next call's size follows this one's pace.
            shortest, longest = (limit / (time.perf_counter() - began) for limit in _CHUNK_SECONDS)
            growth, taken = min(longest, _MOST_GROWTH), blocks - int(pool.blocks)
            least, size = (max(int(begun * f) + 1, self.width) for f in (shortest, growth))
            blocks = int(taken * longest) + 1
