"""Terms defined by a user's own JAX functions."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._model.arrays import Faults, as_numbers, cast_floats, is_float
from jaxdpm._model.terms import Term


class Closure(eqx.Module):
    """A function with the traced values that it closes over lifted out as leaves.

    As leaves they can be batched, and differentiated implicitly, like any other data.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    captured: tuple[Any, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.captured, *arguments)

    def lift(self, *examples: Any) -> tuple["Closure", Any]:
        """Trace on `examples`; returns the lifted closure and the shape of its result."""
        traced, shape = jax.make_jaxpr(lambda *a: self(*a), return_shape=True)(*examples)
        is_traced = [isinstance(value, jax.core.Tracer) for value in traced.consts]
        if self.captured or not any(is_traced):
            return self, shape
        captured, constants = eqx.partition(list(traced.consts), is_traced)
        program, count = traced.jaxpr, len(captured)

        def function(*arguments: Any) -> Any:
            values = eqx.combine(list(arguments[:count]), constants)
            return jax.core.eval_jaxpr(program, values, *jax.tree.leaves(arguments[count:]))[0]

        return Closure(function, tuple(captured)), shape


def as_closure(function: Any) -> Closure:
    if not callable(function):
        raise ValueError(f"expected a function, got {function!r:.80}")
    return function if isinstance(function, Closure) else Closure(function)


def as_data(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, int) else as_numbers(leaf)

    return jax.tree.map(convert, tree)


class _HasData:
    """Not a field here, so that a subclass can put it last."""

    data: Any


class UserTerm(Term, _HasData):
    """Has a field `data`: a pytree whose arrays lead with the agent axis."""

    # For each function field: does it take the step t, and does it return a point?
    signatures: ClassVar[dict[str, tuple[bool, bool]]]

    def call(self, function: Closure, *arguments: Any) -> Any:
        extra = () if self.data is None else (self.data,)
        return jnp.asarray(function(*arguments, *extra), arguments[0].dtype)

    def sizes(self) -> Iterator[tuple[str, int, str]]:
        for leaf in jax.tree.leaves(self.data):
            if np.ndim(leaf):
                yield "m", leaf.shape[0], f"{self.name}.data"

    def map_data(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, data=jax.tree.map(change, self.data))  # type: ignore[call-arg]

    def with_dtype(self, dtype: Any) -> Self:
        return self.map_data(lambda leaf: cast_floats(leaf, dtype))

    def expanded(self, lead: tuple[int, ...], n: int, xp: Any = jnp, rows: int = 0) -> Self:
        return self.map_data(lambda leaf: leaf if np.ndim(leaf) else xp.broadcast_to(leaf, lead))

    def faults(self, xp: Any) -> Faults:
        for leaf in filter(is_float, jax.tree.leaves(self.data)):
            yield xp.isnan(leaf), "data holds NaN"

    def with_dimension(self, n: int, dtype: Any) -> Self:
        def one_agent(leaf: Any) -> Any:
            kind = jax.dtypes.canonicalize_dtype(leaf.dtype)
            return jax.ShapeDtypeStruct(leaf.shape[1:], kind)

        point, step = jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((), dtype)
        extra = () if self.data is None else (jax.tree.map(one_agent, self.data),)
        lifted: dict[str, Any] = {}
        for name, (takes_step, gives_point) in self.signatures.items():
            arguments = (point, step) if takes_step else (point,)
            lifted[name], result = getattr(self, name).lift(*arguments, *extra)
            expected = (n,) if gives_point else ()
            if getattr(result, "shape", None) != expected:
                raise ValueError(
                    f"{self.name}.{name} must return an array of shape {expected}, not {result}"
                )
        return dataclasses.replace(self, **lifted)
