"""This is a compiler from traced JAX programs to machine code, by way of LLVM.

`natively(function)` marks a computation, and `call` compiles it when JAX lowers it for a CPU. Under
`vmap` each instance is a job. Jobs run side by side in the lanes of a vector, and on every core.

| Stage | Module |
|---|---|
| jaxpr to a graph of arrays | `translation`, with the table of primitives; `ir` is the graph |
| dead code, divergence, copies | `passes` |
| loop fusion | `fusion` |
| buffers | `allocation` |
| LLVM IR for a nest of loops | `kernels`, through `builder` |
| a target's control flow, threads and machine code | `cpu`, or on request `gpu` |

`tpu` and `scheduler` need no LLVM: they are a TPU's kernel, and lanes that are refilled under XLA.

The compiler declines what it cannot translate, or XLA would run faster. The plain program runs.
"""

import contextlib
import gc
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

CALL = "jaxdpm_native"  # the primitive
BLOCKS = "jaxdpm_blocks"  # the named scope of the loop at which a lane may take a new job
STEPS = "jaxdpm_steps"  # that of the loop which runs most often

_SETTINGS = (
    "enable_x64",
    "disable_most_optimizations",
    "threefry_partitionable",
    "random_seed_offset",
)

T = TypeVar("T")

log = logging.getLogger("jaxdpm")
_failures: set[str] = set()  # that have been warned of


class DeclinedError(Exception):
    """The plain program must run. That is no fault, and the message says why."""


class Batch(NamedTuple):
    """Describes one `vmap`. An operand has an axis for each that maps it, outermost first."""

    size: int
    mapped: tuple[bool, ...]


def is_enabled() -> bool:
    return os.environ.get("JAXDPM_PLAIN", "").lower() in ("", "0", "false")


def chosen_path() -> str | None:
    """Returns the default `path`. On a GPU, "resident" also makes a kernel of `solve`."""
    return os.environ.get("JAXDPM_PATH") or None


def settings() -> tuple[Any, ...]:
    """Returns those settings of JAX that change the code which is generated."""
    values = jax.config.values
    return tuple(values.get(f"jax_{name}") for name in _SETTINGS)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing and compiling make many objects and little garbage, so collecting would only cost."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@without_collection()
def unless_declined(compile_: Callable[[], T]) -> T | None:
    """Returns `compile_()`, or None after saying why the plain program must run."""
    try:
        return compile_()
    except DeclinedError as reason:
        log.info("the plain program runs: %s", reason)
    except Exception as error:  # a new release of JAX or LLVM may hold what no rule foresaw
        if (text := f"jaxdpm runs its plain, slower program: {error!r:.300}") not in _failures:
            _failures.add(text)
            warnings.warn(text, stacklevel=1)
    return None
