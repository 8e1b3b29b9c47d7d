"""Times `Centralized` on one sparse, badly scaled LP or QP, beside HiGHS and Clarabel.

Four agents hold 1.2 n inequalities with about 14 entries each. The entries span five powers of ten,
and the costs three. A QP also has a diagonal Hessian. A step is set beside one product of n x n
matrices and one Cholesky factorization in SciPy.
"""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxdpm as jd
from bench import measure

SIZES, MOST_STEPS = (50, 150, 300, 700), 1500
_TOL = 1e-5  # the solutions' entries are about 1
_TIMED = 20  # steps, without the stopping test
F, S = jd.functions, jd.sets


def drawn(n: int, is_curved: bool) -> tuple[np.ndarray, ...]:
    """Returns the diagonal of Q, c, A and b, for x >= 0 with Ax <= b."""
    random, k = np.random.default_rng(0), 6 * n // 5
    a = (random.random((k, n)) < 14 / n) * 10 ** random.uniform(-2, 3, (k, n))
    b, c = a @ random.random(n) + 1, -(10 ** random.uniform(0, 3, n))
    return is_curved * 10 ** random.uniform(-1, 2, n), c, a, b


def posed(q: np.ndarray, c: np.ndarray, a: np.ndarray, b: np.ndarray) -> jd.Problem:
    cost = F.Quadratic(np.diag(q / 4), c / 4) if q.any() else F.Linear(c / 4)
    shares = jd.split_rows(4, scipy.sparse.csr_array(a), b)
    return jd.Problem.from_agents([jd.Agent(cost, S.Polyhedron(*x) & S.Box(0)) for x in shares])


def by_peers(q: np.ndarray, c: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[list[float], Any]:
    """Returns the seconds that each reports, which leave out CVXPY's, and Clarabel's minimum."""
    import cvxpy as cp

    x, times = cp.Variable(len(c), nonneg=True), []
    cost = c @ x + (q @ x**2 / 2 if q.any() else 0)
    for solver in ("HIGHS", "CLARABEL"):
        model = cp.Problem(cp.Minimize(cost), [scipy.sparse.csr_array(a) @ x <= b])
        model.solve(solver)
        times.append(model.solver_stats.solve_time)
    return times, model.value


def row(n: int, is_curved: bool) -> list[Any]:
    data = drawn(n, is_curved)
    problem, definite = jax.device_put(posed(*data)), np.asfortranarray(np.eye(n) + 1)

    @jax.jit
    def solver(problem: jd.Problem, steps: int, tol: float) -> tuple[jax.Array, ...]:
        """A traced `tol` lets one program run with the test off.

        It leaves out the metrics, whose projection can take longer than 20 steps do.
        """
        solution = jd.solve(problem, jd.Centralized(), max_steps=steps, tol=tol)
        return solution.steps, solution.status, solution.mean

    def algebra() -> Any:
        return scipy.linalg.blas.dgemm(1, definite, definite), scipy.linalg.cholesky(definite)

    solve = partial(solver, problem)
    first, _ = measure.timed(partial(solve, 0, 0.0))
    runs = [partial(solve, 0, 0.0), partial(solve, _TIMED, 0.0), algebra, algebra]
    # SciPy's second run finds its data in the cache.
    none, some, _, theirs = measure.in_turns(runs, repeats=7)[:, 0]
    whole, (steps, status, x) = measure.timed(partial(solve, MOST_STEPS, _TOL))
    times, best = by_peers(*data)
    objective = data[0] @ x**2 / 2 + data[1] @ x
    step = (some - none) / _TIMED
    cells = [
        f"{'QP' if is_curved else 'LP'} {n}",
        first - none,
        1e3 * step,
        step / theirs,
        f"{steps}, {jd.Status(int(status)).name}",
        f"{abs(float(objective) / best - 1):.0e}",
        *(1e3 * time for time in (whole, *times)),
    ]
    print(*cells, file=sys.stderr, flush=True)
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(measure.hardware())
    sizes = list(map(int, sys.argv[1:])) or SIZES
    header = ["Problem", "Compiling, s", "A step, ms", "Times SciPy's", "Steps", "Cost's error"]
    rows = [row(n, is_curved) for is_curved in (False, True) for n in sizes]
    measure.print_table([*header, "Whole, ms", "HiGHS", "Clarabel"], rows)
