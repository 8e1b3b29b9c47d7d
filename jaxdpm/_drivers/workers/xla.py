"""Feeds jobs to a program of XLA's, a chunk of about a tenth of a second at a time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._backend import scheduler
from jaxdpm._backend.scheduler import EMPTY, Pool
from jaxdpm._drivers.workers.jobs import Arguments, Deliver, Jobs, Queue
from jaxdpm._jax.executables import executable, placed
from jaxdpm._jax.memory import tree_bytes
from jaxdpm._jax.settings import own_settings
from jaxdpm._jax.shapes import Shapes

_CHUNK_BYTES = 1 << 20
MOST_JOBS = 256  # in a chunk, unless there are more lanes
CHUNK_SECONDS = (0.005, 0.1)  # long enough to hide the call; short enough to report progress
_FIRST_BLOCKS = 64  # in the first call; later ones take as many as fit in their time
MOST_GROWTH = 16  # of a chunk from one call to the next
WORKING_COPIES = 16  # of a lane's state: temporaries, and the stopping test's vectors


def capacity_for(jobs: Jobs) -> int:
    """Returns how many jobs a call may take."""
    return int(
        np.clip(_CHUNK_BYTES // tree_bytes((jobs.output, jobs.avals.tree()[1])), 1, MOST_JOBS)
    )


def run_chunk(
    task: scheduler.Task, each: Any, own: Arguments, count: Array, pool: Pool, drain: Array
) -> Pool:
    """Jobs that an earlier call began write to the rows after those of this call's own."""
    width, total = len(pool.rows), len(jax.tree.leaves(pool.outputs)[0])
    rows = jnp.where(pool.rows == EMPTY, EMPTY, jnp.arange(total - width, total, dtype="i4"))
    pool = pool._replace(rows=rows, begun=jnp.int32(0))
    with own_settings():
        values = functools.partial(scheduler.rows_of, own)
        return scheduler.run_in_lanes(task, each, values, count, pool, drain)


@functools.lru_cache(16)
def _empty_pool(shapes: Shapes, device: Any, width: int, rows: int) -> Pool:
    output, held = shapes.tree()
    return jax.device_put(scheduler.empty_pool(np, held, width, output, rows), device)


class Worker:
    """Runs `program` with `width` lanes. Any number of threads may call it at once."""

    def __init__(
        self,
        jobs: Jobs,
        device: Any,
        workers: int,
        path: str,
        program: Callable[..., Pool],
        width: int,
    ) -> None:
        self.jobs, self.device, self.path, self.width = jobs, device, path, width
        self._workers, self._common = workers, placed(jobs.common, device)
        self._capacity = max(capacity_for(jobs), width)
        self.rows = self._capacity + width  # of outputs; see `run_chunk`
        examples = self._arguments(np.zeros(0, int), self.empty_pool(), 0, False)
        self._run, self.may_block = executable(program, *examples, device=device)

    def empty_pool(self) -> Pool:
        return self._kept_pool

    @functools.cached_property
    def _kept_pool(self) -> Pool:
        # A large pool is not worth the memory that the cache would hold on to.
        small = (self.width + 1) * tree_bytes(self.jobs.shapes) <= 4 * _CHUNK_BYTES
        empty = _empty_pool if small else _empty_pool.__wrapped__
        return empty(Shapes.of(self.jobs.shapes), self.device, self.width, self.rows)

    def fetch(self, outputs: Any, rows: np.ndarray) -> Any:
        """These rows, on the host."""
        return jax.tree.map(lambda x: np.asarray(x)[rows], outputs)

    def _padded(self, numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([numbers, np.full(self._capacity - len(numbers), EMPTY)])

    def _arguments(self, numbers: np.ndarray, pool: Pool, blocks: int, drain: bool) -> Any:
        own = self.jobs.own(np.maximum(self._padded(numbers), 0))
        pool = pool._replace(blocks=np.int32(blocks))  # type: ignore[arg-type]
        return self._common, own, np.int32(len(numbers)), pool, np.bool_(drain)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        pool, waiting, in_flight = self.empty_pool(), np.zeros(0, int), np.full(self.width, EMPTY)
        least, size, blocks = max(self.width, 1), 4 * max(self.width, 1), _FIRST_BLOCKS
        while not queue.closed:
            share = queue.remaining // (2 * self._workers)  # so that the cores end together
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
            # The next call's size follows this one's pace.
            shortest, longest = (limit / (time.perf_counter() - began) for limit in CHUNK_SECONDS)
            growth, taken = min(longest, MOST_GROWTH), blocks - int(unused)
            least, size = (max(int(begun * f) + 1, self.width) for f in (shortest, growth))
            blocks = int(taken * longest) + 1
