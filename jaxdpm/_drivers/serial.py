"""The general CPU path: each core runs one instance at a time, to its own end.

One instance stays in the first-level cache and never waits for another.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._drivers import chunks
from jaxdpm._drivers.jobs import Arguments, Common, Deliver, Jobs, Queue
from jaxdpm._solver.executables import placed
from jaxdpm._solver.kernel import as_kernel


@functools.partial(jax.jit, keep_unused=True)
def _run_chunk(common: Common, own: Arguments, count: Array, blank: Any) -> Any:
    def one(i: Array, outputs: Any) -> Any:
        loop = common.loop(chunks.row(own, i))
        return chunks.with_row(outputs, i, common.keep(loop.finish(loop.run())))

    with jax.default_matmul_precision("highest"):
        return as_kernel(lambda: lax.fori_loop(jnp.int32(0), count, one, blank), common.tuned)


class SerialWorker:
    def __init__(self, jobs: Jobs, device: Any, workers: int) -> None:
        output, (own, _, _) = jobs.shapes
        self._jobs, self._workers, self._capacity = (
            jobs,
            workers,
            chunks.capacity_for((output, own)),
        )
        self._common = placed(jobs.common, device)
        self._blank = chunks.zeros_on(device, output, self._capacity)
        self.program = chunks.compiled(_run_chunk, device, *self._arguments(np.zeros(0, int)))

    def _arguments(self, numbers: np.ndarray) -> tuple[Any, ...]:
        own = self._jobs.own(chunks.padded(numbers, self._capacity))
        return self._common, own, np.int32(len(numbers)), self._blank

    def _run(self, numbers: np.ndarray) -> Any:
        outputs = self.program.run(*self._arguments(numbers))
        return jax.tree.map(lambda x: np.asarray(x)[: len(numbers)], outputs)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        for numbers in chunks.chunks(queue, self._workers, self._capacity, 4):
            deliver(numbers, self._run(numbers))
