"""A Mosaic GPU kernel, for Hopper and later: a run for each thread, its state in shared memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas

from jaxdpm._model.equations import Values
from jaxdpm._solver.resident.block import Operand, Step, check_widths, loaded, stored
from jaxdpm._solver.resident.entries import step_by_entries

LANES = 128  # the threads that Mosaic GPU runs as one
_SHARED_BYTES = 224 << 10  # a block may have 227 KiB, of which Mosaic takes a little


def launch(
    step: Step, constants: list[Operand], values: list[Array], length: int, *, interpreted: bool
) -> Values:
    width, count = values[0].shape[-1], len(constants)
    given = [*constants, *(Operand(x, True) for x in values)]
    likes = [jax.ShapeDtypeStruct(x.shape[: x.ndim - own], x.dtype) for x, own in given]
    operands = [stored(x).reshape(-1, *[width] * own) for x, own in given]
    if not interpreted:
        check_widths(operands)
    # What does not fit is stepped in the device's memory, through its cache.
    shared, room = {}, _SHARED_BYTES
    for i, x in enumerate(operands[count:], count):
        if (size := len(x) * LANES * 4) <= room:
            shared[i], room = ((len(x), LANES), x.dtype), room - size

    def kernel(tile: Array, *references: Any) -> None:
        lanes, ends = pallas.ds(tile * LANES, LANES), len(operands) + len(values)
        inputs = [(at, lanes) for at in references[: len(operands)]]
        outputs = dict(enumerate(((at, lanes) for at in references[len(operands) : ends]), count))
        homes = dict(enumerate(inputs)) | outputs
        homes |= {i: (at, slice(None)) for i, at in zip(shared, references[ends:], strict=True)}

        def load(array: int, entry: int) -> Array:
            at, part = homes[array]
            x = at[entry, part] if given[array].has_lanes else _spread(at[entry])
            return loaded(x, likes[array].dtype)

        def store(array: int, entry: int, x: Array) -> None:
            at, part = homes[array]
            at[entry, part] = stored(x)

        for i in outputs:
            _copy(*inputs[i], *homes[i])

        @pallas.loop(jnp.int32(0), jnp.int32(length))
        def _(_: Array) -> None:
            step_by_entries(step, likes[:count], likes[count:], _spread, load, store)

        for i in shared:
            _copy(*homes[i], *outputs[i])

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[count:]]
    call = _in_interpreter if interpreted else _on_gpu
    results = call(kernel, shapes, list(shared.values()), width // LANES)(*operands)
    return [loaded(x, old.dtype).reshape(old.shape) for x, old in zip(results, values, strict=True)]


def _spread(scalar: Any) -> Array:
    return jnp.broadcast_to(scalar, (LANES,))


def _copy(source: Any, source_lanes: Any, target: Any, target_lanes: Any) -> None:
    @pallas.loop(jnp.int32(0), jnp.int32(source.shape[0]))
    def _(entry: Array) -> None:
        target[entry, target_lanes] = source[entry, source_lanes]


def _on_gpu(kernel: Any, shapes: Values, shared: list[Any], tiles: int) -> Any:
    from jax.experimental.pallas import mosaic_gpu  # noqa: PLC0415 (only a GPU needs it)

    return mosaic_gpu.kernel(
        lambda *references: kernel(lax.axis_index("tile"), *references),
        out_type=shapes,
        scratch_types=[mosaic_gpu.SMEM(*array) for array in shared],
        compiler_params=mosaic_gpu.CompilerParams(
            lowering_semantics=mosaic_gpu.LoweringSemantics.Lane
        ),
        grid=(tiles,),
        grid_names=("tile",),
    )


def _in_interpreter(kernel: Any, shapes: Values, shared: list[Any], tiles: int) -> Any:
    return pallas.pallas_call(
        lambda *references: kernel(pallas.program_id(0), *references),
        shapes,
        grid=(tiles,),
        scratch_shapes=[pallas.ANY(*array) for array in shared],
        interpret=True,
    )
