"""Lowers a traced loop in the form that XLA's CPU backend runs fastest.

None of these changes alters a result beyond the order of sums:

- Many runs step together in lanes, the last axis of every array, so that each vector
  instruction serves several of them. A run alone has its agents last instead (`forms`).
- Inside the steps, short sums and rolls are written so that they vectorize (`forms`).
- LAPACK is called on one matrix at a time (`evaluator`).

Methods know nothing of this, and other backends get the loop as it was traced. These modules
lean on JAX's extension interfaces, so they are not even imported unless `is_tuned`.
"""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib

T = TypeVar("T")

BLOCKS = "jaxdpm_blocks"  # the named scope of the loop that a scheduler may take apart
STEPS = "jaxdpm_steps"  # that of a loop which runs so often that longer code pays
TESTED_RELEASES = {"0.10.2", "0.12.1"}

LANES = 16  # LLVM leaves much of a shorter row scalar, and longer ones fall out of the cache
# Numbers in x. Past this a run alone is the faster, since it stays in cache; JAX 0.10, though,
# leaves its rows scalar until they are far longer.
_MOST_IN_LANE = 16_384 if jaxlib.__version__ == "0.10.2" else 512
_MOST_BESIDE_X = 4  # times x's size; a matrix that large for each lane would not stay in cache
_MOST_AGENTS_LAST = 4096  # with more, the rows that a sum reads no longer stay in cache


class Sizes(NamedTuple):
    """Of the agents' points. They decide which form a kernel takes, and nothing else."""

    m: int
    n: int
    plain_steps: bool = True  # False if most of the work is between the steps

    @property
    def agents_last(self) -> bool:
        return self.n <= self.m <= _MOST_AGENTS_LAST

    def suit_lanes(self, jobs: int, own: Any) -> bool:
        """Whether one core should run these jobs in lanes. `own` is what each has to itself."""
        size, largest = self.m * self.n, max((x.size for x in jax.tree.leaves(own)), default=0)
        small = size <= _MOST_IN_LANE and largest <= _MOST_BESIDE_X * max(size, LANES)
        # Empty lanes cost as much as full ones.
        return self.plain_steps and small and jobs >= LANES // 2


def is_tuned() -> bool:
    """Whether to use the CPU's own lowerings, and not the plain program."""
    switched_off = os.environ.get("JAXDPM_PLAIN", "").lower() not in ("", "0", "false")
    return not switched_off and {jax.__version__, jaxlib.__version__} <= TESTED_RELEASES


def warn_of_plain(error: Exception) -> None:
    warnings.warn(f"jaxdpm runs its plain, slower program: {error!r:.200}", stacklevel=2)


def as_kernel(function: Callable[[], T], tuned: bool, sizes: Sizes | None = None) -> T:
    """`function()`. Without `sizes` its arrays keep their form."""
    if not tuned:
        return function()
    from jaxdpm._solver.kernel.primitive import bind_kernel  # noqa: PLC0415

    return bind_kernel(function, sizes or Sizes(0, 1, plain_steps=False))
