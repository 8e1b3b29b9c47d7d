"""Factorizes one matrix at a time, mostly by the same routines of LAPACK that XLA calls."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdpm._backend import DeclinedError, ir
from jaxdpm._backend.ir import Node, Shape, apply, const, select
from jaxdpm._backend.translation import TARGET, arrays, numbers

_INT = np.dtype(np.int32)
_BLOCK = 64  # columns of workspace, which is the most that LAPACK's blocked routines ask for
# Up to this size `cpu.algebra` factorizes and substitutes. It works in all the lanes at once, and
# starts no threads beside ours.
_OWN = 128
# From this many multiplications on, with at least so many rows and columns, a product gains from
# the threads of BLAS or XLA.
_LARGE_PRODUCT, _LEAST_SIDE = 2**21, 32


def _call(name: str, dtype: Any, *arguments: Any) -> list[Node]:
    """A matrix is passed by columns, and a tuple stands for an empty array of that shape."""

    def passed(x: Any) -> Node:
        if isinstance(x, str | int):
            return const(ord(x), np.uint8) if isinstance(x, str) else const(x, _INT)
        return ir.undefined(x[::-1], dtype) if isinstance(x, tuple) else _transposed(x)

    results = ir.fortran("sd"[dtype.itemsize == 8] + name, *map(passed, arguments))
    return [_transposed(ir.node("copy", [x], x.shape, x.dtype)) for x in results]


def _transposed(x: Node) -> Node:
    return arrays.transpose(x, range(len(x.shape))[::-1])


def _integers(length: int) -> Node:
    return ir.undefined((length,), _INT)


def _unless(failed: Node, *results: Node) -> list[Node]:
    return [select(failed, math.nan, x) for x in results]


def _finite(a: Node) -> tuple[Node, Node]:
    """An iterative routine may print an error or never end on NaN, so it gets zeros instead."""
    finite = ir.reduce("and", numbers.absolute(a) < math.inf, (0, 1))
    return select(finite, a, 0), finite


def for_each_matrix(function: Callable[..., Sequence[Node]]) -> Callable[..., list[Node]]:
    """Returns the rule of a primitive that takes stacks of matrices."""

    @functools.wraps(function)
    def rule(like: Sequence[Node], *stacks: Node, **options: Any) -> list[Node]:
        if any(0 in x.shape for x in stacks):
            raise DeclinedError("it factorizes an empty matrix")
        rank = len(stacks[0].shape) - 2
        count = math.prod(stacks[0].shape[:rank])
        flat = [arrays.reshape(x, (count, *x.shape[rank:])) for x in stacks]

        def one(i: Node, *results: Node) -> list[Node]:
            own = function(*(arrays.pick(x, 0, i) for x in flat), **options)
            pairs = zip(results, own, strict=True)
            return [ir.put(whole, [i, *range(len(x.shape))], x) for whole, x in pairs]

        if count == 1:
            own = function(*(arrays.reshape(x, x.shape[rank:]) for x in stacks), **options)
            return [arrays.reshape(x, (*[1] * rank, *x.shape)) for x in own]
        empty = [ir.undefined((count, *x.shape[rank:]), x.dtype) for x in like]
        pairs = zip(ir.repeat(count, one, *empty), like, strict=True)
        return [arrays.reshape(x, y.shape) for x, y in pairs]

    return rule


def product(a: Node, b: Node, dimensions: Any, shape: Shape) -> Node:
    (summed, batch), free = dimensions, arrays.free_axes((a, b), dimensions)

    def size(x: Node, axes: Sequence[int]) -> int:
        return math.prod(x.shape[k] for k in axes)

    m, n, k, count = size(a, free[0]), size(b, free[1]), size(a, summed[0]), size(a, batch[0])
    is_large = m * n * k >= _LARGE_PRODUCT and min(m, n) >= _LEAST_SIDE and count > 0
    if is_large and TARGET.get().large_products == "plain":
        raise DeclinedError(f"XLA is faster at a matrix product of {m} x {k} x {n}")
    if not (is_large and TARGET.get().large_products == "blas" and a.dtype.kind == "f"):
        return arrays.dot(a, b, dimensions, shape)
    # Each factor keeps its last axis last, so that copying it reads memory in order.
    stacks, ends_summed = [], []
    for x, own, inner, shared in zip((a, b), free, summed, batch, strict=True):
        ends_summed.append(len(x.shape) - 1 in inner)
        groups = (shared, own, inner) if ends_summed[-1] else (shared, inner, own)
        ordered = arrays.transpose(x, [axis for group in groups for axis in group])
        stacks.append(arrays.reshape(ordered, tuple(size(x, group) for group in groups)))

    @for_each_matrix
    def multiplied(a: Node, b: Node) -> list[Node]:
        """BLAS reads by columns, so it finds (AB)' = B'A'."""
        forms = "NT"[ends_summed[1]], "TN"[ends_summed[0]]
        one, zero = const(1, a.dtype), const(0, a.dtype)
        factors = _transposed(b), b.shape[1], _transposed(a), a.shape[1]
        if a is b and forms[0] != forms[1]:  # a symmetric product takes half the work
            half = _call("syrk", a.dtype, "L", forms[0], n, k, one, *factors[:2], zero, (n, n), n)[
                8
            ]
            return [select(ir.iota((n, n), 0) >= ir.iota((n, n), 1), half, _transposed(half))]
        out = _call("gemm", a.dtype, *forms, n, m, k, one, *factors, zero, (n, m), n)
        return [_transposed(out[11])]

    return arrays.reshape(multiplied([const(0, a.dtype, (count, m, n))], *stacks)[0], shape)


def _triangle(a: Node, lower: bool) -> Node:
    return select(apply("ge" if lower else "le", ir.iota(a.shape, 0), ir.iota(a.shape, 1)), a, 0)


@for_each_matrix
def cholesky(a: Node, **_: Any) -> list[Node]:
    if (n := a.shape[0]) <= _OWN:
        factor = ir.node("cholesky", [a], a.shape, a.dtype)
        is_definite = ir.reduce("and", ir.view(factor, (n,), (0, 0)) > 0, [0])
        return _unless(~is_definite, factor)
    out = _call("potrf", a.dtype, "L", a.shape[0], a, a.shape[0], 0)
    return _unless(apply("ne", out[-1], 0), out[2])


@for_each_matrix
def eigh(a: Node, *, lower: bool, subset_by_index: Any, **_: Any) -> list[Node]:
    (a, finite), n = _finite(_triangle(a, lower)), a.shape[0]
    if subset_by_index not in (None, (0, n)):
        raise DeclinedError("it asks for only some eigenvalues")
    work, integers = 1 + 6 * n + 2 * n * n, 3 + 5 * n  # as the routine's manual asks
    space = (work,), work, _integers(integers), integers
    out = _call("syevd", a.dtype, "V", "UL"[lower], n, a, n, (n,), *space, 0)
    return _unless(~finite | apply("ne", out[-1], 0), out[3], out[5])


@for_each_matrix
def svd(a: Node, *, full_matrices: bool, compute_uv: bool, subset_by_index: Any, **_: Any) -> Any:
    (a, finite), (m, n), k = _finite(a), a.shape, min(a.shape)
    if subset_by_index not in (None, (0, k)):
        raise DeclinedError("it asks for only some singular values")
    job = "SA"[full_matrices] if compute_uv else "N"
    left, right = {"A": ((m, m), (n, n)), "S": ((m, k), (k, n)), "N": ((1, 1), (1, 1))}[job]
    work = 4 * k * k + 10 * k + _BLOCK * (m + n)
    factors, space = (left, left[0], right, right[0]), ((work,), work, _integers(8 * k))
    out = _call("gesdd", a.dtype, job, m, n, a, m, (k,), *factors, *space, 0)
    return _unless(~finite | apply("ne", out[-1], 0), out[5], *[out[6], out[8]] * compute_uv)


@for_each_matrix
def lu(a: Node, **_: Any) -> list[Node]:
    m, n = a.shape
    out = _call("getrf", a.dtype, m, n, a, m, _integers(min(m, n)), 0)
    pivots, places = out[4] - 1, ir.convert(ir.iota((m,), 0), _INT)

    def swap(i: Node, order: Node) -> list[Node]:
        (j,) = arrays.window_at((m,), (1,), [arrays.pick(pivots, 0, i)]) if m > 1 else [i]
        first, second = arrays.pick(order, 0, i), arrays.pick(order, 0, j)
        return [ir.put(ir.put(order, [i], second), [j], first)]

    return [out[2], pivots, *ir.repeat(min(m, n), swap, places)]


@for_each_matrix
def qr(a: Node, *, full_matrices: bool, pivoting: bool, **_: Any) -> list[Node]:
    if pivoting:
        raise DeclinedError("it takes a QR factorization with pivots")
    (m, n), k = a.shape, min(a.shape)
    width, space = m if full_matrices else k, ((work := _BLOCK * max(m, n),), work)
    out = _call("geqrf", a.dtype, m, n, a, m, (k,), *space, 0)
    q = arrays.pad(out[2], const(0, a.dtype), (m, width), [(0, 0, 0), (0, width - n, 0)])
    q = _call("orgqr", a.dtype, m, width, k, q, m, out[4], *space, 0)[3]
    return [q, _triangle(ir.view(out[2], (width, n), (0, 1)), lower=False)]


def _reversed(x: Node, axes: Sequence[int]) -> Node:
    backward = {a: x.shape[a] - 1 - ir.iota(x.shape, a) for a in axes}
    return ir.view(x, x.shape, [backward.get(a, a) for a in range(2)])


def _substituted(a: Node, b: Node, lower: bool) -> Node:
    """Returns A^-1 B. Read backward, an upper triangle is a lower one."""
    if not lower:
        return _reversed(_substituted(_reversed(a, (0, 1)), _reversed(b, [0]), True), [0])
    return ir.node("substitution", [a, b], b.shape, b.dtype)


@for_each_matrix
def triangular_solve(a: Node, b: Node, **p: Any) -> list[Node]:
    if a.shape[0] <= _OWN:
        if p["unit_diagonal"]:
            a = select(apply("eq", ir.iota(a.shape, 0), ir.iota(a.shape, 1)), 1, a)
        turned = p["transpose_a"] == p["left_side"]  # XA = B is A'X' = B'
        a, lower = _transposed(a) if turned else a, p["lower"] != turned
        if p["left_side"]:
            return [_substituted(a, b, lower)]
        return [_transposed(_substituted(a, _transposed(b), lower))]
    form = "RL"[p["left_side"]], "UL"[p["lower"]], "NT"[p["transpose_a"]], "NU"[p["unit_diagonal"]]
    return [
        _call("trsm", a.dtype, *form, *b.shape, const(1, a.dtype), a, a.shape[0], b, b.shape[0])[9]
    ]
