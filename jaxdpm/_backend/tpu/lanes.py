"""Maps a step over a TPU's lanes, which stay the last axis where `vmap` would move them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdpm._backend.tpu.block import ELEMENTWISE
from jaxdpm._jax.equations import Values, bind, interpret

_NEED_ONE_SHAPE = ("select_n", "clamp", "add_any")  # the other elementwise operations broadcast


def _spread(x: Any, variable: Any, width: int) -> Any:
    if jnp.ndim(x) > variable.aval.ndim:
        return x
    return lax.broadcast_in_dim(x, (*jnp.shape(x), width), range(jnp.ndim(x)))


def _elementwise(equation: Any, inputs: Values, width: int) -> Values:
    shape, whole = (
        (*equation.outvars[0].aval.shape, width),
        equation.primitive.name in _NEED_ONE_SHAPE,
    )

    def aligned(x: Any, variable: Any) -> Any:
        places = [*range(variable.aval.ndim), len(shape) - 1][: jnp.ndim(x)]
        sizes = dict(zip(places, jnp.shape(x), strict=True))
        if not whole and len(places) in (0, len(shape)):
            return x
        return lax.broadcast_in_dim(
            x, shape if whole else [sizes.get(a, 1) for a in range(len(shape))], places
        )

    if all(jnp.ndim(x) == v.aval.ndim for x, v in zip(inputs, equation.invars, strict=True)):
        return bind(equation, inputs)
    return bind(equation, list(map(aligned, inputs, equation.invars)))


def _reduced(name: str, x: Any, axes: Any) -> Any:
    if x.dtype == bool:  # Mosaic reduces numbers alone
        name = {"reduce_and": "reduce_min", "reduce_or": "reduce_max"}[name]
        return _reduced(name, x.astype(jnp.float32), axes) > 0
    return getattr(lax, name)(x, tuple(axes))


def _rearranged(equation: Any, inputs: Values, width: int) -> Any:
    name, p, rank = equation.primitive.name, equation.params, equation.outvars[0].aval.ndim
    shape = (*equation.outvars[0].aval.shape, width)
    pieces = [_spread(x, v, width) for x, v in zip(inputs, equation.invars, strict=True)]
    match name:
        case "broadcast_in_dim":
            return lax.broadcast_in_dim(pieces[0], shape, (*p["broadcast_dimensions"], rank))
        case "transpose":
            return lax.transpose(pieces[0], (*p["permutation"], rank))
        case "squeeze" | "reshape":
            order = p["dimensions"] if name == "reshape" else None
            return lax.reshape(pieces[0], shape, order and (*order, len(order)))
        case "slice":
            starts, limits = (*p["start_indices"], 0), (*p["limit_indices"], width)
            return lax.slice(pieces[0], starts, limits, p["strides"] and (*p["strides"], 1))
        case "concatenate":
            return lax.concatenate(pieces, p["dimension"])
        case "stack":
            return jnp.stack(pieces, p["axis"])
    return _reduced(name, pieces[0], p["axes"])


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Works as `jax.vmap(function, -1, -1)`, for the operations that `block` lets through."""

    def mapped(*arguments: Any) -> Any:
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        leaves, program = jax.tree.leaves(arguments), traced.jaxpr
        width = leaves[0].shape[-1]

        def apply(equation: Any, inputs: Values) -> Values:
            if equation.primitive.name in ELEMENTWISE:
                return _elementwise(equation, inputs, width)
            return [_rearranged(equation, inputs, width)]

        known = zip([*program.constvars, *program.invars], [*traced.consts, *leaves], strict=True)
        results = interpret(apply, program.eqns, dict(known), program.outvars)
        results = [_spread(x, v, width) for x, v in zip(results, program.outvars, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped
