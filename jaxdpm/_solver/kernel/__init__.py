"""Lowers a traced loop in the form that XLA's CPU backend runs fastest.

None of these changes alters a result beyond the order of sums:

- Arrays are held with their axes reversed, so vector instructions run across the agents and
  not along a short row (`reversal`).
- Inside the steps, short sums and rolls are written so that they vectorize (`reversal`).
- LAPACK is called on one matrix at a time (`evaluator`).
- A sweep may interleave a few instances, to make its rows long (`lanes`).

Methods know nothing of this, and other backends get the loop as it was traced. These modules
lean on JAX's extension interfaces, so they are not even imported unless `is_tuned`.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jaxlib

T = TypeVar("T")

STEPS = "jaxdpm_steps"  # the named scope of the loop that takes the steps
MOST_AGENTS_LAST = 4096  # with more, the rows that a sum reads no longer stay in cache
TESTED_RELEASES = {"0.10.2", "0.12.1"}


def is_tuned() -> bool:
    """Whether to use the CPU's own lowerings, and not the plain program."""
    switched_off = os.environ.get("JAXDPM_PLAIN", "").lower() not in ("", "0", "false")
    return not switched_off and {jax.__version__, jaxlib.__version__} <= TESTED_RELEASES


def as_kernel(function: Callable[[], T], tuned: bool, agents_last: bool = False) -> T:
    """`function()`. With `agents_last`, the CPU stores arrays with their axes reversed."""
    if not tuned:
        return function()
    from jaxdpm._solver.kernel.primitive import bind_kernel  # noqa: PLC0415

    return bind_kernel(function, agents_last)
