"""Feeds jobs to native code on a CPU, a chunk of about a tenth of a second at a time."""

import threading
import time
from typing import Any

import jax
import numpy as np

from jaxdpm._backend.cpu import runtime
from jaxdpm._drivers.hosted import Native
from jaxdpm._drivers.workers.jobs import Deliver, Jobs, Queue
from jaxdpm._drivers.workers.xla import CHUNK_SECONDS, MOST_GROWTH, MOST_JOBS, capacity_for
from jaxdpm._jax.executables import placed

_FEW_JOBS = 16  # a sweep of no more is over sooner with less of its code optimized
_LONGEST_CHUNK = 5 * CHUNK_SECONDS[1]  # seconds, after which a call begins no further job


class NativeWorker:
    """Any number of threads may call it at once."""

    path, may_block = "serial", False

    def __init__(self, jobs: Jobs, device: Any, workers: int, native: Native) -> None:
        self.jobs, self.width, self._workers = jobs, native.code.width, workers
        self._run, self._capacity = native.run, native.code.jobs
        self._shared = placed(jax.tree.leaves(jobs.common), device)
        self._structure = jax.tree.structure(jobs.output)

    @classmethod
    def of(cls, jobs: Jobs, device: Any, workers: int) -> "NativeWorker | None":
        """Returns None if the back end declines."""
        own, capacity = (
            len(jobs.avals.leaves) - len(jax.tree.leaves(jobs.common)),
            capacity_for(jobs),
        )
        # Two sizes of sweep, so that most new sizes need no new code.
        calls = (_FEW_JOBS if jobs.total <= _FEW_JOBS else MOST_JOBS) / capacity
        native = jobs.alone.native(capacity, own, calls)
        return cls(jobs, device, workers, native) if native else None

    def _chunk(self, numbers: np.ndarray, queue: Queue) -> tuple[int, list[np.ndarray]]:
        """Returns how many of these jobs it ran, and their outputs."""
        own = jax.tree.leaves(self.jobs.own(np.resize(numbers, self._capacity)))
        waiting = runtime.Queue(0, len(numbers), 0)
        timer = threading.Timer(_LONGEST_CHUNK, waiting.close)
        with queue.when_closed(waiting.cancel):
            timer.start()
            try:
                outputs = jax.block_until_ready(self._run(*self._shared, *own, waiting.operand()))
            finally:
                timer.cancel()
        return waiting.next, [np.asarray(x)[: waiting.next] for x in outputs]

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        waiting = np.zeros(0, int)
        least, size = self.width, 4 * self.width
        while not queue.closed:
            share = queue.remaining // (2 * self._workers)  # so that the cores end together
            wanted = -(-min(size, max(share, least)) // self.width) * self.width
            wanted = max(min(wanted, self._capacity) - len(waiting), 0)
            if not len(waiting := np.concatenate([waiting, queue.take(wanted)])):
                return
            began = time.perf_counter()
            count, outputs = self._chunk(waiting, queue)
            if count and not queue.closed:
                deliver(waiting[:count], jax.tree.unflatten(self._structure, outputs))
            waiting = waiting[count:]
            # The next call's size follows this one's pace. Lanes are refilled only within a call.
            shortest, longest = (limit / (time.perf_counter() - began) for limit in CHUNK_SECONDS)
            least = int(count * shortest) + 1
            size = max(int(count * min(longest, MOST_GROWTH)), 4 * self.width)
