"""Feeds whole jobs in chunks: to native code, to the plain program, or to a GPU's kernel."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdpm._backend import scheduler
from jaxdpm._drivers.pacing import LONGEST, SHORTEST, paced
from jaxdpm._drivers.workers.jobs import MOST_JOBS, Arguments, Common, Deliver, Jobs, Queue
from jaxdpm._jax.executables import executable, placed
from jaxdpm._jax.settings import own_settings

_FEW_JOBS = 16  # a sweep of no more is over sooner with less of its code optimized
_LONGEST_CHUNK = 5 * LONGEST  # seconds, after which a call of native code begins no further job
_FIRST_FILLS = 4  # of the lanes in a chunk, at the least, since they are refilled only within one


class SerialWorker(NamedTuple):
    """Any number of threads may call it at once."""

    jobs: Jobs
    workers: int
    # It takes the jobs' own values and their count, and returns how many it ran and the outputs.
    run: Callable[[Arguments, int, Queue], tuple[int, Any]]
    capacity: int  # of a call, whose own values are padded to so many jobs
    width: int  # a call takes a multiple of this
    may_block: bool = False
    path: str = "serial"

    def chunk(self, numbers: np.ndarray, queue: Queue) -> tuple[int, Any]:
        """Returns how many of these jobs it ran, and their outputs."""
        own = self.jobs.own(np.resize(numbers, self.capacity))
        count, outputs = self.run(own, len(numbers), queue)
        return count, jax.tree.map(lambda x: np.asarray(x)[:count], outputs)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        waiting, width, capacity = np.zeros(0, int), self.width, self.capacity
        least, size = width, _FIRST_FILLS * width
        while not queue.closed:
            share = queue.remaining // (2 * self.workers)  # so that the cores end together
            wanted = -(-min(size, max(share, least)) // width) * width
            wanted = max(min(wanted, capacity // width * width or capacity) - len(waiting), 0)
            if not len(waiting := np.concatenate([waiting, queue.take(wanted)])):
                return
            began = time.perf_counter()
            count, outputs = self.chunk(waiting, queue)
            if count and not queue.closed:
                deliver(waiting[:count], outputs)
            waiting, least = waiting[count:], paced(count, began, SHORTEST)
            size = max(paced(count, began), _FIRST_FILLS * width)


def native_worker(jobs: Jobs, device: Any, workers: int) -> SerialWorker | None:
    """Returns None if the back end declines."""
    # Two sizes of sweep, so that most new sizes need no new code.
    calls = (_FEW_JOBS if jobs.total <= _FEW_JOBS else MOST_JOBS) / jobs.capacity
    if not (native := jobs.alone.native(jobs.capacity, jobs.own_leaves, calls)):
        return None
    from jaxdpm._backend.cpu.runtime import Claims  # noqa: PLC0415 (it loads LLVM)

    shared = placed(jax.tree.leaves(jobs.common), device)
    structure = jax.tree.structure(jobs.output)

    def run(own: Arguments, count: int, queue: Queue) -> tuple[int, Any]:
        claims = Claims(count)
        queue.on_close(claims.cancel)
        (timer := threading.Timer(_LONGEST_CHUNK, claims.close)).start()
        outputs = native.run(*shared, *jax.tree.leaves(own), claims.operand())
        jax.block_until_ready(outputs)
        timer.cancel()
        return claims.next, jax.tree.unflatten(structure, outputs)

    return SerialWorker(jobs, workers, run, jobs.capacity, native.code.width)


@jax.jit
def _in_turn(common: Common, own: Arguments, count: Array, outputs: Any) -> Any:
    with own_settings():
        rows = functools.partial(scheduler.rows_of, own)
        return scheduler.run_in_turn(common.alone, rows, count, outputs)


def plain_worker(jobs: Jobs, device: Any, workers: int) -> SerialWorker:
    empty = jax.tree.map(lambda x: np.zeros((jobs.capacity, *x.shape), x.dtype), jobs.output)
    common, empty = placed((jobs.common, empty), device)
    example = common, jobs.own(np.zeros(jobs.capacity, int)), np.int32(0), empty
    compiled, may_block = executable(_in_turn, *example, device=device)

    def run(own: Arguments, count: int, _: Queue) -> tuple[int, Any]:
        return count, compiled(common, own, np.int32(count), empty)

    return SerialWorker(jobs, workers, run, jobs.capacity, 1, may_block)
