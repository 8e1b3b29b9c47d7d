"""Compiles the programs that the host calls, within Linux's limit on memory mappings.

XLA maps some 700 regions for one solver, and JAX keeps every program. At the usual limit of
65,530, about the 90th would end the process with a segmentation fault.
"""

import contextlib
import re
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxdpm._jax.shapes import Shapes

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


# XLA's own marks and operations are custom calls too: Sharding, and names with a dot.
_LIBRARY_CALL = re.compile(r"stablehlo\.(?:fft |custom_call @(?!Sharding|jaxdpm)\w+\().*")


class Executable(NamedTuple):
    run: Callable[..., Any]
    # Whether it calls code that may wait for XLA's threads: Python, FFTs, LAPACK on a stack. With
    # one such program running on each of those threads, none would ever end.
    may_block: bool


_executables: weakref.WeakKeyDictionary[Any, dict[Any, Executable]] = weakref.WeakKeyDictionary()
# Asking JAX for a trace that it already has takes milliseconds. Both end with JAX's own cache.
_traces: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()

_to_device = jax.jit(lambda values: values)  # for many small values, far faster than device_put


def placed(tree: Any, device: Any) -> Any:
    return _to_device(tree) if jax.devices() == [device] else jax.device_put(tree, device)


def executable(jitted: Any, *arguments: Any, device: Any) -> Executable:
    """Returns `jitted`, compiled for arguments like these."""
    settings = str(jax.config.values)
    key, call = (device, settings), (jitted, Shapes.of(arguments), settings)
    if (program := _traces.get(call)) is not None and key in _executables[program]:
        return _executables[program][key]
    traced = jitted.trace(*arguments)
    known, _traces[call] = _executables.setdefault(traced.jaxpr, {}), traced.jaxpr
    if key not in known:
        make_room_for_code()
        lowered = traced.lower()
        calls = _LIBRARY_CALL.findall(lowered.as_text())
        may_block = any('num_batch_dims = "0"' not in call for call in calls)
        known[key] = Executable(lowered.compile(), may_block)
    return known[key]
