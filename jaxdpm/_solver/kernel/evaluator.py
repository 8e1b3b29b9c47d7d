"""Walks a traced program, and evaluates it in one of the `forms`.

With lanes it does what `jax.vmap` does, but keeps them last, skips a branch that no lane takes,
and ends an inner loop once the lanes that matter are through with it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.equations import FACTORIZATIONS, SOLVES, Values, bind, executed, interpret
from jaxdpm._solver.kernel import loops
from jaxdpm._solver.kernel.forms import Form, can_reverse, has_lanes
from jaxdpm._solver.kernel.programs import CALLS, KERNEL, expanded


class Evaluator(NamedTuple):
    form: Form
    active: Array | None = None  # the lanes whose results will be used; None is all

    def scope(self, active: Array | None = None, hot: bool = False) -> "Evaluator":
        """For a loop body or a branch, which must not share values with its surroundings."""
        form = Form(self.form.width, self.form.reverse, hot or self.form.hot)
        return Evaluator(form, self.active if active is None else active)

    def among_active(self, lanes: Array) -> Array:
        return lanes if self.active is None else lanes & self.active

    def run(self, equations: Sequence[Any], known: dict[Any, Any], wanted: Values) -> list[Any]:
        return interpret(self.apply, equations, known, wanted, self.form.stored)

    def call(self, closed: Any, *arguments: Any) -> list[Any]:
        program, inputs = closed.jaxpr, [*map(self.form.stored, closed.consts), *arguments]
        known = dict(zip([*program.constvars, *program.invars], inputs, strict=True))
        return self.run(program.eqns, known, program.outvars)

    def apply(self, equation: Any, inputs: list[Any]) -> Values:
        name, p = equation.primitive.name, equation.params
        if name == "stop_gradient":
            return inputs
        if name in CALLS:
            return self.call(p[CALLS[name]], *inputs)
        if name in SOLVES:  # a kernel has no derivative, so only the solver is needed
            lengths = p["const_lengths"]
            start = sum(lengths[: lengths._fields.index("solve")])
            constants = inputs[start : start + lengths.solve]
            return self.call(p["jaxprs"].solve, *constants, *inputs[sum(lengths) :])
        if name == "while":
            return loops.run_while(self, equation, inputs)
        if name == "scan" and loops.only_repeats(equation):
            return loops.repeat(self, equation, inputs)
        if name == "cond":
            return self.branch(equation, inputs)
        if name == KERNEL and not p["batches"]:
            if not self.form.width and not self.form.reverse:
                return evaluate_alone(p["program"], inputs, p["sizes"].agents_last)
            known = dict(zip(p["program"].constvars, inputs, strict=True))
            return self.run(p["program"].eqns, known, p["program"].outvars)
        laned = list(map(has_lanes, inputs, equation.invars))
        if name == "dynamic_update_slice" and any(laned):
            return [self.write(equation, inputs)]
        if (results := self.form.apply(equation, inputs)) is not None:
            return results
        return self.without_rule(equation, inputs, laned)

    def without_rule(self, equation: Any, inputs: list[Any], laned: list[bool]) -> Values:
        factorizes = equation.primitive.name in FACTORIZATIONS

        def plain(inputs: Values) -> Values:
            return (_one_matrix_at_a_time if factorizes else bind)(equation, inputs)

        if not any(laned):
            return list(map(self.form.stored, plain(list(map(self.form.stored, inputs)))))
        if not factorizes:
            return jax.vmap(plain, ([-1 if own else None for own in laned],), -1)(inputs)
        stacks = [jnp.moveaxis(x, -1, 0) for x in map(self.form.in_lanes, inputs, equation.invars)]
        return [jnp.moveaxis(x, 0, -1) for x in plain(stacks)]

    def write(self, equation: Any, inputs: list[Any]) -> Array:
        """Write a slice in place, in the active lanes alone: once for each start that they have."""
        target, update = map(self.form.in_lanes, inputs[:2], equation.invars)
        starts, width = inputs[2:], self.form.width

        def at_one_start(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            here, at = carry[0], []
            for start in starts:
                if jnp.ndim(start):
                    at.append(jnp.max(jnp.where(here, start, jnp.iinfo(start.dtype).min)))
                    here &= start == at[-1]
                else:
                    at.append(jnp.asarray(start))
            at.append(jnp.zeros((), at[0].dtype if at else "i4"))
            new = jnp.where(here, update, lax.dynamic_slice(carry[1], at, update.shape))
            return carry[0] & ~here, lax.dynamic_update_slice(carry[1], new, at)

        first = self.among_active(jnp.ones(width, bool)), target
        return lax.while_loop(lambda carry: jnp.any(carry[0]), at_one_start, first)[1]

    def branch(self, equation: Any, inputs: list[Any]) -> Values:
        (index, *operands), branches = inputs, equation.params["branches"]
        if platforms := equation.params.get("branches_platforms"):
            ours = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
            return self.call(branches[ours], *operands)
        laned = any(map(has_lanes, inputs, equation.invars))

        def taken(branch: Any, lanes: Array | None = None) -> Values:
            results = self.scope(lanes).call(branch, *operands)
            return list(map(self.form.in_lanes, results, equation.outvars)) if laned else results

        if not jnp.ndim(index):
            return lax.switch(index, [lambda branch=branch: taken(branch) for branch in branches])

        def zeros() -> Values:
            shapes = (variable.aval for variable in equation.outvars)
            return [jnp.zeros((*x.shape, self.form.width), x.dtype) for x in shapes]

        def if_wanted(branch: Any, lanes: Array, wanted: Array) -> Values:
            """Without `cond`, XLA would move the work out of the loop that is to skip it."""
            return lax.cond(wanted, lambda: taken(branch, lanes), zeros)

        # A branch that computes nothing gives the values that the others replace.
        free = next((branch for branch in branches if not branch.jaxpr.eqns), None)
        results = zeros() if free is None else taken(free)
        for number, branch in enumerate(branches):
            if branch is not free:
                lanes = self.among_active(index == number)
                results, _ = loops.replaced(lanes, partial(if_wanted, branch, lanes), results)
        return results


def _one_matrix_at_a_time(equation: Any, inputs: Values) -> Values:
    """Given a stack, jaxlib 0.10 waits on its thread pool from inside it, which can deadlock."""
    if jnp.ndim(inputs[0]) <= 2:
        return bind(equation, inputs)
    return lax.map(lambda matrices: _one_matrix_at_a_time(equation, matrices), inputs)


def evaluate_alone(program: Any, inputs: Values, agents_last: bool) -> Values:
    program, inputs = expanded(program, inputs)
    form = Form(0, agents_last and all(map(can_reverse, executed(program.eqns))))
    known = dict(zip([*program.constvars, *program.invars], map(form.stored, inputs), strict=True))
    return list(map(form.stored, Evaluator(form).run(program.eqns, known, program.outvars)))
