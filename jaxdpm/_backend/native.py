"""Marks a computation for the compiler."""

from collections.abc import Callable

from jaxdpm._numerics.arrays import T


def natively(function: Callable[[], T], enabled: bool) -> T:
    """Returns `function()`, which has no derivative."""
    if not enabled:
        return function()
    from jaxdpm._backend.call import bind  # noqa: PLC0415 (it leans on JAX's extension interfaces)

    return bind(function)
