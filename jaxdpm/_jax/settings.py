"""Holds the settings of JAX under which the library is traced, whatever the user's own are."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_is_alone = contextvars.ContextVar("is_alone", default=False)


@contextlib.contextmanager
def traced_alone() -> Iterator[None]:
    """Promises that what is traced in this block will be neither sharded nor put under `vmap`."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def is_traced_alone() -> bool:
    return _is_alone.get()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Sets full-precision matrix products, and NumPy's broadcasting and type promotion.

    By default a GPU or TPU would multiply float32 matrices at reduced precision. JAX traces a
    derivative rule or a lowering later, outside this block, so each of those needs its own.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
