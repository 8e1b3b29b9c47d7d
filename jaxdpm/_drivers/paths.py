"""The one place that decides how the jobs of a sweep or a batch run."""

import functools
from typing import Any

import jax
from jax import Array

from jaxdpm._drivers import wide
from jaxdpm._drivers.jobs import Arguments, Common, Jobs
from jaxdpm._drivers.worker import WORKING_COPIES, Worker, run_chunk
from jaxdpm._model.settings import own_settings
from jaxdpm._solver import kernel, scheduler
from jaxdpm._solver.memory import device_memory, tree_bytes
from jaxdpm._solver.scheduler import Pool

PATHS = ("serial", "wide", "resident")
_DEFAULT_PATHS = {"cpu": "serial", "tpu": "resident"}


def worker_for(jobs: Jobs, device: Any, workers: int, path: str | None) -> Worker:
    path = path or _DEFAULT_PATHS.get(device.platform, "wide")
    if path == "serial":
        return _serial_worker(jobs, device, workers)
    if path == "resident" and jobs.common.tuned:
        from jaxdpm._drivers.resident import checked_worker  # noqa: PLC0415 (see `kernel`)

        if worker := checked_worker(jobs, device, workers):
            return worker
    program, width = (
        wide.program_with(wide.repeat_for(device)),
        wide.width_for(jobs, device, workers),
    )
    return wide.WideWorker(jobs, device, workers, "wide", program, width)


def _serial_worker(jobs: Jobs, device: Any, workers: int) -> Worker:
    """In the CPU's lanes where they are faster, and else in turn."""
    held = jobs.shapes[1]
    fits = device_memory(device) / 2 / (WORKING_COPIES * tree_bytes(jobs.shapes))
    tuned = jobs.common.tuned and device.platform == "cpu" and fits >= workers * kernel.LANES
    m, n = held.run.state.x.shape
    sizes = kernel.Sizes(m, n, jobs.common.arguments[1].method.plain_steps)
    if tuned and sizes.suit_lanes(jobs.total // workers, (held.own, held.setup, held.run.state)):
        from jaxdpm._solver.kernel.programs import CallsOutError  # noqa: PLC0415 (see `kernel`)

        try:
            return Worker(jobs, device, workers, "serial", in_lanes, kernel.LANES)
        except CallsOutError:
            pass
        except Exception as error:  # a user's function may hold what no rule foresaw
            kernel.warn_of_plain(error)
    return Worker(jobs, device, workers, "serial", in_turn, 0)


_program = functools.partial(jax.jit, keep_unused=True)


@_program
def in_turn(common: Common, own: Arguments, count: Array, pool: Pool, drain: Array) -> Pool:
    def run() -> Any:
        rows = functools.partial(scheduler.rows_of, own)
        return scheduler.run_in_turn(common.alone, rows, count, pool.outputs)

    with own_settings():
        return pool._replace(begun=count, outputs=kernel.as_kernel(run, common.tuned))


@_program
def in_lanes(common: Common, *chunk: Any) -> Pool:
    from jaxdpm._solver.kernel.batches import lanes_last  # noqa: PLC0415 (see `kernel`)

    return run_chunk(common.task(), lanes_last, *chunk)
