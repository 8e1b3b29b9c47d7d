"""This is the one place that decides how the jobs of a sweep or a batch run."""

from importlib import import_module
from typing import Any

from jaxdpm._backend import unless_declined
from jaxdpm._drivers.workers import serial, wide
from jaxdpm._drivers.workers.jobs import Jobs

PATHS = ("serial", "wide", "resident")
KERNEL_PLATFORMS = ("gpu",)  # where the resident path is the back end's kernel, and not Pallas's
_DEFAULT_PATHS = {"cpu": "serial", "tpu": "resident"}


def worker_for(jobs: Jobs, device: Any, workers: int, path: str | None) -> Any:
    path = path or _DEFAULT_PATHS.get(device.platform, "wide")
    is_native = jobs.common.arguments[1].native
    if path == "serial":
        is_native &= device.platform == "cpu"
        native = is_native and serial.native_worker(jobs, device, workers)
        return native or serial.plain_worker(jobs, device, workers)
    if path == "resident" and is_native:
        # Each loads a compiler that takes long to import, and may be missing.
        name = f"{__package__}.{'gpu' if device.platform in KERNEL_PLATFORMS else 'tpu'}"
        if worker := unless_declined(lambda: import_module(name).worker_for(jobs, device, workers)):
            return worker
    return wide.worker_for(jobs, device, workers)
