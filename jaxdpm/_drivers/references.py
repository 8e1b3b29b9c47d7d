"""Finds the solutions from which errors are measured."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdpm._drivers.batch import instance, solve_batch, stacked
from jaxdpm._methods.centralized.method import Centralized
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.request import flat_points
from jaxdpm._solver.solution import Solution
from jaxdpm._solver.solve import solve
from jaxdpm._terms.structure import flat_point

REFERENCE_STEPS = 200_000
_NEWTON_STEPS = 2000  # several times what the hardest public programs take


def find_reference(
    problem: Problem, run: Callable[..., Solution] = solve, **options: Any
) -> tuple[Solution, str]:
    """Returns a solution and its method's name. Where sets do not meet, the default finds it."""
    if (solution := run(problem, Centralized(), max_steps=_NEWTON_STEPS, **options)).converged:
        return solution, "Centralized"
    return run(problem, None, max_steps=REFERENCE_STEPS, **options), "AdaptiveDPM"


def find_references(problems: Any) -> np.ndarray:
    """Returns flat points of shape (batch, m, n)."""
    batch, _ = stacked(problems)
    pooled = solve_batch(batch, Centralized(), max_steps=_NEWTON_STEPS)
    flat = (
        pooled.state.x if batch.coupling else flat_point(batch.structure, "reference", pooled.x, 2)
    )
    points = np.array(flat)
    for i in np.flatnonzero(~np.asarray(pooled.converged)).tolist():
        if not (solution := solve(instance(batch, i), max_steps=REFERENCE_STEPS)).converged:
            raise ValueError(
                f"tuning measures the distance to a solution, and no solution was found for "
                f"problem {i}: pass `reference`"
            )
        points[i] = flat_points(batch, "reference", solution.x)
    return points
