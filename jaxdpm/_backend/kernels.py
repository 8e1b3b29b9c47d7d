"""Generates the code of one step: its loops, and each entry's loads, arithmetic and stores."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdpm._backend import ir
from jaxdpm._backend.allocation import ALIGNMENT, Buffer, Place
from jaxdpm._backend.builder import Builder, Value, constant, index
from jaxdpm._backend.fusion import Fusion, Nest, Step, domain, statements, trips
from jaxdpm._backend.ir import BOOL, INDEX, Node

Index = tuple[Value, ...]
_BYTE = np.dtype(np.uint8)  # a flag in memory
_ZERO = index(0)


class Memory:
    """Loads and stores. The target says where each buffer begins."""

    def __init__(self, code: Builder, start: Callable[[Buffer], str]) -> None:
        self.code, self._start, self._stack = code, start, dict[Buffer, str]()

    def start(self, buffer: Buffer) -> str:
        if buffer.kind != "stack":
            return self._start(buffer)
        if buffer not in self._stack:
            alignment = min(ALIGNMENT, 1 << (buffer.size - 1).bit_length())
            self._stack[buffer] = self.code.alloca(f"[{buffer.size} x i8]", alignment)
        return self._stack[buffer]

    def address(self, place: Place, at: Index) -> Value:
        """Returns one pointer, or one for each lane where the lanes are not side by side."""
        code, item = self.code, place.dtype.itemsize
        unit = item * code.width if place.varying and not place.apart else item
        pointer, fixed = Value(self.start(place.buffer), None), 0
        terms = [(i, stride * unit) for i, stride in zip(at, place.strides, strict=True) if stride]
        if place.varying and (place.apart or any(i.varying for i, _ in terms)):
            terms.append((code.lane_numbers(), item * (place.apart or 1)))
        moving = [(i, step) for i, step in terms if i.number is None]
        fixed = sum(i.number * step for i, step in terms if i.number is not None)
        moving += [(index(fixed), 1)] * (fixed != 0)
        for i, step in sorted(moving, key=lambda term: term[0].varying):
            base = f"<{code.width} x ptr>" if pointer.varying else "ptr"
            text = f"getelementptr inbounds [{step} x i8], {base} {pointer.text}, {code.typed(i)}"
            pointer = code.pure(text, None, pointer.varying or i.varying)
        return pointer

    def load(self, place: Place, at: Index) -> Value:
        code, pointer = self.code, self.address(place, at)
        dtype = _BYTE if place.dtype == BOOL else place.dtype
        kind = code.type(dtype, varying := place.varying or pointer.varying)
        text = f"load {kind}, ptr {pointer.text}, align {dtype.itemsize}"
        if pointer.varying:
            name = f"llvm.masked.gather.{code.suffix(dtype, True)}.v{code.width}p0"
            where = self._scattered(pointer, dtype, constant(True, BOOL))
            text = code.call(kind, name, *where, f"{kind} poison")
        x = Value(code.assign(text), dtype, varying)
        return code.apply("convert", x, dtype=BOOL) if place.dtype == BOOL else x

    def store(self, place: Place, at: Index, x: Value, valid: Value | None = None) -> None:
        code, pointer = self.code, self.address(place, at)
        if valid is not None and not valid.number and not pointer.varying:
            x = code.apply("select", valid, x, self.load(place, at))
        x = code.apply("convert", x, dtype=_BYTE) if x.dtype == BOOL else x
        x = code.spread(x, place.varying or pointer.varying)
        if pointer.varying:
            name = f"llvm.masked.scatter.{code.suffix(x.dtype, True)}.v{code.width}p0"
            where = self._scattered(pointer, x.dtype, valid or constant(True, BOOL))
            code.write(code.call("void", name, code.typed(x), *where))
        else:
            code.write(f"store {code.typed(x)}, ptr {pointer.text}, align {x.dtype.itemsize}")

    def _scattered(self, pointers: Value, dtype: Any, valid: Value) -> tuple[str, str, str]:
        flags = self.code.typed(self.code.spread(valid))
        return f"<{self.code.width} x ptr> {pointers.text}", f"i32 {dtype.itemsize}", flags


class Kernel:
    """Writes out loops of up to `unrolled` trips, and so many statements."""

    def __init__(
        self, memory: Memory, fusion: Fusion, step: Step, unrolled: tuple[int, int]
    ) -> None:
        self.code, self.memory, self.fusion = memory.code, memory, fusion
        self.step, self.unrolled = step, unrolled
        self._sums: dict[Node, Any] = {}  # under way: a place, or the values by their indices

    def write(self) -> None:
        if put := self.step.opaque:
            self._each(put, self.fusion.loops(put), lambda at: self._put(put, at))
        else:
            self._nest(self.step.nest, ())

    def write_row(self, i: Value) -> None:
        """Writes one trip of the first loop, which must not be that of a sum."""
        if put := self.step.opaque:
            self._each(put, self.fusion.loops(put)[1:], lambda at: self._put(put, at), (i,))
        for inner in self.step.nest.body:
            self._nest(inner, (i,))

    def at(self, x: Node, counters: Sequence[Value]) -> Index:
        own = dict(zip(self.fusion.loops(x), counters, strict=False))
        return tuple(own.get(a, _ZERO) for a in range(len(domain(x))))

    def _each(self, x: Node, axes: Sequence[int], body: Any, counters: Index = ()) -> None:
        """Loops over these axes of x's domain, inside those that have their `counters`."""
        if not axes:
            return body(self.at(x, counters))  # type: ignore[no-any-return]
        with self.code.loop(domain(x)[axes[0]]) as i:
            self._each(x, axes[1:], body, (*counters, i))

    def _nest(self, nest: Nest, counters: Index) -> None:
        if not nest.length:
            for x in nest.nodes:
                self._statement(x, self.at(x, counters))
            return
        level, kept = len(counters), self.fusion.kept_loops
        sums = [x for x in nest.nodes if x.op == "reduce" and kept(x)[level] is None]
        unrolls = trips(nest) <= self.unrolled[0] and statements(nest) <= self.unrolled[1]
        for x in sums:
            self._sums[x] = {} if unrolls else self._open_sum(x, counters)
        if unrolls:
            for i, inner in itertools.product(range(nest.length), nest.body):
                self._nest(inner, (*counters, index(i)))
        else:
            # Across rows LLVM would need a gather for each entry. It vectorizes along them instead.
            with self.code.loop(nest.length, trips(nest) == nest.length) as counter:
                for inner in nest.body:
                    self._nest(inner, (*counters, counter))
        for x in sums:
            if unrolls:
                for at, total in self._sums[x].items():
                    self.define(x, at, total)
            elif len(kept(x)) == level + 1:
                at = _without(self.at(x, counters), x.attr[1])
                self.define(x, at, self.memory.load(self._sums[x], at))

    def _open_sum(self, x: Node, counters: Index) -> Place:
        place, inner = self._place(x), self.fusion.loops(x)[len(counters) + 1 :]
        if not inner:
            register = Buffer("stack", (x, "sum"), x.dtype.itemsize * self.code.width)
            place = Place(register, (0,) * len(x.shape), x.dtype, x.varying)
        start = constant(ir.identity(x.attr[0], x.dtype), x.dtype)

        def clear(at: Index) -> None:
            self.memory.store(place, _without(at, x.attr[1]), start)

        self._each(x, inner, clear, (*counters, _ZERO))
        return place

    def _place(self, x: Node) -> Any:
        return self.step.scratch.get(x, x.place)

    def define(self, x: Node, at: Index, value: Value) -> None:
        self.code.known[x, at] = value
        if place := self._place(x):
            self.memory.store(place, at, value)

    def _statement(self, x: Node, at: Index) -> None:
        if x.op == "output":
            job = self.entry(x.args[1], ())
            valid = self.code.flags("%mask") if job.varying else None
            self.memory.store(x.place, (job, *at), self.entry(x.args[0], at), valid)
        elif x.op == "reduce":
            term, total, at = self._term(x, at), self._sums[x], _without(at, x.attr[1])
            # Any order lets LLVM vectorize. In lanes it would only join the rows into one chain.
            add = functools.partial(self.code.apply, x.attr[0], flags="reassoc " * (not x.varying))
            if isinstance(total, dict):
                total[at] = add(total[at], term) if at in total else term
            else:
                self.memory.store(total, at, add(self.memory.load(total, at), term))
        else:
            self.define(x, at, self._compute(x, at))

    def _term(self, x: Node, at: Index) -> Value:
        return self.entry(x.args[0], at)

    def _put(self, x: Node, at: Index) -> None:
        (axes, op), (_, values, valid, *indices) = x.attr, x.args
        where, value = self._index(axes, indices, at), self.entry(values, at)
        value = self.code.apply(op, self.memory.load(x.place, where), value) if op else value
        self.memory.store(x.place, where, value, self.entry(valid, at))

    def _index(self, axes: Sequence[int | None], indices: Sequence[Node], at: Index) -> Index:
        given = (self.entry(i, at) for i in indices)
        return tuple(next(given) if a is None else (*at, _ZERO)[a] for a in axes)

    def entry(self, x: Node, at: Index) -> Value:
        key = x, at if x.shape else ()
        if key not in self.code.known:
            if x.inline:
                self.code.known[key] = self._compute(*key)
            else:
                self.code.known[key] = self.memory.load(self._place(x), key[1])
        return self.code.known[key]  # type: ignore[no-any-return]

    def _compute(self, x: Node, at: Index) -> Value:
        if x.op == "const":
            return index(x.attr) if x.dtype == INDEX else constant(x.attr, x.dtype)
        if x.op == "iota":
            return at[x.attr]  # type: ignore[no-any-return]
        if x.op == "view":
            return self.entry(x.args[0], self._index(x.attr, x.args[1:], at))
        first = self.entry(x.args[0], at)
        if x.op in ("copy", "store"):
            return first
        if x.op == "select" and first.number is not None:
            return self.entry(x.args[1 if first.number else 2], at)
        return self.code.apply(x.op, first, *(self.entry(y, at) for y in x.args[1:]), dtype=x.dtype)


def _without(at: Index, axis: int) -> Index:
    return at[:axis] + at[axis + 1 :]
