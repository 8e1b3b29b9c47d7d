"""Walks and evaluates a traced program."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

Values = Sequence[Any]

# On a CPU these call LAPACK, on a stack of matrices if their first operand is one.
FACTORIZATIONS = frozenset(
    """cholesky eig eigh geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal""".split()  # noqa: SIM905
)
PLACED = "jaxdpm_placed"  # the primitive that says which processes own an array
SOLVES = frozenset({"custom_root", "custom_linear_solve"})
# Where no derivative is taken, these only call the program in this parameter.
CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(
        ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
    ),
    "custom_vmap_call": "call",
}


def opened(traced: Any) -> Any:
    """Returns the program, which now takes its constants before its arguments."""
    program = traced.jaxpr
    return program.replace(constvars=[], invars=[*program.constvars, *program.invars])


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def dependents(equations: Sequence[Any], sources: Iterable[Any]) -> set[Any]:
    """Returns the sources, and all that these equations may compute from them."""
    found = set(sources)
    for equation in equations:
        if found.intersection(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def callee(equation: Any, operands: Values) -> tuple[Any, ...] | None:
    """Returns the program that a call or a custom solve runs, and then its arguments."""
    name, p = equation.primitive.name, equation.params
    if name not in SOLVES:
        return (p[CALLS[name]], *operands) if name in CALLS else None
    lengths = p["const_lengths"]
    start = sum(lengths[: lengths._fields.index("solve")])
    return p["jaxprs"].solve, *operands[start : start + lengths.solve], *operands[sum(lengths) :]


def scan_counts(equation: Any) -> tuple[int, int]:
    """Returns how many operands of a `scan` are not sliced, and how many of those it carries."""
    body = equation.params["jaxpr"]
    # What goes in and comes out by slices has one more axis than the body sees.
    sides = (equation.invars, body.in_avals), (equation.outvars, body.out_avals)
    whole, carried = (
        sum(variable.aval.shape == aval.shape for variable, aval in zip(*side, strict=True))
        for side in sides
    )
    return whole, carried


def executed(equations: Sequence[Any]) -> Iterator[Any]:
    for equation in equations:
        yield equation
        if equation.primitive.name in SOLVES:
            programs: Any = [equation.params["jaxprs"].solve.jaxpr]
        else:
            programs = jaxprs_in_params(equation.params)
        for program in programs:
            yield from executed(program.eqns)


def callers(equation: Any) -> list[str]:
    """Returns where it was traced, innermost first, without JAX's own frames."""
    source = getattr(equation, "source_info", None)
    frames = getattr(getattr(source, "traceback", None), "frames", ())
    return [
        f"{frame.function_name} ({frame.file_name}:{frame.line_num})"
        for frame in frames
        if "jax" not in PurePath(frame.file_name).parts[-5:]
    ]


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    parameters = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*inputs, **parameters)
    return results if equation.primitive.multiple_results else [results]


def is_high_level(equation: Any) -> bool:
    """Returns whether JAX defines it by simpler primitives, as it may a custom solve."""
    return bool(equation.primitive.is_high(*(x.aval for x in equation.invars), **equation.params))


def definition_of(equation: Any) -> Any:
    """Returns a high-level equation as a program of simple ones."""
    function = jax.jit(lambda *values: bind(equation, values))
    return function.trace(*(atom.aval for atom in equation.invars)).lojax.jaxpr


def interpret(
    apply: Callable[[Any, list[Any]], Values],
    equations: Sequence[Any],
    known: dict[Any, Any],
    wanted: Values,
    stored: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """Returns the `wanted` variables, from those `known`. Literals are converted by `stored`."""
    values = dict(known)

    def read(atom: Any) -> Any:
        return stored(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        with equation.ctx.manager:
            results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, wanted))


def put_at(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """Returns `values`, with the `new` ones at those `places`."""
    given = dict(zip(places, new, strict=True))
    return [given.get(i, value) for i, value in enumerate(values)]
