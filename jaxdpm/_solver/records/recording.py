"""Says what a history records, and how often."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdpm._network.costs import WORK
from jaxdpm._numerics.arrays import is_traced
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.records.metrics import METRICS
from jaxdpm._terms.programs import TracedCode, trace
from jaxdpm._terms.structure import OnStructure

COUNTS = ("steps", "rounds", *WORK)  # every history has these
_DEFAULT = ("objective", "disagreement", "violation")

History = bool | str | Sequence[str | Callable[[Array], Any]] | Mapping[str, Callable[[Array], Any]]


class OwnMetric(NamedTuple):
    """This is a user's function, known by its trace."""

    program: TracedCode

    def __call__(self, x: Array) -> Array:
        return self.program((), x)


class Recording(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    every: int = eqx.field(static=True)
    length: int = eqx.field(static=True)
    functions: tuple[tuple[str, Any], ...] = eqx.field(static=True)


def _traced(name: str, function: Any, problem: Problem) -> Any:
    if not (isinstance(name, str) and name.isidentifier()) or name in (*METRICS, *COUNTS):
        raise ValueError(
            f"history: {name!r} cannot name a function of your own; pass {{'a_name': function}}"
        )
    points = jax.ShapeDtypeStruct((problem.m, problem.n), problem.dtype)
    flat = OnStructure(function, problem.structure, False) if problem.structure else function
    program, captured, result = trace(flat, [points], is_traced, function)
    if getattr(result, "shape", None) not in ((), (problem.m,)):
        raise ValueError(
            f"history: {name} must map the agents' points to a number, or to one for each agent; "
            f"it gave {jax.tree.map(np.shape, result)}"
        )
    # Traced values hold for this call alone, so no later one may take it for the same.
    return functools.partial(program, captured) if captured else OwnMetric(program)


def recording_of(
    history: Any, every: int, max_steps: int, has_reference: bool, problem: Problem
) -> Recording:
    if history is True:
        history = _DEFAULT + ("error",) * has_reference
    entries = (
        history if isinstance(history, Sequence) and not isinstance(history, str) else [history]
    )
    names: list[str] = []
    functions: dict[str, Any] = {}
    for entry in entries:
        if isinstance(entry, str):
            names += [entry] * (entry not in COUNTS)
        elif callable(entry):
            functions[getattr(entry, "__name__", "")] = entry
        elif isinstance(entry, Mapping) and all(map(callable, entry.values())):
            functions |= entry
        else:
            raise ValueError(
                f"history must be True or a list of metric names and functions, not {history!r}"
            )
    if "error" in names and not has_reference:
        raise ValueError("the metric 'error' needs a reference")
    own = tuple((name, _traced(name, function, problem)) for name, function in functions.items())
    return Recording((*names, *functions), every, max_steps // every + 1, own)
