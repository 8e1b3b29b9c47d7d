"""Defines a TPU kernel, which keeps a tile of 1,024 runs in the chip's vector memory.

Its lanes come last, in two axes that fill one vector register. Every entry of
a run's arrays is then a register of its own, so a roll or a slice only renames registers, and a
sum is a few additions.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas
from jax.experimental.pallas import tpu

from jaxdpm._backend.tpu.block import (
    Operand,
    Step,
    UnsuitedError,
    check_widths,
    loaded,
    stored,
    with_lanes,
)
from jaxdpm._backend.tpu.lanes import lanes_last
from jaxdpm._jax.equations import Values

TILE = (8, 128)  # a vector register
LANES = math.prod(TILE)

_BUFFERS = 2  # of each operand, so that the next tile arrives while this one is stepped
_TEMPORARIES = 4  # arrays as large as the largest


def _place(x: Any) -> pallas.BlockSpec:
    """An array of one tile is shared by all, and fetched once."""
    zero, moves = functools.partial(jnp.int32, 0), x.shape[-2] > TILE[0]
    return pallas.BlockSpec(
        (*x.shape[:-2], *TILE),
        lambda tile: (*[zero()] * (x.ndim - 2), tile if moves else zero(), zero()),
    )


def launch(
    step: Step,
    constants: list[Operand],
    values: list[Array],
    length: int,
    *,
    memory: int,
    interpreted: bool,
) -> Values:
    given, count = [*(with_lanes(x, LANES) for x in constants), *values], len(constants)
    types = [x.dtype for x in given]
    operands = [stored(x).reshape(*x.shape[:-1], -1, TILE[1]) for x in given]
    if not interpreted:
        check_widths(operands)
    sizes = [math.prod(x.shape[:-1]) * LANES * 4 for x in given + values]
    if _BUFFERS * sum(sizes) + _TEMPORARIES * max(sizes) > memory:
        raise UnsuitedError("a tile that does not fit on the chip")
    on_tile = lanes_last(lanes_last(step))

    def kernel(*references: Any) -> None:
        data, state = references[:count], references[len(given) :]
        for source, target in zip(references[count : len(given)], state, strict=True):
            target[...] = source[...]

        @pallas.loop(jnp.int32(0), jnp.int32(length))
        def _(_: Array) -> None:
            old = [loaded(at[...], dtype) for at, dtype in zip(data + state, types, strict=True)]
            for target, new in zip(state, on_tile(old[:count], old[count:]), strict=True):
                target[...] = stored(new)

    results = pallas.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[count:]],
        grid=(values[0].shape[-1] // LANES,),
        in_specs=list(map(_place, operands)),
        out_specs=list(map(_place, operands[count:])),
        input_output_aliases={count + i: i for i in range(len(values))},
        compiler_params=tpu.CompilerParams(
            dimension_semantics=("parallel",), vmem_limit_bytes=memory
        ),
        interpret=interpreted,
        name="resident",
    )(*operands)
    return [loaded(x, old.dtype).reshape(old.shape) for x, old in zip(results, values, strict=True)]
