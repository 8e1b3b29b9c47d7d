"""Refusing, before any work, a result that cannot fit in memory."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax


def tree_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def host_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def device_memory(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", host_memory())


def refuse_beyond(limit: float, size: float, what: str, advice: str) -> None:
    # Half is left for the copy that storing or returning a result makes.
    if size > limit / 2:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, over half of the {limit / 1e9:,.1f} GB "
            f"of memory; {advice}"
        )
