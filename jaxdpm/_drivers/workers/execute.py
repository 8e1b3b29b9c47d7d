"""Runs jobs on this process's cores or devices, into arrays on the host."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxdpm._backend import chosen_path, cores
from jaxdpm._drivers.workers.jobs import Jobs, Queue
from jaxdpm._drivers.workers.paths import PATHS, worker_for
from jaxdpm._jax.memory import host_memory, refuse_beyond, tree_bytes


def choose_devices(devices: int | Sequence[Any] | None) -> list[Any]:
    """Returns devices of this process: by default, all."""
    local = jax.local_devices()
    if isinstance(devices, int):
        if not 1 <= devices <= len(local):
            raise ValueError(f"devices={devices}, but this process has {len(local)}")
        return local[:devices]
    chosen = [devices] if isinstance(devices, jax.Device) else list(devices or local)
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError("devices must be a count, or a list from jax.devices()")
    chosen = [device for device in chosen if device.process_index == jax.process_index()]
    if not chosen:
        raise ValueError("devices holds none of this process's devices")
    return chosen


class Executor:
    """Holds the results of all jobs, stacked in `results`."""

    def __init__(self, jobs: Jobs, devices: Any, path: str | None, advice: str) -> None:
        name, path = ("path", path) if path is not None else ("JAXDPM_PATH", chosen_path())
        if path not in (None, *PATHS):
            raise ValueError(f"{name} must be one of {list(PATHS)} or None, not {path!r}")
        self.jobs, self.devices = jobs, choose_devices(devices)
        on_cpu = self.devices[0].platform == "cpu"
        self._path = path
        self._threads = max(len(self.devices), cores() if on_cpu else 1)
        output = jobs.output
        size = jobs.total * tree_bytes(output)
        refuse_beyond(host_memory(), size, f"the results of {jobs.total:,} runs", advice)
        self.results = jax.tree.map(lambda x: np.zeros((jobs.total, *x.shape), x.dtype), output)
        self._share, self._workers = jobs, dict[int, Any]()  # this host's jobs; by device

    def description(self) -> str:
        device = self.devices[0]
        if device.platform == "cpu":
            return f"cpu ({self._threads} threads)"
        return f"{device.platform} ({len(self.devices)} x {device.device_kind})"

    def path(self) -> str | None:
        """Returns the path that ran, if any job did."""
        return self._workers[0].path if self._workers else None

    def write(self, numbers: Any, outputs: Any) -> None:
        jax.tree.map(lambda all_, new: all_.__setitem__(numbers, new), self.results, outputs)

    def lanes(self, hosts: int = 1) -> int:
        """Returns how many jobs this host runs at once, as one of so many. It may compile."""
        if not self._workers:
            self._share = self.jobs._replace(total=-(-self.jobs.total // hosts))
            if self._worker(0).may_block and self.devices[0].platform == "cpu":
                self._threads = 1
        return self._threads * int(self._workers[0].width)

    def _worker(self, place: int) -> Any:
        if place not in self._workers:
            path = self._workers[0].path if place else self._path  # the first may have fallen back
            self._workers[place] = worker_for(self._share, self.devices[place], self._threads, path)
        return self._workers[place]

    def run(self, numbers: np.ndarray, finished: Callable[[np.ndarray], None]) -> None:
        """`finished` hears of each group of jobs, one call at a time."""
        queue, lock, x64 = Queue(numbers), threading.Lock(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if not queue.remaining:
            return
        lanes = self.lanes()

        def deliver(numbers: np.ndarray, outputs: Any) -> None:
            self.write(numbers, outputs)
            with lock:
                finished(numbers)

        def work(thread: int) -> None:
            with jax.enable_x64(x64):  # the caller's setting may be local to its thread
                self._worker(thread % len(self.devices))(queue, deliver)  # devices compile at once

        needed = min(self._threads, -(-queue.remaining * self._threads // lanes))
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures = [pool.submit(work, thread) for thread in range(needed)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            finally:
                queue.close()


@contextlib.contextmanager
def progress_bar(show: bool, total: int) -> Iterator[Callable[[int], None]]:
    if not show or jax.process_index():
        yield lambda count: None
        return
    from rich import console, progress  # noqa: PLC0415 (slow to import)

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task("Solving", total=total)
        yield lambda count: bar.advance(task, count)
