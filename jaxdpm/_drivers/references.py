"""Finds the solutions from which errors are measured."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdpm._drivers.batch import instance, solve_batch, stacked
from jaxdpm._methods.adaptive.method import AdaptiveDPM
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
    pooled = [] if problem.coupling else [(Centralized(), _NEWTON_STEPS)]
    for method, steps in (*pooled, (AdaptiveDPM(), REFERENCE_STEPS)):
        if (solution := run(problem, method, max_steps=steps, **options)).converged:
            break
    return solution, method.name


def find_references(problems: Any) -> np.ndarray:
    """Returns flat points of shape (batch, m, n)."""
    batch, _ = stacked(problems)
    pooled = solve_batch(batch, None if batch.coupling else Centralized(), max_steps=_NEWTON_STEPS)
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
