"""The CPU path: each core runs one instance at a time, to its own end.

One instance stays in the first-level cache and never waits for another. A compiled call
takes a chunk of them, so the host is needed only about ten times a second.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._drivers.jobs import Arguments, Common, Deliver, Jobs, Queue
from jaxdpm._solver.kernel import as_kernel
from jaxdpm._solver.memory import tree_bytes

_CHUNK_BYTES = 1 << 20
_CHUNK_SECONDS = (0.01, 0.1)  # long enough to hide the call, short enough to report progress


@functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _run_chunk(common: Common, own: Arguments, count: Array, blank: Any) -> Any:
    def one(i: Array, outputs: Any) -> Any:
        loop = common.loop(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), own))
        output = common.keep(loop.finish(loop.run()))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, i, 0), outputs, output
        )

    with jax.default_matmul_precision("highest"):
        return as_kernel(lambda: lax.fori_loop(jnp.int32(0), count, one, blank), agents_last=False)


class SerialWorker:
    def __init__(self, jobs: Jobs, device: Any, workers: int) -> None:
        output, (own, _, _) = jobs.shapes
        self._capacity = int(np.clip(_CHUNK_BYTES // tree_bytes((output, own)), 1, 256))
        blank = jax.tree.map(lambda x: np.zeros((self._capacity, *x.shape), x.dtype), output)
        self._jobs, self._workers = jobs, workers
        self._common, self._blank = jax.device_put((jobs.common, blank), device)
        self._run(np.zeros(0, int))  # compiles now, and not once in every thread

    def _run(self, numbers: np.ndarray) -> Any:
        padded = np.zeros(self._capacity, int)
        padded[: len(numbers)] = numbers
        count = np.int32(len(numbers))
        outputs = _run_chunk(self._common, self._jobs.own(padded), count, self._blank)
        return jax.tree.map(lambda x: np.asarray(x)[:count], outputs)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        size, least = 4, 1
        while True:
            share = queue.remaining // (2 * self._workers)  # so that the cores end together
            numbers = queue.take(min(size, max(share, least), self._capacity))
            if not len(numbers):
                return
            began = time.perf_counter()
            deliver(numbers, self._run(numbers))
            pace = len(numbers) / (time.perf_counter() - began)
            least, most = (int(seconds * pace) + 1 for seconds in _CHUNK_SECONDS)
            size = min(16 * size, most)
