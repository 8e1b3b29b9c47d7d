"""Defines elementwise functions that LLVM lacks, or defines for fewer arguments than XLA does."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdpm._backend import DeclinedError, ir
from jaxdpm._backend.ir import Node, Shape, apply, const, convert, select
from jaxdpm._backend.translation import arrays

KEY = np.dtype(np.uint64)  # a Threefry key is held as one number, with its first word high
_WORD = np.dtype(np.uint32)
_LOG_2 = math.log(2)
# log(2) in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 355 / 512, -2.1219444005469057e-4
_TERMS = {4: 8, 8: 14}  # by the bytes of a number: after so many, e^r's series is below rounding
# Of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def bits(x: Node, dtype: Any) -> Node:
    dtype = np.dtype(dtype)
    if dtype.itemsize != x.dtype.itemsize:
        raise DeclinedError(f"no rule reads {x.dtype} as {dtype}")
    return x if x.dtype == dtype else apply("bitcast", x, dtype=dtype)


def divide(op: str, x: Node, y: Node) -> Node:
    """Returns the quotient or the remainder. Where the processor would trap, XLA has a result."""
    if x.dtype.kind == "f" or (y.op == "const" and y.attr > 0):
        return apply(op, x, y)
    zero = unsafe = apply("eq", y, 0)
    if x.dtype.kind == "i":
        unsafe |= apply("eq", x, np.iinfo(x.dtype).min) & apply("eq", y, -1)
    return select(zero, x if op == "rem" else -1, apply(op, x, select(unsafe, 1, y)))


def shift(op: str, x: Node, count: Node) -> Node:
    width = 8 * x.dtype.itemsize
    if count.op == "const" and 0 <= count.attr < width:
        return apply(op, x, count)
    inside = (count >= 0) & (count < width)
    shifted = apply(op, x, select(inside, count, width - 1))
    return shifted if op == "ashr" else select(inside, shifted, 0)


def absolute(x: Node) -> Node:
    return apply("fabs", x) if x.dtype.kind == "f" else select(x < 0, -x, x)


def sign(x: Node) -> Node:
    return select(x > 0, 1, select(x < 0, -1, x))


def integer_power(x: Node, y: int) -> Node:
    if y <= 1:
        return 1 / integer_power(x, -y) if y < 0 else x if y else const(1, x.dtype, x.shape)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def ordered(x: Node) -> Node:
    """Integers that compare as the numbers do in IEEE's total order."""
    if x.dtype.kind != "f":
        return x
    word = bits(x, f"i{x.dtype.itemsize}")
    return select(word < 0, word ^ np.iinfo(word.dtype).max, word)


def polynomial(coefficients: Sequence[Any], t: Node) -> Node:
    """Evaluates it by Horner's rule. The constant term comes first."""
    return functools.reduce(lambda value, c: value * t + c, reversed(coefficients))


def _power_of_two(k: Node, dtype: Any) -> Node:
    about = np.finfo(dtype)
    return bits(k + (about.maxexp - 1) << about.nmant, dtype)


def exp(x: Node) -> Node:
    """Returns 2^k e^r, with |r| <= log(2) / 2. Unlike the C library, it takes vectors."""
    about, word = np.finfo(x.dtype), f"i{x.dtype.itemsize}"
    limit = about.maxexp * _LOG_2 * 1.1  # beyond it the result is 0 or infinite anyway
    near = apply("min", apply("max", x, -limit), limit)
    k = apply("roundeven", near * (1 / _LOG_2))
    r = near - k * _LOG_2_HIGH - k * _LOG_2_LOW
    series = polynomial([1 / math.factorial(n) for n in range(_TERMS[x.dtype.itemsize])], r)
    # Adding this puts a whole number in the last bits. 2^k itself may overflow, so it is halved.
    shifter = const(1.5 * 2.0**about.nmant, x.dtype)
    whole = bits(k + shifter, word) - bits(shifter, word)
    half = (whole + 2 * about.maxexp >> 1) - about.maxexp
    return series * _power_of_two(half, x.dtype) * _power_of_two(whole - half, x.dtype)


def log(x: Node) -> Node:
    """Returns k log(2) + 2 atanh((m - 1) / (m + 1)), for x = 2^k m and m within √2 of 1."""
    about, word = np.finfo(x.dtype), f"i{x.dtype.itemsize}"
    one, low, shifter = (bits(const(c, x.dtype), word) for c in (1, 0.5**0.5, 2.0**about.nmant))
    biased = bits(x, word) + (one - low) >> about.nmant
    m = bits(bits(x, word) + one - (biased << about.nmant), x.dtype)
    k = bits(biased | shifter, x.dtype) - (2.0**about.nmant + about.maxexp - 1)
    s = (m - 1) / (m + 1)
    odd = range(3, 3 * _TERMS[x.dtype.itemsize] // 2 + 1, 2)
    rest = 2 * s + s * (s * s) * polynomial([2 / n for n in odd], s * s)
    usual = k * _LOG_2_HIGH + (k * _LOG_2_LOW + rest)
    edge = select(x > 0, x, select(apply("eq", x, 0), -math.inf, const(math.nan, x.dtype)))
    return select((x > 0) & (x < math.inf), usual, edge)


def log1p(x: Node) -> Node:
    """The second term makes up for the rounding in 1 + x."""
    u = 1 + x
    return select((u > 0) & (u < math.inf), log(u) + (x - (u - 1)) / u, log(u))


@functools.cache
def _erf_inv_piece(low: float, high: float, root: bool, degree: int) -> list[float]:
    from scipy import special  # noqa: PLC0415 (slow to import)

    def ratio(t: Any) -> Any:
        w = (low + (t + 1) / 2 * (high - low)) ** (1 + root)
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, degree)).tolist()


def erf_inv(x: Node) -> Node:
    """Returns x times a polynomial in w = -log(1 - x²), or in the tails √w (Giles, 2012)."""
    w = -log((1 - x) * (1 + x))
    root, degree = apply("sqrt", w), 3 * x.dtype.itemsize  # enough for every digit

    def piece(low: float, high: float, t: Node) -> Node:
        coefficients = _erf_inv_piece(low, high, t is root, degree)
        return polynomial(coefficients, (t - (low + high) / 2) * (2 / (high - low)))

    tail = piece(2.5, 4, root)
    if x.dtype.itemsize == 8:  # the last number under 1 has a root of 6.004
        tail = select(root < 4, tail, piece(4, 6.01, root))
    return x * select(apply("eq", w, math.inf), math.inf, select(w < 6.25, piece(0, 6.25, w), tail))


def _words(pair: Node) -> tuple[Node, Node]:
    return convert(pair >> 32, _WORD), convert(pair, _WORD)


def _pair(high: Node, low: Node) -> Node:
    return convert(high, KEY) << 32 | convert(low, KEY)


def threefry(keys: Sequence[Node], counts: Sequence[Node]) -> tuple[Node, Node]:
    keys = [*keys, keys[0] ^ keys[1] ^ _PARITY]
    a, b = counts[0] + keys[0], counts[1] + keys[1]
    for k in range(1, 6):
        for r in _ROTATIONS[1 - k % 2]:
            a = a + b
            b = (b << r | b >> 32 - r) ^ a
        a, b = a + keys[k % 3], b + (keys[(k + 1) % 3] + k)
    return a, b


def wrap_key(words: Node) -> Node:
    return _pair(*(arrays.pick(words, len(words.shape) - 1, k) for k in (0, 1)))


def unwrap_key(key: Node) -> Node:
    columns = [arrays.reshape(word, (*key.shape, 1)) for word in _words(key)]
    return arrays.concatenate(columns, len(key.shape))


def seed_key(seed: Node) -> Node:
    if jax.config.values["jax_random_seed_offset"]:
        raise DeclinedError("jax_random_seed_offset is set")
    return convert(seed if seed.dtype.itemsize == 8 else convert(seed, _WORD), KEY)


def fold_in(key: Node, data: Node) -> Node:
    return _pair(*threefry(_words(key), (const(0, _WORD), convert(data, _WORD))))


def _stream(key: Node, shape: Shape) -> tuple[Node, Node]:
    """Returns for each key, the cipher of 0, 1, 2 and so on, in this shape."""
    if not jax.config.values.get("jax_threefry_partitionable", True):
        raise DeclinedError("jax_threefry_partitionable is off")
    whole, lead = (*key.shape, *shape), range(len(key.shape))
    counts = arrays.reshape(ir.iota((math.prod(shape),), 0), shape)
    counts = ir.view(convert(counts, KEY), whole, range(len(lead), len(whole)))
    return threefry([ir.view(word, whole, lead) for word in _words(key)], _words(counts))


def split_key(key: Node, shape: Shape) -> Node:
    return _pair(*_stream(key, shape))


def random_bits(key: Node, shape: Shape, width: int) -> Node:
    high, low = _stream(key, shape)
    return _pair(high, low) if width == 64 else convert(high ^ low, np.dtype(f"uint{width}"))
