"""Writes one function of LLVM IR as text. A value is a scalar, or has an entry for each lane."""

import contextlib
import functools
import itertools
import operator
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from jaxdpm._backend.ir import BOOL, COMPARISONS, INDEX

# The C library has these under JAX's own names.
LIBRARY_FUNCTIONS = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 expm1
    nextafter pow sin sinh tan tanh""".split()  # noqa: SIM905
_SCALAR = ", !llvm.loop !0"  # on a loop's branch; each module must hold the metadata
METADATA = '!0 = distinct !{!0, !1}\n!1 = !{!"llvm.loop.vectorize.enable", i1 false}'
_INTRINSICS = ("ceil", "fabs", "floor", "round", "roundeven", "sqrt")
_FOLDED: dict[str, Any] = {
    **{op: getattr(operator, op) for op in (*COMPARISONS, "add", "sub", "mul")},
    "max": max,
    "min": min,
    "div": lambda a, b: int(Fraction(a, b)),  # toward 0
    "rem": lambda a, b: a - b * int(Fraction(a, b)),
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}


def table(name: str, data: bytes) -> str:
    """Returns the definition of a constant array."""
    escaped = "\\" + data.hex("\\")
    return f'{name} = constant [{len(data)} x i8] c"{escaped}", align 8'


class Value:
    __slots__ = ("dtype", "number", "text", "varying")

    def __init__(self, text: str, dtype: Any, varying: bool = False, number: Any = None) -> None:
        self.text, self.dtype, self.varying, self.number = text, dtype, varying, number


@functools.cache
def scalar_type(dtype: Any) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def constant(number: Any, dtype: Any) -> Value:
    if dtype.kind == "f":
        return Value(f"0x{struct.pack('>d', number).hex()}", dtype, False, number)
    return Value(str(int(number)), dtype, False, number)


@functools.lru_cache(4096)
def index(number: int) -> Value:
    return constant(number, INDEX)


class Builder:
    def __init__(self, width: int, declarations: dict[str, None], library: str = "") -> None:
        """`library` is the prefix of the mathematical functions' names."""
        self.width, self.declarations, self._prefix = width, declarations, library
        self._is_exact = False
        self.known: dict[Any, Any] = {}  # what is available here without computing it again
        self._lines: list[str] = []
        self._allocas: list[str] = []
        self._numbers, self._block = itertools.count(), "entry"

    def body(self) -> str:
        return "\n".join(["{\nentry:", *self._allocas, *self._lines, "ret void\n}"])

    def write(self, line: str) -> None:
        self._lines.append(line)

    def reserve(self) -> int:
        """Adds an empty line, to `fill` later."""
        self._lines.append("")
        return len(self._lines) - 1

    def fill(self, line: int, text: str) -> None:
        self._lines[line] = text

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def assign(self, text: str) -> str:
        self._lines.append(f"{(name := f'%v{next(self._numbers)}')} = {text}")
        return name

    def pure(self, text: str, dtype: Any = None, varying: bool = False) -> Value:
        key = text, dtype  # LLVM's integers have no sign, so the text alone does not say it
        if key not in self.known:
            self.known[key] = Value(self.assign(text), dtype, varying)
        return self.known[key]  # type: ignore[no-any-return]

    def alloca(self, kind: str, alignment: int = 8) -> str:
        self._allocas.append(f"{(name := self.name())} = alloca {kind}, align {alignment}")
        return name

    def type(self, dtype: Any, varying: bool) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>" if varying else scalar_type(dtype)

    def typed(self, x: Value) -> str:
        return f"{self.type(x.dtype, x.varying)} {x.text}"

    def call(self, result: str, name: str, *arguments: str, attributes: str = "") -> str:
        """Returns the text of an external call. Each argument has its type before it."""
        types = ", ".join(x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments)
        self.declarations[f"declare {result} @{name}({types}) {attributes}"] = None
        return f"call {result} @{name}({', '.join(arguments)})"

    def suffix(self, dtype: Any, varying: bool) -> str:
        """Returns the suffix by which an intrinsic names a type."""
        return f"v{self.width}" * varying + f"{'if'[dtype.kind == 'f']}{8 * dtype.itemsize}"

    # Control flow

    def label(self, name: str) -> None:
        self._lines.append(f"{name}:")
        self._block = name

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        outer, self.known = self.known, dict(self.known)
        yield
        self.known = outer

    @contextlib.contextmanager
    def loop(self, length: int | Value, vectorize: bool = True) -> Iterator[Value]:
        """Opens a loop of at least one trip."""
        end = length.text if isinstance(length, Value) else length
        before, head, i = self._block, self.name("loop"), self.name()
        self.write(f"br label %{head}")
        self.label(head)
        line = self.reserve()
        with self.scope():
            yield Value(i, INDEX)
        after = self.assign(f"add nuw nsw i64 {i}, 1")
        self.fill(line, f"{i} = phi i64 [0, %{before}], [{after}, %{self._block}]")
        more = self.assign(f"icmp ne i64 {after}, {end}")
        self.write(f"br i1 {more}, label %{head}, label %{head}.end{'' if vectorize else _SCALAR}")
        self.label(f"{head}.end")

    @contextlib.contextmanager
    def when(self, flag: str) -> Iterator[None]:
        self.write(f"br i1 {flag}, label %{(then := self.name('then'))}, label %{then}.end")
        self.label(then)
        with self.scope():
            yield
        self.write(f"br label %{then}.end")
        self.label(f"{then}.end")

    # Lanes

    def spread(self, x: Value, varying: bool = True) -> Value:
        if x.varying or not varying:
            return x
        if x.number is not None:
            return Value(f"splat ({self.typed(x)})", x.dtype, True, x.number)
        kind = self.type(x.dtype, True)
        first = self.pure(f"insertelement {kind} poison, {self.typed(x)}, i64 0").text
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.pure(f"shufflevector {kind} {first}, {kind} poison, {mask}", x.dtype, True)

    def lane_numbers(self) -> Value:
        return Value(f"<{', '.join(f'i64 {k}' for k in range(self.width))}>", INDEX, True)

    def flags(self, mask: str) -> Value:
        """A mask is an i32 with a bit for each lane."""
        bits = self.pure(f"trunc i32 {mask} to i{self.width}").text
        return self.pure(f"bitcast i{self.width} {bits} to {self.type(BOOL, True)}", BOOL, True)

    def mask(self, flags: Value) -> str:
        bits = self.assign(f"bitcast {self.typed(flags)} to i{self.width}")
        return self.assign(f"zext i{self.width} {bits} to i32")

    # Arithmetic

    @contextlib.contextmanager
    def exactly(self) -> Iterator[None]:
        """Every operation is rounded as it is written, in each copy that LLVM makes of it."""
        self._is_exact = True
        yield
        self._is_exact = False

    def apply(self, op: str, *xs: Value, dtype: Any = None, flags: str = "") -> Value:
        """`dtype` is the result's, for "convert" and "bitcast"."""
        x, y = xs[0], xs[-1]
        if x.dtype == INDEX and op in _FOLDED and y.number is not None:
            if x.number is not None and abs(number := _FOLDED[op](x.number, y.number)) < 2**63:
                return constant(number, BOOL) if op in COMPARISONS else index(number)
            if y.number == _NEUTRAL.get(op):
                return x
        if varying := any(x.varying for x in xs):
            xs = tuple(map(self.spread, xs))
        x, y = xs[0], xs[-1]
        real, sign, kind = y.dtype.kind == "f", "us"[y.dtype.kind == "i"], y.dtype
        if op in ("max", "min"):
            return self._extreme(op, x, y)
        if op in LIBRARY_FUNCTIONS or (op == "rem" and real):
            return self._library("fmod" if op == "rem" else op, xs)
        if op == "convert":
            return self._convert(x, dtype)
        if op in COMPARISONS:
            test = f"fcmp {'ou'[op == 'ne']}" if real else f"icmp {sign * (op not in ('eq', 'ne'))}"
            text, kind = f"{test}{op} {self.typed(x)}, {y.text}", BOOL
        elif op == "select":
            text = f"select {', '.join(map(self.typed, xs))}"
        elif op == "bitcast":
            text, kind = f"bitcast {self.typed(x)} to {self.type(dtype, varying)}", dtype
        elif op == "neg":
            text = f"fneg {self.typed(x)}"
        elif op in _INTRINSICS:
            name = f"llvm.{op}.{self.suffix(kind, varying)}"
            text = self.call(self.type(kind, varying), name, *map(self.typed, xs))
        elif real:  # as in XLA, a product and a sum may be fused
            flags = "" if self._is_exact else f"contract {flags}"
            text = f"f{op} {flags}{self.typed(x)}, {y.text}"
        else:
            op = {"add": "or", "mul": "and"}.get(op, op) if kind.kind == "b" else op
            text = f"{sign * (op in ('div', 'rem'))}{op} {self.typed(x)}, {y.text}"
        return self.pure(text, kind, varying)

    def _extreme(self, op: str, x: Value, y: Value) -> Value:
        """NaN wins, and -0 is under +0, as in IEEE 754. A strict choice is one instruction."""
        x, y = (y, x) if y.number is not None else (x, y)
        strict, weak = ("gt", "ge") if op == "max" else ("lt", "le")

        def chosen(test: str, a: Value, b: Value) -> Value:
            """Returns b at a tie, and if either is NaN."""
            return self.apply("select", self.apply(test, a, b), a, b)

        if x.dtype.kind != "f":
            return chosen(strict, x, y)
        if x.number is not None and not np.isnan(x.number):
            wins_ties = x.number == 0 and np.signbit(x.number) == (op == "min")
            return chosen(weak if wins_ties else strict, x, y)
        # The two orders differ only at zeros and NaN, where the union of their bits is the minimum.
        word = np.dtype(f"i{x.dtype.itemsize}")
        a, b = (self.apply("bitcast", chosen(strict, *v), dtype=word) for v in ((x, y), (y, x)))
        bits = self.apply("or", a, b)
        if op == "max":
            signs = self.apply("and", self.apply("xor", a, b), constant(np.iinfo(word).min, word))
            bits = self.apply("xor", bits, signs)
        return self.apply("bitcast", bits, dtype=x.dtype)

    def _library(self, op: str, xs: tuple[Value, ...]) -> Value:
        dtype, kind = xs[0].dtype, scalar_type(xs[0].dtype)

        def call(arguments: list[str]) -> Value:
            name = self._prefix + op + "f" * (dtype.itemsize == 4)
            typed = (f"{kind} {x}" for x in arguments)
            return self.pure(
                self.call(kind, name, *typed, attributes="nounwind memory(none)"), dtype
            )

        if not xs[0].varying:
            return call([x.text for x in xs])
        result = Value("poison", dtype, True)
        for k in range(self.width):
            one = call([self.pure(f"extractelement {self.typed(x)}, i64 {k}").text for x in xs])
            text = f"insertelement {self.typed(result)}, {self.typed(one)}, i64 {k}"
            result = self.pure(text, dtype, True)
        return result

    def _convert(self, x: Value, dtype: Any) -> Value:
        old, kind = x.dtype, self.type(dtype, x.varying)
        grows = dtype.itemsize > old.itemsize or old.kind == "b"
        if dtype.kind == "b":
            return self.apply("ne", x, constant(0, old))
        if old.kind == "f" and dtype.kind != "f":  # it saturates, and takes NaN to 0
            types = ".".join(self.suffix(t, x.varying) for t in (dtype, old))
            name = f"llvm.fpto{'us'[dtype.kind == 'i']}i.sat.{types}"
            return self.pure(self.call(kind, name, self.typed(x)), dtype, x.varying)
        if old.kind == "f":
            op = "fpext" if grows else "fptrunc"
        elif dtype.kind == "f":
            op = f"{'us'[old.kind == 'i']}itofp"
        elif grows or dtype.itemsize < old.itemsize:
            op = f"{'zs'[old.kind == 'i']}ext" if grows else "trunc"
        else:
            return Value(x.text, dtype, x.varying)
        return self.pure(f"{op} {self.typed(x)} to {kind}", dtype, x.varying)
