"""Runs whole jobs in each launch of a GPU's kernel, once that is seen to agree with XLA."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdpm._backend.gpu.probes import check_launches
from jaxdpm._drivers.hosted import Native
from jaxdpm._drivers.workers import wide
from jaxdpm._drivers.workers.jobs import Arguments, Jobs, Queue
from jaxdpm._drivers.workers.serial import SerialWorker
from jaxdpm._jax.executables import placed
from jaxdpm._jax.memory import device_memory, tree_bytes
from jaxdpm._jax.shapes import Shapes

_MOST_JOBS = 1 << 16  # in a launch, after which a progress bar moves and results are stored
_MEMORY_SHARE = 0.25  # for a launch's data and results. Its scratch memory takes up to 1 GB more
_CHECKED_JOBS, _CHECKED_STEPS = 128, 64  # enough steps for a refit


def _worker(jobs: Jobs, device: Any, workers: int, native: Native) -> SerialWorker:
    jobs, capacity = _with_request(jobs, lockstep=False), native.code.jobs

    def run(own: Arguments, count: int, _: Queue) -> tuple[int, Any]:
        operands = *jax.tree.leaves((jobs.common, own)), np.int32(count)
        rows = jax.device_get(native.run(*placed(operands, device)))
        return count, jax.tree.unflatten(jax.tree.structure(jobs.output), rows)

    launches = workers * -(-jobs.total // (workers * capacity))  # so that devices get equal shares
    return SerialWorker(jobs, workers, run, capacity, -(-jobs.total // launches), path="resident")


def _with_request(jobs: Jobs, **changes: Any) -> Jobs:
    """Returns the jobs with these changes to what the jobs share of their request."""

    def changed(arguments: Any, changes: dict[str, Any]) -> Any:
        return arguments[0], dataclasses.replace(arguments[1], **changes)

    common = dataclasses.replace(jobs.common, arguments=changed(jobs.common.arguments, changes))
    static = {"lockstep": common.arguments[1].lockstep}
    avals = Shapes.of((common, changed(jobs.avals.tree()[1], static)))
    return Jobs(common, jobs.total, lambda numbers: changed(jobs.own(numbers), static), avals)


def kernel_for(jobs: Jobs, capacity: int) -> Native | None:
    return _with_request(jobs, lockstep=False).alone.native(capacity, jobs.own_leaves, on_gpu=True)


def worker_for(jobs: Jobs, device: Any, workers: int) -> SerialWorker | None:
    """Returns None, or raises, if the wide path must run instead."""
    check_launches(device)
    each = tree_bytes((jobs.avals.tree()[1], jobs.output))
    fitting = wide.power_of_two_below(_MEMORY_SHARE * device_memory(device) / each)
    capacity = min(wide.lanes_needed(jobs, workers), fitting, _MOST_JOBS)
    if not (native := kernel_for(jobs, capacity)):
        return None
    _check(jobs, device, native)
    return _worker(jobs, device, workers, native)


def _check(jobs: Jobs, device: Any, native: Native) -> None:
    """Raises unless the first steps of some jobs come out as on the wide path."""
    steps = np.minimum(jobs.common.arguments[1].max_steps, np.int32(_CHECKED_STEPS))
    count = min(jobs.total, _CHECKED_JOBS, native.code.jobs)
    short = _with_request(jobs, max_steps=steps)
    kernel = _worker(short, device, 1, native)

    def plain(numbers: np.ndarray) -> np.ndarray:
        rows: dict[int, np.ndarray] = {}
        wide.worker_for(short._replace(total=count), device, 1)(
            Queue(numbers),
            lambda done, outputs: rows.update(zip(done, _compared(outputs), strict=True)),
        )
        return np.array([rows[number] for number in numbers])

    numbers = np.linspace(0, jobs.total - 1, count).round().astype(int)
    # An adapting method enlarges rounding errors, but a fault changes the first digits.
    wide.check_kernel(
        lambda own: _compared(kernel.chunk(own, Queue(own))[1]), plain, numbers, 1 / 3
    )


def _compared(outputs: Any) -> np.ndarray:
    """Returns each job's steps, then its disagreement and its mean, which share their units."""
    fields = outputs if isinstance(outputs, dict) else vars(outputs)
    steps = fields["steps"].astype(fields["mean"].dtype)
    return np.column_stack([steps, fields["disagreement"], fields["mean"]])
