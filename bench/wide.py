"""Wide data: the time of a step and the peak memory, each case in a process of its own."""

import argparse
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxdpm as jd

AGENTS, TIMED_STEPS = 10, 64
CASES = (
    ("lasso", 3_000, "AdaptiveDPM"),
    ("lasso", 30_000, "AdaptiveDPM"),
    ("sparse-ridge", 50_000, "AdaptiveDPM"),
    ("lasso", 30_000, "NIDS"),
)


def pose(kind: str, n: int) -> tuple[jd.Problem, Any]:
    """The problem, and a function that solves it with scikit-learn."""
    random, f = np.random.default_rng(0), jd.functions
    if kind == "lasso":
        a = random.normal(size=(AGENTS, 20, n))
        b = a[..., :10] @ (3 * random.normal(size=10)) + 0.1 * random.normal(size=(AGENTS, 20))

        def lasso(models: Any) -> np.ndarray:
            model = models.Lasso(2 * AGENTS / b.size, fit_intercept=False, tol=1e-12)
            return model.fit(a.reshape(-1, n), b.ravel()).coef_

        return jd.Problem(f.LeastSquares(a, b) + f.L1(2.0)), lasso
    options = {"density": 1e-3, "rng": random, "data_sampler": random.standard_normal}
    rows = sparse.random_array((20_000, n), **options).tocsr()
    y = np.sign(rows @ random.normal(size=n) + random.normal(size=20_000))
    weight, l1 = (0.5, 1) if kind == "sparse-l1" else (0.1, 0)
    penalty = f.L1(weight) if l1 else f.NormPower(weight=weight)

    def logistic(models: Any) -> np.ndarray:
        options = {"solver": "liblinear", "tol": 1e-9, "max_iter": 1000, "fit_intercept": False}
        model = models.LogisticRegression(C=1 / (AGENTS * weight), l1_ratio=l1, **options)
        return model.fit(rows, y).coef_[0]

    agents = [jd.Agent(f.Logistic(*own) + penalty) for own in jd.split_rows(AGENTS, rows, y)]
    return jd.Problem.from_agents(agents), logistic


def measure(kind: str, n: int, name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    (problem, reference), method = pose(kind, n), getattr(jd, name)()
    jax.block_until_ready(jd.solve(problem, method, max_steps=1))
    began = time.perf_counter()
    solution = jd.solve(problem, method, max_steps=50_000 if name == "AdaptiveDPM" else TIMED_STEPS)
    status, steps = jd.Status(int(solution.status)).name, int(solution.steps)
    pace = (time.perf_counter() - began) / steps
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    from sklearn import linear_model

    best = reference(linear_model)
    error = np.abs(solution.x - best).max() / np.abs(best).max()
    cells = kind, f"{n:,}", f"`{name}`", status, steps, f"{1e3 * pace:.1f}", f"{peak:.0f}"
    print("|", " | ".join(map(str, cells)), f"| {error:.0e} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", help="one case: its kind, its variables and its method")
    if case := parser.parse_args().case:
        return measure(case[0], int(case[1]), case[2])
    print("| Problem | Variables | Method | Status | Steps | ms a step | Peak MB | Error |")
    print("|---" * 8 + "|", flush=True)
    for case in CASES:
        subprocess.run([sys.executable, "-m", "bench.wide", *map(str, case)], check=True)


if __name__ == "__main__":
    main()
