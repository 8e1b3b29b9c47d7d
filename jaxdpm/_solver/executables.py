"""Compiling a program that the host calls, with the XLA options that suit short loops."""

import contextlib
import functools
import os
import re
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib

from jaxdpm._model.lapack import has_one_cpu_device
from jaxdpm._solver.layout import Layout
from jaxdpm._solver.mappings import make_room_for_code

# Run operation by operation, a short loop is 3 to 5 times slower than as one function. XLA
# makes one function of a loop that reads fewer bytes than this option says. JAX 0.12 sets it
# high enough, and 0.10 at 1 kB. Past this value a loop gains more from several cores.
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold", str(2**25)
SMALL_LOOPS_FLAG = "--xla_backend_extra_options={}={}".format(*_SMALL_LOOPS)
# XLA's own marks and operations are custom calls too: Sharding, and names with a dot.
_LIBRARY_CALL = re.compile(r"stablehlo\.(?:fft |custom_call @(?!Sharding)\w+\().*")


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


def is_tracing() -> bool:
    """Whether this call is inside `jit` or the like, even if none of its arguments is traced."""
    return isinstance(_to_device(0), jax.core.Tracer)


def lacks_small_loops() -> bool:
    """Whether this JAX needs the option, and the user has not given it."""
    return jaxlib.__version__ == "0.10.2" and _SMALL_LOOPS[0] not in os.environ.get("XLA_FLAGS", "")


def executable(
    jitted: Any, *arguments: Any, device: Any, tuned: bool, options: dict[str, Any] | None = None
) -> Executable:
    """`jitted`, compiled for arguments like these. It must have been made with `keep_unused`."""
    quickly = jax.config.read("jax_disable_most_optimizations")
    key, call = (device, tuned, quickly), (jitted, Layout.of(arguments), str(jax.config.values))
    if (program := _traces.get(call)) is not None and key in _executables[program]:
        return _executables[program][key]
    traced = jitted.trace(*arguments)
    known, _traces[call] = _executables.setdefault(traced.jaxpr, {}), traced.jaxpr
    options = dict(options or {}) if tuned and device.platform == "cpu" else {}
    if quickly:
        options.pop("xla_backend_optimization_level", None)
    if key not in known:
        make_room_for_code()
        lowered = traced.lower()
        calls = _LIBRARY_CALL.findall(lowered.as_text())
        may_block = any('num_batch_dims = "0"' not in call for call in calls)
        run = None
        if tuned and lacks_small_loops() and _is_simple(arguments, calls):
            with contextlib.suppress(Exception):  # it only adds speed; JAX's own way follows
                run = _with_small_loops(lowered, device, options)
        known[key] = Executable(run or lowered.compile(options), may_block)
    return known[key]


def _is_simple(arguments: Any, calls: list[str]) -> bool:
    """Whether a call needs none of what JAX does around it: callbacks, keys and placement."""
    dtypes = [jax.typeof(leaf).dtype for leaf in jax.tree.leaves(arguments)]
    return (
        has_one_cpu_device()
        and all("@lapack_" in call for call in calls)
        and not any(jax.dtypes.issubdtype(dtype, jax.dtypes.extended) for dtype in dtypes)
    )


def _field(number: int, content: bytes) -> bytes:
    """A string or a message, as protocol buffers write it."""

    def integer(value: int) -> bytes:
        return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + integer(value >> 7)

    return integer(number << 3 | 2) + integer(len(content)) + content


def _with_small_loops(lowered: Any, device: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """`compiler_options` cannot hold the option, and XLA_FLAGS would alter the user's programs."""
    from jax.extend.backend import get_compile_options  # noqa: PLC0415

    began = time.perf_counter()
    settings = get_compile_options(1, 1, env_options_overrides=options, backend=device.client)
    entry = _field(1, _SMALL_LOOPS[0].encode()) + _field(2, _SMALL_LOOPS[1].encode())
    # The path executable_build_options.debug_options.xla_backend_extra_options, from inside.
    extra = functools.reduce(lambda inner, number: _field(number, inner), (500, 3, 3), entry)
    settings = type(settings).ParseFromString(settings.SerializeAsString() + extra)
    loaded = device.client.compile_and_load(lowered.as_text(), [device], settings)
    jax.monitoring.record_event_duration_secs(
        "/jax/core/compile/backend_compile_duration", time.perf_counter() - began
    )
    structure = lowered.out_tree

    def run(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        moved = iter(_to_device([x for x in leaves if not isinstance(x, jax.Array)]))
        leaves = [x if isinstance(x, jax.Array) else next(moved) for x in leaves]
        return jax.tree.unflatten(structure, loaded.execute(leaves))

    return run
