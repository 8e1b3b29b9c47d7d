"""Does `converged` ever lie, and how often is it said? A study over seeded random runs.

Every method meets every family of problems that it takes, on five graphs and in both
precisions, with default parameters and with reckless ones.
"""

import argparse
import collections
import dataclasses
import itertools
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdpm as jd
from bench.families import FAMILIES, GRAPHS, ORDINARY, PAIRS, RAW, Instance, M, N, weights
from jaxdpm._drivers.jobs import prepare
from jaxdpm._solver.stopping import default_tol

METHODS = ("MultiplierDPM", "DPM", "AcceleratedDPM", "PDM", "ADM", "PGExtra", "NIDS")
FEASIBILITY_METHODS = ("GPM", "SequentialProjection")
LIMIT = 100  # a claim of convergence is false if it is off by more than this many `tol`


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
    # For a run that says it converged: the distance over tol, and the objective's relative
    # error over tol's share of the largest variable.
    distance: float
    objective: float

    @property
    def ratio(self) -> float:
        return float(np.max([self.distance, self.objective]))


def _errors(instance: Instance, solution: jd.Solution, tol: float) -> tuple[float, float]:
    if not solution.converged:
        return 0.0, 0.0
    x, share = np.asarray(solution.x, float), tol / instance.scale
    # A gap that goes unreported is an error of the whole of its variable's size.
    missed = instance.gap > 0 and solution.status == jd.Status.CONVERGED
    return instance.error(x) / tol, (1 if missed else instance.loss(x)) / share


def study(
    seeds: Sequence[int], families: Sequence[Any] = FAMILIES, methods: Sequence[str] = METHODS
) -> Iterator[Run]:
    for family, seed in itertools.product(families, seeds):
        random = np.random.default_rng([seed, FAMILIES.index(family)])
        w = weights(GRAPHS[seed % len(GRAPHS)], random)
        instance, network = family(random, w), jd.networks.from_edges(M, PAIRS, w)
        names = [*methods, *FEASIBILITY_METHODS * (instance.objective is None)]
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
                start, tol = x0, instance.scale * 10 ** -random.uniform(1, digits)
                if family in RAW and random.random() < 0.5:  # as with no option given
                    start, tol = setup.start, float(default_tol(setup, method.relative_tol))
                steps = 3_000 if family in RAW else 200_000 if careful else 10_000
                with warnings.catch_warnings(action="ignore"):
                    solution = jd.solve(problem, method, x0=start, tol=tol, max_steps=steps)
                yield Run(
                    family.__name__,
                    name,
                    precision,
                    seed,
                    careful and instance.well_posed,
                    jd.Status(int(solution.status)),
                    int(solution.steps),
                    *_errors(instance, solution, tol),
                )


def _share(runs: list[Run], families: Sequence[Any], method: str, precision: str) -> str:
    names = [family.__name__ for family in families]
    own = [r for r in runs if r.well_posed and r.family in names and r[1:3] == (method, precision)]
    return f"{sum(run.status <= jd.Status.INCONSISTENT for run in own)} of {len(own)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=15)
    known = {family.__name__: family for family in FAMILIES}
    parser.add_argument("--families", nargs="+", default=list(known), choices=known)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    families = [known[name] for name in arguments.families]
    # The recommended method must converge on ordinary data, and on a median with outliers.
    promised = [family.__name__ for family in ORDINARY] + ["outliers"]
    runs, failures = [], 0
    for run in study(range(arguments.seeds), families, arguments.methods):
        if not runs or runs[-1].family != run.family:
            print(f"{time.strftime('%X')} {run.family}", file=sys.stderr)
        runs.append(run)
        owed = run.well_posed and run.family in promised and run[1:3] == (METHODS[0], "float64")
        if not run.ratio <= LIMIT or (owed and run.status > jd.Status.INCONSISTENT):
            failures += 1
            print(run, flush=True)
    claims = [run for run in runs if run.status <= jd.Status.INCONSISTENT]
    lies = sum(not run.ratio <= LIMIT for run in claims)
    print(f"{len(runs)} runs; {len(claims)} say converged; {lies} of those are false")
    for measure in ("distance", "objective"):
        print(f"the worst by {measure}: {max(getattr(run, measure) for run in runs):.3g} tol")
    print(dict(collections.Counter(run.status.name for run in runs)))
    print(
        "\n| Method | Ordinary, float64 | float32 | Raw, float64 | float32 |\n|---|---|---|---|---|"
    )
    for name in METHODS + FEASIBILITY_METHODS:
        groups = itertools.product((ORDINARY, RAW), ("float64", "float32"))
        print(f"| `{name}` | {' | '.join(_share(runs, f, name, p) for f, p in groups)} |")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
