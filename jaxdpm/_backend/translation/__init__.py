"""These modules translate JAX's primitives to the intermediate representation."""

import contextvars
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jax import Array


class Target(NamedTuple):
    """Says what a CPU and a GPU want translated differently."""

    factorizations: Mapping[str, Callable[..., Sequence[Array]]]  # to take in place of LAPACK
    copied: int = 0  # bytes of an input that the jobs share, up to which it is read from a copy
    sums_in_float64: bool = True  # the long ones in float32
    # From so many multiplications on, XLA's matrix product is several times faster. On a CPU that
    # is only for its threads, beside a product of some 50 ms.
    large_product: int = 2**30


TARGET = contextvars.ContextVar[Target]("target")
