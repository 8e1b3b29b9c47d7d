"""What a traced program holds, and the ways to tell XLA where to fuse it and where not to."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxdpm._solver.kernel.reversal import REDUCTIONS

KERNEL = "jaxdpm_kernel"
APART = "jaxdpm_apart"  # the name of a call that must not be inlined
STEPS = "jaxdpm_steps"  # the named scope of the loop that takes the steps

# A fused loop cannot call a library, as XLA does for sums of more elements than this. The
# limit is XLA's to change, so releases that have not been tested are left to fuse by themselves.
_SMALL_ARRAY = 4095
_FUSION_IS_TESTED = jax.__version_info__ < (0, 13)

ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
_INDEXING = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota pad reshape
    rev slice split squeeze stack transpose""".split()  # noqa: SIM905
)
_SUMS = frozenset({*REDUCTIONS, "argmax", "cumsum", "dot_general"})
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
SOLVES = frozenset({"custom_root", "custom_linear_solve"})
_MARKS = ("optimization_barrier", "xla_metadata_value")
_FUSIBLE = ELEMENTWISE | _INDEXING | _SUMS | SOLVES | {*CALLS, KERNEL, *_MARKS, "while", "cond"}


def executed(equations: Sequence[Any]) -> Iterator[Any]:
    for equation in equations:
        yield equation
        if equation.primitive.name in SOLVES:
            programs: Any = [equation.params["jaxprs"].solve.jaxpr]
        else:
            programs = jaxprs_in_params(equation.params)
        for program in programs:
            yield from executed(program.eqns)


def can_fuse(equations: Sequence[Any]) -> bool:
    return _FUSION_IS_TESTED and all(map(_fits, executed(equations)))


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    size = max((variable.aval.size for variable in equation.invars), default=0)
    if name == "dot_general":
        (axes, _), _ = equation.params["dimension_numbers"]
        size = equation.outvars[0].aval.size * math.prod(
            equation.invars[0].aval.shape[axis] for axis in axes
        )
    return name in _FUSIBLE and (name not in _SUMS or size <= _SMALL_ARRAY)


def as_one_function(function: Callable[..., Sequence[Any]], inputs: Sequence[Any]) -> Any:
    def call(*inputs: Any) -> Any:
        return jnp.int32(0), function(*inputs), lax.optimization_barrier(inputs)

    # XLA aborts if its simplifications leave an input unused. So each is also returned, and
    # is hidden from the pass that copies constants into a call.
    mark, results, _ = jax.jit(call)(*lax.optimization_barrier(list(inputs)))
    # The attribute lands on the operation that made `mark`: the call, whatever it forwards.
    set_xla_metadata(mark, xla_cpu_small_call="true", inlineable="false")
    return results


def apart(function: Callable[..., Array], *inputs: Array) -> Array:
    """`function(*inputs)`, which XLA fuses with nothing before or after it."""

    def jaxdpm_apart(*inputs: Array) -> Array:
        return function(*inputs)

    return set_xla_metadata(jax.jit(jaxdpm_apart)(*inputs), inlineable="false")
