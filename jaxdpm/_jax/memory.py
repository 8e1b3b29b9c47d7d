"""Knows how much a host or a device holds, and refuses a result that cannot fit."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

# MiB that a device keeps on its chip: a GPU's L2 cache, or a TPU's vector memory. JAX does not
# report it, so these are the makers' figures. The first name that a device's holds counts.
_ON_CHIP = {
    "B200": 126,
    "H200": 50,
    "H100": 50,
    "A100": 40,
    "L40": 96,
    "L4": 48,
    "V100": 6,
    "T4": 4,
    "TPU v5 lite": 128,
    "TPU v6 lite": 128,
    "TPU v5": 64,
    "TPU7": 64,
}
_ON_OTHER_CHIPS = 16  # as on TPUs up to v4; a guess for a GPU, where it only sets the width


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


def device_cache(device: Any) -> int:
    sizes = (size for name, size in _ON_CHIP.items() if name in device.device_kind)
    return next(sizes, _ON_OTHER_CHIPS) << 20


def refuse_beyond(limit: float, size: float, what: str, advice: str) -> None:
    # Half is left for the copy that storing or returning a result makes.
    if size > limit / 2:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, over half of the {limit / 1e9:,.1f} GB "
            f"of memory; {advice}"
        )
