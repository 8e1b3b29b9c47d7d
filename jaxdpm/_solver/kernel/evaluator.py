"""Walks a traced program, reversing its arrays and fusing its small loops."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal, jaxprs_in_params

from jaxdpm._solver.kernel.reversal import REDUCTIONS, Reversal, bind, can_reverse

KERNEL = "jaxdpm_kernel"
STEPS = "jaxdpm_steps"  # the named scope of the loop that takes the steps

# A fused loop cannot call a library, as XLA does for sums of more elements than this. The
# limit is XLA's to change, so releases that have not been tested are left to fuse by themselves.
_SMALL_ARRAY = 4095
_FUSION_IS_TESTED = jax.__version_info__ < (0, 13)

_ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
_INDEXING = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota pad reshape
    rev slice split squeeze stack transpose""".split()  # noqa: SIM905
)
_SUMS = frozenset({*REDUCTIONS, "argmax", "cumsum", "dot_general"})
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
_SOLVES = frozenset({"custom_root", "custom_linear_solve"})
_FUSIBLE = _ELEMENTWISE | _INDEXING | _SUMS | _SOLVES | {*_CALLS, KERNEL, "while", "cond"}


def _executed(equations: Sequence[Any]) -> Iterator[Any]:
    for equation in equations:
        yield equation
        if equation.primitive.name in _SOLVES:
            programs: Any = [equation.params["jaxprs"].solve.jaxpr]
        else:
            programs = jaxprs_in_params(equation.params)
        for program in programs:
            yield from _executed(program.eqns)


def _can_fuse(equation: Any) -> bool:
    name = equation.primitive.name
    size = max((variable.aval.size for variable in equation.invars), default=0)
    if name == "dot_general":
        (axes, _), _ = equation.params["dimension_numbers"]
        size = equation.outvars[0].aval.size * math.prod(
            equation.invars[0].aval.shape[axis] for axis in axes
        )
    return name in _FUSIBLE and (name not in _SUMS or size <= _SMALL_ARRAY)


def _as_one_function(function: Callable[..., Sequence[Any]], inputs: Sequence[Any]) -> Any:
    def call(*inputs: Any) -> Any:
        return jnp.int32(0), function(*inputs), lax.optimization_barrier(inputs)

    # XLA aborts if its simplifications leave an input unused. So each is also returned, and
    # is hidden from the pass that copies constants into a call.
    mark, results, _ = jax.jit(call)(*lax.optimization_barrier(list(inputs)))
    # The attribute lands on the operation that made `mark`: the call, whatever it forwards.
    set_xla_metadata(mark, xla_cpu_small_call="true", inlineable="false")
    return results


class _Evaluator(NamedTuple):
    reversal: Reversal | None
    fused: bool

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
        if name in _ELEMENTWISE:
            return bind(equation, inputs)
        if name == "while":
            return self.loop(equation, inputs)
        if name == "cond" and not p.get("branches_platforms"):
            branches = [lambda *xs, b=b: self.scope().call(b, *xs) for b in p["branches"]]
            return lax.switch(inputs[0], branches, *inputs[1:])
        if name in _CALLS:
            return self.call(p[_CALLS[name]], *inputs)
        if name in _SOLVES:  # a kernel has no derivative, so only the solver is needed
            lengths = p["const_lengths"]
            start = sum(lengths[: lengths._fields.index("solve")])
            constants = inputs[start : start + lengths.solve]
            return self.call(p["jaxprs"].solve, *constants, *inputs[sum(lengths) :])
        if self.reversal and (result := self.reversal.apply(equation, inputs)) is not None:
            return [result]
        inputs = [self.stored(x) for x in inputs]
        if name == KERNEL:
            return [self.stored(x) for x in evaluate_for_cpu(*inputs, **p, fused=self.fused)]
        return [self.stored(x) for x in bind(equation, inputs)]

    def loop(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        p = equation.params
        tests, steps = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        fuse = _FUSION_IS_TESTED and not self.fused and all(map(_can_fuse, _executed([equation])))
        inner = self._replace(fused=self.fused or fuse)
        hot = STEPS in str(equation.source_info.name_stack)

        def loop(*inputs: Any) -> Sequence[Any]:
            def test(carry: Any) -> Any:
                return self.stored(inner.scope().call(p["cond_jaxpr"], *inputs[:tests], *carry)[0])

            def body(carry: Any) -> Any:
                new = inner.scope(hot).call(p["body_jaxpr"], *inputs[tests:steps], *carry)
                if p["cond_jaxpr"].out_avals[0].ndim:  # under vmap, finished lanes stand still
                    active = test(carry)
                    new = [self.where(active, a, b) for a, b in zip(new, carry, strict=True)]
                return new

            return lax.while_loop(lambda carry: jnp.any(test(carry)), body, list(inputs[steps:]))

        return _as_one_function(loop, inputs) if fuse else loop(*inputs)

    def where(self, leading: Any, yes: Any, no: Any) -> Any:
        mask = lax.expand_dims(leading, range(leading.ndim, jnp.ndim(yes)))
        return jnp.where(self.stored(mask), yes, no)


def evaluate_for_cpu(*inputs: Any, program: Any, agents_last: bool, fused: bool = False) -> Any:
    if program.is_high:  # as JAX 0.12's custom solves are; the rules need what they expand to
        high = program
        low = jax.jit(lambda *xs: jax.core.eval_jaxpr(high, xs)).trace(*inputs).lojax.jaxpr
        program, inputs = low.jaxpr, (*low.consts, *inputs)
    reverse = agents_last and all(map(can_reverse, _executed(program.eqns)))
    evaluator = _Evaluator(Reversal(hot=False) if reverse else None, fused)
    results = evaluator.run(program, [evaluator.stored(x) for x in inputs])
    return [evaluator.stored(x) for x in results]
