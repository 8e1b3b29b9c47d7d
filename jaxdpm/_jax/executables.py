"""Compiling a program that the host calls, and learning whether several threads may run it."""

import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxdpm._jax.mappings import make_room_for_code
from jaxdpm._jax.shapes import Layout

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
    """`jitted`, compiled for arguments like these."""
    settings = str(jax.config.values)
    key, call = (device, settings), (jitted, Layout.of(arguments), settings)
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
