"""Evaluates a traced step one entry at a time, in an order that keeps few values alive.

A GPU thread has 255 registers. Taken operation by operation, a step would hold every agent's
values at once; taken agent by agent, it holds those of a few neighbours.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdpm._model.equations import Values, bind, interpret
from jaxdpm._solver.resident.block import ELEMENTWISE, Step, UnsuitedError

_MOST_OPERATIONS = 20_000  # DPM at 20 x 10 has under a quarter of that, and compiles in 15 s
_REDUCERS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


class _Node:
    """One operation on one entry."""

    def __init__(self, function: Callable[..., Any], *operands: "_Node") -> None:
        self.function, self.operands = function, operands
        self.users: list[_Node] = []
        for operand in operands:
            operand.users.append(self)


def _nodes(shape: Sequence[int], make: Callable[[tuple[int, ...]], _Node]) -> np.ndarray:
    return np.array([make(place) for place in np.ndindex(*shape)], object).reshape(shape)


def _apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if name in _REDUCERS:
        axes = equation.params["axes"]
        terms = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(*shape, -1)
        join = functools.partial(_Node, _REDUCERS[name])
        return [_nodes(shape, lambda at: functools.reduce(join, terms[at]))]
    if name in ELEMENTWISE:
        inputs = [np.broadcast_to(x, shape) for x in inputs]

        def operation(*values: Any) -> Any:
            return bind(equation, values)[0]

        return [_nodes(shape, lambda at: _Node(operation, *(x[at] for x in inputs)))]
    # The rest only move entries about, which the operation itself can do to their numbers.
    starts = np.cumsum([0, *(x.size for x in inputs[:-1])])
    numbers = [s + np.arange(x.size).reshape(x.shape) for s, x in zip(starts, inputs, strict=True)]
    with jax.ensure_compile_time_eval():
        places = np.asarray(bind(equation, [jnp.int32(x) for x in numbers])[0])
    return [np.concatenate([x.ravel() for x in inputs])[places.ravel()].reshape(shape)]


def _emit(wanted: Sequence[_Node]) -> None:
    """Each node when it is needed, or sooner once its operands are there, which frees them."""
    values: dict[_Node, Any] = {}
    stack = list(reversed(wanted))
    while stack:
        node = stack.pop()
        if missing := [x for x in node.operands if x not in values]:
            stack += [node, *reversed(missing)]
        elif node not in values:
            values[node] = node.function(*(values[x] for x in node.operands))
            stack += [user for user in node.users if all(x in values for x in user.operands)]


def step_by_entries(
    step: Step,
    constants: Values,
    values: Values,
    spread: Callable[[Any], Any],
    load: Callable[[int, int], Any],
    store: Callable[[int, int, Any], None],
) -> None:
    """One step in place. `constants` and `values` give one run's shapes and types.

    `load` and `store` take an array's number, counting from the constants, and an entry's.
    `spread` gives a scalar the form that `load` returns.
    """
    program = jax.make_jaxpr(step)(constants, values).jaxpr
    if sum(e.outvars[0].aval.size for e in program.eqns if _computes(e)) > _MOST_OPERATIONS:
        raise UnsuitedError("a step too long to write out")

    def loads(array: int, like: Any) -> np.ndarray:
        nodes = [_Node(functools.partial(load, array, entry)) for entry in range(like.size)]
        return np.array(nodes, object).reshape(like.shape)

    def literal(value: Any) -> np.ndarray:
        return np.array(_Node(functools.partial(spread, value)), object)

    olds = [loads(*pair) for pair in enumerate([*constants, *values])]
    known = dict(zip(program.invars, olds, strict=True))
    news = interpret(_apply, program.eqns, known, program.outvars, literal)
    stores = []
    for array, new in enumerate(news, len(constants)):
        for entry, place in enumerate(np.ndindex(*new.shape)):
            write = functools.partial(store, array, entry)
            # The old entry is an operand, so that it is read before it is overwritten.
            node = _Node(lambda x, _, write=write: write(x), new[place], olds[array].flat[entry])
            stores.append((place[:1] or (np.inf,), node))  # by agent, and scalars last
    _emit([node for _, node in sorted(stores, key=lambda pair: pair[0])])


def _computes(equation: Any) -> bool:
    return equation.primitive.name in ELEMENTWISE
