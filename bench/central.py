"""The study's problems, pooled and given to OSQP and SCS through CVXPY, at its defaults."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import jaxdpm as jd
from bench.families import Instance, M, N

SOLVERS = ("OSQP", "SCS")
_QUADRATIC = ("LeastSquares", "SquaredDistance", "Linear", "L1")  # all that OSQP takes


def _twin(term: Any, x: cp.Variable) -> Any:
    match term.name:
        case "Distance":
            return cp.sum(cp.norm(x[None] - term.center, axis=1))
        case "SquaredDistance":
            return cp.sum_squares(x[None] - term.center) / 2
        case "LeastSquares":
            return cp.sum_squares(term.a.reshape(-1, N) @ x - term.b.ravel()) / 2
        case "Logistic":
            return cp.sum(cp.logistic(-(term.y[..., None] * term.a).reshape(-1, N) @ x))
        case "L1":
            return M * term.weight * cp.norm1(x)
    return term.c.sum(0) @ x


def _sets_meet(instance: Instance) -> bool:
    if instance.constraint is None or instance.units is not None:
        return instance.gap == 0
    sets = instance.constraint
    return linprog(np.zeros(N), sets.a, sets.b, bounds=(None, None)).status == 0


def solve_centrally(instance: Instance, solver: str) -> tuple[jd.Status, np.ndarray] | None:
    """None if the solver does not take such a problem. Neither takes sets that do not meet."""
    terms = () if instance.objective is None else instance.objective.parts()
    if not _sets_meet(instance) or (
        solver == "OSQP" and any(t.name not in _QUADRATIC for t in terms)
    ):
        return None
    x, sets = cp.Variable(N), instance.constraint
    objective = cp.Minimize(sum(_twin(term, x) for term in terms))
    problem = cp.Problem(objective, [] if sets is None else [sets.a @ x <= sets.b])
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver)
    except (cp.SolverError, ValueError):
        return jd.Status.STALLED, np.zeros((M, N))
    if problem.status != cp.OPTIMAL:
        return jd.Status.STALLED, np.zeros((M, N))
    return jd.Status.CONVERGED, np.tile(x.value, (M, 1))
