"""This is the table of JAX's primitives. Loops, branches and calls are in `frontend`.

A rule takes nodes of the results' shapes and types, the operands, and the primitive's parameters.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import lax

from jaxdpm._backend import DeclinedError, ir
from jaxdpm._backend.builder import LIBRARY_FUNCTIONS
from jaxdpm._backend.ir import Node, apply, const, convert, iota, select, view
from jaxdpm._backend.translation import arrays, linalg, numbers
from jaxdpm._jax.equations import PLACED
from jaxdpm._jax.precision import FLOAT64

Like = Sequence[Node]


def _elementwise(function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    return lambda like, *operands, **_: function(*first, *operands)


def _multiply(like: Like, *factors: Node, **_: Any) -> Node:
    return apply("mul", *(convert(x, like[0].dtype) for x in factors))


def _select_n(which: Node, first: Node, *others: Node) -> Node:
    for k, case in enumerate(others, 1):
        first = select(which if which.dtype == bool else which >= k, case, first)
    return first


def _reshape(like: Like, x: Node, *, dimensions: Any, **_: Any) -> Node:
    return arrays.reshape(
        x if dimensions is None else arrays.transpose(x, dimensions), like[0].shape
    )


def _slice(like: Like, x: Node, *, start_indices: Any, strides: Any, **_: Any) -> Node:
    return arrays.window(x, like[0].shape, start_indices, strides or [1] * len(x.shape))


def _split(like: Like, x: Node, *, sizes: Sequence[int], axis: int, **_: Any) -> list[Node]:
    axes = range(len(x.shape))
    starts = ([sum(sizes[:k]) * (a == axis) for a in axes] for k in range(len(sizes)))
    return [arrays.window(x, y.shape, s, [1] * len(s)) for y, s in zip(like, starts, strict=True)]


def _stack(like: Like, *pieces: Node, axis: int, **_: Any) -> Node:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return arrays.concatenate([arrays.reshape(x, shape) for x in pieces], axis)


def _reverse(like: Like, x: Node, *, dimensions: Any, **_: Any) -> Node:
    each = enumerate(x.shape)
    return view(x, x.shape, [n - 1 - iota(x.shape, a) if a in dimensions else a for a, n in each])


def _tile(like: Like, x: Node, **_: Any) -> Node:
    shape = like[0].shape
    return view(x, shape, [apply("rem", iota(shape, a), n) for a, n in enumerate(x.shape)])


def _gather(
    like: Like, x: Node, starts: Node, *, dimension_numbers: Any, mode: Any, **p: Any
) -> Node:
    index, inside = arrays.windows_at(x.shape, like[0].shape, starts, dimension_numbers)
    found = view(x, like[0].shape, index)
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    return select(inside, found, const(p["fill_value"], x.dtype), inline=True) if fills else found


def _scatter(op: str | None, like: Like, x: Node, starts: Node, values: Node, **p: Any) -> Node:
    if op is None and p["update_jaxpr"] is not None:
        raise DeclinedError("it applies a function in a scatter")
    if op == "sub":
        op, values = "add", -values
    index, inside = arrays.windows_at(x.shape, values.shape, starts, p["dimension_numbers"])
    return ir.put(x, index, values, p["mode"] == lax.GatherScatterMode.CLIP or inside, op)


def _dot(like: Like, *factors: Node, dimension_numbers: Any, **_: Any) -> Node:
    a, b = (convert(x, like[0].dtype) for x in factors)
    return linalg.product(a, b, dimension_numbers, like[0].shape)


def _top_k(like: Like, x: Node, *, axis: int, **_: Any) -> list[Node]:
    places = convert(iota(x.shape, axis), like[1].dtype)
    _, *results = arrays.sort([~numbers.ordered(x), x, places], axis, 1)  # type: ignore[assignment]
    return [view(y, like[0].shape, range(len(x.shape))) for y in results]


def _reduction(op: str) -> Callable[..., Node]:
    return lambda like, x, *, axes, **_: ir.reduce(op, x, axes)


def _cumulative(op: str) -> Callable[..., Node]:
    return lambda like, x, *, axis, reverse: arrays.cumulative(op, x, axis, reverse)


def _position(op: str) -> Callable[..., Node]:
    return lambda like, x, *, axes, **_: convert(arrays.position(op, x, *axes), like[0].dtype)


_SAME_NAME = (
    *ir.COMPARISONS,
    "add",
    "sub",
    "max",
    "min",
    "and",
    "or",
    "xor",
    "sqrt",
    "floor",
    "ceil",
)

RULES: dict[str, Callable[..., Any]] = {
    # Entry by entry
    **{name: _elementwise(apply, name) for name in (*_SAME_NAME, *LIBRARY_FUNCTIONS)},
    **dict.fromkeys(("copy", "stop_gradient", "name", FLOAT64), _elementwise(lambda x: x)),
    **dict.fromkeys(("device_put", "optimization_barrier"), _elementwise(lambda *xs: xs)),
    # Native code runs on one device, where a sharding says nothing.
    **dict.fromkeys(("reshard", "sharding_constraint", PLACED), _elementwise(lambda x: x)),
    "lt_to": _elementwise(lambda x, y: numbers.ordered(x) < numbers.ordered(y)),
    "le_to": _elementwise(lambda x, y: numbers.ordered(x) <= numbers.ordered(y)),
    "add_any": _elementwise(apply, "add"),
    "mul": _multiply,
    "div": _elementwise(numbers.divide, "div"),
    "rem": _elementwise(numbers.divide, "rem"),
    "neg": _elementwise(lambda x: -x),
    "not": _elementwise(lambda x: ~x),
    "abs": _elementwise(numbers.absolute),
    "sign": _elementwise(numbers.sign),
    "square": _elementwise(lambda x: x * x),
    "rsqrt": _elementwise(lambda x: 1 / apply("sqrt", x)),
    "pow": _elementwise(lambda x, y: apply("pow", x, convert(y, x.dtype))),
    "integer_pow": lambda like, x, *, y: numbers.integer_power(x, y),
    "exp": _elementwise(numbers.exp),
    "log": _elementwise(numbers.log),
    "log1p": _elementwise(numbers.log1p),
    "logistic": _elementwise(lambda x: 1 / (1 + numbers.exp(-x))),
    "erf_inv": _elementwise(numbers.erf_inv),
    "is_finite": _elementwise(lambda x: numbers.absolute(x) < math.inf),
    "round": lambda like, x, *, rounding_method: apply(("round", "roundeven")[rounding_method], x),
    "clamp": _elementwise(lambda low, x, high: apply("min", apply("max", x, low), high)),
    "select_n": _elementwise(_select_n),
    "shift_left": _elementwise(numbers.shift, "shl"),
    "shift_right_logical": _elementwise(numbers.shift, "lshr"),
    "shift_right_arithmetic": _elementwise(numbers.shift, "ashr"),
    "convert_element_type": lambda like, x, **_: convert(x, like[0].dtype),
    "bitcast_convert_type": lambda like, x, **_: numbers.bits(x, like[0].dtype),
    # Shapes
    "iota": lambda like, **p: convert(iota(like[0].shape, p["dimension"]), like[0].dtype),
    "empty": lambda like, **_: like,
    "broadcast_in_dim": lambda like, x, **p: view(x, like[0].shape, p["broadcast_dimensions"]),
    "reshape": _reshape,
    "squeeze": lambda like, x, **_: arrays.reshape(x, like[0].shape),
    "transpose": lambda like, x, *, permutation: arrays.transpose(x, permutation),
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "tile": _tile,
    "stack": _stack,
    "unstack": lambda like, x, *, axis: [arrays.pick(x, axis, k) for k in range(len(like))],
    "concatenate": lambda like, *pieces, dimension: arrays.concatenate(pieces, dimension),
    "pad": lambda like, x, value, **p: arrays.pad(x, value, like[0].shape, p["padding_config"]),
    # Indices that depend on the data
    "dynamic_slice": lambda like, x, *starts, **_: view(
        x, like[0].shape, arrays.window_at(x.shape, like[0].shape, starts)
    ),
    "dynamic_update_slice": lambda like, x, new, *starts: ir.put(
        x, arrays.window_at(x.shape, new.shape, starts), new
    ),
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "sub", "mul", "max", "min")},
    # Along an axis
    "reduce_sum": lambda like, x, *, axes, **_: arrays.total(x, axes),
    "reduce_prod": _reduction("mul"),
    **{f"reduce_{op}": _reduction(op) for op in ("max", "min", "and", "or", "xor")},
    "cumsum": _cumulative("add"),
    "cumprod": _cumulative("mul"),
    **{f"cum{op}": _cumulative(op) for op in ("max", "min")},
    **{f"arg{op}": _position(op) for op in ("max", "min")},
    "dot_general": _dot,
    "sort": lambda like, *xs, dimension, num_keys, **_: arrays.sort(xs, dimension, num_keys),
    "top_k": _top_k,
    # Random numbers
    "random_seed": _elementwise(numbers.seed_key),
    "random_wrap": _elementwise(numbers.wrap_key),
    "random_unwrap": _elementwise(numbers.unwrap_key),
    "random_fold_in": _elementwise(numbers.fold_in),
    "random_split": lambda like, key, *, shape, **_: numbers.split_key(key, shape),
    "random_bits": lambda like, key, **p: numbers.random_bits(key, p["shape"], p["bit_width"]),
    # Matrices
    "cholesky": linalg.cholesky,
    "eigh": linalg.eigh,
    "lu": linalg.lu,
    "qr": linalg.qr,
    "svd": linalg.svd,
    "triangular_solve": linalg.triangular_solve,
}
