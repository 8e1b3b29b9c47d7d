"""Defines terms by a user's own JAX functions."""

import dataclasses
import operator
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._jax.meshes import plain_types
from jaxdpm._numerics.arrays import Faults, cast_floats, is_float, is_traced, without_branches
from jaxdpm._terms.base import Term
from jaxdpm._terms.programs import TracedCode, trace
from jaxdpm._terms.structure import NEEDS_LIKE, OnStructure, Structure
from jaxdpm._terms.user_data import unpacked, with_agent_axis
from jaxdpm._terms.user_derivatives import CheckedProx, FirstOrder, GuardedProx, with_forward_mode


class Closure(eqx.Module):
    """Holds a user's function, or its traced program and the values that it closes over.

    As leaves, those values can be batched and differentiated like other data. They are shared
    by all agents, whatever their shape.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    captured: tuple[Any, ...] = ()
    # What `function` was when its problem was built, so that `jit` tells such problems apart.
    built: TracedCode | None = eqx.field(static=True, default=None)

    def __call__(self, *arguments: Any) -> Any:
        program = self.function
        if not isinstance(program, TracedCode):
            return program(*unpacked(arguments))

        def call(inputs: Any) -> Any:
            return program(*inputs)

        if program.has("custom_vjp"):
            scalar = not jax.eval_shape(call, (self.captured, *arguments)).shape
            return with_forward_mode(call, scalar)((self.captured, *arguments))
        return program(self.captured, *arguments)

    def __reduce__(self) -> Any:
        return Closure, (self.function, self.captured)  # a program cannot be pickled

    def examined(self, *examples: Any) -> tuple["Closure", Any]:
        """Returns the closure as a problem keeps it, and the shape of its result."""
        if isinstance(self.function, TracedCode):
            return self, jax.eval_shape(
                self.function.evaluate, plain_types(self.captured), *examples
            )
        program, captured, shape = trace(self, examples, is_traced, self.function)
        if captured:  # they die with their transformation, so the function cannot be read again
            return Closure(program, captured), shape
        return Closure(self.function, (), program), shape

    def frozen(self, *examples: Any, read_again: bool) -> "Closure":
        """Returns it as a run takes it: new values of its arrays then need no new compilation."""
        if isinstance(self.function, TracedCode):
            return self
        program = self.built
        if read_again or program is None:
            program = trace(self, examples, lambda _: False, self.function)[0]
        if self.built is not None and self.built.digest != program.digest:
            name = getattr(self.function, "__name__", "a function")
            warnings.warn(
                f"{name} reads a value that has changed since its Problem was built, and the new "
                "value is used. Build the Problem after the change, or pass the value as data",
                stacklevel=1,
            )
        if not program.has_constants:
            return Closure(program)
        opened, constants, _ = trace(partial(program, ()), examples, lambda _: True, self.function)
        return Closure(opened, constants)


class _Unbranched(eqx.Module):
    """This is a user's function as a derivative rule may hold it, whatever it branches on."""

    closure: Closure

    def __call__(self, *arguments: Any) -> Any:
        if not (isinstance(program := self.closure.function, TracedCode) and program.has("cond")):
            return self.closure(*arguments)
        return without_branches(Closure.__call__, self.closure, *arguments)


def as_closure(function: Any) -> Closure:
    if not callable(function):
        raise ValueError(f"expected a function, got {function!r:.80}")
    return function if isinstance(function, Closure) else Closure(function)


class _HasData:
    """This is not a field here, so that a subclass can put it last."""

    data: Any


class UserTerm(Term, _HasData):
    """Has a field `data`: a pytree whose arrays lead with the agent axis."""

    # For each function field: does it take the step t, and does it return a point?
    signatures: ClassVar[dict[str, tuple[bool, bool]]]
    pads: ClassVar[bool] = False  # zero rows need not be neutral to a user's code
    pads_variables: ClassVar[bool] = False

    def call(self, function: Closure, *arguments: Any) -> Any:
        extra = () if self.data is None else (self.data,)
        return jnp.asarray(function(*arguments, *extra), arguments[0].dtype)

    def sizes(self) -> Iterator[tuple[str, int, str]]:
        for leaf in jax.tree.leaves(self.data):
            if np.ndim(leaf):
                yield "m", leaf.shape[0], f"{self.name}.data"

    def map_data(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, data=jax.tree.map(change, self.data))  # type: ignore[call-arg]

    def flattened(self, structure: Structure | None) -> Self:
        closures = {
            name: Closure(OnStructure(function, structure, gives_point))
            for name, (_, gives_point) in self.signatures.items()
            if not isinstance(function := getattr(self, name).function, TracedCode | OnStructure)
            and structure
        }
        return dataclasses.replace(self, **closures) if closures else self

    def for_all_agents(self) -> Self:
        return dataclasses.replace(self, data=with_agent_axis(self.data))  # type: ignore[call-arg]

    def agent_axes(self) -> Any:
        shared = jax.tree.map(lambda _: None, self)
        return eqx.tree_at(lambda term: term.data, shared, 0, is_leaf=lambda x: x is None)

    def with_dtype(self, dtype: Any) -> Self:
        return self.map_data(lambda leaf: cast_floats(leaf, dtype))

    def expanded(self, lead: tuple[int, ...], n: int, xp: Any = jnp, rows: int = 0) -> Self:
        return self.map_data(lambda leaf: leaf if np.ndim(leaf) else xp.broadcast_to(leaf, lead))

    def faults(self, xp: Any) -> Faults:
        for leaf in filter(is_float, jax.tree.leaves(self.data)):
            yield xp.isnan(leaf), "data holds NaN"

    def examples(self, name: str, n: int, dtype: Any) -> tuple[Any, ...]:
        """Returns the shapes of one agent's arguments to the function in this field."""

        def one_agent(leaf: Any) -> Any:
            kind = jax.dtypes.canonicalize_dtype(leaf.dtype)
            return jax.ShapeDtypeStruct(leaf.shape[1:], kind)

        point, step = jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((), dtype)
        extra = () if self.data is None else (jax.tree.map(one_agent, self.data),)
        return (point, *[step] * self.signatures[name][0], *extra)

    def with_dimension(self, n: int, dtype: Any) -> Self:
        examined: dict[str, Any] = {}
        for name, (_, gives_point) in self.signatures.items():
            closure = getattr(self, name)
            try:
                examined[name], result = closure.examined(*self.examples(name, n, dtype))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                raise  # about tracing, which JAX explains well
            except (TypeError, ValueError, IndexError, AttributeError) as error:
                if isinstance(closure.function, OnStructure):
                    raise
                raise ValueError(
                    f"{self.name}.{name} failed on a vector of {n} numbers: {error}\n"
                    f"Check its arguments; {NEEDS_LIKE}"
                ) from error
            expected = (n,) if gives_point else ()
            if getattr(result, "shape", None) != expected:
                raise ValueError(
                    f"{self.name}.{name} must return an array of shape {expected}, not {result}"
                )
        return dataclasses.replace(self, **examined)

    def guarded(self) -> Self:
        changed = self
        for name, (takes_step, gives_point) in () if self.smooth else self.signatures.items():
            closure = getattr(self, name)
            guard = GuardedProx(closure, takes_step) if gives_point else FirstOrder(closure)
            changed = eqx.tree_at(operator.attrgetter(name), changed, guard)
        return changed

    def checked(self) -> Self:
        changed = self
        for name, (takes_step, gives_point) in self.signatures.items():
            check: Any = _Unbranched(getattr(self, name))
            check = CheckedProx(check, takes_step) if gives_point else check
            changed = eqx.tree_at(operator.attrgetter(name), changed, check)
        return changed

    def frozen(self, n: int, dtype: Any, read_again: bool) -> Self:
        closures = {
            name: getattr(self, name).frozen(*self.examples(name, n, dtype), read_again=read_again)
            for name in self.signatures
        }
        return dataclasses.replace(self, **closures)
