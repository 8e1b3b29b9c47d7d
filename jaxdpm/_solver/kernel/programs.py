"""What a traced program holds, and the way to tell XLA where not to fuse it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

KERNEL = "jaxdpm_kernel"
APART = "jaxdpm_apart"  # the name of a call that must not be inlined

ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
# On a CPU these call LAPACK, on a stack of matrices if their first operand is one.
FACTORIZATIONS = frozenset(
    """cholesky eig eigh geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal""".split()  # noqa: SIM905
)
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
SOLVES = frozenset({"custom_root", "custom_linear_solve"})


def executed(equations: Sequence[Any]) -> Iterator[Any]:
    for equation in equations:
        yield equation
        if equation.primitive.name in SOLVES:
            programs: Any = [equation.params["jaxprs"].solve.jaxpr]
        else:
            programs = jaxprs_in_params(equation.params)
        for program in programs:
            yield from executed(program.eqns)


def apart(function: Callable[..., Array], *inputs: Array) -> Array:
    """`function(*inputs)`, which XLA fuses with nothing before or after it."""

    def jaxdpm_apart(*inputs: Array) -> Array:
        return function(*inputs)

    return set_xla_metadata(jax.jit(jaxdpm_apart)(*inputs), inlineable="false")
