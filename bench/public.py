"""The default method and `Centralized` on public data, against independent answers.

FOLDER holds linear and quadratic programs as .mps files, and perhaps Longley's data as
longley.csv, with TOTEMP as its target.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse
from sklearn import datasets, linear_model

import jaxdpm as jd
from tests.helpers import oracles

F, S = jd.functions, jd.sets


def _fit(loss: Any, a: np.ndarray, b: np.ndarray, *penalty: Any) -> jd.Problem:
    agents = [jd.Agent(sum(penalty, loss(*rows))) for rows in jd.split_rows(10, a, b)]
    return jd.Problem.from_agents(agents)


def _least_squares(name: str, a: np.ndarray, b: np.ndarray) -> tuple[str, jd.Problem, np.ndarray]:
    model = linear_model.LinearRegression(tol=1e-15).fit(a, b)
    problem = _fit(F.LeastSquares, np.c_[a, np.ones(len(a))], b)
    return f"{name}, least squares", problem, np.r_[model.coef_, model.intercept_]


def fits(folder: Path) -> Iterator[tuple[str, jd.Problem, np.ndarray]]:
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield _least_squares("diabetes", a, b)
    a = np.c_[a, np.ones(len(a))]
    lasso = linear_model.LassoLars(1.0, fit_intercept=False).fit(a, b).coef_
    yield "diabetes, lasso", _fit(F.LeastSquares, a, b, F.L1(len(b) / 10)), lasso

    a, labels = datasets.load_breast_cancer(return_X_y=True)
    yield _least_squares("breast cancer", a, 1.0 * labels)
    a, y = np.c_[a, np.ones(len(a))], 2.0 * labels - 1
    z, units = cp.Variable(a.shape[1]), np.abs(a).max(0)
    loss = cp.sum(cp.logistic(-(y[:, None] * a / units) @ z))
    for name, penalty, twin in (
        ("ridge", F.NormPower(weight=0.1), cp.sum_squares(z / units) / 2),
        ("L1", F.L1(0.1), cp.norm1(z / units)),
    ):
        best = oracles.minimize(z, loss + twin) / units
        yield f"breast cancer, logistic with {name}", _fit(F.Logistic, a, y, penalty), best

    times = 1.7e9 + np.linspace(0, 3600, 40)
    yield _least_squares("a line against Unix time", times[:, None], 20 + (times - times[0]) / 720)
    if (folder / "longley.csv").exists():
        table = np.genfromtxt(folder / "longley.csv", delimiter=",", names=True)
        columns = [table[name] for name in ("GNPDEFL", "GNP", "UNEMP", "ARMED", "POP", "YEAR")]
        yield _least_squares("Longley", np.column_stack(columns), table["TOTEMP"])


def program(path: Path, m: int) -> tuple[jd.Problem, float | None]:
    """With its rows dealt to `m` agents, and HiGHS's least value if it is feasible."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    lp, hessian = highs.getLp(), highs.getModel().hessian_

    def matrix(stored: Any, rows: int) -> np.ndarray:
        parts = stored.value_, stored.index_, stored.start_
        return sparse.csc_array(parts, (rows, lp.num_col_)).toarray()

    objective = F.Linear(np.array(lp.col_cost_) / m)
    if hessian.dim_:
        half = matrix(hessian, lp.num_col_)
        objective = F.Quadratic((half + np.tril(half, -1).T) / m, objective.c)
    agents = []
    for a, low, high in jd.split_rows(
        min(m, lp.num_row_), matrix(lp.a_matrix_, lp.num_row_), lp.row_lower_, lp.row_upper_
    ):
        equal = low == high
        above, below = ~equal & np.isfinite(low), ~equal & np.isfinite(high)
        limits = S.Polyhedron(np.r_[a[below], -a[above]], np.r_[high[below], -low[above]])
        agents.append(limits & S.Affine(a[equal], high[equal]))
    agents += [S.Polyhedron(a[:0], high[:0]) & S.Affine(a[:0], high[:0])] * (m - len(agents))
    box = S.Box(lp.col_lower_, lp.col_upper_)
    problem = jd.Problem.from_agents([jd.Agent(objective, rows & box) for rows in agents])
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return problem, highs.getObjectiveValue() - lp.offset_ if solved else None


def _ending(solution: jd.Solution) -> str:
    status = "" if solution.status == 0 else f" `{jd.Status(int(solution.status)).name}`"
    return f"{int(solution.steps):,}{status}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    pooled = partial(jd.solve, method=jd.Centralized(), max_steps=2000)
    print("| Fit | Steps | `Centralized` | Worst relative error of a coefficient that is not 0 |")
    print("|---|---|---|---|")
    for name, problem, best in fits(folder):
        solutions = jd.solve(problem), pooled(problem)
        used = np.abs(best) > 1e-8 * np.median(np.abs(best)) + 1e-9
        error = max(np.abs(s.x[:, used] / best[used] - 1).max() for s in solutions)
        print(f"| {name} | {' | '.join(map(_ending, solutions))} | {error:.0e} |", flush=True)
    columns = "Program | Steps, 4 agents | 10 agents | `Centralized`"
    print(f"\n| {columns} | Relative error of the objective |")
    print("|---|---|---|---|---|")
    for path in sorted(folder.glob("*.mps")):
        (few, best), (many, _) = (program(path, m) for m in (4, 10))
        solutions, error = (jd.solve(few), jd.solve(many), pooled(few)), "infeasible"
        if best is not None:
            errors = [abs(s.objective / best - 1) for s in solutions if s.converged]
            error = f"{max(errors):.0e}" if errors else "-"
        print(f"| {path.stem} | {' | '.join(map(_ending, solutions))} | {error} |", flush=True)


if __name__ == "__main__":
    main()
