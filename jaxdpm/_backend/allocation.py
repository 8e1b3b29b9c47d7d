"""Assigns each stored array a place, in one arena that is reused as arrays die."""

import collections
import math
from typing import Any, Literal, NamedTuple

from jaxdpm._backend import ir
from jaxdpm._backend.fusion import DENSE, Fusion, Step
from jaxdpm._backend.ir import Node, Region, Shape
from jaxdpm._backend.passes import is_in_place, overwritten

POINTER = 8  # bytes
ALIGNMENT = 64  # of the arena and its larger buffers: a cache line, and the widest vector
_MOST_ON_STACK = 64  # entries of a row. LLVM can keep such a one in registers


class Buffer(NamedTuple):
    # "indirect": the arena holds its address there. "table": `key` is the bytes themselves.
    kind: Literal["arena", "indirect", "table", "stack"]
    key: Any
    size: int = 0


class Place(NamedTuple):
    """Each entry of a `varying` array has its lanes side by side, unless they lie `apart`."""

    buffer: Buffer
    strides: Shape
    dtype: Any
    varying: bool
    apart: int = 0


class Arena:
    """It begins with the addresses of the program's inputs and results."""

    def __init__(self, pointers: int) -> None:
        self.size = POINTER * pointers
        self._free: dict[int, list[Buffer]] = collections.defaultdict(list)

    def fresh(self, size: int) -> Buffer:
        alignment = min(ALIGNMENT, 1 << (size - 1).bit_length())
        start = -(-self.size // alignment) * alignment
        self.size = start + size
        return Buffer("arena", start, size)

    def take(self, size: int) -> Buffer:
        """The one that was freed last is the likeliest to be in the cache."""
        return self._free[size].pop() if self._free[size] else self.fresh(size)

    def release(self, buffer: Buffer) -> None:
        if buffer.kind == "arena":
            self._free[buffer.size].append(buffer)


class Allocator:
    def __init__(self, fusion: Fusion, arena: Arena, width: int, jobs: int) -> None:
        self.fusion, self.arena, self.width, self.jobs = fusion, arena, width, jobs

    def _size(self, x: Node, entries: int) -> int:
        return entries * x.dtype.itemsize * (self.width if x.varying else 1)

    def _place(self, x: Node, fresh: bool = False) -> Place:
        entries = math.prod(x.shape)
        buffer = (self.arena.fresh if fresh else self.arena.take)(self._size(x, entries))
        if x.attr == "by lane":
            return Place(buffer, ir.strides(x.shape), x.dtype, x.varying, entries)
        return Place(buffer, ir.strides(x.shape, self.fusion.order(x.shape)), x.dtype, x.varying)

    def _row(self, x: Node, level: int) -> Place | None:
        """Places the part of x that one trip of its `level` outer loops makes."""
        if not (axes := tuple(a for a in self.fusion.kept_loops(x)[level:] if a is not None)):
            return None
        size = self._size(x, entries := math.prod(x.shape[a] for a in axes))
        buffer = Buffer("stack", x, size) if entries <= _MOST_ON_STACK else self.arena.take(size)
        return Place(buffer, ir.strides(x.shape, axes), x.dtype, x.varying)

    def _external(self, x: Node, shape: Shape) -> Place:
        buffer = (
            Buffer("table", x.attr) if x.op == "table" else Buffer("indirect", POINTER * x.attr)
        )
        return Place(buffer, ir.strides(shape), x.dtype, False)

    def assign(self, region: Region) -> None:
        last: dict[Node, float] = {x: k for k, step in enumerate(region.steps) for x in step.reads}
        in_place = list(filter(is_in_place, region.carries))
        last |= {carry.next: math.inf for carry in in_place}
        owned = {carry.param for carry in in_place}  # these may be overwritten once they are dead
        borrowed = {carry.param.place.buffer for carry in in_place}
        for x in region.nodes:
            if x.op in ("input", "table"):
                x.place = self._external(x, x.shape)
            elif x.op == "job":
                x.place = self._place(x, fresh=True)
        for k, step in enumerate(region.steps):
            if (x := step.opaque) is None:
                made = self._fused(step)
            else:
                for old, new in overwritten(x):
                    dies = old in owned and last[old] == k and step.reads.count(old) == 1
                    new.place = old.place if dies else self._place(new)
                    owned -= {old} if dies else set()
                made = [new for _, new in overwritten(x)] + self._opaque(x, region)
                owned -= set(x.args) if x.op == "fortran" else set()
            owned.update(made)
            for y in dict.fromkeys([*step.reads, *made]):
                if y in owned and last.get(y, k) <= k and y.place.buffer not in borrowed:
                    self.arena.release(y.place.buffer)

    def _fused(self, step: Step) -> list[Node]:
        step.scratch = {x: self._row(x, level) for x, level in step.local.items()}
        made = [
            x for x in step.nest.nodes if x not in step.local and x.op not in ("store", "output")
        ]
        for x in made:
            x.place = self._place(x)
        for x in step.nest.nodes:
            if x.op == "output":
                x.place = self._external(x, (self.jobs, *x.shape))
            elif x.op == "store":
                x.place = x.attr.target
                if x.args[0] in step.local and x.args[0].varying == x.varying:
                    x.args[0].place = x.place
        for place in filter(None, step.scratch.values()):
            self.arena.release(place.buffer)
        return made

    def _opaque(self, x: Node, region: Region) -> list[Node]:
        """Returns the results that took the place of no operand."""
        if x.op == "fortran":
            for arg in x.args:
                arg.place = arg.place or self._place(arg)
            results = [y for y in region.nodes if y.op == "result" and y.args[0] is x]
            for y in results:
                y.place = x.args[y.attr].place
            return results
        if x.op == "put":
            return []
        if x.op in DENSE:
            x.place = self._place(x)
            return [x]
        inner, temporary = x.attr, []
        for carry in inner.carries:
            carry.param.place = carry.target = home = carry.result.place
            if carry.alternates:
                carry.spare = self._place(carry.result)
                slots = (Buffer("indirect", self.arena.fresh(POINTER).key) for _ in range(2))
                carry.param.place, carry.target = (home._replace(buffer=slot) for slot in slots)
                temporary.append(carry.spare)
            if inner.carries[0].param.varying:
                # A resumable loop keeps its unfinished lanes there until it runs again.
                carry.saved = self._place(carry.result, fresh=inner.resumable)
                temporary += [] if inner.resumable else [carry.saved]
        self.assign(inner)
        for place in temporary:
            self.arena.release(place.buffer)
        return []
