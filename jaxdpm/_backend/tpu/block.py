"""Gives a block of steps as a kernel needs it: only what changes, with the lanes last."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import DeclinedError
from jaxdpm._jax.equations import Values, bind, callee, dependents, interpret, variables

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy div eq exp exp2
    floor ge gt integer_pow is_finite le log logistic lt max min mul ne neg not or round rsqrt
    select_n shift_left shift_right_logical sign sqrt square sub xor""".split()  # noqa: SIM905
)  # of the rest, Mosaic lacks some, and approximates others less closely than XLA
_VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze"})  # they take no memory on the chip
_SUPPORTED = (
    _VIEWS
    | {"concatenate", "slice", "stack", "transpose"}
    | {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
    | ELEMENTWISE
)


class UnsuitedError(DeclinedError):
    def __str__(self) -> str:
        return f"the TPU's kernel cannot take {super().__str__()}"


class Operand(NamedTuple):
    array: Array
    has_lanes: bool


Step = Callable[[Values, Values], Values]  # one run's (constants, values) -> its next values
Launch = Callable[[Step, list[Operand], list[Array], int], Values]  # that many steps of all lanes


def _flattened(step: Callable[[Any], Any], carry: Any) -> Any:
    """Returns the traced step, with the functions that it calls written out."""
    leaves, traced = jax.tree.leaves(carry), jax.make_jaxpr(step)(carry)
    if traced.effects:
        raise UnsuitedError("a callback")
    return jax.make_jaxpr(lambda leaves: _inlined(traced, *leaves))(leaves)


def _inlined(closed: Any, *arguments: Any) -> Values:
    def apply(equation: Any, inputs: Values) -> Values:
        if called := callee(equation, inputs):
            return _inlined(*called)
        return inputs if equation.primitive.name == "stop_gradient" else bind(equation, inputs)

    constants, program = getattr(closed, "consts", ()), getattr(closed, "jaxpr", closed)
    known = zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True)
    return interpret(apply, program.eqns, dict(known), program.outvars)


def _needed(equations: Sequence[Any], results: Values) -> list[Any]:
    wanted, kept = set(variables(results)), []
    for equation in reversed(equations):
        if wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def repeat(step: Callable[[Any], Any], carry: Any, length: int, *, launch: Launch) -> Any:
    """Takes `length` steps of one run, to be called under a `vmap` over whole tiles of lanes.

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
    casts = (e for e in inside if e.primitive.name == "bitcast_convert_type")
    if any(e.invars[0].aval.shape != e.outvars[0].aval.shape for e in casts):
        raise UnsuitedError("a bitcast to another width")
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
    def in_lanes(width: int, mapped: Any, constants: Values, values: Values) -> Any:
        def last(x: Array, has_lanes: bool) -> Operand:
            return Operand(jnp.moveaxis(x, 0, -1) if has_lanes else x, has_lanes)

        values = [with_lanes(x, width) for x in map(last, values, mapped[1])]
        values = launch(one_step, list(map(last, constants, mapped[0])), values, length)
        return [jnp.moveaxis(x, -1, 0) for x in values], [True] * len(values)

    results = block(list(map(jnp.asarray, constants)), [leaves[i] for i in places])
    ended = dict(zip(places, results, strict=True))
    return jax.tree.unflatten(structure, [ended.get(i, x) for i, x in enumerate(leaves)])


def with_lanes(operand: Operand, width: int) -> Array:
    """Returns the value's own lanes, or else `width` copies of it."""
    x, has_lanes = operand
    return x if has_lanes else jnp.broadcast_to(x[..., None], (*x.shape, width))


def stored(x: Array) -> Array:
    """A chip's memory holds no booleans."""
    return x.astype(jnp.int32) if x.dtype == bool else x


def loaded(x: Array, dtype: Any) -> Array:
    return x != 0 if dtype == jnp.bool_ else x


def check_widths(operands: Sequence[Array]) -> None:
    if any(x.dtype.itemsize != 4 for x in operands):
        raise UnsuitedError("numbers that are not of 32 bits")
