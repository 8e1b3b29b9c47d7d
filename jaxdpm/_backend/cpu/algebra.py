"""Writes matrix products, Cholesky's method and substitution, a tile of the result at a time.

A plain loop over one sum waits four cycles for each multiply-add, and loads both its factors. The
sums of a tile stay in registers, proceed side by side, and share their loads (Goto and van de
Geijn, 2008). Where lanes differ, a vector runs across them. Where they do not, it runs along a row.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxdpm._backend.allocation import Buffer, Place
from jaxdpm._backend.builder import Builder, Value, constant, index
from jaxdpm._backend.cpu import machine
from jaxdpm._backend.fusion import Step
from jaxdpm._backend.ir import BOOL, Node
from jaxdpm._backend.kernels import Index, Kernel

# Twelve sums and their factors fit in the sixteen registers of AVX2. A matrix times a vector has
# the last number, which keeps two units busy.
_ROWS, _COLUMNS, _IN_LINE = 4, 3, 8
_DEPTH = 128  # rows of a packed panel, which then stays in the first cache
# Smaller products gain more from being fused with their neighbours. These count multiplications
# for one matrix of a stack: across the lanes, and along rows.
_LEAST_ACROSS, _LEAST_ALONG = 256, 4096
_LEAST_SUM, _LEAST_SIDE = 8, 4  # the loads and stores of a tile outweigh less

Tile = dict[tuple[int, int], Value]
_ZERO = index(0)


def _axes_read(factor: Node) -> set[int]:
    is_view = factor.op == "view" and len(factor.args) == 1
    axes = factor.attr if is_view else range(len(factor.shape))
    return {a for a in axes if a >= 0 and factor.shape[a] > 1}


def _sides(factors: Sequence[Node], summed: Sequence[int]) -> list[int | None]:
    """Returns for each factor the longest axis of the result that it alone runs along."""
    left, right = (_axes_read(x) - set(summed) for x in factors)
    length = factors[0].shape.__getitem__
    return [max(sorted(own), key=length, default=None) for own in (left - right, right - left)]


def isolate_products(nodes: list[Node]) -> None:
    """Turns each sum of products that is worth tiling into one node, which is not fused."""
    for x in reversed(nodes):
        term, summed = x, list[int]()
        while term.op == "reduce" and term.attr[0] == "add":
            axis = term.attr[1]
            term, summed = term.args[0], [*(a + (a >= axis) for a in summed), axis]
        term = term.args[0] if summed and term.op == "convert" else term  # see `arrays.total`
        if not summed or term.attr != "product" or x.dtype.kind != "f":
            continue
        rows, columns = (1 if a is None else term.shape[a] for a in _sides(term.args, summed))
        summed.sort(key=term.shape.__getitem__)
        length = term.shape[summed[-1]]
        size = rows * columns * math.prod(term.shape[a] for a in summed)
        if x.varying:
            pays = size >= _LEAST_ACROSS and rows * columns >= _LEAST_SIDE
        else:
            pays = size >= _LEAST_ALONG and min(rows, columns) >= _LEAST_SIDE
        if pays and length >= _LEAST_SUM:
            x.op, x.args, x.attr = "product", term.args, tuple(summed)


def width_of(step: Step, lanes: int) -> int:
    """Returns the entries of a vector in this step's code."""
    x = step.opaque
    is_along = x is not None and x.op == "product" and not x.varying
    return machine.vector_bytes() // x.dtype.itemsize if x and is_along else lanes


class DenseKernel(Kernel):
    """Writes a step that is one `product`, `cholesky` or `substitution`."""

    def write(self) -> None:
        x = self.step.nest.nodes[0]
        product = self._across_lanes if x.varying else self._along_rows
        writers = {"product": product, "cholesky": self._cholesky, "substitution": self._substitute}
        writers[x.op](x)

    def _plus(self, start: Value, offset: Value | int, step: int = 1) -> Value:
        """Returns start * step + offset."""
        offset = index(offset) if isinstance(offset, int) else offset
        return self.code.apply("add", self.code.apply("mul", start, index(step)), offset)

    @contextlib.contextmanager
    def _loops(self, shape: Sequence[int], axes: Sequence[int]) -> Iterator[dict[int, Value]]:
        with contextlib.ExitStack() as stack:
            yield {a: stack.enter_context(self.code.loop(shape[a], False)) for a in axes}

    def _new_sums(self, like: Node, rows: int, columns: int) -> "_Sums":
        varying = like.varying or like.op == "product"
        return _Sums(self, rows, columns, like.dtype, varying)

    # Products

    def _factor(self, x: Node, side: int, at: dict[Any, Value]) -> Value:
        factor = x.args[side]
        value = self.entry(factor, tuple(at.get(a, _ZERO) for a in range(len(factor.shape))))
        return value if value.dtype == x.dtype else self.code.apply("convert", value, dtype=x.dtype)

    def _result_at(self, x: Node, at: dict[Any, Value]) -> Index:
        return tuple(at.get(a, _ZERO) for a in range(len(x.args[0].shape)) if a not in x.attr)

    def _other_axes(self, x: Node) -> list[int]:
        shape, taken = x.args[0].shape, (*x.attr, *_sides(x.args, x.attr))
        return [a for a, length in enumerate(shape) if length > 1 and a not in taken]

    @contextlib.contextmanager
    def _overlapping(self, length: int, most: int) -> Iterator[list[Value]]:
        """Yields the indices of each tile. The last steps back, so that all have one size."""
        count = -(-length // most)
        size = -(-length // count)
        with self.code.loop(count, False) as k:
            start = self.code.apply("min", self._plus(k, 0, size), index(length - size))
            yield [self._plus(start, i) for i in range(size)]

    def _across_lanes(self, x: Node) -> None:
        shape, (down, across) = x.args[0].shape, _sides(x.args, x.attr)
        most = (_IN_LINE, _IN_LINE) if None in (down, across) else (_ROWS, _COLUMNS)
        with (
            self._loops(shape, self._other_axes(x)) as at,
            self._overlapping(1 if across is None else shape[across], most[1]) as columns,
            self._overlapping(1 if down is None else shape[down], most[0]) as rows,
        ):
            sums = self._new_sums(x, len(rows), len(columns))
            with self._loops(shape, x.attr) as inner:
                sums.add(
                    [self._factor(x, 0, {**at, **inner, down: i}) for i in rows],
                    [self._factor(x, 1, {**at, **inner, across: j}) for j in columns],
                )
            for (i, j), total in sums.totals().items():
                where = self._result_at(x, {**at, down: rows[i], across: columns[j]})
                self.memory.store(x.place, where, total)

    @contextlib.contextmanager
    def _blocks(self, length: int, size: int) -> Iterator[tuple[Value, Value]]:
        """Yields where each block starts, and its length. The last may be short."""
        with self.code.loop(-(-length // size), False) as k:
            start = self._plus(k, 0, size)
            left = self.code.apply("sub", index(length), start)
            yield start, self.code.apply("min", left, index(size))

    def _along_rows(self, x: Node) -> None:
        """Packs panels of one factor, so that its rows are vectors whatever its layout."""
        code, memory, shape, sides = self.code, self.memory, x.args[0].shape, _sides(x.args, x.attr)
        (*outer, summed), zero = x.attr, constant(0, x.dtype)
        strides = [self._result_stride(x, a) for a in sides]
        packed = int(strides[1] < strides[0])  # the result's entries lie closest along its side
        down, across = sides[1 - packed], sides[packed]
        assert down is not None and across is not None
        vectors = min(_COLUMNS, -(-shape[across] // code.width))
        span = vectors * code.width
        panel = Buffer("stack", "panel", _DEPTH * span * x.dtype.itemsize)
        by_entry = Place(panel, (span, 1), x.dtype, False)
        by_vector = Place(panel, (vectors, 1), x.dtype, True)
        tile = Buffer("stack", "tile", _ROWS * span * x.dtype.itemsize)
        for buffer in (x.place, by_entry):  # what a short panel leaves must not be slow subnormals
            with code.loop(buffer.buffer.size // x.dtype.itemsize) as i:
                memory.store(Place(buffer.buffer, (1,), x.dtype, False), (i,), zero)
        with (
            self._loops(shape, [*self._other_axes(x), *outer]) as at,
            self._blocks(shape[summed], _DEPTH) as (first, depth),
            self._blocks(shape[across], span) as (left, columns),
        ):
            with code.loop(depth, False) as k, code.loop(columns) as j:
                where = {**at, summed: self._plus(first, k), across: self._plus(left, j)}
                memory.store(by_entry, (k, j), self._factor(x, packed, where))
            with self._blocks(shape[down], _ROWS) as (top, height):
                last, sums = index(shape[down] - 1), self._new_sums(x, _ROWS, vectors)
                rows = [code.apply("min", self._plus(top, i), last) for i in range(_ROWS)]
                with code.loop(depth, False) as k:
                    where = {**at, summed: self._plus(first, k)}
                    sums.add(
                        [self._factor(x, 1 - packed, {**where, down: i}) for i in rows],
                        [memory.load(by_vector, (k, index(j))) for j in range(vectors)],
                    )
                for pair, total in sums.totals().items():
                    memory.store(by_vector._replace(buffer=tile), tuple(map(index, pair)), total)
                with code.loop(height, False) as i, code.loop(columns) as j:
                    place = {**at, down: self._plus(top, i), across: self._plus(left, j)}
                    old = memory.load(x.place, self._result_at(x, place))
                    new = code.apply(
                        "add", old, memory.load(by_entry._replace(buffer=tile), (i, j))
                    )
                    memory.store(x.place, self._result_at(x, place), new)

    def _result_stride(self, x: Node, axis: Any) -> int:
        return x.place.strides[axis - sum(a < axis for a in x.attr)]  # type: ignore[no-any-return]

    # Triangles

    def _in_blocks(self, n: int, body: Callable[[list[Value], Value], None]) -> None:
        """Calls `body` with the indices of each block, and the number of full blocks before it."""
        if short := n % _ROWS:
            body([index(i) for i in range(short)], _ZERO)
        if n >= _ROWS:
            with self.code.loop(n // _ROWS, False) as k:
                body([self._plus(k, short + i, _ROWS) for i in range(_ROWS)], k)

    def _reduced(
        self,
        x: Node,
        given: Tile,
        start: Value,
        end: Value,
        factors: Callable[[Value], tuple[list[Value], list[Value]]],
    ) -> Tile:
        """Returns the tile less the outer products of `factors(k)`, for start <= k < end."""
        code, (rows, columns) = self.code, max(given)
        sums, count = self._new_sums(x, rows + 1, columns + 1), code.apply("sub", end, start)
        if count.number != 0:
            with code.when(code.apply("gt", count, _ZERO).text), code.loop(count, False) as k:
                sums.add(*factors(self._plus(start, k)))
        return {at: code.apply("sub", given[at], total) for at, total in sums.totals().items()}

    def _less(self, value: Value, pairs: Sequence[tuple[Value, Value]]) -> Value:
        for pair in pairs:
            value = self.code.apply("sub", value, self.code.apply("mul", *pair))
        return value

    def _cholesky(self, x: Node) -> None:
        """Finds L row by row, from L[i, j] L[j, j] = A[i, j] - Σ L[i, k] L[j, k] over k < j.

        It uses only A's lower triangle. Zeros at the start of A's rows stay zeros, so
        it skips those that all the lanes have (Jennings, 1966).
        """
        code, memory, n = self.code, self.memory, x.shape[0]
        size = x.dtype.itemsize * code.width
        inverses = Place(Buffer("stack", "inverses", n * size), (1,), x.dtype, x.varying)
        skipped = Place(Buffer("stack", "skipped", 8), (), _ZERO.dtype, False)

        def read(rows: list[Value], columns: list[Value]) -> Tile:
            places = itertools.product(range(len(rows)), range(len(columns)))
            return {(i, j): self.entry(x.args[0], (rows[i], columns[j])) for i, j in places}

        def solve(given: Tile, rows: list[Value], columns: list[Value]) -> None:
            def factors(k: Value) -> Any:
                return [[memory.load(x.place, (i, k)) for i in side] for side in (rows, columns)]

            tile = self._reduced(x, given, memory.load(skipped, ()), columns[0], factors)
            for j, column in enumerate(columns):
                beside = [memory.load(x.place, (column, k)) for k in columns[:j]]
                for i in range(j if rows is columns else 0, len(rows)):
                    value = self._less(tile[i, j], [(tile[i, k], beside[k]) for k in range(j)])
                    if rows is columns and i == j:
                        value = code.apply("sqrt", value)
                        inverse = code.apply("div", constant(1, x.dtype), value)
                        memory.store(inverses, (column,), inverse)
                    else:
                        value = code.apply("mul", value, memory.load(inverses, (column,)))
                    tile[i, j] = value
                    memory.store(x.place, (rows[i], column), value)

        def left_of_diagonal(rows: list[Value], columns: list[Value]) -> None:
            given, zero = read(rows, columns), constant(0, x.dtype)
            is_used = code.apply("ne", memory.load(skipped, ()), columns[0])
            flags = [code.apply("ne", value, zero) for value in given.values()]
            is_used = code.apply("or", is_used, _in_any_lane(code, flags))
            with code.when(is_used.text):
                solve(given, rows, columns)
            with code.when(code.apply("xor", is_used, constant(True, BOOL)).text):
                memory.store(skipped, (), self._plus(columns[-1], 1))
                for at in itertools.product(rows, columns):
                    memory.store(x.place, at, zero)

        def row_of_tiles(rows: list[Value], before: Value) -> None:
            with code.loop(code.apply("sub", index(n), rows[0])) as j:
                for i in rows:
                    memory.store(x.place, (i, self._plus(rows[0], j)), constant(0, x.dtype))
            memory.store(skipped, (), _ZERO)
            if len(rows) == _ROWS:
                if short := n % _ROWS:
                    left_of_diagonal(rows, [index(j) for j in range(short)])
                with code.when(code.apply("gt", before, _ZERO).text), code.loop(before, False) as k:
                    left_of_diagonal(rows, [self._plus(k, short + j, _ROWS) for j in range(_ROWS)])
            solve(read(rows, rows), rows, rows)

        self._in_blocks(n, row_of_tiles)

    def _substitute(self, x: Node) -> None:
        """Solves LX = B for a lower triangle L, from the first row down."""
        code, memory, (lower, right) = self.code, self.memory, x.args

        def block(rows: list[Value], _: Value) -> None:
            def factors(k: Value) -> Any:
                known = [memory.load(x.place, (k, j)) for j in columns]
                return [self.entry(lower, (i, k)) for i in rows], known

            places = itertools.product(range(len(rows)), range(len(columns)))
            given = {(i, j): self.entry(right, (rows[i], columns[j])) for i, j in places}
            tile = self._reduced(x, given, _ZERO, rows[0], factors)
            for i, j in given:
                pairs = [(self.entry(lower, (rows[i], rows[k])), tile[k, j]) for k in range(i)]
                pivot = self.entry(lower, (rows[i], rows[i]))
                tile[i, j] = code.apply("div", self._less(tile[i, j], pairs), pivot)
                memory.store(x.place, (rows[i], columns[j]), tile[i, j])

        with self._overlapping(x.shape[1], _COLUMNS) as columns:
            self._in_blocks(x.shape[0], block)


def _in_any_lane(code: Builder, flags: list[Value]) -> Value:
    found = flags[0]
    for flag in flags[1:]:
        found = code.apply("or", found, flag)
    return code.pure(f"icmp ne i32 {code.mask(found)}, 0", BOOL) if found.varying else found


class _Sums:
    """Holds a tile of sums on the stack, from where LLVM moves it to registers."""

    def __init__(self, kernel: Kernel, rows: int, columns: int, dtype: Any, varying: bool) -> None:
        self.code, self.memory = kernel.code, kernel.memory
        size = rows * columns * dtype.itemsize * self.code.width
        self.place = Place(Buffer("stack", self, size), (columns, 1), dtype, varying)
        self.places = list(itertools.product(range(rows), range(columns)))
        for i, j in self.places:
            self.memory.store(self.place, (index(i), index(j)), constant(0, dtype))

    def add(self, left: Sequence[Value], right: Sequence[Value]) -> None:
        """Adds their outer product."""
        for (i, j), total in self.totals().items():
            term = self.code.apply("mul", left[i], right[j])
            self.memory.store(self.place, (index(i), index(j)), self.code.apply("add", total, term))

    def totals(self) -> Tile:
        return {(i, j): self.memory.load(self.place, (index(i), index(j))) for i, j in self.places}
