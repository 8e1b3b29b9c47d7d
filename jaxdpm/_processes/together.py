"""Calls a function in all processes at once, on arguments of which each holds a part.

In the arguments and the results, a `Held` stands for an array that not all know, and a `Known` for
indices. Every other leaf must be the same in all processes.

A reverse derivative is that of one loss: the sum of the processes' losses on what they own, plus a
loss on the shared results, which all must have alike.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxdpm._jax.equations import put_at
from jaxdpm._numerics.arrays import is_float
from jaxdpm._processes.agreement import check_alike, gathered
from jaxdpm._processes.descriptions import described
from jaxdpm._processes.owners import Held, Known, arrays_of, is_stand_in, names_of
from jaxdpm._processes.planning import Pairs
from jaxdpm._processes.programs import Linearized, Names, Signature, Slot, linearized, plain
from jaxdpm._processes.steps import Value
from jaxdpm._processes.wire import Wire

_SOLVE, _FORWARD, _REVERSE = "solve", "a solve under grad", "the derivative of a solve"
_UNLIKE_LOSSES = (
    "their losses' derivative by {} (a loss on a shared result counts once, so all must have the "
    "same; only that on local_x may be their own)"
)


def _as_tree(structure: Any, values: Sequence[Value], arrays: Sequence[Any]) -> Any:
    def leaf(value: Value, array: Any) -> Any:
        if value.owners.is_shared:
            return array
        return Held(array, value.aval.shape, value.aval.dtype, value.owners)

    return jax.tree.unflatten(structure, map(leaf, values, arrays))


def _in_any(wire: Wire, activity: str, flags: list[bool]) -> tuple[int, ...]:
    """Returns the places of the flags that any process has set."""
    return tuple(np.flatnonzero(np.any(gathered(wire, activity, flags), 0)).tolist())


def _forward(signature: Signature, names: Names, given: list[Any]) -> tuple[Any, Partial]:
    with signature.wire.reporting():
        flags = [x is not None and x.perturbed for x in given]
        passes = linearized(signature, _in_any(signature.wire, _FORWARD, flags))
    arrays, count = (
        passes.forward(_FORWARD, [x and x.value for x in given], names),
        len(passes.results),
    )
    results = _as_tree(passes.structure, passes.results, arrays[:count])
    return results, Partial(functools.partial(_reverse, passes), arrays[count:])


def _reverse(passes: Linearized, stored: list[Any], tree: Any) -> tuple[list[Any]]:
    wire, cotangents, names = passes.forward.wire, arrays_of(tree), names_of(tree)
    pairs = zip(cotangents, passes.results, strict=True)
    flags = [is_float(value.aval) and not isinstance(x, SymbolicZero | None) for x, value in pairs]
    with wire.reporting():
        program = passes.reverse(read := _in_any(wire, _REVERSE, flags))
    given = [cotangents[k] for k in read]
    given = [jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in given]
    compared = [None] * len(stored) + [names[k] and _UNLIKE_LOSSES.format(names[k]) for k in read]
    found = program(_REVERSE, stored + given, compared)
    return (put_at([None] * len(passes.forward.inputs), passes.moving, found),)


def together(wire: Wire, neighbours: Pairs, function: Callable[..., Any], **arguments: Any) -> Any:
    """Returns `function(**arguments)`. Entries pass only between the pairs of `neighbours`."""
    check_alike(wire, _SOLVE, {name: described(tree) for name, tree in arguments.items()})
    leaves, structure = jax.tree.flatten(arguments, is_leaf=is_stand_in)
    slots = tuple(leaf if isinstance(leaf, Known) else Slot.of(leaf) for leaf in leaves)
    x64, names = jax.config.values["jax_enable_x64"], names_of(arguments)
    signature = Signature(wire, neighbours, function, structure, slots, x64)

    @jax.custom_vjp
    def call(arrays: list[Any]) -> Any:
        wire.gather(_SOLVE, b"")  # before anything is traced, all learn if one takes a derivative
        program, structure = plain(signature)
        return _as_tree(structure, program.results, program(_SOLVE, arrays, names))

    forward = functools.partial(_forward, signature, names)
    call.defvjp(forward, lambda reverse, cotangents: reverse(cotangents), symbolic_zeros=True)
    return call(arrays_of(arguments))
