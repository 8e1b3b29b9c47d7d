"""JAX's array operations, with the axis that should be vectorized last.

A value that differs between lanes has one more axis than the traced program says, at the end.
A value that all lanes share has none. A run without lanes may reverse its axes instead, which
puts the agents last.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdpm._model.equations import bind
from jaxdpm._solver.kernel.programs import ELEMENTWISE

SHORT_AXIS = 32  # a sum or a product along one is written out in slices
# XLA hands a sum of this many numbers to a library, whose threads cost more than the sum.
_LARGE_SUM = 1024

_NEED_ONE_SHAPE = ("select_n", "clamp", "add_any")  # the other elementwise operations broadcast
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


def has_lanes(x: Any, variable: Any) -> bool:
    return jnp.ndim(x) > variable.aval.ndim


def _summed_length(product: Any) -> int:
    (axes, _), _ = product.params["dimension_numbers"]
    return math.prod(product.invars[0].aval.shape[axis] for axis in axes)


def can_reverse(equation: Any) -> bool:
    """Without a rule an operation runs between two transposes; for these that costs too much."""
    name = equation.primitive.name
    if name == "dot_general":
        return _summed_length(equation) <= SHORT_AXIS
    return not name.startswith("scatter")


def _with_axes(x: Any, places: Sequence[int], rank: int) -> Any:
    """x with its axes at these places, and length 1 at all others."""
    order = sorted(range(len(places)), key=places.__getitem__)
    x = lax.transpose(x, order) if order != sorted(order) else x
    sizes = dict(zip(sorted(places), jnp.shape(x), strict=True))
    return lax.broadcast_in_dim(x, [sizes.get(axis, 1) for axis in range(rank)], sorted(places))


def _once(x: Any) -> Any:
    """XLA would redo cheap work for every element that reads it, but never a division."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))


class Form:
    """The rules, for one loop body or branch. `hot` code is worth making longer."""

    def __init__(self, width: int, reverse: bool, hot: bool = False) -> None:
        self.width, self.reverse, self.hot = width, reverse, hot
        # Keyed by id; each entry holds its value, so that the id is not reused.
        self._sources: dict[int, tuple[Any, Any, list[Any]]] = {}

    def stored(self, x: Any) -> Any:
        """A shared value, to or from this form; the change is its own inverse."""
        return jnp.transpose(x) if self.reverse and jnp.ndim(x) > 1 else x

    def in_lanes(self, x: Any, variable: Any) -> Any:
        """x with lanes, even if they share it."""
        if has_lanes(x, variable):
            return x
        return lax.broadcast_in_dim(x, (*jnp.shape(x), self.width), range(jnp.ndim(x)))

    def _ordered(self, values: Sequence[Any], *last: Any) -> list[Any]:
        """A value for each axis, as they are stored; `last` is that for the lanes."""
        return list(values[::-1]) if self.reverse else [*values, *last]

    def _places(self, axes: Sequence[int], rank: int) -> list[int]:
        return [rank - 1 - axis if self.reverse else axis for axis in axes]

    def apply(self, equation: Any, inputs: list[Any]) -> Sequence[Any] | None:
        """The results, or None if there is no rule."""
        laned = list(map(has_lanes, inputs, equation.invars))
        if equation.primitive.name in ELEMENTWISE:
            inputs = self._aligned(equation, inputs) if any(laned) else inputs
            result = bind(equation, inputs)[0]
        elif self.reverse or any(laned):
            result = self._rearranged(equation, inputs, laned)
        else:
            return None
        if equation.primitive.name in ("slice", "mul", "sub", "select_n"):
            self._sources[id(result)] = result, equation, inputs
        return None if result is None else [result]

    def _maker(self, x: Any) -> str | None:
        return self._sources[id(x)][1].primitive.name if id(x) in self._sources else None

    def _aligned(self, equation: Any, inputs: list[Any]) -> list[Any]:
        shape = (*equation.outvars[0].aval.shape, self.width)
        whole = equation.primitive.name in _NEED_ONE_SHAPE

        def aligned(x: Any, variable: Any) -> Any:
            places = [*range(variable.aval.ndim), len(shape) - 1][: jnp.ndim(x)]
            if self.hot and self._maker(x) == "select_n" and x.size < math.prod(shape):
                x = _once(x)  # a choice for each edge, say, is not made again for each variable
            if whole:
                return lax.broadcast_in_dim(x, shape, places)
            return _with_axes(x, places, len(shape)) if 0 < len(places) < len(shape) else x

        return list(map(aligned, inputs, equation.invars))

    def _rearranged(self, equation: Any, inputs: list[Any], laned: list[bool]) -> Any:
        name, p, width = equation.primitive.name, equation.params, self.width
        if len(equation.outvars) != 1 or not inputs:
            return None
        x, old = inputs[0], equation.invars[0].aval.ndim
        rank, shape = equation.outvars[0].aval.ndim, equation.outvars[0].aval.shape
        shape = self._ordered(shape, width)
        match name:
            case "broadcast_in_dim":
                places = self._places(p["broadcast_dimensions"], rank)
                return lax.broadcast_in_dim(x, shape, self._ordered(places, rank))
            case "transpose":
                return lax.transpose(x, self._ordered(self._places(p["permutation"], rank), rank))
            case "squeeze":
                return lax.reshape(x, shape)
            case "reshape" if not self.reverse and p["dimensions"] is None:
                return lax.reshape(x, shape)
            case "slice":
                starts, limits = p["start_indices"], p["limit_indices"]
                strides = p["strides"] and self._ordered(p["strides"], 1)
                return lax.slice(x, self._ordered(starts, 0), self._ordered(limits, width), strides)
            case "concatenate" | "stack":
                (axis,) = self._places([p["dimension" if name == "concatenate" else "axis"]], rank)
                pieces = list(map(self.in_lanes, inputs, equation.invars)) if width else inputs
                if name == "stack":
                    return jnp.stack(pieces, axis)
                rolled = self._roll(pieces, axis)
                return lax.concatenate(pieces, axis) if rolled is None else rolled
            case "pad" if not laned[1]:
                return lax.pad(x, inputs[1], self._ordered(p["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if not any(laned[1:]):
                return lax.dynamic_slice(x, self._starts(inputs[1:]), shape)
            case "dynamic_update_slice" if self.reverse:
                return lax.dynamic_update_slice(x, inputs[1], self._starts(inputs[2:]))
            case "gather" if laned == [True, False]:
                axes = p["dimension_numbers"]
                axes = axes._replace(offset_dims=(*axes.offset_dims, rank))
                changes = {"dimension_numbers": axes, "slice_sizes": (*p["slice_sizes"], width)}
                return equation.primitive.bind(*inputs, **p | changes)
            case "dot_general":
                return self._product(equation, inputs, laned)
            case _ if name in _REDUCTIONS:
                return self._reduce(name, x, sorted(self._places(p["axes"], old)))
        return None

    def _starts(self, starts: list[Any]) -> list[Any]:
        return self._ordered(starts, np.zeros((), jnp.result_type(*starts) if starts else "i4"))

    def _is_written_out(self, x: Any, axis: int) -> bool:
        """XLA's own sums are scalar, even where they run across another axis."""
        if self.width:
            return x.size > 0
        worth = self.hot or x.size >= _LARGE_SUM
        return worth and axis < x.ndim - 1 and 0 < x.shape[axis] <= SHORT_AXIS

    def _reduce(self, name: str, x: Any, axes: Sequence[int]) -> Any:
        """`axes` ascend."""
        if not axes or not self._is_written_out(x, axes[0]) or x.dtype == bool:
            return getattr(lax, name)(x, tuple(axes))
        axis, later, join = axes[0], [axis - 1 for axis in axes[1:]], _REDUCTIONS[name]
        if self.hot and x.shape[axis] <= SHORT_AXIS:
            rows = [self._row(x, i, axis) for i in range(x.shape[axis])]
        else:  # by halves, which takes fewer operations and so compiles sooner
            rows = []
            while half := x.shape[axis] // 2:
                cut = functools.partial(lax.slice_in_dim, x, axis=axis)
                rows += [cut(2 * half, None)] if x.shape[axis] % 2 else []
                x = join(cut(0, half), cut(half, 2 * half))
            rows.append(x)
        x = lax.squeeze(functools.reduce(join, rows), [axis])
        return self._reduce(name, x, later) if later else _once(x)

    def _row(self, x: Any, i: int, axis: int, depth: int = 2) -> Any:
        """A slice of x. That of a product is formed from slices, so x is never stored."""
        if not jnp.ndim(x) or x.shape[axis] == 1:
            return x
        if not depth or self._maker(x) not in ("mul", "sub"):
            return lax.index_in_dim(x, i, axis)
        _, equation, inputs = self._sources[id(x)]
        if depth == 1 and "mul" in map(self._maker, inputs):  # a whole update is cheaper to store
            return lax.index_in_dim(x, i, axis)
        distinct = {id(y): y for y in inputs}
        rows = {key: self._row(y, i, axis, depth - 1) for key, y in distinct.items()}
        return bind(equation, [rows[id(y)] for y in inputs])[0]

    def _cut(self, piece: Any, axis: int) -> tuple[Any, int] | None:
        """The array that `piece` is a run of along `axis`, and where the run starts."""
        if self._maker(piece) != "slice":
            return None
        _, equation, (x,) = self._sources[id(piece)]
        if set(equation.params["strides"] or [1]) != {1}:
            return None
        whole = [a == b for a, b in zip(piece.shape, x.shape, strict=True)]
        start = self._ordered(equation.params["start_indices"])[axis]
        return (x, start) if all(whole[:axis] + whole[axis + 1 :]) else None

    def _roll(self, pieces: list[Any], axis: int) -> Any:
        """If joining the pieces rolls an array by one, that roll with no branch for each entry."""
        tail, head = self._cut(pieces[0], axis), self._cut(pieces[-1], axis)
        if len(pieces) != 2 or tail is None or head is None or tail[0] is not head[0]:
            return None
        (x, cut), size = tail, tail[0].shape[axis]
        runs = (head[1], pieces[1].shape[axis], pieces[0].shape[axis])
        if runs != (0, cut, size - cut) or cut not in (1, size - 1):
            return None
        if self.width:
            return jnp.take(x, np.roll(np.arange(size, dtype="i4"), -cut), axis, mode="clip")
        if not self.hot:
            return None
        # A slice of a copy with a wrapped end. Each direction gets a copy of its own, since
        # overlapping loads defeat LLVM's vectorizer.
        lead, end, place, start = (4, pieces[1], size + 4, 5) if cut == 1 else (8, pieces[0], 7, 7)
        halo = jnp.zeros((*x.shape[:axis], lead + size + 4, *x.shape[axis + 1 :]), x.dtype)
        halo = lax.dynamic_update_slice_in_dim(halo, x, lead, axis)
        halo = lax.dynamic_update_slice_in_dim(halo, end, place, axis)
        return lax.slice_in_dim(halo, start, start + size, axis=axis)

    def _product(self, equation: Any, inputs: list[Any], laned: list[bool]) -> Any:
        """A matrix product as a sum of elementwise products, unless it is long."""
        summed, batch = equation.params["dimension_numbers"]
        matrices = all(v.aval.ndim > len(summed[0]) + len(batch[0]) for v in equation.invars)
        if _summed_length(equation) > SHORT_AXIS and (matrices or not all(laned)):
            return None  # two matrices, or one and the lanes as another: a library is faster
        result, count = equation.outvars[0].aval, len(summed[0])
        rank, free, factors = count + result.ndim + any(laned), len(batch[0]), []
        for side, variable in enumerate(equation.invars):
            kept = dict(zip(batch[side], range(rank), strict=False))
            for axis in range(variable.aval.ndim):
                if axis not in kept and axis not in summed[side]:
                    kept[axis], free = free, free + 1
            # The axes that are summed over come first.
            at = self._places(list(kept.values()), result.ndim)
            places = {axis: count + place for axis, place in zip(kept, at, strict=True)}
            places |= dict(zip(summed[side], range(count), strict=True))
            order = [places[axis] for axis in range(variable.aval.ndim)]
            order = self._ordered(order, *[rank - 1] * laned[side])
            factors.append(_with_axes(inputs[side], order, rank).astype(result.dtype))
        if not (self.hot and count == 1 and 0 < _summed_length(equation) <= SHORT_AXIS):
            return self._reduce("reduce_sum", factors[0] * factors[1], range(count))
        rows = ([self._row(factor, i, 0) for factor in factors] for i in range(len(factors[0])))
        return _once(functools.reduce(operator.add, (a * b for a, b in rows))[0])
