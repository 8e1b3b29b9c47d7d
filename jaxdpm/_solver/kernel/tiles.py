"""A Pallas kernel that keeps a tile of runs on a TPU's chip for a block of steps.

The step is the method's own, as traced. Its lanes come last, as on a CPU, here in two axes that
fill one vector register. Every entry of a run's arrays is then a register of its own, so a roll
or a slice only renames registers, and a sum is a few additions.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas
from jax.experimental.pallas import tpu

from jaxdpm._solver.kernel.batches import lanes_last
from jaxdpm._solver.kernel.evaluator import Evaluator
from jaxdpm._solver.kernel.forms import Form
from jaxdpm._solver.kernel.programs import (
    ELEMENTWISE,
    Values,
    bind,
    dependents,
    expanded,
    interpret,
    variables,
)

TILE = (8, 128)  # a vector register
TILE_LANES = math.prod(TILE)

_VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze"})  # they take no memory on the chip
_SUPPORTED = (
    _VIEWS
    | {"concatenate", "slice", "stack", "transpose"}
    | {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
    # Of the rest, Mosaic lacks some, and approximates others less closely than XLA.
    | ELEMENTWISE - {"cos", "erf_inv", "expm1", "log1p", "pow", "rem", "sin", "tanh"}
)
_BUFFERS = 2  # of each operand, so that the next tile arrives while this one is stepped
_TEMPORARIES = 4  # arrays as large as the largest


class UnsuitedError(Exception):
    """The kernel cannot take this step. That is no fault."""


class _TileForm(Form):
    """Without the CPU's devices, and with lanes on all but scalars."""

    def apply(self, equation: Any, inputs: list[Any]) -> Sequence[Any] | None:
        if equation.primitive.name not in ELEMENTWISE:
            inputs = list(map(self.in_lanes, inputs, equation.invars))
        return super().apply(equation, inputs)

    def _roll(self, pieces: list[Any], axis: int) -> None:
        return None

    def _reduce(self, name: str, x: Any, axes: Sequence[int]) -> Any:
        if x.dtype == bool:  # Mosaic reduces numbers alone
            name = {"reduce_and": "reduce_min", "reduce_or": "reduce_max"}[name]
            return self._reduce(name, x.astype(jnp.float32), axes) > 0
        return getattr(lax, name)(x, tuple(axes))


def _flattened(step: Callable[[Any], Any], carry: Any) -> Any:
    """The traced step, with the functions that it calls written out."""
    leaves, traced = jax.tree.leaves(carry), jax.make_jaxpr(step)(carry)
    if traced.effects:
        raise UnsuitedError("a callback")
    program, constants = expanded(traced.jaxpr, traced.consts, leaves)

    def evaluate(leaves: Values) -> Values:
        known = zip([*program.constvars, *program.invars], [*constants, *leaves], strict=True)
        return Evaluator(Form(0, reverse=False)).run(program.eqns, dict(known), program.outvars)

    return jax.make_jaxpr(evaluate)(leaves)


def _needed(equations: Sequence[Any], results: Values) -> list[Any]:
    wanted, kept = set(variables(results)), []
    for equation in reversed(equations):
        if wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def repeat_on_chip(
    step: Callable[[Any], Any], carry: Any, length: int, *, memory: int, interpreted: bool
) -> Any:
    """`length` steps of one run, to be called under a `vmap` over whole tiles of lanes.

    What no step changes, such as the data that a channel looks up, is left to XLA beforehand.
    """
    leaves, structure = jax.tree.flatten(carry)
    traced = _flattened(step, carry)
    program = traced.jaxpr
    places = [i for i, old in enumerate(program.invars) if program.outvars[i] is not old]
    olds, news = ([atoms[i] for i in places] for atoms in (program.invars, program.outvars))
    changing = dependents(program.eqns, olds)
    may_stay = [
        e for e in program.eqns if changing.intersection(e.outvars) or e.primitive.name in _VIEWS
    ]
    inside = _needed(may_stay, news)
    if unknown := {equation.primitive.name for equation in inside} - _SUPPORTED:
        raise UnsuitedError(", ".join(sorted(unknown)))
    made = {*olds, *(variable for equation in inside for variable in equation.outvars)}
    read = variables([*(atom for equation in inside for atom in equation.invars), *news])
    fixed = [variable for variable in dict.fromkeys(read) if variable not in made]
    known = dict(zip([*program.constvars, *program.invars], [*traced.consts, *leaves], strict=True))
    constants = interpret(bind, _needed(program.eqns, fixed), known, fixed)

    def one_step(constants: Values, values: Values) -> Values:
        known = dict(zip([*fixed, *olds], [*constants, *values], strict=True))
        return interpret(bind, inside, known, news)

    @jax.custom_batching.custom_vmap
    def block(constants: Values, values: Values) -> Values:
        return lax.fori_loop(0, length, lambda _, values: one_step(constants, values), values)

    @block.def_vmap
    def in_tiles(width: int, mapped: Any, constants: Values, values: Values) -> Any:
        constants = [
            _tiled(x, own, TILE_LANES) for x, own in zip(constants, mapped[0], strict=True)
        ]
        values = [_tiled(x, own, width) for x, own in zip(values, mapped[1], strict=True)]
        values = _call_kernel(one_step, constants, values, length, memory, interpreted)
        values = [jnp.moveaxis(x.reshape(*x.shape[:-2], width), -1, 0) for x in values]
        return values, [True] * len(values)

    results = block(list(map(jnp.asarray, constants)), [leaves[i] for i in places])
    ended = dict(zip(places, results, strict=True))
    return jax.tree.unflatten(structure, [ended.get(i, x) for i, x in enumerate(leaves)])


def _tiled(x: Array, has_lanes: bool, width: int) -> Array:
    """From lanes first, or from a value to be copied to `width` of them."""
    x = jnp.moveaxis(x, 0, -1) if has_lanes else jnp.broadcast_to(x[..., None], (*x.shape, width))
    return x.reshape(*x.shape[:-1], -1, TILE[1])


def _stored(x: Array) -> Array:
    """The chip's memory holds no booleans."""
    return x.astype(jnp.int32) if x.dtype == bool else x


def _loaded(x: Array, dtype: Any) -> Array:
    return x != 0 if dtype == jnp.bool_ else x


def _place(x: Any) -> pallas.BlockSpec:
    """An array of one tile is shared by all, and fetched once."""
    zero, moves = functools.partial(jnp.int32, 0), x.shape[-2] > TILE[0]
    return pallas.BlockSpec(
        (*x.shape[:-2], *TILE),
        lambda tile: (*[zero()] * (x.ndim - 2), tile if moves else zero(), zero()),
    )


def _call_kernel(
    step: Callable[[Values, Values], Values],
    constants: list[Array],
    values: list[Array],
    length: int,
    memory: int,
    interpreted: bool,
) -> Values:
    operands, count = list(map(_stored, constants + values)), len(constants)
    types = [x.dtype for x in constants + values]
    if not interpreted and any(x.dtype.itemsize != 4 for x in operands):
        raise UnsuitedError("numbers that are not of 32 bits")
    sizes = [math.prod(x.shape[:-2]) * TILE_LANES * 4 for x in operands + values]
    if _BUFFERS * sum(sizes) + _TEMPORARIES * max(sizes) > memory:
        raise UnsuitedError("a tile that does not fit on the chip")
    on_tile = lanes_last(lanes_last(step, _TileForm), _TileForm)

    def kernel(*references: Any) -> None:
        data, first, state = (
            references[:count],
            references[count : len(types)],
            references[len(types) :],
        )
        for source, target in zip(first, state, strict=True):
            target[...] = source[...]

        @pallas.loop(jnp.int32(0), jnp.int32(length))
        def _(_: Array) -> None:
            old = [_loaded(at[...], dtype) for at, dtype in zip(data + state, types, strict=True)]
            for target, new in zip(state, on_tile(old[:count], old[count:]), strict=True):
                target[...] = _stored(new)

    results = pallas.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[count:]],
        grid=(values[0].shape[-2] // TILE[0],),
        in_specs=list(map(_place, operands)),
        out_specs=list(map(_place, values)),
        input_output_aliases={count + i: i for i in range(len(values))},
        compiler_params=tpu.CompilerParams(
            dimension_semantics=("parallel",), vmem_limit_bytes=memory
        ),
        interpret=interpreted,
        name="resident",
    )(*operands)
    return list(map(_loaded, results, types[count:]))
