"""Writes XLA's array operations as views, reductions and puts. Each clamps its indices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdpm._backend import DeclinedError, ir
from jaxdpm._backend.ir import BOOL, FIRST, INDEX, Node, Shape, apply, const, iota, select, view
from jaxdpm._backend.translation import TARGET

_MOST_CHOICES = 4  # an entry of a concatenation loads from every piece, so more are copied instead
LONG_SUM = 128  # a longer running sum in float32 would round worse than XLA's tree does
_SHORT_SUM = 16  # a product over so few terms keeps each sum in a register
_LONGEST_SORT = 4096  # beyond it the n log² n comparisons of a sorting network lose


def _with(values: Sequence[Any], axis: int, value: Any) -> tuple[Any, ...]:
    return (*values[:axis], value, *values[axis + 1 :])


def along(x: Node, axis: int, index: Node) -> Node:
    """Returns x at an array of indices along one axis."""
    return view(x, index.shape, _with(range(len(x.shape)), axis, index))


def pick(x: Node, axis: int, i: Any) -> Node:
    """Returns x at one index, without that axis."""
    shape, i = x.shape[:axis] + x.shape[axis + 1 :], i if isinstance(i, Node) else const(i, INDEX)
    return view(x, shape, [*range(axis), i, *range(axis, len(shape))])


def transpose(x: Node, order: Sequence[int]) -> Node:
    return view(x, tuple(x.shape[a] for a in order), [list(order).index(a) for a in sorted(order)])


def reshape(x: Node, shape: Shape) -> Node:
    if 0 in shape:
        return const(0, x.dtype, shape)
    old, new = ([a for a, length in enumerate(s) if length > 1] for s in (x.shape, shape))
    index: list[Any] = [FIRST] * len(x.shape)
    for end in (0, -1):  # the axes that stay as they are need no division, and can be fused
        while old and x.shape[old[end]] == shape[new[end]]:
            index[old.pop(end)] = new.pop(end)
    flat = sum(iota(shape, a) * ir.strides(shape, tuple(new))[a] for a in new)
    for a in old:
        quotient = apply("div", flat, ir.strides(x.shape, tuple(old))[a])
        index[a] = quotient if a == old[0] else apply("rem", quotient, x.shape[a])
    return view(x, shape, index)


def window(x: Node, shape: Shape, starts: Sequence[int], steps: Sequence[int]) -> Node:
    each = enumerate(zip(map(int, starts), map(int, steps), strict=True))
    return view(x, shape, [a if (b, s) == (0, 1) else iota(shape, a) * s + b for a, (b, s) in each])


def _clamped(i: Node, last: int) -> Node:
    if i.dtype.kind == "u":  # it could turn negative as a signed number
        i = apply("min", ir.convert(i, np.uint64), last)
    return apply("min", apply("max", ir.convert(i, INDEX), 0), last)


def _rolled(pieces: Sequence[Node], axis: int) -> Node | None:
    """Returns the concatenation as one view, if it joins the two ends of one array."""
    if len(pieces) != 2 or pieces[0].op != "view":
        return None
    x, shift = pieces[0].args[0], pieces[1].shape[axis]
    if x.shape != _with(pieces[0].shape, axis, pieces[0].shape[axis] + shift):
        return None
    zeros, ones = [0] * len(x.shape), [1] * len(x.shape)
    tail = window(x, pieces[0].shape, _with(zeros, axis, shift), ones)
    if tail is not pieces[0] or window(x, pieces[1].shape, zeros, ones) is not pieces[1]:
        return None
    i = iota(x.shape, axis) + shift
    return along(x, axis, select(i < x.shape[axis], i, i - x.shape[axis]))


def concatenate(pieces: Sequence[Node], axis: int) -> Node:
    shape = _with(pieces[0].shape, axis, sum(x.shape[axis] for x in pieces))
    joined, start = const(0, pieces[0].dtype, shape), 0
    pieces = [x for x in pieces if 0 not in x.shape]
    if rolled := _rolled(pieces, axis):
        return rolled
    for x in pieces:
        if len(pieces) > _MOST_CHOICES:
            joined = ir.put(joined, _with(range(len(shape)), axis, iota(x.shape, axis) + start), x)
        else:
            own = along(x, axis, _clamped(iota(shape, axis) - start, x.shape[axis] - 1))
            joined = select(iota(shape, axis) >= start, own, joined, inline=True) if start else own
        start += x.shape[axis]
    return joined


def pad(x: Node, value: Node, shape: Shape, config: Sequence[Sequence[int]]) -> Node:
    if 0 in x.shape:
        return ir.broadcast(value, shape)
    index: list[Any] = list(range(len(shape)))
    inside = const(True, BOOL)
    for axis, (low, high, gap) in enumerate(config):
        if low or high or gap:
            place = iota(shape, axis) - int(low)
            index[axis] = _clamped(apply("div", place, int(gap) + 1), x.shape[axis] - 1)
            inside &= apply("eq", index[axis] * (int(gap) + 1), place)
    return select(inside, view(x, shape, index), value, inline=True)


def window_at(whole: Shape, shape: Shape, starts: Sequence[Node]) -> list[Any]:
    """Returns the index of a dynamic slice."""
    return [
        a if shape[a] == whole[a] else _offset(_clamped(start, whole[a] - shape[a]), shape, a)
        for a, start in enumerate(starts)
    ]


def _offset(start: Node, shape: Shape, axis: int) -> Node:
    return start if shape[axis] == 1 else apply("add", start, iota(shape, axis), inline=True)


def windows_at(whole: Shape, shape: Shape, starts: Node, numbers: Any) -> tuple[list[Any], Node]:
    """Returns a gather's or scatter's index, and whether each window lay inside unclamped."""
    window_axes, dropped, started, batched, batched_starts = numbers
    batch = [a for a in range(len(shape)) if a not in window_axes]
    kept = [a for a in range(len(whole)) if a not in (*dropped, *batched)]
    index: dict[int, Any] = dict.fromkeys(dropped, FIRST) | dict(
        zip(kept, window_axes, strict=True)
    )
    index |= {a: batch[b] for a, b in zip(batched, batched_starts, strict=True)}
    inside = const(True, BOOL, starts.shape[:-1])
    for k, a in enumerate(started):
        start = pick(starts, len(batch), k)
        last = whole[a] - (1 if a in dropped else shape[index[a]])
        clamped = _clamped(start, last)
        inside &= apply("eq", clamped, ir.convert(start, INDEX))
        if last:
            clamped = view(clamped, shape, batch)
            index[a] = clamped if a in dropped else _offset(clamped, shape, index[a])
    return [index[a] for a in range(len(whole))], view(inside, shape, batch)


def total(x: Node, axes: Sequence[int]) -> Node:
    is_long = x.dtype == np.float32 and any(x.shape[a] > LONG_SUM for a in axes)
    if is_long and TARGET.get().sums_in_float64:
        return ir.convert(ir.reduce("add", ir.convert(x, np.float64), axes), x.dtype)
    return ir.reduce("add", x, axes)


def free_axes(factors: Sequence[Node], numbers: Any) -> list[list[int]]:
    """Returns for each factor of a product the axes that it alone has."""
    each = zip(factors, *numbers, strict=True)
    return [[k for k in range(len(x.shape)) if k not in (*s, *t)] for x, s, t in each]


def dot(a: Node, b: Node, numbers: Any, shape: Shape) -> Node:
    """Sums a product of two views, whose axes are in the order that the loops should take."""
    summed, batch = numbers
    # A concatenation would choose between its pieces in every trip of the innermost loop.
    a, b = (ir.stored(x) if x.op == "select" else x for x in (a, b))
    free, lengths = free_axes((a, b), numbers), [a.shape[k] for k in summed[0]]
    # A long sum goes outside the last axis of the result, if that one is contiguous in memory.
    x, own = (b, free[1]) if free[1] else (a, free[0])
    cut = len(shape) - (math.prod(lengths) > _SHORT_SUM and len(x.shape) - 1 in own)
    inner = range(cut, cut + len(lengths))
    outer = iter([*range(cut), *range(inner.stop, len(shape) + len(lengths))])
    shared, factors = [next(outer) for _ in batch[0]], []
    for x, s, t in zip((a, b), summed, batch, strict=True):
        axes = dict(zip((*s, *t), (*inner, *shared), strict=True))
        index = [axes[k] if k in axes else next(outer) for k in range(len(x.shape))]
        factors.append(view(x, (*shape[:cut], *lengths, *shape[cut:]), index))
    return total(ir.node("mul", factors, factors[0].shape, a.dtype, "product"), inner)


def cumulative(op: str, x: Node, axis: int, reverse: bool) -> Node:
    """Accumulates by doubling (Hillis and Steele, 1986)."""
    i, length = iota(x.shape, axis), x.shape[axis]
    for power in range(max(length - 1, 0).bit_length()):
        other = i + 2**power if reverse else i - 2**power
        clamped = _clamped(other, length - 1)
        x = select(apply("eq", other, clamped), apply(op, along(x, axis, clamped), x), x)
    return x


def is_nan(x: Node) -> Node:
    return apply("ne", x, x)


def position(op: str, x: Node, axis: int) -> Node:
    """Returns the place of the first entry that is largest or least, or of the first NaN."""
    best = view(ir.reduce(op, x, [axis]), x.shape, [a for a in range(len(x.shape)) if a != axis])
    places = select(apply("eq", x, best) | is_nan(x), iota(x.shape, axis), x.shape[axis])
    return ir.reduce("min", places, [axis])


def sort(operands: Sequence[Node], axis: int, keys: int) -> list[Node]:
    """Sorts stably, NaN last, by Batcher's bitonic network, which pairs i with i xor a mask."""
    shape = operands[0].shape
    if (length := shape[axis]) > _LONGEST_SORT:
        raise DeclinedError(f"XLA is faster at sorting {length} numbers")
    masks = [
        2**j if j < k else 2 * 2**k - 1
        for k in range(max(length - 1, 0).bit_length())
        for j in range(k, -1, -1)
    ]

    def decided(earlier: Node, pair: tuple[Node, Node]) -> Node:
        less, more = ((a < b) | is_nan(b) & ~is_nan(a) for a, b in (pair, pair[::-1]))
        return less | earlier & ~more

    def exchange(k: Node, *own: Node) -> list[Node]:
        i = iota(shape, axis)
        other = i ^ pick(const(masks, INDEX), 0, k)
        theirs = [along(x, axis, select(other < length, other, i)) for x in own]
        pairs = list(zip(theirs, own, strict=True))
        earlier = functools.reduce(decided, pairs[:keys][::-1], theirs[-1] < own[-1])
        return [select(earlier ^ (other < i), *pair) for pair in pairs]

    return ir.repeat(len(masks), exchange, *operands, iota(shape, axis))[:-1]
