"""Translates a traced program to the intermediate representation, with every call written out."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdpm._backend import BLOCKS, CALL, STEPS, Batch, DeclinedError, ir
from jaxdpm._backend.ir import BOOL, INDEX, Node, Region, const
from jaxdpm._backend.translation import TARGET, Target, arrays, numbers
from jaxdpm._backend.translation.primitives import RULES
from jaxdpm._jax.equations import callee, definition_of, is_high_level, scan_counts
from jaxdpm._jax.settings import own_settings

# Guesses at how often a region runs. They only decide which code is worth optimizing.
_TRIPS = {STEPS: 64, BLOCKS: 16}
_OTHER_TRIPS, _TAKEN = 4, 1 / 4
_TYPES = {np.dtype(code): np.dtype(code) for code in "?bhilqBHILQfd"} | {jax.dtypes.float0: BOOL}


def _dtype(aval: Any) -> np.dtype:
    if (dtype := getattr(aval, "dtype", None)) in _TYPES:
        return _TYPES[dtype]
    if str(dtype) == "key<fry>":
        return numbers.KEY
    raise DeclinedError(f"it holds values of type {dtype or aval}")


def _constant(value: Any, aval: Any) -> Node:
    if aval.dtype == jax.dtypes.float0:
        return const(False, BOOL, aval.shape)
    if _dtype(aval) != aval.dtype:
        raise DeclinedError("it holds a random key as a constant")
    return const(value, aval.dtype)


def evaluate(program: Any, *arguments: Node) -> list[Node]:
    constants, program = getattr(program, "consts", ()), getattr(program, "jaxpr", program)
    own = map(_constant, constants, (variable.aval for variable in program.constvars))
    known = dict(zip([*program.constvars, *program.invars], [*own, *arguments], strict=True))

    def read(atom: Any) -> Node:
        return _constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _equation(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _equation(equation: Any, operands: list[Node]) -> Sequence[Node]:
    name, p = equation.primitive.name, equation.params
    if name == CALL and not p["batches"]:
        return evaluate(p["program"], *operands)
    if called := callee(equation, operands):
        return evaluate(*called)
    like = [const(0, _dtype(v.aval), v.aval.shape) for v in equation.outvars]
    if name in _CONTROL:
        return _CONTROL[name](equation, like, operands)
    if name in TARGET.get().factorizations:
        return _factorized(equation, operands)
    if name not in RULES:
        return _expanded(equation, operands)
    if all(0 in x.shape for x in like):
        return like
    results = RULES[name](like, *operands, **p)
    results = [results] if isinstance(results, Node) else results
    # A rule that a new release of JAX has outdated must not write past the end of an array.
    if [(x.shape, x.dtype) for x in results] != [(x.shape, x.dtype) for x in like]:
        raise TypeError(f"the rule for {name} gives the wrong shape or type")
    return results


def _expanded(equation: Any, operands: list[Node]) -> list[Node]:
    if not is_high_level(equation):
        raise DeclinedError(f"it has no rule for the primitive {equation.primitive.name}")
    return evaluate(definition_of(equation), *operands)


def _factorized(equation: Any, operands: list[Node]) -> list[Node]:
    if any(0 in x.shape for x in operands):
        raise DeclinedError("it factorizes an empty matrix")
    function = TARGET.get().factorizations[equation.primitive.name]
    function = functools.partial(function, **equation.params)
    for _ in operands[0].shape[:-2]:
        function = jax.vmap(function)
    with own_settings(), jax.enable_x64(operands[0].dtype.itemsize == 8):
        traced = jax.make_jaxpr(function)(
            *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands)
        )
    return evaluate(traced, *operands)


def _runs_at_most_once(test: Any, body: Any) -> bool:
    """Returns whether the loop's test is one of its own flags, which the body negates."""
    for tested, old, new in zip(*(x[::-1] for x in (test.invars, body.invars, body.outvars))):  # noqa: B905 (constants come first)
        if tested is test.outvars[0] and not tested.aval.shape:
            negations = (e for e in body.eqns if e.primitive.name == "not")
            return any(e.invars[0] is old and e.outvars[0] is new for e in negations)
    return False


def _while(equation: Any, like: list[Node], operands: list[Node]) -> list[Node]:
    p, scopes = equation.params, str(equation.source_info.name_stack)
    tests, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

    def tested(values: Sequence[Node]) -> list[Node]:
        (flags,) = evaluate(p["cond_jaxpr"], *operands[:tests], *values)
        return [ir.reduce("or", flags, range(len(flags.shape))), flags, *values]

    def trip(_: Node, flags: Node, *old: Node) -> list[Node]:
        new = evaluate(p["body_jaxpr"], *operands[tests:fixed], *old)
        if flags.shape:  # under a `vmap` over the agents, each stops by its own test
            lead, pairs = range(len(flags.shape)), zip(new, old, strict=True)
            new = [ir.select(ir.view(flags, a.shape, lead), a, b) for a, b in pairs]
        return tested(new)

    trips = next((count for scope, count in _TRIPS.items() if scope in scopes), _OTHER_TRIPS)
    region = Region("loop", trips, BLOCKS in scopes, STEPS in scopes)
    if _runs_at_most_once(p["cond_jaxpr"].jaxpr, p["body_jaxpr"].jaxpr):
        region = Region("when", _TAKEN)
    return ir.loop(region, trip, *tested(operands[fixed:]))[2:]


def _scan(equation: Any, like: list[Node], operands: list[Node]) -> list[Node]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    whole, carried = scan_counts(equation)

    def trip(i: Node, *values: Node) -> list[Node]:
        i = length - 1 - i if equation.params["reverse"] else i
        slices = [arrays.pick(x, 0, i) for x in operands[whole:]]
        new = evaluate(body, *operands[: whole - carried], *values[:carried], *slices)
        pairs = zip(values[carried:], new[carried:], strict=True)
        return [*new[:carried], *(ir.put(x, [i, *range(len(y.shape))], y) for x, y in pairs)]

    return ir.repeat(length, trip, *operands[whole - carried : whole], *like[carried:])


def _only_passes_on(branch: Any) -> bool:
    return all(
        e.primitive.name in ("broadcast_in_dim", "convert_element_type") for e in branch.eqns
    )


def _cond(equation: Any, like: list[Node], operands: list[Node]) -> list[Node]:
    """Each branch becomes a region that replaces the results so far."""
    (index, *operands), branches = operands, equation.params["branches"]
    if platforms := equation.params.get("branches_platforms"):
        ours = next(k for k, names in enumerate(platforms) if not names or "cpu" in names)
        return evaluate(branches[ours], *operands)
    if index.op == "const":
        return evaluate(branches[min(max(index.attr, 0), len(branches) - 1)], *operands)
    free = next((branch for branch in branches if _only_passes_on(branch)), None)
    results = evaluate(free, *operands) if free else [ir.undefined(x.shape, x.dtype) for x in like]
    for k, branch in enumerate(branches):

        def take(flag: Node, *values: Node, branch: Any = branch, old: Any = results) -> list[Node]:
            # An operand that it reads through the region's own value can be changed in place.
            own = {x: value for x, value in zip(old, values, strict=True) if not x.inline}
            return [flag, *evaluate(branch, *(own.get(x, x) for x in operands))]

        if branch is not free or branches.count(free) > 1:
            chosen = ir.apply(
                "le" if k == 0 else "ge" if k == len(branches) - 1 else "eq", index, k
            )
            results = ir.loop(Region("when", _TAKEN), take, chosen, *results)[1:]
    return results


_CONTROL = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": lambda equation, like, operands: like,  # `_cond` picks the branch itself
}


def translate(program: Any, batches: Sequence[Batch], target: Target) -> Node:
    """Translates the program, run for each job of the batches.

    It writes each result to that job's row. Its buffers are numbered in order, the inputs and then
    the results.
    """
    TARGET.set(target)
    if program.effects:
        raise DeclinedError("it has a callback or another effect")
    variables, sizes = program.invars, tuple(b.size for b in batches)
    for variable in (*variables, *program.outvars):
        if _dtype(variable.aval) != variable.aval.dtype:
            raise DeclinedError(f"a value of type {variable.aval.dtype} goes in or out")
    with ir.inside(Region("once", 1)) as once, ir.inside(Region("jobs", math.prod(sizes))) as jobs:
        job = Node("job", (), (), INDEX, None, jobs)
        places = [
            ir.apply("rem", ir.apply("div", job, math.prod(sizes[k + 1 :])), size)
            for k, size in enumerate(sizes)
        ]
        inputs = []
        for k, variable in enumerate(variables):
            shape, own = variable.aval.shape, [b for b in range(len(sizes)) if batches[b].mapped[k]]
            x = ir.node("input", (), (*(sizes[b] for b in own), *shape), variable.aval.dtype, k)
            row = ir.view(x, shape, [*(places[b] for b in own), *range(len(shape))])
            copies = own or math.prod(shape) * x.dtype.itemsize <= target.copied
            inputs.append(ir.node("copy", [row], shape, x.dtype) if copies else row)
        outputs = [
            Node("output", (x, job), x.shape, x.dtype, k, jobs)
            for k, x in enumerate(evaluate(program, *inputs), len(inputs))
            if 0 not in x.shape
        ]
    return Node("jobs", outputs, (), BOOL, jobs, once)
