"""A kernel under `jax.vmap`, run as so many jobs for the scheduler."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._model.equations import Values, bind, interpret
from jaxdpm._model.lists import put_at
from jaxdpm._solver import kernel, scheduler
from jaxdpm._solver.kernel import BLOCKS, Sizes
from jaxdpm._solver.kernel.evaluator import Evaluator, evaluate_alone
from jaxdpm._solver.kernel.forms import Form
from jaxdpm._solver.kernel.programs import CallsOutError, calls_out, dependents, expanded, variables


class Batch(NamedTuple):
    """One `vmap`. An operand has a leading axis for each that maps it, the outermost first."""

    size: int
    mapped: tuple[bool, ...]


def lanes_last(function: Callable[..., Any], rules: type[Form] = Form) -> Callable[..., Any]:
    """As `jax.vmap(function, -1, -1)`."""

    def mapped(*arguments: Any) -> Any:
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        if calls_out(traced.jaxpr):
            raise CallsOutError
        leaves = jax.tree.leaves(arguments)
        program, inputs = expanded(traced.jaxpr, traced.consts, jax.tree.leaves(like))
        form = rules(leaves[0].shape[-1], reverse=False)
        known = dict(zip([*program.constvars, *program.invars], [*inputs, *leaves], strict=True))
        results = Evaluator(form).run(program.eqns, known, program.outvars)
        results = list(map(form.in_lanes, results, program.outvars))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _as_task(program: Any, shared: dict[Any, Any], own: list[Any]) -> scheduler.Task:
    """Cuts the program at its loop of blocks. Without one, a job is over when it has begun."""
    varying = dependents(program.eqns, own)
    is_loop = [
        e.primitive.name == "while" and BLOCKS in str(e.source_info.name_stack)
        for e in program.eqns
    ]
    cut = is_loop.index(True) if any(is_loop) else len(is_loop)
    before, loops, after = program.eqns[:cut], program.eqns[cut : cut + 1], program.eqns[cut + 1 :]
    # What the jobs share is computed once, and no lane holds it.
    common = [e for e in before if varying.isdisjoint(e.outvars)]
    made = [variable for e in common for variable in e.outvars]
    shared = shared | dict(zip(made, interpret(bind, common, shared, made), strict=True))
    before = [e for e in before if not varying.isdisjoint(e.outvars)]

    def opening(wanted: Values, values: Values) -> list[Any]:
        return interpret(bind, before, shared | dict(zip(own, values, strict=True)), wanted)

    if not loops:
        whole, same = partial(opening, program.outvars), lambda held: held
        return scheduler.Task(whole, same, lambda held: jnp.asarray(False), same)
    (loop,), p = loops, loops[0].params
    tests, steps = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    # A lane holds the loop's values, and whatever else of its own is read from there on.
    early = {*own, *(variable for e in before for variable in e.outvars)}
    used = [*loop.invars[:steps], *(v for e in after for v in e.invars), *program.outvars]
    fixed = [variable for variable in dict.fromkeys(variables(used)) if variable in early]

    def begin(values: Values) -> Any:
        results = opening([*fixed, *loop.invars[steps:]], values)
        return results[: len(fixed)], results[len(fixed) :]

    def known(held: Any) -> dict[Any, Any]:
        return shared | dict(zip([*fixed, *loop.outvars], [*held[0], *held[1]], strict=True))

    def call(closed: Any, constants: Values, held: Any) -> Values:
        constants = interpret(bind, [], known(held), constants)
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *constants, *held[1])

    return scheduler.Task(
        begin,
        lambda held: (held[0], call(p["body_jaxpr"], loop.invars[tests:steps], held)),
        lambda held: call(p["cond_jaxpr"], loop.invars[:tests], held)[0],
        lambda held: interpret(bind, after, known(held), program.outvars),
    )


def evaluate_batches(
    program: Any, inputs: Values, batches: Sequence[Batch], sizes: Sizes
) -> Values:
    lengths = [batch.size for batch in batches]
    total = math.prod(lengths)
    axes = [[b for b, batch in enumerate(batches) if batch.mapped[i]] for i in range(len(inputs))]
    mapped = [i for i in range(len(inputs)) if axes[i]]

    def own(jobs: Array) -> list[Any]:
        places = jnp.unravel_index(jobs, lengths)

        def rows(x: Array, axes: list[int]) -> Array:
            flat = jnp.zeros_like(jobs)
            for b in axes:
                flat = flat * lengths[b] + places[b]
            return scheduler.rows_of(x.reshape(-1, *x.shape[len(axes) :]), flat)

        return [rows(inputs[i], axes[i]) for i in mapped]

    def joined(values: Values) -> list[Any]:
        return put_at(inputs, mapped, values)

    like, results = [program.constvars[i].aval for i in mapped], [v.aval for v in program.outvars]
    if calls_out(program) or not sizes.suit_lanes(total, like):
        outputs = scheduler.empty_pool(jnp, None, 0, results, total).outputs
        outputs = scheduler.run_in_turn(
            lambda values: evaluate_alone(program, joined(values), sizes.agents_last),
            own,
            total,
            outputs,
        )
    else:
        traced = jax.make_jaxpr(lambda values: jax.core.eval_jaxpr(program, joined(values)))(like)
        low, constants = expanded(traced.jaxpr, traced.consts, like)
        shared = dict(zip([*low.constvars, *low.invars], constants, strict=False))
        task = _as_task(low, shared, low.invars[len(low.invars) - len(like) :])
        pool = scheduler.empty_pool(
            jnp, jax.eval_shape(task.begin, like), kernel.LANES, results, total
        )
        outputs = scheduler.run_in_lanes(task, lanes_last, own, total, pool).outputs
    return [x.reshape(*lengths, *x.shape[1:]) for x in outputs]
