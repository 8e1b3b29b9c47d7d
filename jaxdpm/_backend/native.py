"""Marks a computation for the compiler."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

from jaxdpm._backend import unless_declined
from jaxdpm._numerics.arrays import T


def natively(function: Callable[[], T], enabled: bool) -> T:
    """Returns `function()`, which has no derivative."""
    # That module leans on JAX's extension interfaces, which a release may drop.
    call = unless_declined(partial(import_module, "jaxdpm._backend.call")) if enabled else None
    return call.bind(function) if call else function()
