"""Times code on a machine that may be noisy, for `jaxdpm bench` and the benchmarks."""

import contextlib
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._drivers.workers.execute import cores
from jaxdpm._jax.memory import device_memory

_COPIED_BYTES = 1 << 29  # several times any device's cache
_COPIES = 8  # are sent off together, which hides the time that a call takes to start


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    return {
        "cpu": next(names, platform.processor()),
        "cores": cores(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def in_turns(functions: list[Callable[[], Any]], repeats: int = 7, budget: float = 3) -> np.ndarray:
    """Returns each one's least, median and greatest time. Turns spread the noise evenly."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats):
        for function, own in zip(functions, times, strict=True):
            if sum(own) < budget:
                own.append(timed(function)[0])
    return np.array([np.percentile(own, [0, 50, 100]) for own in times])


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """Yields a list that gets an entry for each program that is compiled meanwhile."""
    seen: list[str] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def copy_bandwidth(device: Any) -> float:
    """Returns the bytes read and written in a second, by the simplest pass over a large array."""
    size = int(min(_COPIED_BYTES, device_memory(device) / 8)) // 4
    # In place, so that no time goes to allocating. XLA would leave out a plain copy.
    negated = jax.jit(jnp.negative, donate_argnums=0)
    array = negated(jnp.ones(size, jnp.float32, device=device))

    def passes() -> Any:
        nonlocal array
        for _ in range(_COPIES):
            array = negated(array)
        return array

    return 2 * _COPIES * array.nbytes / in_turns([passes], repeats=4, budget=1)[0, 0]
