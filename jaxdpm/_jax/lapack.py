"""Keeps `vmap` from handing LAPACK a stack of matrices, on the releases where that can hang.

jaxlib 0.10 shares a stack out among XLA's threads, and waits for them on one of those threads.
XLA runs independent operations at once, so as many stacks as cores wait for one another for ever.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxdpm._jax import equations
from jaxdpm._jax.equations import put_at
from jaxdpm._jax.settings import is_traced_alone

T = TypeVar("T")

# A triangular solve is left out: often its matrix is shared, and so makes no stack.
STACKED = equations.FACTORIZATIONS - {"triangular_solve"}


def has_one_cpu_device() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _may_hang() -> bool:
    # With several devices a stack may be sharded, and a loop over it would gather it.
    return jaxlib.__version__.startswith("0.10.") and (has_one_cpu_device() or is_traced_alone())


def unstacked(function: Callable[..., T], *arguments: Any) -> T:
    """Calls `function`. On a CPU `vmap` makes a loop of it, and of its derivative's set-up."""
    return _traced(function, *arguments) if _may_hang() else function(*arguments)


def _traced(function: Callable[..., T], *arguments: Any) -> T:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _call(traced.jaxpr, *traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(program: Any, *inputs: Any) -> list[Any]:
    count = len(program.constvars)
    return jax.core.eval_jaxpr(program, inputs[:count], *inputs[count:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(program: Any, *inputs: Any) -> list[Any]:
    plain = functools.partial(_evaluate, program)
    call = jax.custom_batching.custom_vmap(plain)

    @call.def_vmap
    def _(size: int, mapped: list[bool], *stacks: Any) -> tuple[list[Any], list[bool]]:
        def in_turn(*stacks: Any) -> list[Any]:
            places = [i for i, own in enumerate(mapped) if own]
            each = [stacks[i] for i in places]
            return lax.map(lambda one: call(*put_at(stacks, places, one)), each)

        at_once = jax.vmap(plain, tuple(0 if own else None for own in mapped))
        results = lax.platform_dependent(*stacks, cpu=in_turn, default=at_once)
        return results, [True] * len(results)

    return call(*inputs)


@functools.partial(_call.defjvp, symbolic_zeros=True)
def _(program: Any, primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
    """A derivative needs the factors too. They are found in turn, and only then applied."""
    moves = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def linearized(*inputs: Any) -> Any:
        moving = [inputs[i] for i in moves]
        return jax.linearize(lambda *new: _evaluate(program, *put_at(inputs, moves, new)), *moving)

    results, derivative = _traced(linearized, *primals)
    return results, derivative(*(tangents[i] for i in moves))


def evaluate_unstacked(program: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Runs a user's program, with each of its factorizations `unstacked`."""
    if not _may_hang():
        return jax.core.eval_jaxpr(program, constants, *arguments)

    def factorizes(steps: Sequence[Any]) -> bool:
        return any(step.primitive.name in STACKED for step in equations.executed(steps))

    if not factorizes(program.eqns):
        return jax.core.eval_jaxpr(program, constants, *arguments)

    def apply(step: Any, inputs: list[Any]) -> Sequence[Any]:
        if not factorizes([step]):
            return equations.bind(step, inputs)
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"]
            return evaluate_unstacked(inner.jaxpr, inner.consts, *inputs)
        return _traced(lambda: list(equations.bind(step, inputs)))

    known = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))
    return equations.interpret(apply, program.eqns, known, program.outvars)
