"""JAX's operations on arrays that are stored with their axes reversed."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

SHORT_AXIS = 32  # a sum along one is written out term by term

REDUCTIONS: dict[str, Any] = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    parameters = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*inputs, **parameters)
    return results if equation.primitive.multiple_results else [results]


def can_reverse(equation: Any) -> bool:
    """Without a rule an operation runs between two transposes; for these that costs too much."""
    name = equation.primitive.name
    if name == "dot_general":
        (axes, _), _ = equation.params["dimension_numbers"]
        return math.prod(equation.invars[0].aval.shape[axis] for axis in axes) <= SHORT_AXIS
    return not name.startswith("scatter")


def _mirror(axes: Sequence[int], rank: int) -> list[int]:
    return [rank - 1 - axis for axis in reversed(axes)]


class Reversal:
    """The rules, for one loop body or branch. `hot` code is worth making longer."""

    def __init__(self, hot: bool) -> None:
        self.hot = hot
        # Keyed by id; each entry holds its value, so that the id is not reused.
        self._sources: dict[int, tuple[Any, Any, list[Any]]] = {}

    def note(self, equation: Any, inputs: list[Any], results: Sequence[Any]) -> None:
        if equation.primitive.name in ("slice", "mul", "sub"):
            self._sources[id(results[0])] = results[0], equation, inputs

    def apply(self, equation: Any, inputs: list[Any]) -> Any:
        """The result, or None if there is no rule."""
        name, p = equation.primitive.name, equation.params
        shape = equation.outvars[0].aval.shape[::-1]
        x: Any = inputs[0] if inputs else None
        match name:
            case "broadcast_in_dim":
                return lax.broadcast_in_dim(
                    x, shape, _mirror(p["broadcast_dimensions"], len(shape))
                )
            case "slice":
                strides = p["strides"] and p["strides"][::-1]
                return lax.slice(x, p["start_indices"][::-1], p["limit_indices"][::-1], strides)
            case "concatenate":
                axis = len(shape) - 1 - p["dimension"]
                rolled = self._roll(inputs, axis) if self.hot else None
                return lax.concatenate(inputs, axis) if rolled is None else rolled
            case "dynamic_update_slice":
                return lax.dynamic_update_slice(x, inputs[1], inputs[:1:-1])
            case "dynamic_slice":
                return lax.dynamic_slice(x, inputs[:0:-1], shape)
            case "squeeze":
                return lax.reshape(x, shape)
            case "dot_general":
                return self._product(equation, *inputs)
            case _ if name in REDUCTIONS:
                return self._reduce(name, x, sorted(_mirror(p["axes"], jnp.ndim(x))))
        return None

    def _reduce(self, name: str, x: Any, axes: list[int]) -> Any:
        if not axes:
            return x
        axis, later = axes[0], axes[1:]
        if not (self.hot and axis < x.ndim - 1 and 0 < x.shape[axis] <= SHORT_AXIS):
            return getattr(lax, name)(x, tuple(axes))
        rows = [self._row(x, i, axis) for i in range(x.shape[axis])]
        return self._reduce(name, self._fold(name, rows, once=not later), [a - 1 for a in later])

    def _row(self, x: Any, i: int, axis: int, depth: int = 2) -> Any:
        """A slice of x. That of a product is formed from slices, so x is never stored."""
        if not jnp.ndim(x):
            return x
        _, equation, inputs = self._sources.get(id(x), (x, None, []))
        if equation is None or not depth or equation.primitive.name == "slice":
            return lax.index_in_dim(x, min(i, x.shape[axis] - 1), axis, keepdims=False)
        distinct = {id(y): y for y in inputs}
        rows = {key: self._row(y, i, axis, depth - 1) for key, y in distinct.items()}
        return bind(equation, [rows[id(y)] for y in inputs])[0]

    def _cut(self, piece: Any, axis: int) -> tuple[Any, int] | None:
        """The array that `piece` is a run of along `axis`, and where the run starts."""
        _, equation, inputs = self._sources.get(id(piece), (piece, None, []))
        if equation is None or equation.primitive.name != "slice":
            return None
        if set(equation.params["strides"] or [1]) != {1}:
            return None
        whole = [a == b for a, b in zip(piece.shape, inputs[0].shape, strict=True)]
        start = equation.params["start_indices"][::-1][axis]
        return (inputs[0], start) if all(whole[:axis] + whole[axis + 1 :]) else None

    def _rolled(self, pieces: list[Any], axis: int, unit: int = 1) -> tuple[Any, int] | None:
        """The array and the shift, if joining the pieces rolls it by one `unit`."""
        tail, head = self._cut(pieces[0], axis), self._cut(pieces[-1], axis)
        if len(pieces) != 2 or tail is None or head is None or tail[0] is not head[0]:
            return None
        (x, cut), size = tail, tail[0].shape[axis] // unit
        runs = (head[1], pieces[1].shape[axis] // unit, pieces[0].shape[axis] // unit)
        if runs != (0, cut, size - cut) or cut not in (1, size - 1):
            return None
        return x, -1 if cut == 1 else 1

    def _roll(self, pieces: list[Any], axis: int) -> Any:
        """A roll by one as a slice of a copy with a wrapped end, which needs no branch."""
        if (found := self._rolled(pieces, axis)) is None:
            return None
        (x, shift), size = found, found[0].shape[axis]
        # Each direction gets a copy of its own: overlapping loads defeat LLVM's vectorizer.
        lead, end, place, start = (4, pieces[1], size + 4, 5) if shift < 0 else (8, pieces[0], 7, 7)
        halo = jnp.zeros((*x.shape[:axis], lead + size + 4, *x.shape[axis + 1 :]), x.dtype)
        halo = lax.dynamic_update_slice_in_dim(halo, x, lead, axis)
        halo = lax.dynamic_update_slice_in_dim(halo, end, place, axis)
        return lax.slice_in_dim(halo, start, start + size, axis=axis)

    def _product(self, equation: Any, left: Any, right: Any) -> Any:
        """A small matrix product as a sum of elementwise products."""
        contracted, batch = equation.params["dimension_numbers"]
        result = equation.outvars[0].aval
        rank, free, factors = result.ndim + len(contracted[0]), len(batch[0]), []
        for side, factor in enumerate((left, right)):
            places = dict(zip(batch[side], range(rank), strict=False))
            places |= dict(zip(contracted[side], range(result.ndim, rank), strict=True))
            for axis in range(factor.ndim):
                if axis not in places:
                    places[axis], free = free, free + 1
            target = _mirror([places[axis] for axis in range(factor.ndim)], rank)
            ordered = jnp.transpose(factor, sorted(range(factor.ndim), key=target.__getitem__))
            spread = lax.expand_dims(ordered, sorted(set(range(rank)) - set(target)))
            factors.append(spread.astype(result.dtype))
        if not self.hot or len(contracted[0]) != 1 or not len(factors[0]):
            return jnp.sum(factors[0] * factors[1], range(len(contracted[0])), result.dtype)
        rows = ([self._row(f, i, 0) for f in factors] for i in range(len(factors[0])))
        return self._fold("reduce_sum", [a * b for a, b in rows], once=True)

    def _fold(self, name: str, rows: list[Any], once: bool) -> Any:
        total = functools.reduce(REDUCTIONS[name], rows)
        floats = jnp.issubdtype(total.dtype, jnp.floating)
        return self._once(total) if once and name == "reduce_sum" and floats else total

    def _once(self, total: Any) -> Any:
        """XLA would redo a sum of slices for every element that reads it, but never a division."""
        return total / lax.optimization_barrier(jnp.ones_like(total))
