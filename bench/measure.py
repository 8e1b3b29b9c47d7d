"""Memory and tables. Timing is in the package, which `jaxdpm bench` shares."""

import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdpm._app.benchmark.measure import hardware, in_turns, timed

__all__ = ["hardware", "in_turns", "peak_growth", "print_table", "timed"]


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
