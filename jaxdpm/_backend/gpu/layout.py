"""Decides how a job is spread over threads and memory.

The threads share out the outermost loop of each nest, which is nearly always over the agents. Each
thread computes every scalar for itself, so all take the same branches. Larger arrays live in shared
memory if the steps use them, and otherwise in the device's memory. Where `trips` finds a plan, the
steps themselves run in registers, and all the other code is still laid out in this way.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxdpm._backend import ir
from jaxdpm._backend.allocation import Allocator, Arena, Buffer, Place
from jaxdpm._backend.fusion import Fusion
from jaxdpm._backend.gpu.instructions import WARP
from jaxdpm._backend.gpu.sums import is_long
from jaxdpm._backend.ir import Node, Region

MOST_THREADS = 256  # in a block. With more, a thread could not have all of its 255 registers
_WARPS_IN_BLOCK = 4  # where jobs share a block: one for each scheduler of a multiprocessor
_MOST_SHARED = 48 << 10  # bytes for a block, which every card gives unasked
_FREE_SHARED = 128  # bytes for each thread; a T4 has so many for all the threads that it can run
# With the steps in registers, 8 warps fill a multiprocessor's registers. An A100 has this much
# shared memory for each of them.
_SHARED_OF_WARP = 20 << 10
_BANKS = 128  # bytes of shared memory that can be read at once
VECTOR = 16  # bytes of the widest load
_MOST_IN_REGISTERS = 64  # entries of a row


def is_hot(region: Region) -> bool:
    """Returns whether it runs often: in each step, after each block, or as an innermost loop."""
    is_innermost = region.kind == "loop" and all(x.op != "loop" for x in region.nodes)
    return region.is_step or region.resumable or is_innermost


class ThreadFusion(Fusion):
    def __init__(self, nodes: list[Node]) -> None:
        for x in nodes:  # stored, the terms of a sum over the agents would fill the memory
            x.inline |= x.attr == "product"
        super().__init__(nodes, cached=0)

    def loops(self, x: Node) -> tuple[int, ...]:
        """The first is one along which different threads write different entries, if any is."""
        order = super().loops(x)
        if x.op == "reduce" and (order[0] == x.attr[1] or is_long(x)):
            return (*(a for a in order if a != x.attr[1]), x.attr[1])
        first = [a for a in order if a in x.attr[0]][:1] if x.op == "put" else []
        return (*first, *(a for a in order if a not in first))

    def is_shared_out(self, x: Node) -> bool:
        if x.op == "put":
            return any(a in x.attr[0] for a in self.loops(x))
        return math.prod(x.shape) > 1


class ThreadAllocator(Allocator):
    _scalars = itertools.count()

    def __init__(self, fusion: Fusion, arena: Arena, jobs: int) -> None:
        super().__init__(fusion, arena, 1, jobs)

    def _place(self, x: Node, fresh: bool = False) -> Place:
        size, order = math.prod(x.shape) * x.dtype.itemsize, self.fusion.order(x.shape)
        buffer = self.arena.take(size) if order else Buffer("stack", next(self._scalars), size)
        # Neighbouring threads get neighbouring entries, which they can load at once.
        return Place(buffer, ir.strides(x.shape, (*order[1:], *order[:1])), x.dtype, False)

    def _row(self, x: Node, level: int) -> Place | None:
        """Only hot code is unrolled, and only unrolled code can keep a row in registers."""
        row = [x.shape[a] for a in self.fusion.kept_loops(x)[level:] if a is not None]
        if row and not (is_hot(x.region) and math.prod(row) <= _MOST_IN_REGISTERS):
            return self._place(x)
        return super()._row(x, level)


def threads_for(rows: int) -> int:
    """Returns the threads of one job. Beyond a warp they fill a block of their own."""
    return max(rows, 1) if rows <= WARP else min(-(-rows // WARP) * WARP, MOST_THREADS)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


class Memories(NamedTuple):
    """Says where each buffer begins in a job's part of a memory, and the bytes of that part."""

    shared: dict[Buffer, int]
    shared_size: int
    scratch: dict[Buffer, int]
    scratch_size: int
    most_jobs: int  # in a block

    @classmethod
    def of(
        cls, uses: Mapping[Buffer, float], of_steps: set[Buffer], threads: int, together: bool
    ) -> "Memories":
        """Shared memory takes the most used bytes first. Jobs that run `together` fill a warp."""
        in_warp = max(WARP // threads, 1)
        starts, sizes = (dict[Buffer, int](), dict[Buffer, int]()), [0, 0]
        for buffer in sorted(uses, key=lambda b: (b not in of_steps, -uses[b] / b.size, b.key)):
            room = _MOST_SHARED - 2 * _BANKS if buffer in of_steps else _FREE_SHARED * threads
            room = _SHARED_OF_WARP // in_warp if together else room
            k = int(sizes[0] + buffer.size > room)
            starts[k][buffer] = sizes[k]
            sizes[k] += _rounded_up(buffer.size, (VECTOR, _BANKS)[k])
        # The jobs of one warp begin in different banks.
        shared = _rounded_up(sizes[0], _BANKS) + _rounded_up(4 * threads, VECTOR) % _BANKS
        jobs = min(_WARPS_IN_BLOCK * (WARP // threads), _MOST_SHARED // max(shared, 1))
        jobs = in_warp if together else jobs
        return cls(starts[0], shared, starts[1], sizes[1], max(jobs, 1))
