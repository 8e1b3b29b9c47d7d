"""What a traced program holds."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxdpm._model.equations import executed

KERNEL = "jaxdpm_kernel"

ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt
    square sub tanh xor""".split()  # noqa: SIM905
)
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}


class CallsOutError(Exception):
    """A program cannot run in lanes, because it `calls_out`."""


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def dependents(equations: Sequence[Any], sources: Iterable[Any]) -> set[Any]:
    """The sources, and all that these equations may compute from them."""
    found = set(sources)
    for equation in equations:
        if found.intersection(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def calls_out(program: Any) -> bool:
    """Whether it calls Python or a foreign library, which should see each job once."""
    names = (equation.primitive.name for equation in executed(program.eqns))
    return any("callback" in name or name == "ffi_call" for name in names)


def expanded(program: Any, constants: Sequence[Any], like: Sequence[Any] = ()) -> tuple[Any, Any]:
    """Without high-level operations, such as JAX 0.12's custom solves, which no rule knows.

    The values that come with it are for its first inputs; the rest are `like` these.
    """
    if not program.is_high:
        return program, constants
    function = jax.jit(lambda constants, xs: jax.core.eval_jaxpr(program, constants, *xs))
    low = function.trace(constants, like).lojax.jaxpr
    return low.jaxpr, (*low.consts, *constants)
