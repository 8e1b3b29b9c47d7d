"""These modules translate JAX's primitives to the intermediate representation."""

import contextvars
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from jax import Array


class Target(NamedTuple):
    """Says what a CPU and a GPU want translated differently."""

    factorizations: Mapping[str, Callable[..., Sequence[Array]]]  # to take in place of LAPACK
    copied: int = 0  # bytes of an input that the jobs share, up to which it is read from a copy
    sums_in_float64: bool = True  # the long ones in float32
    # What becomes of a large matrix product: our own loops, a call of BLAS, or the plain program.
    large_products: Literal["own", "blas", "plain"] = "own"


TARGET = contextvars.ContextVar[Target]("target")
