"""Traces and plans a function for all processes, or its two passes of a reverse derivative.

A program takes and returns lists of arrays, with None where this process holds no part of one.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend import without_collection
from jaxdpm._jax.equations import put_at
from jaxdpm._jax.executables import make_room_for_code
from jaxdpm._jax.settings import traced_alone
from jaxdpm._numerics.arrays import is_concrete, is_float, is_under_jit
from jaxdpm._processes.agreement import agreed
from jaxdpm._processes.owners import SHARED, Held, Known, Owners
from jaxdpm._processes.planning import Pairs, Planner
from jaxdpm._processes.running import Run
from jaxdpm._processes.staging import Readers, staged
from jaxdpm._processes.steps import Value, Variable
from jaxdpm._processes.wire import Wire

Names = Sequence[str | None]  # of a program's shared inputs, and None for the others

_MOST_PROGRAMS = 8  # that are kept. Each has a few hundred compiled segments


class Slot(NamedTuple):
    """Describes a leaf of the arguments."""

    aval: Any
    owners: Owners

    @classmethod
    def of(cls, leaf: Any) -> "Slot":
        if isinstance(leaf, Held):
            return cls(jax.core.ShapedArray(leaf.shape, leaf.dtype), leaf.owners)
        aval = jax.typeof(leaf)
        return cls(jax.core.ShapedArray(aval.shape, aval.dtype, weak_type=aval.weak_type), SHARED)


class Signature(NamedTuple):
    """This is all that a program depends on."""

    wire: Wire
    neighbours: Pairs
    function: Callable[..., Any]
    structure: Any  # of its keyword arguments
    slots: tuple[Slot | Known, ...]
    x64: bool

    def called(self, *arrays: Any) -> Any:
        rest = iter(arrays)
        leaves = [s.constant.array if isinstance(s, Known) else next(rest) for s in self.slots]
        return self.function(**jax.tree.unflatten(self.structure, leaves))

    def inputs(self) -> list[Value]:
        return [Value(Variable(s.aval), s.owners) for s in self.slots if isinstance(s, Slot)]


def _traced(function: Callable[..., Any], inputs: list[Value]) -> tuple[Any, Any]:
    make_room_for_code()
    with traced_alone():
        return jax.make_jaxpr(function, return_shape=True)(*(x.aval for x in inputs))


class Program:
    def __init__(
        self, signature: Signature, planner: Planner, inputs: list[Value], results: list[Value]
    ) -> None:
        self.wire, self.x64 = signature.wire, signature.x64
        block = planner.block(results)
        self.inputs, self.results = inputs, block.results
        self.readers = Readers(block, (1 << self.wire.count) - 1)
        self.staged = staged(block, self.readers)
        self._run = Run(self.staged, self.readers, self.wire)
        self._checksum = zlib.crc32(str(list(self.staged.outline(self.readers))).encode())

    def __call__(self, activity: str, arrays: Sequence[Any], names: Names) -> list[Any]:
        """Under `jit` or `vmap` it is a callback, since the caller's program is its own."""
        run = functools.partial(self._concretely, activity, names, self.wire.calls)
        if is_concrete(arrays) and not is_under_jit():
            return run(*arrays)
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.results]
        absent = [k for k, x in enumerate(self.results) if not x.owners.is_held_by(self.wire.me)]
        shapes = put_at(shapes, absent, [None] * len(absent))
        return jax.pure_callback(run, shapes, *arrays, vmap_method="sequential")  # type: ignore[no-any-return]

    def _agreed(self, activity: str, names: Names, call: int, arrays: Sequence[Any]) -> list[Any]:
        """XLA may order two callbacks differently in two processes, so the `call` is compared."""
        places = [k for k, x in enumerate(self.inputs) if names[k] and self.readers[x.variable]]
        shared = [np.asarray(arrays[k], self.inputs[k].aval.dtype) for k in places]
        own = {"the order of their solves": call, "their traced programs": self._checksum}
        labels = [*own, *(str(names[k]) for k in places)]
        found = agreed(self.wire, activity, [*map(np.asarray, own.values()), *shared], labels)
        return put_at(arrays, places, found[len(own) :])

    def _concretely(self, activity: str, names: Names, call: int, *arrays: Any) -> list[Any]:
        def on_device(value: Value, array: Any) -> Any:
            return array if array is None else jnp.asarray(array, value.aval.dtype)

        with self.wire.lock, self.wire.reporting(), jax.enable_x64(self.x64):
            given = map(on_device, self.inputs, self._agreed(activity, names, call, arrays))
            pairs = zip(self.inputs, given, strict=True)
            results = self._run({x.variable: array for x, array in pairs if array is not None})
            return list(map(on_device, self.results, results))


@functools.lru_cache(_MOST_PROGRAMS)
@without_collection()
def plain(signature: Signature) -> tuple[Program, Any]:
    """Returns the program, and the structure of its results."""
    inputs, planner = signature.inputs(), Planner(signature.neighbours)
    traced, shapes = _traced(signature.called, inputs)
    results = planner.call(traced, inputs)
    return Program(signature, planner, inputs, results), jax.tree.structure(shapes)


def _stored(residuals: list[Value]) -> list[Value]:
    """Returns what these rest on. One with a recipe is computed again, so indices stay known."""
    stored = {x.variable: x for x in residuals if x.variable in x.variable.sources}
    for variable in (x.variable for x in residuals if x.variable.recipe):
        stored |= {source: Value(source, SHARED) for source in variable.sources}
    return list(stored.values())


class Linearized:
    """Its `forward` program gives the `results`, and then what the `reverse` one takes first."""

    @without_collection()
    def __init__(self, signature: Signature, moving: tuple[int, ...]) -> None:
        def linearized(*arrays: Any) -> Any:
            def of_moving(*new: Any) -> Any:
                results = signature.called(*put_at(arrays, moving, new))
                return [x if is_float(x) else None for x in jax.tree.leaves(results)], results

            point = [arrays[k] for k in moving]
            _, linear, results = jax.linearize(of_moving, *point, has_aux=True)
            return results, linear

        inputs, planner = signature.inputs(), Planner(signature.neighbours)
        traced, (results, linear) = _traced(linearized, inputs)
        values, count = planner.call(traced, inputs), len(jax.tree.leaves(results))
        self.structure, self._linear = jax.tree.structure(results), jax.tree.structure(linear)
        self.results, self._residuals = values[:count], values[count:]
        self.moving, self._signature = moving, signature
        self.forward = Program(signature, planner, inputs, self.results + _stored(self._residuals))
        self.reverse = functools.cache(self._reverse)

    @without_collection()
    def _reverse(self, read: tuple[int, ...]) -> Program:
        """It takes the cotangents of the `read` results, and gives those of the moving inputs."""
        count, moving = len(self._residuals), [self.forward.inputs[k] for k in self.moving]

        def transposed(*arrays: Any) -> Any:
            def of_read(*moves: Any) -> Any:
                changes = jax.tree.unflatten(self._linear, arrays[:count])(*moves)
                return [changes[k] for k in read]

            return jax.linear_transpose(of_read, *(x.aval for x in moving))(list(arrays[count:]))

        given = [Value(Variable(self.results[k].aval), self.results[k].owners) for k in read]
        planner, inputs = Planner(self._signature.neighbours), self._residuals + given
        found = planner.call(_traced(transposed, inputs)[0], inputs)
        results = [planner.moved(value, x.owners) for value, x in zip(found, moving, strict=True)]
        return Program(self._signature, planner, _stored(self._residuals) + given, results)


linearized = functools.lru_cache(_MOST_PROGRAMS)(Linearized)
