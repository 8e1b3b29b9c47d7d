"""Holds the settings of JAX under which the library is traced, whatever the user's own are."""

import contextlib
from collections.abc import Iterator

import jax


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
