"""Walking and evaluating a traced program."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

Values = Sequence[Any]

# On a CPU these call LAPACK, on a stack of matrices if their first operand is one.
FACTORIZATIONS = frozenset(
    """cholesky eig eigh geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal""".split()  # noqa: SIM905
)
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


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    parameters = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*inputs, **parameters)
    return results if equation.primitive.multiple_results else [results]


def interpret(
    apply: Callable[[Any, list[Any]], Values],
    equations: Sequence[Any],
    known: dict[Any, Any],
    wanted: Values,
    stored: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """The `wanted` variables, from those `known`. Literals are converted by `stored`."""
    values = dict(known)

    def read(atom: Any) -> Any:
        return stored(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        with equation.ctx.manager:
            results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, wanted))
