"""Calls a function in all processes at once, on arguments of which each holds a part.

In the arguments and the results, a `Held` stands for an array that not all know, and a `Known` for
indices. Every other leaf must be the same in all processes.

A reverse derivative is that of one loss: the sum of the processes' losses on what they own, plus a
loss on the shared results, which all must have alike.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxdpm._backend import without_collection
from jaxdpm._jax.equations import put_at
from jaxdpm._jax.executables import make_room_for_code
from jaxdpm._jax.settings import traced_alone
from jaxdpm._numerics.arrays import is_concrete, is_float, is_under_jit
from jaxdpm._processes.agreement import agreed, check_alike, gathered
from jaxdpm._processes.descriptions import described
from jaxdpm._processes.owners import SHARED, Held, Known, Owners, arrays_of, is_stand_in, names_of
from jaxdpm._processes.planning import Pairs, Planner
from jaxdpm._processes.running import Run
from jaxdpm._processes.staging import Readers, staged
from jaxdpm._processes.steps import Value, Variable
from jaxdpm._processes.wire import Wire

_SOLVE, _DERIVATIVE, _REVERSE = "solve", "a solve under grad", "the derivative of a solve"
_MOST_PROGRAMS = 8  # that are kept. Each has a few hundred compiled segments
_UNLIKE_LOSSES = (
    "the derivative of their losses by {}, which all share. A loss on a shared result counts once, "
    "so all must have the same, and only that on `local_x` may be their own"
)


class _Slot(NamedTuple):
    """Describes a leaf of the arguments."""

    shape: tuple[int, ...]
    dtype: Any
    owners: Owners
    weak_type: bool = False

    @classmethod
    def of(cls, leaf: Any) -> "_Slot":
        if isinstance(leaf, Held):
            return cls(leaf.shape, leaf.dtype, leaf.owners)
        aval = jax.typeof(leaf)
        return cls(aval.shape, aval.dtype, SHARED, aval.weak_type)

    def value(self) -> Value:
        aval = jax.core.ShapedArray(self.shape, self.dtype, weak_type=self.weak_type)
        return Value(Variable(aval), self.owners)


class _Signature(NamedTuple):
    """This is all that a program depends on."""

    wire: Wire
    neighbours: Pairs
    function: Callable[..., Any]
    structure: Any
    slots: tuple[_Slot | Known, ...]
    x64: bool

    def called(self, *arrays: Any) -> Any:
        rest = iter(arrays)
        leaves = [s.constant.array if isinstance(s, Known) else next(rest) for s in self.slots]
        return self.function(**jax.tree.unflatten(self.structure, leaves))

    def inputs(self) -> list[Value]:
        return [slot.value() for slot in self.slots if isinstance(slot, _Slot)]


def _traced(function: Callable[..., Any], inputs: list[Value]) -> tuple[Any, Any]:
    make_room_for_code()
    with traced_alone():
        return jax.make_jaxpr(function, return_shape=True)(*(x.variable.aval for x in inputs))


class Program:
    """Takes and returns lists of arrays, with None for those of which this process holds nothing."""

    def __init__(
        self, wire: Wire, planner: Planner, inputs: list[Value], results: list[Value]
    ) -> None:
        block = planner.block(results)
        self.readers = Readers(block, (1 << wire.count) - 1)
        self.staged = staged(block, self.readers)
        self.wire, self.inputs, self.results = wire, inputs, block.results
        self._run = Run(self.staged, self.readers, wire)
        sent = [
            [(t.output.aval.shape, t.pairs) for t in e.transfers] for e in self.staged.exchanges()
        ]
        self._checksum = zlib.crc32(str(sent).encode())

    def __call__(
        self, activity: str, arrays: Sequence[Any], names: Sequence[str | None]
    ) -> list[Any]:
        """The arrays that have names are compared between the processes."""
        run = functools.partial(self._concretely, activity, names, self.wire.calls)
        if is_concrete(arrays) and not is_under_jit():
            return run(*arrays)
        shapes = [
            jax.ShapeDtypeStruct(x.variable.aval.shape, x.variable.aval.dtype)
            if x.owners.is_held_by(self.wire.me)
            else None
            for x in self.results
        ]
        return jax.pure_callback(run, shapes, *arrays, vmap_method="sequential")  # type: ignore[no-any-return]

    def _concretely(
        self, activity: str, names: Sequence[str | None], call: int, *arrays: Any
    ) -> list[Any]:
        """XLA may order two callbacks differently in two processes, so the `call` is compared."""
        with self.wire.lock, self.wire.reporting():
            places = [
                k for k, name in enumerate(names) if name and self.readers[self.inputs[k].variable]
            ]
            shared = [np.asarray(arrays[k], self.inputs[k].variable.aval.dtype) for k in places]
            shared = [np.int64([call]), np.int64([self._checksum]), *shared]
            labels = [
                "the order of their solves",
                "their traced programs",
                *(names[k] for k in places),
            ]
            arrays = put_at(arrays, places, agreed(self.wire, activity, shared, labels)[2:])  # type: ignore[arg-type, assignment]
            pairs = [
                (x.variable, a) for x, a in zip(self.inputs, arrays, strict=True) if a is not None
            ]
            arrays = jax.device_put(
                [a if isinstance(a, jax.Array) else np.asarray(a, v.aval.dtype) for v, a in pairs]
            )
            results = self._run({v: a for (v, _), a in zip(pairs, arrays, strict=True)})
        pairs = zip(self.results, results, strict=True)
        return [a if a is None else jnp.asarray(a, x.variable.aval.dtype) for x, a in pairs]


def _as_tree(structure: Any, values: Sequence[Value], arrays: Sequence[Any]) -> Any:
    def leaf(value: Value, array: Any) -> Any:
        aval = value.variable.aval
        return (
            array if value.owners.is_shared else Held(array, aval.shape, aval.dtype, value.owners)
        )

    return jax.tree.unflatten(structure, map(leaf, values, arrays))


@functools.lru_cache(_MOST_PROGRAMS)
@without_collection()
def _plain(signature: _Signature) -> tuple[Program, Any]:
    inputs, planner = signature.inputs(), Planner(signature.neighbours)
    traced, shapes = _traced(signature.called, inputs)
    results = planner.call(traced, inputs)
    return Program(signature.wire, planner, inputs, results), jax.tree.structure(shapes)


class _Linearized:
    """Is the function, and the transpose of its derivative by the `moving` inputs."""

    @without_collection()
    def __init__(self, signature: _Signature, moving: tuple[int, ...]) -> None:
        def linearized(*arrays: Any) -> Any:
            def of_moving(*new: Any) -> Any:
                results = signature.called(*put_at(arrays, moving, new))
                return [x if is_float(x) else None for x in jax.tree.leaves(results)], results

            _, linear, results = jax.linearize(
                of_moving, *(arrays[k] for k in moving), has_aux=True
            )
            return results, linear

        inputs, planner = signature.inputs(), Planner(signature.neighbours)
        traced, shapes = _traced(linearized, inputs)
        self.structure, self._linear = map(jax.tree.structure, shapes)
        values, count = planner.call(traced, inputs), self.structure.num_leaves
        self.results, self._residuals = values[:count], values[count:]
        # A residual with a recipe is computed again, so that indices stay known.
        kept = {x.variable: x for x in self._residuals if x.variable in x.variable.sources}
        for variable in (x.variable for x in self._residuals if x.variable.recipe):
            kept |= {source: Value(source, SHARED) for source in variable.sources}
        self._kept, self._moving = list(kept.values()), [inputs[k] for k in moving]
        self.forward = Program(signature.wire, planner, inputs, self.results + self._kept)
        self._signature = signature
        self.reverse = functools.cache(self._reverse)

    @without_collection()
    def _reverse(self, read: tuple[int, ...]) -> Program:
        """The program takes what the forward one kept, and the cotangents of the `read` results."""
        count = len(self._residuals)

        def transposed(*arrays: Any) -> Any:
            linear = jax.tree.unflatten(self._linear, arrays[:count])

            def of_read(*moves: Any) -> Any:
                changes = linear(*moves)
                return [changes[k] for k in read]

            avals = [x.variable.aval for x in self._moving]
            return jax.linear_transpose(of_read, *avals)(list(arrays[count:]))

        given = [
            Value(Variable(self.results[k].variable.aval), self.results[k].owners) for k in read
        ]
        planner, inputs = Planner(self._signature.neighbours), self._residuals + given
        pairs = zip(planner.call(_traced(transposed, inputs)[0], inputs), self._moving, strict=True)
        results = [planner.moved(value, x.owners) for value, x in pairs]
        return Program(self._signature.wire, planner, self._kept + given, results)


_linearized = functools.lru_cache(_MOST_PROGRAMS)(_Linearized)


def _in_any(wire: Wire, activity: str, flags: Sequence[bool]) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.any(gathered(wire, activity, list(flags)), 0)).tolist())


def together(wire: Wire, neighbours: Pairs, function: Callable[..., Any], **arguments: Any) -> Any:
    """Returns `function(**arguments)`. Only the pairs of `neighbours` may send each other entries."""
    check_alike(wire, _SOLVE, {name: described(tree) for name, tree in arguments.items()})
    leaves, structure = jax.tree.flatten(arguments, is_leaf=is_stand_in)
    slots = tuple(leaf if isinstance(leaf, Known) else _Slot.of(leaf) for leaf in leaves)
    x64 = jax.config.values["jax_enable_x64"]
    signature, names = (
        _Signature(wire, neighbours, function, structure, slots, x64),
        names_of(arguments),
    )

    @jax.custom_vjp
    def call(arrays: list[Any]) -> Any:
        wire.gather(_SOLVE, b"")  # before anything is traced, all learn if one takes a derivative
        program, structure = _plain(signature)
        return _as_tree(structure, program.results, program(_SOLVE, arrays, names))

    def forward(given: list[Any]) -> Any:
        moving = _in_any(wire, _DERIVATIVE, [x is not None and x.perturbed for x in given])
        linearized = _linearized(signature, moving)
        arrays = linearized.forward(_DERIVATIVE, [x and x.value for x in given], names)
        count = len(linearized.results)
        tree = _as_tree(linearized.structure, linearized.results, arrays[:count])
        return tree, jax.tree_util.Partial(
            functools.partial(reverse, linearized, moving), arrays[count:]
        )

    def reverse(linearized: _Linearized, moving: Sequence[int], kept: list[Any], tree: Any) -> Any:
        cotangents, labels = arrays_of(tree), names_of(tree)
        floats = [is_float(x.variable.aval) for x in linearized.results]
        flags = [
            not isinstance(x, SymbolicZero | None) and ok
            for x, ok in zip(cotangents, floats, strict=True)
        ]
        with wire.reporting():
            read = _in_any(wire, _REVERSE, flags)
            program = linearized.reverse(read)
        given = [cotangents[k] for k in read]
        given = [jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in given]
        shared = [labels[k] and _UNLIKE_LOSSES.format(labels[k]) for k in read]
        found = program(_REVERSE, kept + given, [None] * len(kept) + shared)
        return (put_at([None] * len(names), moving, found),)

    call.defvjp(forward, lambda pull, cotangents: pull(cotangents), symbolic_zeros=True)
    return call(arrays_of(arguments))
