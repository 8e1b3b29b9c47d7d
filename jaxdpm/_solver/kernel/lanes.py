"""Runs a function on a few instances together, so that every inner loop is long and dense.

LLVM unrolls a short row and leaves much of it scalar. So the (m, n) arrays of W instances
are packed into one (n, m W) array, in which agent i of lane w has column i W + w.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxdpm._solver.kernel.programs import CALLS, ELEMENTWISE, apart
from jaxdpm._solver.kernel.reversal import REDUCTIONS, SHORT_AXIS, Reversal, bind

T = TypeVar("T")
Shape = Sequence[int]


class NoRuleError(Exception):
    """The function has an operation that would be slow on packed arrays."""


def _packed_shape(shape: Shape, width: int) -> tuple[int, ...]:
    return (*shape[:0:-1], (shape[0] if shape else 1) * width)


def shapes(like: T, width: int) -> T:
    """Of the packed arrays."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(_packed_shape(x.shape, width), x.dtype), like
    )


def get(packed: T, lane: Array, like: T) -> T:
    def get(packed: Array, like: Array) -> Array:
        split = packed.reshape(*like.shape[::-1], -1)
        return lax.dynamic_index_in_dim(split, lane, -1, False, allow_negative_indices=False).T

    return jax.tree.map(get, packed, like)


def put(packed: T, lane: Array, values: T) -> T:
    def put(packed: Array, x: Array) -> Array:
        split = packed.reshape(*x.shape[::-1], -1)
        split = lax.dynamic_update_index_in_dim(split, x.T, lane, -1, allow_negative_indices=False)
        return split.reshape(packed.shape)

    return jax.tree.map(put, packed, values)


def in_lanes(function: Callable[..., T], like: Sequence[Any], width: int) -> Callable[..., T]:
    """`function`, of arguments such as `like`, for packed ones. Lanes share what it closes over."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*like)

    def packed(*arguments: Any) -> T:
        lanes = _Lanes(width)
        values = zip(lanes.call(traced, jax.tree.leaves(arguments)), traced.out_avals, strict=True)
        leaves = [lanes.spread(value, aval.shape) for value, aval in values]
        return jax.tree.unflatten(jax.tree.structure(results), leaves)

    return packed


class _Shared(NamedTuple):
    """The same in every lane, and so not packed."""

    value: Any


class _Lanes(Reversal):
    def __init__(self, width: int) -> None:
        super().__init__(hot=True)
        self._width = width
        # Keyed by id, like `_sources`.
        self._halos: dict[int, tuple[Array, Array, Array]] = {}
        self._spreads: dict[tuple[int, int], tuple[Any, Array]] = {}

    def call(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        program = closed.jaxpr
        variables = [*program.constvars, *program.invars]
        values = dict(zip(variables, [*map(_Shared, closed.consts), *inputs], strict=True))

        def read(variable: Any) -> Any:
            return _Shared(variable.val) if isinstance(variable, Literal) else values[variable]

        for equation in program.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in program.outvars]

    def spread(self, x: Any, shape: Shape) -> Array:
        """The packed form of x, broadcast to `shape`."""
        if 0 in shape or math.prod(shape[1:]) > SHORT_AXIS:  # large copies would crowd the cache
            raise NoRuleError(f"an array of shape {shape}")
        shape = _packed_shape(shape, self._width)
        if id(x) in self._halos:  # reading the copy frees x's own buffer for the step's result
            x = self._halos[id(x)][1]
        key = id(x), shape[-1]
        if key not in self._spreads:
            self._spreads[key] = x, self._across(x, shape[-1])
        x = self._spreads[key][1]
        return x if jnp.shape(x) == shape else jnp.broadcast_to(x, shape)

    def _across(self, x: Any, columns: int) -> Any:
        """Stored whole, since an index that wraps round would not vectorize."""
        if isinstance(x, _Shared):
            x = jnp.transpose(x.value)
            if x.shape[-1:] in ((), (1,)):
                return x
            return apart(lambda x: jnp.repeat(x, self._width, -1), x)
        return x if x.shape[-1] in (1, columns) else _joined(*[x] * (columns // self._width))

    def _apply(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if equation.effects:  # a callback must hear of each run once
            raise NoRuleError(name)
        if name in CALLS:
            return self.call(equation.params[CALLS[name]], inputs)
        if name == "stop_gradient":
            return inputs
        if all(isinstance(x, _Shared) for x in inputs):
            return list(map(_Shared, bind(equation, [x.value for x in inputs])))
        shape = equation.outvars[0].aval.shape
        if name in ELEMENTWISE:
            inputs = [self.spread(x, shape) for x in inputs]
            results = bind(equation, inputs)
        else:
            inputs = [
                self.spread(x, v.aval.shape) for x, v in zip(inputs, equation.invars, strict=True)
            ]
            results = [self._rearrange(equation, inputs, shape)]
        self.note(equation, inputs, results)
        return results

    def _rearrange(self, equation: Any, inputs: list[Array], shape: Shape) -> Array:
        name, p, width = equation.primitive.name, equation.params, self._width
        x, old = inputs[0], equation.invars[0].aval.shape
        match name:
            case "broadcast_in_dim" if not old or p["broadcast_dimensions"][0] == 0:
                new = [
                    len(shape) - 1 - a
                    for a in range(1, len(shape))
                    if a not in p["broadcast_dimensions"]
                ]
                return self.spread(
                    lax.expand_dims(self.spread(x, (*shape[:1], *old[1:])), new), shape
                )
            case "slice" if old and set(p["strides"] or [1]) == {1}:
                ends = (_packed_shape(p[end], width) for end in ("start_indices", "limit_indices"))
                return lax.slice(x, *ends)
            case "concatenate":
                axis = len(shape) - 1 - p["dimension"]
                rolled = None if p["dimension"] else self._roll(inputs, axis)
                return lax.concatenate(inputs, axis) if rolled is None else rolled
            case "squeeze" if len(old) == 1 or 0 not in p["dimensions"]:
                return x.reshape(_packed_shape(shape, width))
            case "dot_general" if [axes[:1] for axes in p["dimension_numbers"][1]] == [(0,)] * 2:
                return self._product(equation, *inputs)
            case _ if name in REDUCTIONS and (0 not in p["axes"] or len(shape) == 0):
                x = self._reduce(name, x, sorted(len(old) - 1 - a for a in p["axes"] if a))
                return getattr(lax, name)(x.reshape(-1, width), (0,)) if 0 in p["axes"] else x
        raise NoRuleError(name)

    def _once(self, total: Array) -> Array:
        return apart(lax.optimization_barrier, total)

    def _roll(self, pieces: list[Any], axis: int) -> Any:
        """Both rolls by one agent, as slices of one copy with wrapped ends."""
        if (found := self._rolled(pieces, axis, self._width)) is None:
            return None
        (x, shift), width = found, self._width
        if id(x) not in self._halos:
            halo = _joined(x[..., -width:], x, x[..., :width])
            middle = halo[..., width:-width]
            self._halos[id(x)] = self._halos[id(middle)] = x, middle, halo
        start = width - shift * width
        return self._halos[id(x)][2][..., start : start + x.shape[-1]]


def _joined(*pieces: Array) -> Array:
    """On its own a concatenation is a few block copies; fused, it is a branch per element."""
    return apart(lambda *pieces: lax.concatenate(pieces, pieces[0].ndim - 1), *pieces)
