"""Walks a traced program, reversing its arrays and unstacking its factorizations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxdpm._solver.kernel import STEPS
from jaxdpm._solver.kernel.programs import (
    APART,
    CALLS,
    ELEMENTWISE,
    FACTORIZATIONS,
    KERNEL,
    SOLVES,
    executed,
)
from jaxdpm._solver.kernel.reversal import Reversal, bind, can_reverse


class _Evaluator(NamedTuple):
    reversal: Reversal | None

    def stored(self, x: Any) -> Any:
        """To or from the layout in use; the change is its own inverse."""
        return jnp.transpose(x) if self.reversal and jnp.ndim(x) > 1 else x

    def scope(self, hot: bool = False) -> "_Evaluator":
        """For a loop body or a branch, which must not share values with its surroundings."""
        return self._replace(reversal=self.reversal and Reversal(hot or self.reversal.hot))

    def run(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

        def read(variable: Any) -> Any:
            return self.stored(variable.val) if isinstance(variable, Literal) else values[variable]

        for equation in program.eqns:
            operands = [read(variable) for variable in equation.invars]
            with equation.ctx.manager:
                results = self.apply(equation, operands)
            if self.reversal:
                self.reversal.note(equation, operands, results)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in program.outvars]

    def call(self, closed: Any, *arguments: Any) -> list[Any]:
        return self.run(closed.jaxpr, [*map(self.stored, closed.consts), *arguments])

    def apply(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, p = equation.primitive.name, equation.params
        if name == "stop_gradient":
            return inputs
        if name in ELEMENTWISE:
            return bind(equation, inputs)
        if name == "while":
            return self.loop(equation, inputs)
        if name == "cond" and not p.get("branches_platforms"):
            branches = [lambda *xs, b=b: self.scope().call(b, *xs) for b in p["branches"]]
            return lax.switch(inputs[0], branches, *inputs[1:])
        if name in CALLS and p.get("name") != APART:
            return self.call(p[CALLS[name]], *inputs)
        if name in SOLVES:  # a kernel has no derivative, so only the solver is needed
            lengths = p["const_lengths"]
            start = sum(lengths[: lengths._fields.index("solve")])
            constants = inputs[start : start + lengths.solve]
            return self.call(p["jaxprs"].solve, *constants, *inputs[sum(lengths) :])
        if self.reversal and (result := self.reversal.apply(equation, inputs)) is not None:
            return [result]
        inputs = [self.stored(x) for x in inputs]
        if name == KERNEL:
            return [self.stored(x) for x in evaluate_for_cpu(*inputs, **p)]
        if name in FACTORIZATIONS:
            return [self.stored(x) for x in _one_matrix_at_a_time(equation, inputs)]
        return [self.stored(x) for x in bind(equation, inputs)]

    def loop(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        p = equation.params
        tests, steps = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        hot = STEPS in str(equation.source_info.name_stack)

        def test(carry: Any) -> Any:
            return self.stored(self.scope().call(p["cond_jaxpr"], *inputs[:tests], *carry)[0])

        def body(carry: Any) -> Any:
            new = self.scope(hot).call(p["body_jaxpr"], *inputs[tests:steps], *carry)
            if p["cond_jaxpr"].out_avals[0].ndim:  # under vmap, finished lanes stand still
                active = test(carry)
                new = [self.where(active, a, b) for a, b in zip(new, carry, strict=True)]
            return new

        return lax.while_loop(lambda carry: jnp.any(test(carry)), body, list(inputs[steps:]))

    def where(self, leading: Any, yes: Any, no: Any) -> Any:
        mask = lax.expand_dims(leading, range(leading.ndim, jnp.ndim(yes)))
        return jnp.where(self.stored(mask), yes, no)


def _one_matrix_at_a_time(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Given a stack, jaxlib 0.10 waits on its thread pool from inside it, which can deadlock."""
    if jnp.ndim(inputs[0]) <= 2:
        return bind(equation, inputs)
    return lax.map(lambda matrices: _one_matrix_at_a_time(equation, matrices), inputs)


def evaluate_for_cpu(*inputs: Any, program: Any, agents_last: bool) -> Any:
    if program.is_high:  # as JAX 0.12's custom solves are; the rules need what they expand to
        high = program
        low = jax.jit(lambda *xs: jax.core.eval_jaxpr(high, xs)).trace(*inputs).lojax.jaxpr
        program, inputs = low.jaxpr, (*low.consts, *inputs)
    reverse = agents_last and all(map(can_reverse, executed(program.eqns)))
    evaluator = _Evaluator(Reversal(hot=False) if reverse else None)
    results = evaluator.run(program, [evaluator.stored(x) for x in inputs])
    return [evaluator.stored(x) for x in results]
