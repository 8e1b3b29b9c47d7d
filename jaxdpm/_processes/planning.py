"""Turns a traced program into steps within the processes, and transfers between them."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from jaxdpm._backend import CALL
from jaxdpm._jax.equations import PLACED, bind, callee, definition_of, is_high_level, scan_counts
from jaxdpm._numerics.arrays import T
from jaxdpm._processes.indexing import PoolingError, table_of
from jaxdpm._processes.owners import EVERYONE, SHARED, Owners, merged, misplaced
from jaxdpm._processes.rules import Flow, Site, flow_of, sole_owner
from jaxdpm._processes.steps import (
    Block,
    Branch,
    Loop,
    Operation,
    Refusal,
    Step,
    Transfer,
    Value,
    Variable,
)

Pairs = frozenset[tuple[int, int]]

_CONTROL = ("while", "scan", "cond")
# These are exact and cost nothing, so their readers repeat them.
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient")
_marked: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _is_marked(equation: Any) -> bool:
    """Returns whether it places any array, however deep within it."""
    for program in jaxprs_in_params(equation.params):
        if program not in _marked:
            _marked[program] = any(map(_is_marked, program.eqns))
        if _marked[program]:
            return True
    return bool(equation.primitive.name == PLACED)


def _apply(equation: Any, _: int, operands: list[Any]) -> Sequence[Any]:
    with equation.ctx.manager:
        return bind(equation, operands)


def _by_recipe(equation: Any, operands: tuple[Variable, ...]) -> list[Value]:
    results = enumerate(equation.outvars)
    return [Value(Variable(v.aval, None, (equation, operands, k)), SHARED) for k, v in results]


def _in_branch(value: Value, index: Variable, branch: int) -> Value:
    """Returns a constant, if that is what an earlier `cond` on this index gave in this branch.

    A derivative splits a `cond` in two, and passes even the constant indices between them.
    """
    if (given := value.variable.by_branch) and given[0] is index and not given[1][branch].sources:
        return Value(given[1][branch], SHARED)
    return value


def _neutral(combine: np.ufunc, dtype: Any) -> np.ndarray:
    if combine.identity is not None:
        return np.asarray(combine.identity).astype(dtype)
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    if dtype.kind in "iu":
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.asarray(ends[combine is np.minimum], dtype)


def _own_part(equation: Any, flow: Flow, process: int, operands: list[Any]) -> Sequence[Any]:
    """Applies a reduction to a process's entries. The first counts those that all know too."""
    assert flow.combine is not None
    counted = [process] + [EVERYONE] * (process == flow.operands[0].processes[0])
    masked = [
        jnp.where(np.isin(owners.array, counted), x, _neutral(flow.combine, x.dtype))
        for owners, x in zip(flow.operands, operands, strict=True)
    ]
    return _apply(equation, process, masked)


def _rows_mapped(equation: Any, owners: list[Owners]) -> np.ndarray | None:
    """Returns the owners of the slices, if a `scan` only applies a function to each of them."""
    whole, carried = scan_counts(equation)
    tables = [own.array for own in owners if not own.is_shared]
    if carried or _is_marked(equation) or not all(own.is_shared for own in owners[:whole]):
        return None
    if not all(table.ndim and table.size == len(table) for table in tables):
        return None
    return tables[0].ravel() if len({table.tobytes() for table in tables}) == 1 else None


def _scan_as_loop(equation: Any) -> Any:
    """Returns a program that does the same by `while`."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    inputs, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
    whole, carried = scan_counts(equation)

    def scan(*operands: Any) -> Any:
        def trip(state: Any) -> Any:
            count, carry, stacks = state
            i = length - 1 - count if equation.params["reverse"] else count
            slices = [lax.dynamic_index_in_dim(x, i, 0, False) for x in operands[whole:]]
            arguments = *operands[: whole - carried], *carry, *slices
            new = jax.core.eval_jaxpr(body.jaxpr, body.consts, *arguments)
            pairs = zip(stacks, new[carried:], strict=True)
            stacks = [lax.dynamic_update_index_in_dim(x, y, i, 0) for x, y in pairs]
            return count + 1, new[:carried], stacks

        stacks = [jnp.zeros(aval.shape, aval.dtype) for aval in outputs[carried:]]
        first = np.int32(0), list(operands[whole - carried : whole]), stacks
        return lax.while_loop(lambda state: state[0] < length, trip, first)[1:]

    return jax.make_jaxpr(scan)(*inputs)


class Planner:
    """Collects the steps of one block. Entries pass only between the pairs of `neighbours`."""

    def __init__(self, neighbours: Pairs, memory: dict[Any, Any] | None = None) -> None:
        self.neighbours = neighbours
        self.steps: list[Step] = []
        self._memory = {} if memory is None else memory

    def _inner(self) -> "Planner":
        return Planner(self.neighbours, self._memory)

    def _once(self, subject: Any, key: Any, make: Callable[[], T]) -> T:
        """A loop's body is planned several times, and most of that work repeats."""
        if (key := (id(subject), key)) not in self._memory:
            self._memory[key] = make(), subject  # which keeps its id from being used again
        return self._memory[key][0]  # type: ignore[no-any-return]

    def _constant(self, value: Any, aval: Any) -> Value:
        return self._once(value, aval, lambda: Value(Variable(aval, value), SHARED))

    def call(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        constants = [self._constant(x, jax.typeof(x)) for x in getattr(program, "consts", ())]
        program = getattr(program, "jaxpr", program)
        inputs = [*program.constvars, *program.invars]
        values = dict(zip(inputs, [*constants, *arguments], strict=True))

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval)
            return values[atom]

        for equation in program.eqns:
            results = self._equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, program.outvars))

    def block(self, results: Sequence[Value]) -> Block:
        return Block(self.steps, list(map(self.stored, results)))

    def stored(self, value: Value) -> Value:
        """Returns it as a variable that can be read without computing."""
        if value.variable.recipe is None:
            return value
        output = Variable(value.aval)
        self.steps.append(Operation(lambda _, operands: operands, [value], [output], False))
        return Value(output, value.owners)

    def moved(self, value: Value, target: Owners, origin: Any = None) -> Value:
        if value.owners == target or not misplaced(value.owners, target).any():
            return Value(value.variable, target)
        transfer = Transfer(self.stored(value), Variable(value.aval), target, None, origin)
        direct = (pair for pair in transfer.pairs if pair[1] != EVERYONE)
        if far := [pair for pair in direct if pair not in self.neighbours]:
            message = "process {} would send to process {}, which is no neighbour".format(*far[0])
            self.steps.append(Refusal(message, origin, transfer.outputs))
        else:
            self.steps.append(transfer)
        return Value(transfer.output, target)

    def _operation(self, equation: Any, inputs: list[Value], owners: list[Owners]) -> list[Value]:
        outputs = [Variable(variable.aval) for variable in equation.outvars]
        is_shared = all(value.owners.is_shared for value in inputs)
        apply = functools.partial(_apply, equation)
        self.steps.append(Operation(apply, inputs, outputs, is_shared))
        return list(map(Value, outputs, owners))

    def _refusal(self, equation: Any) -> list[Value]:
        outputs = [Variable(variable.aval) for variable in equation.outvars]
        message = f"JAX's {equation.primitive.name} would need several processes' rows in one place"
        self.steps.append(Refusal(message, equation, outputs))
        return [Value(output, SHARED) for output in outputs]

    def _equation(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name, owners = equation.primitive.name, [value.owners for value in inputs]
        if name == PLACED:
            target = equation.params["owners"]
            stays = owners[0].is_shared and target.is_split
            return inputs if stays else [self.moved(inputs[0], target, equation)]
        if name == CALL and not equation.params["batches"]:
            return self.call(equation.params["program"], inputs)
        if called := callee(equation, inputs):
            return self.call(called[0], called[1:])
        if name not in _CONTROL and is_high_level(equation):
            return self.call(self._once(equation, name, lambda: definition_of(equation)), inputs)
        owner = sole_owner(owners)
        if name in _CONTROL and (owner is None or _is_marked(equation)):
            return self._control(equation, inputs)
        if owner is SHARED and name not in _CONTROL:
            operands = tuple(value.variable for value in inputs)
            if name in _VIEWS or not any(operand.sources for operand in operands):
                return self._once(equation, operands, lambda: _by_recipe(equation, operands))
        return self._primitive(equation, inputs)

    def _primitive(self, equation: Any, inputs: list[Value]) -> list[Value]:
        def known(operand: int) -> np.ndarray | None:
            value = inputs[operand].variable.known
            return None if value is None else np.asarray(value)

        site = Site(equation, [value.owners for value in inputs], known)
        key = *site.owners, *(None if x.variable.sources else x.variable for x in inputs)
        try:
            flow = self._once(equation, key, lambda: flow_of(site))
        except PoolingError:
            return self._refusal(equation)
        pairs = zip(inputs, flow.operands, strict=True)
        inputs = [self._operand(value, target, equation) for value, target in pairs]
        if flow.combine is None:
            return self._operation(equation, inputs, flow.results)
        part, total = (Variable(equation.outvars[0].aval) for _ in range(2))
        apply = functools.partial(_own_part, equation, flow)
        self.steps.append(Operation(apply, inputs, [part], False))
        parts = Value(part, Owners(flow.operands[0].processes))  # only its holders count
        self.steps.append(Transfer(parts, total, SHARED, flow.combine, equation))
        return [Value(total, SHARED)]

    def _operand(self, value: Value, target: Owners, equation: Any) -> Value:
        """An operand that is broadcast may have to reach several owners. It is widened first."""
        if value.owners == target or not misplaced(value.owners, target).any():
            return value
        aval, table = value.aval, target.array
        if not aval.shape:
            return self.moved(value, SHARED if target.is_split else target, equation)
        shape = np.broadcast_shapes(aval.shape, table.shape)
        if shape != aval.shape:
            wide = Variable(aval.update(shape=shape))
            self.steps.append(
                Operation(lambda _, xs: [jnp.broadcast_to(xs[0], shape)], [value], [wide], False)
            )
            value = Value(wide, value.owners)
        return self.moved(value, target, equation)

    def _control(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """It is left to XLA if nothing passes between processes within it."""
        inner, name = self._inner(), equation.primitive.name
        if name == "scan":
            if (rows := _rows_mapped(equation, [value.owners for value in inputs])) is not None:
                owners = [Owners.by_rows(rows, v.aval.ndim) for v in equation.outvars]
                return self._operation(equation, inputs, owners)
            loop = self._once(equation, "loop", lambda: _scan_as_loop(equation))
            results = inner.call(loop, inputs)
        else:
            results = (inner._while if name == "while" else inner._cond)(equation, inputs)
        steps = Block(inner.steps, []).all_steps()
        is_local = not any(isinstance(step, Transfer | Refusal) for step in steps)
        owners = [value.owners for value in (*inputs, *results)]
        if is_local and all(each.is_shared or each.is_split for each in owners):
            return self._operation(equation, inputs, owners[len(inputs) :])
        self.steps += inner.steps
        return results

    def _cond(self, equation: Any, inputs: list[Value]) -> list[Value]:
        index = self.stored(self.moved(inputs[0], SHARED, equation))
        planners = [self._inner() for _ in equation.params["branches"]]
        pairs = zip(planners, equation.params["branches"], strict=True)
        results = [
            planner.call(branch, [_in_branch(value, inputs[0].variable, k) for value in inputs[1:]])
            for k, (planner, branch) in enumerate(pairs)
        ]
        owners = [merged([value.owners for value in each]) for each in zip(*results, strict=True)]
        blocks = [
            planner.block(
                [planner.moved(*pair, equation) for pair in zip(own, owners, strict=True)]
            )
            for planner, own in zip(planners, results, strict=True)
        ]
        outputs = [Variable(variable.aval) for variable in equation.outvars]
        for output, each in zip(outputs, zip(*results, strict=True), strict=True):
            output.by_branch = inputs[0].variable, [value.variable for value in each]
        self.steps.append(Branch(index, outputs, blocks))
        return list(map(Value, outputs, owners))

    def _while(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """The body is planned again until the owners of what it carries stay the same."""
        p = equation.params
        tests, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        outputs = [Variable(variable.aval) for variable in equation.outvars]
        owners, before = [value.owners for value in inputs[fixed:]], None
        while owners != before:
            carry, before = list(map(Value, outputs, owners)), owners
            test, body = self._inner(), self._inner()
            (flag,) = test.call(p["cond_jaxpr"], [*inputs[:tests], *carry])
            new = body.call(p["body_jaxpr"], [*inputs[tests:fixed], *carry])
            owners = [merged([old, value.owners]) for old, value in zip(owners, new, strict=True)]
            if ndim := flag.aval.ndim:  # under `vmap`, each row stops by its own test
                rows = table_of(flag.owners, ndim)
                pairs = zip(owners, outputs, strict=True)
                owners = [merged([own, Owners.by_rows(rows, v.aval.ndim)]) for own, v in pairs]

        def conformed(planner: Planner, values: list[Value]) -> list[Value]:
            pairs = zip(values, owners, strict=True)
            return [planner.stored(planner.moved(*pair, equation)) for pair in pairs]

        first, blocks = conformed(self, inputs[fixed:]), [body.block(conformed(body, new))]
        if ndim:
            steps = Block(test.steps + body.steps, []).all_steps()
            if any(isinstance(step, Transfer | Refusal) for step in steps):
                return self._refusal(equation)
            return self._operation(equation, [*inputs[:fixed], *first], owners)
        blocks.insert(0, test.block([test.moved(flag, SHARED, equation)]))
        self.steps.append(Loop(first, outputs, blocks))
        return carry
