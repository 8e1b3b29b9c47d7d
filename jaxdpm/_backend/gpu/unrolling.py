"""Writes out one trip of the steps' loop as the scalar instructions that one thread runs.

A thread holds several consecutive agents, each in a slot, and all their variables or an equal part
of them. The last threads may have empty slots. An array's axes are told by their lengths: the first
that has the agents' length is theirs, and the last other that has the variables' length is theirs.
Along any other axis, every thread computes all the entries.

All indices are known here, as a number for each thread. So to read another agent's entry is to name
another register, or to shuffle one from the thread that holds it.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxdpm._backend.builder import Builder, index
from jaxdpm._backend.fusion import Fusion, Nest, Step
from jaxdpm._backend.ir import BOOL, FIRST, INDEX, Node, Region
from jaxdpm._backend.kernels import Kernel, Memory

# A number for each thread, with None for a thread whose result nothing reads.
Numbers = tuple[int | None, ...]
At = tuple[Numbers, ...]

_MOST_INSTRUCTIONS = 4000  # in a trip. Three copies of more would not stay in a card's code cache
_NEEDS_MEMORY = ("loop", "put")


class UnsuitableError(Exception):
    """The steps cannot run in registers, and the message says why."""


@dataclasses.dataclass(eq=False)
class Instruction:
    """This is one scalar in each thread. Besides arithmetic, `op` can be:

    | `op` | Its value | `attr` |
    |---|---|---|
    | numbers | a constant, which may differ between threads | the numbers |
    | read | an entry of an array that the loop does not change | the array and the index |
    | param | an entry of one of the loop's values, before the trip | the same |
    | lanes | the lane of the warp that holds another thread | that thread, for each |
    | shuffle | its first operand, in the lane that the second gives | |
    | total | its operand, reduced over the parts of an axis | the reduction and the `Split` |
    """

    op: str
    args: tuple["Instruction", ...]
    dtype: Any
    attr: Any
    is_invariant: bool


class Split(NamedTuple):
    """Cuts an axis into parts of so many `slots`, for threads that are `stride` apart."""

    length: int
    slots: int
    stride: int

    @property
    def parts(self) -> int:
        return -(-self.length // self.slots)

    def part_of(self, thread: int) -> int:
        return thread // self.stride % self.parts


class Unrolling:
    def __init__(self, region: Region, fusion: Fusion, agents: Split, variables: Split) -> None:
        self.region, self.agents, self.variables = region, agents, variables
        self.threads = agents.parts * variables.parts
        # A builder folds arithmetic on known indices. The code that this one writes is dropped.
        unread = Memory(Builder(1, {}), str)
        self._evaluate = Kernel(unread, fusion, Step(Nest(0, [], []), [], {}), (0, 0)).entry
        self._made: dict[Any, Instruction] = {}
        self._entries: dict[tuple[Node, At], Instruction] = {}
        self._readers = collections.Counter(arg for x in region.nodes for arg in x.args)
        self._slots = functools.cache(self._indices_of_slots)
        for x in region.nodes:
            if x.op in _NEEDS_MEMORY:
                raise UnsuitableError(f"a step holds a {x.op}")
            if not x.inline and x.op != "store":
                for at in self.indices(x):
                    self._entries[x, at] = self._compute(x, at)

    def splits(self, x: Node) -> list[Split]:
        """Returns how each axis is cut. Most have one part."""
        found = [Split(length, length, 1) for length in x.shape]
        first = x.shape.index(self.agents.length) if self.agents.length in x.shape else None
        others = [a for a, n in enumerate(x.shape) if n == self.variables.length and a != first]
        for axis, split in ((first, self.agents), (max(others, default=None), self.variables)):
            if axis is not None:
                found[axis] = split
        return found

    def _indices_of_slots(self, split: Split) -> list[Numbers]:
        starts = [split.part_of(t) * split.slots for t in range(self.threads)]
        return [
            tuple(i + k if i + k < split.length else None for i in starts)
            for k in range(split.slots)
        ]

    def indices(self, x: Node) -> Iterator[At]:
        """Yields the entries of x that a thread holds."""
        return itertools.product(*map(self._slots, self.splits(x)))

    def _same(self, number: int) -> Numbers:
        return (number,) * self.threads

    def make(self, op: str, *args: Instruction, dtype: Any = None, attr: Any = None) -> Instruction:
        dtype = args[-1].dtype if dtype is None else dtype
        key = op, args, dtype, repr(attr) if op == "numbers" else attr  # since 0.0 == -0.0
        if key not in self._made:
            if len(self._made) > _MOST_INSTRUCTIONS:
                raise UnsuitableError("a step is too long to write out")
            is_invariant = op not in ("param", "shuffle", "total") and all(
                arg.is_invariant for arg in args
            )
            self._made[key] = Instruction(op, args, dtype, attr, is_invariant)
        return self._made[key]

    def _numbers(self, numbers: Sequence[Any], dtype: Any) -> Instruction:
        return self.make("numbers", dtype=dtype, attr=filled(numbers))

    def entry(self, x: Node, at: At) -> Instruction:
        key = x, at if x.shape else ()
        if key not in self._entries:
            is_stored = x.region is self.region and not x.inline
            self._entries[key] = self._fetch(*key) if is_stored else self._compute(*key)
        return self._entries[key]

    def _fetch(self, x: Node, at: At) -> Instruction:
        """Returns an entry that another slot or thread may hold."""
        splits = self.splits(x)
        sources = collections.defaultdict[At, dict[int, int]](dict)  # by the slots that hold it
        for thread, wanted in enumerate(zip(*at, strict=True)):
            if None not in wanted:
                pairs = list(zip(splits, wanted, strict=True))
                slots = tuple(self._slots(split)[i % split.slots] for split, i in pairs)
                moves = ((i // s.slots - s.part_of(thread)) * s.stride for s, i in pairs)
                sources[slots][thread] = thread + sum(moves)
        found = None
        for slots, threads in sources.items():
            value = self._from_threads(self._entries[x, slots], threads)
            asks = self._numbers([t in threads for t in range(self.threads)], BOOL)
            found = self.make("select", asks, value, found) if found else value
        assert found
        return found

    def _from_threads(self, x: Instruction, sources: dict[int, int]) -> Instruction:
        if x.op == "numbers" and len(set(x.attr)) == 1:
            return x
        if all(t == source for t, source in sources.items()):
            return x
        # The other threads complete a rotation, so that like shuffles become one.
        shift = next(source - t for t, source in sources.items())
        lanes = tuple(sources.get(t, (t + shift) % self.threads) for t in range(self.threads))
        return self.make("shuffle", x, self.make("lanes", dtype=INDEX, attr=lanes), dtype=x.dtype)

    def _static(self, x: Node, at: At) -> Numbers | None:
        """Returns the values of an array of indices or flags, unless they depend on data."""
        if not x.static or x.dtype not in (INDEX, BOOL):
            return None
        numbers: list[int | None] = []
        for own in zip(*at, strict=True) if x.shape else [()] * self.threads:
            if None in own:
                numbers.append(None)
            elif (number := self._evaluate(x, tuple(map(index, own))).number) is None:
                return None
            else:
                numbers.append(number)
        return tuple(numbers)

    def _viewed(self, x: Node, at: At) -> At | None:
        given = [self._static(i, at) for i in x.args[1:]]
        if None in given:
            return None
        rest: Iterator[Any] = iter(given)
        return tuple(
            next(rest) if a is None else self._same(0) if a == FIRST else at[a] for a in x.attr
        )

    def _compute(self, x: Node, at: At) -> Instruction:
        if x.op == "const":
            return self._numbers([x.attr] * self.threads, x.dtype)
        if numbers := self._static(x, at):
            return self._numbers(numbers, x.dtype)
        if x.op == "view" and (viewed := self._viewed(x, at)) is not None:
            return self.entry(x.args[0], viewed)
        if x.region is not self.region:
            return self.make("read", dtype=x.dtype, attr=(x, tuple(map(filled, at))))
        if x.op == "view":
            raise UnsuitableError("a step takes an index from data")
        if x.op == "param":
            return self.make("param", dtype=x.dtype, attr=(x, at))
        if x.op == "copy":
            return self.entry(x.args[0], at)
        if x.op == "reduce":
            return self._reduced(x, at)
        operands = [self.entry(y, at) for y in x.args]
        if x.op == "select" and operands[0].op == "numbers" and len(set(operands[0].attr)) == 1:
            return operands[1 if operands[0].attr[0] else 2]
        if x.op in ("add", "sub"):
            for k in (1, 0):
                if self._is_fused(x.args[k], operands[k]):
                    return self._fused(operands[k], operands[1 - k], k if x.op == "sub" else None)
        return self.make(x.op, *operands, dtype=x.dtype)

    def _is_fused(self, x: Node, entry: Instruction) -> bool:
        """Returns whether x is a product that only one sum reads.

        The choice is made here and not by LLVM, so that every copy of a trip rounds alike.
        """
        is_product = x.op == entry.op == "mul" and x.dtype.kind == "f"
        return is_product and self._readers[x] == 1 and not entry.is_invariant

    def _fused(
        self, product: Instruction, other: Instruction, place: int | None = None
    ) -> Instruction:
        """Returns their sum, or their difference with the product in that `place`."""
        a, b = product.args
        if place == 1:
            a = self.make("neg", a)
        return self.make("fma", a, b, self.make("neg", other) if place == 0 else other)

    def _reduced(self, x: Node, at: At) -> Instruction:
        (op, axis), (terms,) = x.attr, x.args
        split = self.splits(terms)[axis]
        if split in self.splits(x):  # the threads that hold the terms want different sums
            split = Split(split.length, split.length, 1)
        first, *others = self._slots(split)
        total = self.entry(terms, (*at[:axis], first, *at[axis:]))
        for i in others:
            term = self.entry(terms, (*at[:axis], i, *at[axis:]))
            fuses = op == "add" and self._is_fused(terms, term)
            joined = self._fused(term, total) if fuses else self.make(op, total, term)
            if None in i:
                exists = self._numbers([k is not None for k in i], BOOL)
                joined = self.make("select", exists, joined, total)
            total = joined
        return self.make("total", total, attr=(op, split)) if split.parts > 1 else total


def filled(numbers: Sequence[Any]) -> tuple[Any, ...]:
    """Gives a thread that has no number the first one's, which is in range."""
    return tuple(numbers[0] if i is None else i for i in numbers)
