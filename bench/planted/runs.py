"""Compiles a program for each structure, precision and kind of derivative, and runs instances."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

import jaxdpm as jd
from bench.planted import posing
from bench.planted.instances import PRECISIONS, Instance, generator, plant
from bench.planted.structures import STRUCTURES, Structure
from bench.planted.terms import Data
from bench.planted.twists import TWISTS, choose, combinations
from bench.planted.verdicts import Output, Result, judge, refused

# Runs take turns among the modes of the choice.
DERIVATIVES = {
    "both": ("forward", "reverse"),
    "forward": ("forward",),
    "reverse": ("reverse",),
    "none": ("none",),
}
SEEDS_APART = 1_000_000  # so that studies with different seeds have no instance in common


def _solve(structure: Structure, data: Data, tol: Any, moving: Data) -> tuple[Any, Output]:
    """Solves with `moving` in place of those fields. Returns (x, prices), and all the output."""
    data = {name: fields | moving[name] for name, fields in data.items()}
    problem = posing.problem(structure, data)
    solution = jd.solve(problem, posing.method(structure), **posing.options(structure, tol))
    prices = solution.prices if structure.form == "budget" else jnp.zeros(0)
    x = solution.x["x"] if structure.in_cvxpy else solution.x
    return (x, prices), Output(x, prices, solution.status, solution.steps)


@functools.lru_cache(maxsize=2)  # both modes of the structure at hand, and no more memory
def _program(structure: Structure, mode: str) -> Callable[..., Output]:
    @jax.jit
    def program(data: Data, tol: Any, change: Data, cotangent: jax.Array) -> Output:
        solve = functools.partial(_solve, structure, data, tol)
        moving = {name: {field: data[name][field] for field in change[name]} for name in change}
        if mode == "forward":
            _, derivative, output = jax.jvp(solve, [moving], [change], has_aux=True)
        elif mode == "reverse":
            (_, prices), pull_back, output = jax.vjp(solve, moving, has_aux=True)
            (derivative,) = pull_back((cotangent, jnp.zeros_like(prices)))
        else:
            _, output = solve(moving)
            derivative = None
        return output._replace(derivative=derivative)

    return program


def run(instance: Instance, mode: str = "forward") -> Result:
    """Solves and judges one instance. `mode` is "forward", "reverse" or "none"."""
    if mode not in ("forward", "reverse", "none"):
        raise ValueError(f"mode is {mode!r}; expected 'forward', 'reverse' or 'none'")
    structure = instance.structure
    arguments = instance.data, instance.tol, instance.changes[0].data, instance.cotangent
    try:
        with jax.enable_x64(instance.precision == "float64"):
            output = jax.device_get(_program(structure, mode)(*arguments))
    except ValueError as error:
        if not (structure.centralized and "coupling" in str(error)):
            raise
        return refused(instance, mode, str(error))
    return judge(instance, mode, output)


def study(
    runs: int,
    structures: Sequence[str] = tuple(STRUCTURES),
    *,
    seed: int = 0,
    twists: Sequence[str] = tuple(TWISTS),
    precisions: Sequence[str] = PRECISIONS,
    derivatives: str = "both",
) -> Iterator[Result]:
    """Yields `runs` results for each structure and precision.

    A structure that takes none of the twists is left out, and a refusal is reported once.
    """
    for name, precision in itertools.product(structures, precisions):
        options = combinations(STRUCTURES[name], twists)
        seeds = range(seed * SEEDS_APART, seed * SEEDS_APART + runs) if options else ()
        for own, mode in zip(seeds, itertools.cycle(DERIVATIVES[derivatives])):
            chosen = choose(options, generator(name, own, "twists"))
            result = run(plant(name, precision, chosen, own), mode)
            yield result
            if "refused" in result.findings:
                break
