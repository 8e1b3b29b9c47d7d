"""Does `converged` ever lie, and how often is it said? A study over seeded random runs.

Every method meets every family of problems that it takes, on five graphs and in both
precisions, with default parameters and with reckless ones.
"""

import argparse
import collections
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxdpm as jd
from jaxdpm._drivers.jobs import prepare
from tests import oracles

M, N = 12, 3
MAX_STEPS = {True: 200_000, False: 10_000}  # with default parameters, and with reckless ones
PAIRS = np.array(list(itertools.combinations(range(M), 2)))
GRAPHS = ("ring", "chain", "star", "complete", "weighted")
METHODS = ("MultiplierDPM", "DPM", "AcceleratedDPM", "PDM", "ADM", "PGExtra", "NIDS")
FEASIBILITY_METHODS = ("GPM", "SequentialProjection")


def weights(graph: str, random: np.random.Generator) -> np.ndarray:
    """Zero weights leave edges out, so that all graphs share one compilation."""
    i, j = PAIRS.T
    chain = j - i == 1
    extra = (random.random(len(i)) < 0.1) | chain
    return {
        "ring": chain | (j - i == M - 1),
        "chain": chain,
        "star": i == 0,
        "complete": i >= 0,
        "weighted": extra * random.uniform(0.2, 5, len(i)),
    }[graph].astype(float)


class Instance(NamedTuple):
    objective: Any
    constraint: Any
    error: Callable[[np.ndarray], float]  # the distance from the solution set
    scale: float = 1.0


# Data is rounded to float32 first, so that one reference serves both precisions.
def _exact(x: Any) -> np.ndarray:
    return np.asarray(x, np.float32).astype(float)


def _from(reference: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda x: oracles.distance(x, reference)


def median(random: np.random.Generator, w: np.ndarray) -> Instance:
    scale = 10 ** random.uniform(-2, 2)
    points = random.normal(size=(M, N)) * random.choice([1, 0.1], N)
    points[: random.integers(M // 2)] = points[0]  # often puts the answer on a kink
    points = _exact(scale * (points + random.choice([0, 10])))
    return Instance(jd.functions.Distance(points), None, _from(oracles.median(points)), scale)


def least_squares(random: np.random.Generator, w: np.ndarray) -> Instance:
    """With condition numbers up to 1e6, whose flat directions hide behind fast ones."""
    rotation, _ = np.linalg.qr(random.normal(size=(N, N)))
    a = _exact(
        random.normal(size=(M, 2, N)) * np.geomspace(1, 10 ** -random.uniform(0, 3), N) @ rotation
    )
    b = _exact(a @ random.normal(size=N) + 0.01 * random.normal(size=(M, 2)))
    best = np.linalg.lstsq(a.reshape(-1, N), b.ravel())[0]
    return Instance(jd.functions.LeastSquares(a, b), None, _from(best))


def _halfspaces(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    a = random.normal(size=(M, N))
    return _exact(a), _exact(
        a @ random.normal(size=N) + random.uniform(random.choice([-1, 0]), 1, M)
    )


def constrained(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Half of these have sets that do not meet."""
    (a, b), centers = _halfspaces(random), _exact(3 * random.normal(size=(M, N)))
    best = oracles.two_stage(a, b, centers, PAIRS[w > 0], w[w > 0])
    return Instance(jd.functions.SquaredDistance(centers), jd.sets.Halfspace(a, b), _from(best))


def feasibility(random: np.random.Generator, w: np.ndarray) -> Instance:
    a, b = _halfspaces(random)
    if random.random() < 0.3:  # a thin wedge, whose point is far from where its sides are close
        a[1], b[1], b[2:] = _exact(-a[0] + 0.03 * a[1]), -b[0], 1e3

    def error(x: np.ndarray) -> float:
        return oracles.distance(x, oracles.two_stage(a, b, x, PAIRS[w > 0], w[w > 0]))

    return Instance(None, jd.sets.Halfspace(a, b), error)


def sparse_logistic(random: np.random.Generator, w: np.ndarray) -> Instance:
    a, y = _exact(random.normal(size=(M, 4, N))), random.choice([-1.0, 1.0], (M, 4))
    z, weight = cp.Variable(N), 0.125
    loss = cp.sum(cp.logistic(-cp.multiply(y.ravel(), a.reshape(-1, N) @ z)))
    best = oracles.minimize(z, loss + M * weight * cp.norm1(z), solver="SCS")
    return Instance(jd.functions.Logistic(a, y) + jd.functions.L1(weight), None, _from(best))


def unbounded(random: np.random.Generator, w: np.ndarray) -> Instance:
    slopes = random.normal(size=(M, N))
    slopes += 10 ** random.uniform(-4, 0) - slopes.mean(0)
    return Instance(jd.functions.Linear(slopes), None, lambda x: np.inf)


FAMILIES = (median, least_squares, constrained, feasibility, sparse_logistic, unbounded)


def reckless(method: Any, setup: Any, random: np.random.Generator) -> Any:
    """Steps from far too small to past the bound, and schedules that break (4.5)."""
    method = method.fixed(setup)
    ranges = {"alpha": (-3, 0.4), "sigma": (-8, 3), "sigma0": (-8, 2), "rho": (-4, 6)}
    changes = {
        name: getattr(method, name) * 10 ** random.uniform(*span)
        for name, span in ranges.items()
        if name in method.numeric_fields() and random.random() < 0.7
    }
    if "q1" in method.numeric_fields():
        changes |= {"q1": random.uniform(0.05, 0.99), "q2": random.uniform(0.05, 0.99)}
    return dataclasses.replace(method, **changes)


class Run(NamedTuple):
    family: str
    method: str
    precision: str
    seed: int
    well_posed: bool  # a solution exists, and the parameters are the defaults
    status: jd.Status
    steps: int
    ratio: float  # error / tol, for a run that says it converged


def study(
    seeds: Sequence[int], families: Sequence[Any] = FAMILIES, methods: Sequence[str] = METHODS
) -> Iterator[Run]:
    for family, seed in itertools.product(families, seeds):
        random = np.random.default_rng([seed, FAMILIES.index(family)])
        w = _exact(weights(GRAPHS[seed % len(GRAPHS)], random))
        instance, network = family(random, w), jd.networks.from_edges(M, PAIRS, w)
        names = [*methods, *FEASIBILITY_METHODS * (family is feasibility)]
        x0 = instance.scale * random.normal(size=(M, N)) * 3
        for precision in ("float64", "float32"):
            terms = [
                t and t.map_parts(lambda p, d=precision: p.with_dtype(d)) for t in instance[:2]
            ]
            problem = jd.Problem(*terms, network)
            setup = prepare(problem)
            for name, careful in itertools.product(names, (True, False)):
                method = getattr(jd, name)().resolve(setup)
                method = method if careful else reckless(method, setup, random)
                digits = (
                    3 if name in ("DPM", "AcceleratedDPM") else 8 if precision == "float64" else 5
                )
                tol = instance.scale * 10 ** -random.uniform(1, digits)
                with warnings.catch_warnings(action="ignore"):
                    solution = jd.solve(
                        problem, method, x0=x0, tol=tol, max_steps=MAX_STEPS[careful]
                    )
                ratio = (
                    instance.error(np.asarray(solution.x, float)) / tol if solution.converged else 0
                )
                status, sound = jd.Status(int(solution.status)), careful and family is not unbounded
                yield Run(
                    family.__name__,
                    name,
                    precision,
                    seed,
                    sound,
                    status,
                    int(solution.steps),
                    ratio,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=15)
    jax.config.update("jax_enable_x64", True)
    runs = list(study(range(parser.parse_args().seeds)))
    claims = [run for run in runs if run.status <= jd.Status.INCONSISTENT]
    lies = [run for run in claims if not run.ratio <= 100]
    print(
        f"{len(runs)} runs; {len(claims)} say converged; {len(lies)} of those are over 100 tol off"
    )
    print(f"largest error / tol among them: {max(run.ratio for run in claims):.3g}")
    print(dict(collections.Counter(run.status.name for run in runs)))
    print("\n| Method | Well-posed runs that converge, float64 | float32 |\n|---|---|---|")
    for name in METHODS + FEASIBILITY_METHODS:
        groups = [
            [run in claims for run in runs if run.well_posed and run[1:3] == (name, precision)]
            for precision in ("float64", "float32")
        ]
        print(f"| `{name}` | {' | '.join(f'{sum(g)} of {len(g)}' for g in groups)} |")
    missed = [
        run
        for run in runs
        if run.well_posed and run[1:3] == ("MultiplierDPM", "float64") and run not in claims
    ]
    for run in lies + missed:
        print(run)
    raise SystemExit(bool(lies or missed))


if __name__ == "__main__":
    main()
