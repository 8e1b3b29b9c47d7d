"""Adds up long sums in float32 by blocks, since most cards are slow in float64.

A running sum of n terms can be n roundings off. With blocks of sqrt(n) terms it is 2 sqrt(n).
"""

import functools
import math

import numpy as np

from jaxdpm._backend.allocation import Place
from jaxdpm._backend.builder import Value, constant, index
from jaxdpm._backend.fusion import domain
from jaxdpm._backend.gpu.instructions import DeviceBuilder
from jaxdpm._backend.ir import Node
from jaxdpm._backend.kernels import Index, Kernel
from jaxdpm._backend.translation.arrays import LONG_SUM


def is_long(x: Node, threads: int = 1) -> bool:
    """Returns whether x is a sum that needs blocks, if so many threads share its terms."""
    is_sum = x.op == "reduce" and x.attr[0] == "add" and x.dtype == np.float32
    return is_sum and domain(x)[x.attr[1]] > LONG_SUM * threads


class Blocks:
    """Holds the sum of the block that is under way. A thread takes every `stride`-th term."""

    def __init__(self, code: DeviceBuilder, x: Node, stride: int = 1) -> None:
        self.code, self.length, self.stride = code, domain(x)[x.attr[1]], stride
        self._zero, self._sum = constant(0, x.dtype), code.variable(x.dtype)
        self._sum.set(self._zero)

    def add(self, i: Value, term: Value) -> Value:
        """Takes term i. Returns the block's sum if the block ends there, and else 0."""
        code, stride = self.code, self.stride
        size = 1 << math.isqrt(self.length // stride).bit_length()  # a power of 2 divides quickly
        place = code.apply("rem", code.apply("div", i, index(stride)), index(size))
        is_full = code.apply("eq", place, index(size - 1))
        ends = code.apply("or", is_full, code.apply("ge", i, index(self.length - stride)))
        so_far = code.apply("add", self._sum.get(), term)
        self._sum.set(code.apply("select", ends, self._zero, so_far))
        return code.apply("select", ends, so_far, self._zero)


class BlockedKernel(Kernel):
    """The loop of a long sum must be its innermost, so that a block's sum is one scalar."""

    code: DeviceBuilder

    @functools.cached_property
    def _blocks(self) -> dict[Node, Blocks]:
        return {}

    def _open_sum(self, x: Node, counters: Index) -> Place:
        if is_long(x):
            self._blocks[x] = Blocks(self.code, x)
        return super()._open_sum(x, counters)

    def _term(self, x: Node, at: Index) -> Value:
        term = super()._term(x, at)
        return self._blocks[x].add(at[x.attr[1]], term) if is_long(x) else term
