"""Shows how a solve's time and memory grow with the variables, for each term and coupling.

Four agents each have a squared distance, and the term. A term with rows has ten for each agent.
A run is cut off after 64 steps, so it holds the set-up, the steps and at least one stopping test.
It exits with 1 if a size is over 3 times slower than a larger one, or outgrows its arithmetic.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from bench import measure

F, S, C = jd.functions, jd.sets, jd.coupling
M, ROWS, STEPS = 4, 10, 64
METHODS = {"AdaptiveDPM": jd.AdaptiveDPM(), "Centralized": jd.Centralized(), "DPM": jd.DPM()}
_SLOWER = 3  # also the allowance on growth, since larger data leaves the caches


class Draws:
    def __init__(self, n: int) -> None:
        self.n, self.random = n, np.random.default_rng(0)
        self.points, self.values = (self.random.normal(size=(M, k)) for k in (n, ROWS))
        self.rows = self.random.normal(size=(M, ROWS, n)) / n**0.5

    def definite(self) -> np.ndarray:
        return self.rows.mT @ self.rows + np.eye(self.n)

    def names(self) -> list[range]:
        """Each agent has half its variables in common with the next."""
        return [range(i * (self.n // 2), i * (self.n // 2) + self.n) for i in range(M)]


# Each has the power of n in its arithmetic, and what it adds to the problem.
TERMS: dict[str, tuple[float, Callable[[Draws], Any]]] = {
    "SquaredDistance": (1, lambda d: F.SquaredDistance(d.points[::-1])),
    "Distance": (1, lambda d: F.Distance(d.points[::-1])),
    "Linear": (1, lambda d: F.Linear(d.points[::-1])),
    "L1": (1, lambda d: F.L1(0.3)),
    "Positive": (1, lambda d: F.Positive(0.3)),
    "Max": (1.2, lambda d: F.Max(0.3)),
    "NormPower": (1, lambda d: F.NormPower(3, 1.5)),
    "Entropy": (1, lambda d: F.Entropy()),
    "Smooth": (1, lambda d: F.Smooth(lambda x: jnp.sum(x**4))),
    "functions.Custom": (
        1,
        lambda d: F.Custom(lambda x: jnp.sum(jax.nn.relu(x)), lambda v, t: v - jnp.clip(v, 0, t)),
    ),
    "Quadratic": (3, lambda d: F.Quadratic(d.definite())),
    "LeastSquares": (1, lambda d: F.LeastSquares(d.rows, d.values)),
    "Logistic": (1, lambda d: F.Logistic(d.rows, np.sign(d.values))),
    "Hinge": (1, lambda d: F.Hinge(d.rows, np.sign(d.values))),
    "Huber": (1, lambda d: F.Huber(d.rows, d.values, 0.5)),
    "Quantile": (1, lambda d: F.Quantile(d.rows, d.values, 0.3)),
    "Poisson": (1, lambda d: F.Poisson(d.rows, np.round(d.values**2))),
    "NuclearNorm": (1.5, lambda d: F.NuclearNorm(0.3)),
    "LogDet": (1.5, lambda d: F.LogDet()),
    "Box": (1, lambda d: S.Box(-0.3, 0.3)),
    "Halfspace": (1, lambda d: S.Halfspace(d.rows[:, 0], 0.01)),
    "Hyperplane": (1, lambda d: S.Hyperplane(d.rows[0, 0], 1.0)),
    "Affine": (1, lambda d: S.Affine(d.rows[0], d.rows[0] @ d.points[0])),
    "Polyhedron": (1, lambda d: S.Polyhedron(d.rows, np.full((M, ROWS), 0.1))),
    "Ball": (1, lambda d: S.Ball(radius=0.3)),
    "L1Ball": (1.2, lambda d: S.L1Ball(radius=1.0)),  # a sorting network takes n log² n
    "Simplex": (1.2, lambda d: S.Simplex()),
    "SecondOrderCone": (1, lambda d: S.SecondOrderCone()),
    "ExponentialCone": (1, lambda d: S.ExponentialCone()),
    "PowerCone": (1, lambda d: S.PowerCone(0.3)),
    "Semidefinite": (1.5, lambda d: S.Semidefinite()),
    "sets.Custom": (1, lambda d: S.Custom(lambda v: jnp.maximum(v, 0))),
    "Budget": (1, lambda d: C.Budget(d.rows[:, :2], upper=np.full(2, -1.0))),
    "Shared": (1, lambda d: C.Shared(d.names())),
    "EdgeCost": (1, lambda d: C.EdgeCost(F.L1(0.3))),
}
_OF_MATRICES = ("NuclearNorm", "LogDet", "Semidefinite")  # their sizes are rounded to squares


def posed(name: str, n: int) -> jd.Problem:
    n += -n % 3 * (name in ("ExponentialCone", "PowerCone"))  # they take triples
    shape = (round(n**0.5),) * 2 if name in _OF_MATRICES else (n,)
    draws, like = Draws(np.prod(shape)), np.zeros(shape) if name in _OF_MATRICES else None
    part, objective = TERMS[name][1](draws), F.SquaredDistance(draws.points.reshape(M, *shape))
    if name in C.__all__:
        return jd.Problem(objective, coupling=part)
    is_set = name in S.__all__ or name == "sets.Custom"
    return jd.Problem(*((objective, part) if is_set else (objective + part,)), like=like)


def measured(name: str, method: str, n: int) -> tuple[float, float]:
    """Returns the milliseconds, and the megabytes of the compiled program's buffers."""
    problem = jax.device_put(posed(name, n))
    solve = jax.jit(lambda problem: jd.solve(problem, METHODS[method], max_steps=STEPS).x)
    compiled = solve.lower(problem).compile()
    seconds, _ = measure.timed(run := partial(compiled, problem))
    if seconds < 1:
        seconds = min(measure.timed(run)[0] for _ in range(3))
    use = compiled.memory_analysis()
    return 1e3 * seconds, (use.temp_size_in_bytes + use.argument_size_in_bytes) / 1e6


def faults(power: float, sizes: list[int], results: list[tuple[float, float]]) -> list[str]:
    pairs = itertools.combinations(zip(sizes, results, strict=True), 2)
    found = []
    for (n, small), (larger, large) in pairs:
        if small[0] > _SLOWER * large[0]:
            found.append(f"{n} is {small[0] / large[0]:.0f} times slower than {larger}")
    # Small sizes may take matrices that large ones do not, so growth is judged at the largest.
    for n, result in zip(sizes, results, strict=True):
        growth = np.max(np.divide(results[-1], result)) / (sizes[-1] / n) ** power
        if growth > _SLOWER:
            found.append(f"from {n} it grows {growth:.0f} times too fast")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", nargs="+", default=list(TERMS), choices=TERMS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 60, 500, 2000])
    arguments = parser.parse_args()
    sizes, rows = sorted(arguments.sizes), []
    for name, method in itertools.product(arguments.terms, arguments.methods):
        if (name, method) == ("EdgeCost", "DPM"):  # which it refuses
            continue
        results = [measured(name, method, n) for n in sizes]
        cells = [f"{time:,.2f} ({memory:,.2f})" for time, memory in results]
        rows.append([name, method, *cells, "; ".join(faults(TERMS[name][0], sizes, results))])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    measure.print_table(["ms (MB)", "Method", *map(str, sizes), "Faults"], rows)
    sys.exit(any(row[-1] for row in rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(measure.hardware())
    main()
