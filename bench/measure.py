"""Timing and memory, on a machine that may be noisy."""

import os
import platform
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdpm._drivers.execute import cores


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
    """The least, median and greatest time of each. Taking turns spreads the noise evenly."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats):
        for function, own in zip(functions, times, strict=True):
            if sum(own) < budget:
                own.append(timed(function)[0])
    return np.array([np.percentile(own, [0, 50, 100]) for own in times])


def _in_use() -> float:
    if stats := jax.devices()[0].memory_stats():
        return stats["bytes_in_use"]
    statm = Path("/proc/self/statm")
    return (
        int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") if statm.exists() else np.nan
    )


def peak_growth(function: Callable[[], Any]) -> tuple[float, Any]:
    """The most by which memory in use grew during a call, in MB, sampled every 10 ms."""
    samples, done = [_in_use()], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(_in_use())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = jax.block_until_ready(function())
        samples.append(_in_use())
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0]) / 1e6, result


def print_table(header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
    print(text + "\n", flush=True)
    return text
