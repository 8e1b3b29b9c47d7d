"""What the CPU paths share: jobs go to compiled code in chunks of about a tenth of a second."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdpm._drivers.jobs import Common, Queue
from jaxdpm._solver.executables import Executable, executable
from jaxdpm._solver.layout import Layout
from jaxdpm._solver.memory import tree_bytes

_CHUNK_BYTES = 1 << 20
_CHUNK_SECONDS = (0.02, 0.1)  # long enough to hide the call, short enough to report progress


def compiled(jitted: Any, device: Any, common: Common, *arguments: Any) -> Executable:
    """With wide vectors and LLVM's first level of optimization.

    The higher levels compile a quarter slower, and gain a tenth at most.
    """
    options = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
    return executable(
        jitted, common, *arguments, device=device, tuned=common.tuned, options=options
    )


def capacity_for(one_job: Any) -> int:
    return int(np.clip(_CHUNK_BYTES // tree_bytes(one_job), 1, 256))


def chunks(queue: Queue, workers: int, capacity: int, size: int) -> Iterator[np.ndarray]:
    """Job numbers, at first `size` at a time, then by how long the caller takes over them."""
    least = 1
    while True:
        share = queue.remaining // (2 * workers)  # so that the cores end together
        numbers = queue.take(min(size, max(share, least), capacity))
        if not len(numbers):
            return
        began = time.perf_counter()
        yield numbers
        pace = len(numbers) / (time.perf_counter() - began)
        least, most = (int(seconds * pace) + 1 for seconds in _CHUNK_SECONDS)
        size = min(16 * size, most)


def padded(numbers: np.ndarray, capacity: int) -> np.ndarray:
    return np.concatenate([numbers, np.zeros(capacity - len(numbers), int)])


def zeros_on(device: Any, like: Any, *lead: int) -> Any:
    return _zeros_on(device, Layout.of(like), lead)


@functools.lru_cache(16)
def _zeros_on(device: Any, layout: Layout, lead: tuple[int, ...]) -> Any:
    zeros = jax.tree.map(lambda x: np.zeros(lead + x.shape, x.dtype), layout.tree())
    return jax.device_put(zeros, device)


def row(rows: Any, i: Array) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False), rows
    )


def with_row(rows: Any, i: Array, new: Any) -> Any:
    def update(x: Array, y: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, y, i, 0, allow_negative_indices=False)

    return jax.tree.map(update, rows, new)
