"""Writes the loops over arrays that a job's threads share out, and notes what each touches."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxdpm._backend import ir
from jaxdpm._backend.allocation import POINTER, Buffer, Place
from jaxdpm._backend.builder import Value, constant, index
from jaxdpm._backend.fusion import Step, domain, statements
from jaxdpm._backend.gpu.barriers import Access, Loop, Phase
from jaxdpm._backend.gpu.instructions import THREAD, WARP, DeviceBuilder, Variable
from jaxdpm._backend.gpu.layout import ThreadFusion
from jaxdpm._backend.gpu.sums import BlockedKernel, Blocks, is_long
from jaxdpm._backend.ir import INDEX
from jaxdpm._backend.kernels import Index, Kernel, Memory

_UNROLLED = 128, 2000  # trips and statements: enough for an agent's 10 x 10 matrix
_SHORT_SUM = 4  # terms, which each thread adds up sooner than a tree does


class _WatchedMemory(Memory):
    """Notes which threads touch each buffer."""

    row: Value | None = None  # the counter of the loop that the threads share out
    accesses: set[Access]
    pointers: dict[Buffer, str]  # to double buffers, and the variables that hold them
    pinned: set[Buffer]  # scalars that LLVM must not keep in registers

    def _pinned(self, place: Place) -> Variable:
        return Variable(self.code, self.start(place.buffer), place.dtype, pinned=True)

    def _note(self, place: Place, at: Index, writes: bool) -> None:
        own = next((k for k, i in enumerate(at) if i is self.row and place.strides[k]), None)
        owners = None if own is None else (own, place.strides, place.dtype.itemsize)
        if place.buffer.kind == "arena" or place.buffer in self.pointers:
            self.accesses.add(Access(place.buffer, writes, owners))

    def load(self, place: Place, at: Index) -> Value:
        self._note(place, at, False)
        return self._pinned(place).get() if place.buffer in self.pinned else super().load(place, at)

    def store(self, place: Place, at: Index, x: Value, valid: Value | None = None) -> None:
        self._note(place, at, True)
        if place.buffer not in self.pinned:
            super().store(place, at, x, valid)
        elif valid is None:
            self._pinned(place).set(x)
        else:
            self._pinned(place).set(self.code.apply("select", valid, x, self.load(place, at)))


class Phases:
    """A job has so many `threads`. Code that is `hot` runs often, and its loops are written out."""

    def __init__(self, fusion: ThreadFusion, threads: int) -> None:
        self.fusion, self.threads, self.code = fusion, threads, DeviceBuilder({})
        self.tables: dict[bytes, str] = {}
        self.memory = _WatchedMemory(self.code, self.start)
        self.memory.pointers, self.memory.pinned = {}, set()
        self.parts: list[Phase | Loop] = []
        self.uses = collections.defaultdict[Buffer, float](float)
        self._frequency = 1.0
        self.thread_copy = self.code.variable(np.dtype(np.uint32), pinned=True)

    def start(self, buffer: Buffer) -> str:
        if buffer.kind == "table":
            return self.tables.setdefault(buffer.key, f"@table{len(self.tables)}")
        if buffer.kind == "arena":
            self.uses[buffer] += self._frequency
            return f"%at{buffer.key}"
        if buffer in self.memory.pointers:
            return self.code.pure(f"load ptr, ptr {self.memory.pointers[buffer]}").text
        return f"%buffer{buffer.key // POINTER}"

    @contextlib.contextmanager
    def phase(self) -> Iterator[None]:
        self.parts.append(phase := Phase(self.code.reserve(), set()))
        self.memory.accesses = phase.accesses
        with self.code.scope():
            yield

    @contextlib.contextmanager
    def nested(self, loop: Loop, trips: float) -> Iterator[None]:
        self.parts.append(loop)
        outer = self.parts, self._frequency
        self.parts, self._frequency = loop.body, self._frequency * trips
        with self.code.scope():
            yield
        self.parts, self._frequency = outer

    def _thread(self) -> Value:
        """Returns this thread's number.

        With the steps in registers it is read anew for each loop. Otherwise LLVM would compute the
        addresses of all loops once, and they would take up registers while the steps run.
        """
        if not self.memory.pinned:
            return THREAD
        return self.code.apply("convert", self.thread_copy.get(), dtype=INDEX)

    def _share_out(
        self, length: int, body: Callable[[Value], None], unrolls: bool, by_warp: bool = False
    ) -> None:
        """Runs the body at this thread's indices: its own number, and then every so many.

        With `by_warp`, each warp of a job takes all the indices.
        """
        code, count = self.code, min(self.threads, WARP) if by_warp else self.threads
        own = self._thread()
        own = own if count == self.threads else code.apply("rem", own, index(count))
        turns = -(-length // count)

        def take(turn: Value) -> None:
            i = code.apply("add", own, code.apply("mul", turn, index(count)))
            may_pass_end = length % count and turn.number in (None, turns - 1)
            with (
                code.when(code.apply("lt", i, index(length)).text) if may_pass_end else code.scope()
            ):
                self.memory.row = i if count == self.threads else None
                body(i)
                self.memory.row = None

        if turns == 1 or unrolls:
            for turn in range(turns):
                take(index(turn))
        else:
            with code.loop(turns, vectorize=False) as counter:
                take(counter)

    def copy(self, source: Place, target: Place, size: int, hot: bool = False) -> None:
        if source.buffer == target.buffer:
            return
        word, count = np.dtype(f"u{source.dtype.itemsize}"), size // source.dtype.itemsize
        ends = [Place(place.buffer, (1,), word, False) for place in (source, target)]

        def move(i: Value) -> None:
            self.memory.store(ends[1], (i,), self.memory.load(ends[0], (i,)))

        with self.phase():
            if count == 1:
                move(index(0))
            else:
                self._share_out(count, move, hot and count <= _UNROLLED[0] * self.threads)

    def kernel(self, step: Step, hot: bool = False) -> Kernel:
        return BlockedKernel(self.memory, self.fusion, step, _UNROLLED if hot else (0, 0))

    def arrays(self, step: Step, hot: bool) -> None:
        x, code, kernel = step.nest.nodes[0], self.code, self.kernel(step, hot)
        code.is_hot = hot
        if step.opaque and x.args[0].op != "undefined":
            self.copy(x.args[0].place, x.place, x.place.buffer.size, hot)
        with self.phase():
            if self.fusion.is_shared_out(x):
                self._share_out(domain(x)[self.fusion.loops(x)[0]], kernel.write_row, False)
            elif math.prod(x.shape) > 1:  # a put whose writes may collide
                with code.when(code.apply("eq", THREAD, index(0)).text):
                    kernel.write()
            else:  # threads that rounded a scalar differently could part at a branch
                with code.exactly():
                    if step.nest.length > _SHORT_SUM:
                        self._totals(kernel, hot)
                    else:
                        kernel.write()

    def _totals(self, kernel: Kernel, hot: bool) -> None:
        """Reduces vectors to scalars. Each lane takes its own terms, and a tree joins them."""
        code, nest, width = self.code, kernel.step.nest, min(self.threads, WARP)
        parts = {x: code.variable(x.dtype) for x in nest.nodes}
        for x, part in parts.items():
            part.set(constant(ir.identity(x.attr[0], x.dtype), x.dtype))
        blocks = {x: Blocks(code, x, width) for x in parts if is_long(x, width)}

        def add_terms(i: Value) -> None:
            for x, part in parts.items():
                term = kernel.entry(x.args[0], kernel.at(x, [i]))
                term = blocks[x].add(i, term) if x in blocks else term
                part.set(code.apply(x.attr[0], part.get(), term))

        unrolls = hot and statements(nest) <= _UNROLLED[0] * width
        self._share_out(nest.length, add_terms, unrolls, by_warp=True)
        for x, part in parts.items():
            total = code.total("%lanes", x.attr[0], part.get(), width)
            kernel.define(x, (index(0),) * len(x.shape), total)
