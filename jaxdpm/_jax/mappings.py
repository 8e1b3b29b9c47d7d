"""Keeping compiled code within Linux's limit on a process's memory mappings.

XLA maps some 700 regions for one solver, and JAX keeps every program. At the usual limit of
65,530, about the 90th would end the process with a segmentation fault.
"""

import contextlib
from pathlib import Path

import jax

_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_FULL = 0.75  # of the limit; the rest holds several of the largest programs
_WORTHWHILE = 0.05  # of the limit: fewer new mappings do not repay compiling everything again

_kept = 0  # the mappings that the last clearing left, which are not JAX's to free


def _count() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")


def make_room_for_code(full: float = _FULL) -> None:
    """Drops JAX's compiled programs if another might not fit. They compile again when called."""
    global _kept
    with contextlib.suppress(OSError, ValueError):  # other systems have no such limit
        limit = int(_LIMIT.read_text())
        if _count() > max(full * limit, _kept + _WORTHWHILE * limit):
            jax.clear_caches()
            _kept = _count()
