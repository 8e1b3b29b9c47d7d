"""Rounds to accuracy for each method, each stage protocol's error, and what tuning gains."""

import math
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_iris

import jaxdpm as jd
from bench import measure
from tests.helpers import oracles

STEPS = 100_000
METHODS = ("AdaptiveDPM", "DPM", "AcceleratedDPM", "MultiplierDPM", "PDM", "ADM", "PGExtra", "NIDS")


def errors(points: np.ndarray, method: Any, x0: float | None, steps: int = STEPS) -> jd.Solution:
    options: Any = {"tol": 0, "max_steps": steps, "history": ["error"]}
    problem = jd.Problem(jd.functions.Distance(points))
    return jd.solve(problem, method, x0=x0, reference=oracles.median(points), **options)


def rounds_to(solution: jd.Solution, level: float) -> int | str:
    (reached,) = np.nonzero(np.asarray(solution.history["error"]) <= level)
    return int(solution.history["rounds"][reached[0]]) if len(reached) else "-"


def sums(name: str, steps: int, network: Any) -> int:
    """How many sums over the whole network, one after another, a median takes in `steps`."""
    if name in ("DPM", "AcceleratedDPM"):  # the test (4.4)
        return steps
    count, step, length = 0, 0, 0.0
    if name == "MultiplierDPM":  # one in each refit of sigma
        while (step := 16 * max(1 + step // 16, math.ceil((step + step // 4) / 16))) < steps:
            count += 1
    if name == "AdaptiveDPM":  # with a diagonal metric: nine to begin, and two in each refit
        count, length = 9, 10 / (1.6 * math.sqrt(0.99 * network.lambda_2 / network.lambda_max))
        while (step := 16 * math.ceil((step + length) / 16)) < steps:
            count, length = count + 2, 1.03 * length
    return count


def charged(name: str, solution: jd.Solution, level: float) -> int | str:
    """Rounds, with each sum over the network charged at the cycle's diameter."""
    if isinstance(rounds := rounds_to(solution, level), str):
        return rounds
    m = len(solution.x)
    return rounds + m // 2 * sums(name, rounds, jd.networks.cycle(m))


def methods(picture: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    cases = {
        "Example 3, 20 x 10": (oracles.anchors(), 5.0),
        "Iris, 150 x 4": (load_iris().data, None),
    }
    rows = [[f"`{name}`"] for name in METHODS]
    for (title, (points, x0)), ax in zip(cases.items(), figure.subplots(1, 2), strict=True):
        for name, row in zip(METHODS, rows, strict=True):
            solution = errors(points, getattr(jd, name)(), x0)
            for level in 1e-2, 1e-4, 1e-6:
                plain, full = rounds_to(solution, level), charged(name, solution, level)
                row.append(plain if plain == full else f"{plain:,} ({full:,})")
            jd.plot.convergence(solution, ax=ax, label=name)
        ax.set(title=title, ylim=(1e-8, 30), xlim=(0, STEPS))
    header = ["Method", "Example 3: 1e-2", "1e-4", "1e-6", "Iris: 1e-2", "1e-4", "1e-6"]
    measure.print_table(header, rows)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=90)


def sizes() -> None:
    rows = [
        [f"{m} x {n}"]
        + [
            rounds_to(errors(oracles.anchors(m, n), method, 5.0, 3000), 1e-6)
            for method in (jd.AdaptiveDPM(), jd.MultiplierDPM(), jd.PDM())
        ]
        for m, n in ((20, 10), (50, 10), (100, 10), (100, 20), (100, 50))
    ]
    measure.print_table(["Example 3", "`AdaptiveDPM`", "`MultiplierDPM`", "`PDM`"], rows)


def protocols() -> None:
    uneven = oracles.anchors()
    uneven[:6] = 5.0  # these agents start at their anchors, and so finish early
    rows = []
    for name in ("global", "all", "alone", "neighbours", "relay", "skip"):
        rows.append([f'`"{name}"`'])
        for points in (oracles.anchors(), uneven):
            solution = errors(points, jd.DPM(protocol=name), 5.0, 50_000)
            rows[-1] += [float(solution.error), int(np.ptp(solution.state.method.stage.number))]
    measure.print_table(
        ["Protocol", "Example 3: error", "stages apart", "Uneven: error", "stages apart"], rows
    )


def tuning() -> None:
    points = 2.5 * np.random.default_rng(0).normal(size=(72, 20, 10))
    problems = [jd.Problem(jd.functions.Distance(a)) for a in points]
    tuned = jd.tune(problems[:8], jd.DPM(), rounds=200, x0=5.0)
    medians = np.stack(list(map(oracles.median, points[8:])))[:, None]
    rows = []
    for name, method in (
        ("Table 6's", jd.DPM(0.4, 1, 0.1, 0.6)),
        ("Table 7's", jd.DPM()),
        ("tuned", tuned),
    ):
        runs = jd.solve_batch(problems[8:], method, x0=5.0, tol=0, max_steps=200, reference=medians)
        rows.append([name, float(runs.error.mean()), float(runs.error.max())])
    measure.print_table(["Settings", "Mean error", "Largest"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    methods(Path("out/bench/methods.png"))
    sizes()
    protocols()
    tuning()
