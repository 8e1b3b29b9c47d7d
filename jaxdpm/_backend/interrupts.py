"""Lets Ctrl-C end the solves that are running, which XLA would leave to run to their ends."""

import ctypes
import signal
import threading
from typing import Any

import jax
import numpy as np

from jaxdpm._numerics.arrays import is_under_jit

_ALIGNMENT = 64  # bytes; XLA reads an argument that is aligned so in place, without a copy

counters: list[ctypes.c_int64] = []  # of interrupts, which native code watches


def _new_flag() -> np.ndarray:
    memory = np.zeros(2 * _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + _ALIGNMENT].view(np.int32)


_flag, _NEVER = _new_flag(), _new_flag()


def _on_interrupt(*arguments: Any) -> None:
    global _flag
    _flag.fill(1)
    _flag = _new_flag()
    for counter in counters:
        counter.value += 1
    signal.default_int_handler(*arguments)


def watch() -> None:
    """Stands in for Python's default handler. A program's own may want the solve to go on."""
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _on_interrupt)


def flag() -> np.ndarray | None:
    """Returns an array for the plain program to read, whose entries Ctrl-C sets to 1.

    If XLA should ever copy it, the solve only runs on. Under `jit` it would become a constant of
    the caller's program, and several devices might not see it change at the same step.
    """
    watch()
    if jax.default_backend() != "cpu":
        return None
    return _flag if jax.device_count() == 1 and not is_under_jit() else _NEVER
