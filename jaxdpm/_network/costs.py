"""Names the costs of a run, and says how many bits a number and a sum over the network take."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

WORK = ("gradients", "proxes", "numbers", "sums", "bits_sent")


class Tally(NamedTuple):
    """Counts what every step of a run costs alike, found by tracing one."""

    rounds: int = 0
    gradients: int = 0
    proxes: int = 0
    numbers: int = 0  # for each edge
    sums: int = 0
    optional: int = 0  # further rounds, which a step takes only if their flag is set
    bits_sent: int = 0  # in all, besides `edge_bits`
    edge_bits: int = 0  # for each edge


class Traffic(NamedTuple):
    """Counts the numbers that a refit sends, which no channel touches."""

    summed: float  # over the whole network
    over_each_edge: int = 0


def width_of(dtype: DTypeLike) -> int:
    """Returns the bits of one value."""
    return 1 if dtype == np.bool_ else 8 * np.dtype(dtype).itemsize


def bits_of_sum(m: int, bits: float) -> float:
    """Returns the cost of summing so many bits from each of m agents, so that all learn the sum.

    The parts go up the m - 1 edges of a spanning tree, and the total comes down them.
    """
    return 2 * (m - 1) * bits
