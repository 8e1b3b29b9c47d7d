"""This is the one place that decides how the jobs of a sweep or a batch run."""

import functools
from typing import Any

import jax
from jax import Array

from jaxdpm._backend import scheduler
from jaxdpm._backend.scheduler import Pool
from jaxdpm._drivers.workers import wide
from jaxdpm._drivers.workers.jobs import Arguments, Common, Jobs
from jaxdpm._drivers.workers.xla import Worker
from jaxdpm._jax.settings import own_settings

PATHS = ("serial", "wide", "resident")
KERNEL_PLATFORMS = ("gpu",)  # where the resident path is the back end's kernel, and not Pallas's
_DEFAULT_PATHS = {"cpu": "serial", "tpu": "resident"}


def worker_for(jobs: Jobs, device: Any, workers: int, path: str | None) -> Any:
    path = path or _DEFAULT_PATHS.get(device.platform, "wide")
    if path == "serial":
        if jobs.common.native and device.platform == "cpu":
            from jaxdpm._drivers.workers.native import NativeWorker  # noqa: PLC0415 (it loads LLVM)

            if native := NativeWorker.of(jobs, device, workers):
                return native
        return Worker(jobs, device, workers, "serial", in_turn, 0)
    if path == "resident" and jobs.common.native:
        if device.platform in KERNEL_PLATFORMS:
            from jaxdpm._drivers.workers.gpu import checked_worker  # noqa: PLC0415 (it loads LLVM)
        else:
            from jaxdpm._drivers.workers.tpu import checked_worker  # type: ignore[assignment]  # noqa: PLC0415 (Pallas)
        if worker := checked_worker(jobs, device, workers):
            return worker
    return wide.worker_for(jobs, device, workers)


@jax.jit
def in_turn(common: Common, own: Arguments, count: Array, pool: Pool, drain: Array) -> Pool:
    """Runs the plain program, for one job after another."""
    with own_settings():
        rows = functools.partial(scheduler.rows_of, own)
        outputs = scheduler.run_in_turn(common.alone, rows, count, pool.outputs)
    return pool._replace(begun=count, outputs=outputs)
