"""Writes the instructions that only a GPU has: shuffles, votes, and quick roots and quotients."""

from typing import Any, NamedTuple

import numpy as np

from jaxdpm._backend.builder import Builder, Value, constant, index
from jaxdpm._backend.ir import BOOL, INDEX

WARP = 32
WORD = np.dtype(np.int32)  # what a shuffle moves
ALL = "-1"  # the mask of a whole warp
# `module` defines these: a thread's number in its group, its lane, and its group's first lane.
THREAD, LANE, FIRST_LANE = Value("%thread", INDEX), Value("%lane", WORD), Value("%first.lane", WORD)
_LOCAL = "ptr addrspace(5)"  # to a thread's own part of the device's memory
# Left to itself, `ptxas` unrolls outer and long loops too, and can then take a minute, not seconds.
METADATA = '!0 = distinct !{!0, !1}\n!1 = !{!"llvm.loop.unroll.disable"}'
_MOST_UNROLLED = 32  # trips of a loop that runs rarely: an agent's row, but not all agents' rows
_COLLECTIVE = "convergent nounwind"  # LLVM must not move or copy such a call across a branch


class Variable(NamedTuple):
    """This scalar can be assigned again. It is in a register, unless it is `pinned` to memory."""

    code: Builder
    address: str
    dtype: Any
    pinned: bool = False

    def _access(self, verb: str, operand: str) -> str:
        if not self.pinned:
            return f"{verb} {operand}, ptr {self.address}"
        # LLVM does not infer the space of a volatile access, and a generic one takes registers.
        local = self.code.assign(f"addrspacecast ptr {self.address} to {_LOCAL}")
        return f"{verb} volatile {operand}, {_LOCAL} {local}"

    def get(self) -> Value:
        kind = self.code.type(self.dtype, False)
        return Value(self.code.assign(self._access("load", kind)), self.dtype)

    def set(self, x: Value) -> None:
        self.code.write(self._access("store", self.code.typed(x)))


class DeviceBuilder(Builder):
    """A `mask` has a bit for each lane of the warp that takes part."""

    is_hot = False  # whether the code that is being written runs often

    def __init__(self, declarations: dict[str, None]) -> None:
        super().__init__(1, declarations, "__nv_")

    def loop(self, length: Any, vectorize: bool = True) -> Any:
        """Where a CPU would not vectorize, `ptxas` must not unroll; see `METADATA`."""
        return super().loop(length, vectorize and (self.is_hot or length <= _MOST_UNROLLED))

    def variable(self, dtype: Any, pinned: bool = False) -> Variable:
        return Variable(self, self.alloca(self.type(dtype, False)), dtype, pinned)

    def go_on(self, label: str) -> None:
        """Begins a block that the code so far runs into."""
        self.write(f"br label %{label}")
        self.label(label)

    def branch(self, flag: Value, yes: str, no: str) -> None:
        self.write(f"br i1 {flag.text}, label %{yes}, label %{no}")

    def apply(self, op: str, *xs: Value, dtype: Any = None, flags: str = "") -> Value:
        """In float32, roots and quotients may be 2 units in the last place off, as XLA's are."""
        kind, divisor = xs[0].dtype, xs[-1].number
        if op == "fma":
            return self._intrinsic(f"llvm.fma.{self.suffix(kind, False)}", *xs)
        if op == "sqrt" and kind == np.float32:
            return self._intrinsic("llvm.nvvm.sqrt.approx.ftz.f", *xs)
        if op == "div" and kind == np.float32:
            return xs[0] if divisor == 1 else self._intrinsic("llvm.nvvm.div.full.ftz", *xs)
        return super().apply(op, *xs, dtype=dtype, flags=flags)

    def _intrinsic(self, name: str, *xs: Value) -> Value:
        kind = self.type(xs[0].dtype, False)
        call = self.call(kind, name, *map(self.typed, xs), attributes="nounwind memory(none)")
        return self.pure(call, xs[0].dtype)

    def barrier(self, mask: str | None) -> str:
        """Returns the text of a wait for these lanes, or without a mask for the whole block."""
        if mask is None:
            return self.call("void", "llvm.nvvm.barrier0", attributes=_COLLECTIVE)
        return self.call("void", "llvm.nvvm.bar.warp.sync", f"i32 {mask}", attributes=_COLLECTIVE)

    def anyone(self, flag: Value) -> Value:
        """Returns whether the flag is set in any lane of the warp."""
        arguments = f"i32 {ALL}", self.typed(flag)
        call = self.call("i1", "llvm.nvvm.vote.any.sync", *arguments, attributes=_COLLECTIVE)
        return Value(self.assign(call), BOOL)

    def shuffle(self, mask: str, x: Value, lane: Value, way: str = "idx") -> Value:
        """Returns x of that lane. With "down" or "bfly" the lane is own + `lane`, or own xor it."""
        if x.dtype.itemsize == 8:
            bits = self.apply("bitcast", x, dtype=np.dtype(np.uint64))
            shift = constant(32, bits.dtype)
            halves = self.apply("lshr", bits, shift), bits
            words = (self.apply("convert", half, dtype=np.dtype(np.uint32)) for half in halves)
            moved = [self.shuffle(mask, word, lane, way) for word in words]
            high, low = (self.apply("convert", word, dtype=bits.dtype) for word in moved)
            joined = self.apply("or", self.apply("shl", high, shift), low)
            return self.apply("bitcast", joined, dtype=x.dtype)
        cast = "bitcast" if x.dtype.kind == "f" else "convert"
        word = self.apply(cast, x, dtype=WORD)
        arguments = f"i32 {mask}", self.typed(word), self.typed(lane), f"i32 {WARP - 1}"
        name = f"llvm.nvvm.shfl.sync.{way}.i32"
        call = self.call("i32", name, *arguments, attributes=_COLLECTIVE)
        return self.apply(cast, Value(self.assign(call), WORD), dtype=x.dtype)

    def total(self, mask: str, op: str, x: Value, width: int, stride: int = 1) -> Value:
        """Reduces x over `width` lanes that are `stride` apart, by a tree. All get equal bits."""
        distances = [2**k for k in range((width - 1).bit_length())]
        is_butterfly = width.bit_count() == 1  # which leaves the total in every lane
        for distance in distances:
            offset = constant(distance * stride, WORD)
            partner = self.shuffle(mask, x, offset, "bfly" if is_butterfly else "down")
            joined = self.apply(op, x, partner)
            # Of an odd number of partial results, the last has no partner.
            if -(-width // distance) % 2:
                has_partner = self.apply("lt", THREAD, index((width - distance) * stride))
                joined = self.apply("select", has_partner, joined, x)
            x = joined
        if is_butterfly:
            return x
        offset = self.apply("convert", self.apply("rem", THREAD, index(stride)), dtype=WORD)
        return self.shuffle(mask, x, self.apply("add", FIRST_LANE, offset))
