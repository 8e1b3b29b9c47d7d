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
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

import jaxdpm as jd
from bench import couplings
from bench.central import SOLVERS, solve_centrally
from bench.couplings import COUPLED
from bench.families import EXTREME, FAMILIES, GRAPHS, PAIRS, RAW, Instance, M, N, weights
from jaxdpm._drivers.workers.jobs import prepare
from jaxdpm._solver.request import DEFAULT_MAX_STEPS
from jaxdpm._termination.stopping import default_tol
from tests.helpers.draws import BASELINES, SMOOTH_METHODS

METHODS = ("AdaptiveDPM", "MultiplierDPM", "DPM", "AcceleratedDPM", "PDM", "ADM", "PGExtra", "NIDS")
FEASIBILITY_METHODS = ("GPM", "SequentialProjection")
POOLED = "Centralized"
ALL = (*METHODS, *FEASIBILITY_METHODS, *BASELINES, POOLED, *SOLVERS)
OWN_DRAWS = (
    "AdaptiveDPM",
    *BASELINES,
    POOLED,
)  # each gives the same runs alone as in the whole study
PRECISIONS = ("float64", "float32")
LIMIT = 100  # a claim of convergence is false if it is off by more than this many `tol`
MILD = 1e4  # units that differ by less than this are within reach of float32
PEER_TOL = 1e-5  # the default of OSQP and SCS under CVXPY, which is relative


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
    scales: float
    status: jd.Status
    steps: int
    # For a run that says it converged: the distance over tol, and the objective's relative
    # error over tol's share of the largest variable.
    distance: float
    objective: float

    @property
    def ratio(self) -> float:
        return float(np.max([self.distance, self.objective]))


def _sets_meet(instance: Instance) -> bool:
    """Only two of the families with sets that may miss do not say so themselves."""
    if instance.gap or not isinstance(sets := instance.constraint, jd.sets.Halfspace):
        return not instance.gap
    return (
        instance.units is not None
        or linprog(np.zeros(N), sets.a, sets.b, bounds=(None, None)).success
    )


def _errors(
    instance: Instance, status: jd.Status, x: Any, tol: float, relative: bool = False
) -> tuple[float, float]:
    """With `relative`, `tol` is a share of each variable's own size."""
    if status == jd.Status.UNBOUNDED and instance.well_posed:
        return np.inf, np.inf
    if status == jd.Status.INFEASIBLE and _sets_meet(instance):
        return np.inf, np.inf
    if status > jd.Status.INCONSISTENT:
        return 0.0, 0.0
    rounding = 1e3 * np.finfo(x.dtype).eps
    x, share = np.asarray(x, float), tol if relative else tol / instance.scale
    units = instance.scale if instance.units is None else instance.units
    # The default `tol` is never under 1,000 rounding errors in the data's spread.
    units = np.maximum(units, rounding * instance.spread / tol)
    if not relative:
        distance = instance.error(x) / tol
    elif instance.best is None:
        distance = instance.error(x) / max(np.max(units), np.abs(x).max()) / tol
    else:
        distance = np.max(np.abs(x - instance.best) / (units + np.abs(instance.best))) / tol
    # A gap that goes unreported is an error of the whole of its variable's size.
    missed = instance.gap > 0 and status == jd.Status.CONVERGED
    return distance, (1 if missed else instance.loss(x)) / share


def _central(family: Any, seed: int, instance: Instance, solver: str) -> Iterator[Run]:
    if instance.well_posed and (answer := solve_centrally(instance, solver)) is not None:
        errors = _errors(instance, *answer, PEER_TOL, relative=True)
        yield Run(
            family.__name__, solver, "float64", seed, True, instance.scales, answer[0], 0, *errors
        )


def _coupled(family: Any, seed: int, methods: Sequence[str]) -> Iterator[Run]:
    for name in (name for name in methods if name in ("AdaptiveDPM", "DPM")):
        for precision, scales, feasible, solution, error in couplings.runs(family, seed, name):
            ending = jd.Status(int(solution.status)), int(solution.steps)
            yield Run(family.__name__, name, precision, seed, feasible, scales, *ending, error, 0.0)


def study(
    seeds: Sequence[int], families: Sequence[Any] = FAMILIES, methods: Sequence[str] = ALL
) -> Iterator[Run]:
    for family, seed in itertools.product(families, seeds):
        if family in COUPLED:
            yield from _coupled(family, seed, methods)
            continue
        random = np.random.default_rng([seed, FAMILIES.index(family)])
        w = weights(GRAPHS[seed % len(GRAPHS)], random)
        instance, network = family(random, w), jd.networks.from_edges(M, PAIRS, w)
        names = [name for name in methods if name not in SOLVERS]
        names = [n for n in names if instance.objective is None or n not in FEASIBILITY_METHODS]
        names = [n for n in names if family not in EXTREME or n in (METHODS[0], POOLED)]
        for solver in set(methods) & set(SOLVERS) if family not in EXTREME else ():
            yield from _central(family, seed, instance, solver)
        x0 = instance.scale * random.normal(size=(M, N)) * 3
        x0, shared_random = np.abs(x0) if instance.positive else x0, random
        own_random = dict(zip(OWN_DRAWS, random.spawn(len(OWN_DRAWS)), strict=True))
        for precision in PRECISIONS:
            terms = [
                t and t.map_parts(lambda p, d=precision: p.with_dtype(d)) for t in instance[:2]
            ]
            problem = jd.Problem(*terms, network)
            setup = prepare(problem)
            for name, careful in itertools.product(names, (True, False)):
                if name in SMOOTH_METHODS and setup.agents.nonsmooth_terms():
                    continue
                adaptive, method = (
                    name in ("AdaptiveDPM", POOLED),
                    getattr(jd, name)().resolve(setup),
                )
                well_posed = instance.well_posed and (name != POOLED or _sets_meet(instance))
                random = own_random.get(name, shared_random)
                method = method if careful else reckless(method, setup, random)
                digits = (
                    3 if name in ("DPM", "AcceleratedDPM") else 8 if precision == "float64" else 5
                )
                start, tol = x0, instance.scale * 10 ** -random.uniform(1, digits)
                plain = (adaptive or family in RAW) and random.random() < 0.5  # no option given
                if plain:
                    start, tol = (
                        setup.start,
                        float(default_tol(setup, method.relative_tol, setup.start)),
                    )
                steps = 3_000 if family in RAW else 200_000 if careful else 10_000
                options = {
                    "tol": tol,
                    "max_steps": DEFAULT_MAX_STEPS if adaptive and careful else steps,
                }
                if relative := plain and adaptive:
                    options["tol"], tol = (
                        None,
                        max(method.relative_tol, 1e3 * np.finfo(precision).eps),
                    )
                with warnings.catch_warnings(action="ignore"):
                    solution = jd.solve(problem, method, x0=start, **options)
                status = jd.Status(int(solution.status))
                yield Run(
                    family.__name__,
                    name,
                    precision,
                    seed,
                    (careful or name == POOLED) and well_posed,  # it has no parameters
                    instance.scales,
                    status,
                    int(solution.steps),
                    *_errors(instance, status, solution.x, tol, relative),
                )


def _share(runs: Iterable[Run]) -> str:
    own = [run for run in runs if run.well_posed]
    right = sum(run.status <= jd.Status.INCONSISTENT and run.ratio <= LIMIT for run in own)
    return f"{right} of {len(own)}" if own else "-"


def _print_coupled(runs: list[Run]) -> None:
    print(f"\n| Coupling | `{METHODS[0]}`, float64 | float32 | `DPM`, float64 | Named infeasible |")
    print("|---" * 5 + "|")
    for name in (family.__name__ for family in COUPLED):
        groups = [
            [r for r in runs if (r.family, r.method, r.precision) == (name, *group)]
            for group in list(itertools.product((METHODS[0], "DPM"), PRECISIONS))[:3]
        ]
        named = [run.status == jd.Status.INFEASIBLE for run in groups[0] if not run.well_posed]
        print(f"| {name} | {' | '.join(map(_share, groups))} | {sum(named)} of {len(named)} |")


def _print_shares(runs: list[Run], methods: Sequence[str]) -> None:
    print(f"\n| Data | `{METHODS[0]}`, float64 | float32 | `{POOLED}`, float64 | float32 |")
    print("|---" * 5 + "|")
    for name in (extreme := [family.__name__ for family in EXTREME]):
        cells = (
            _share(r for r in runs if (r.family, r.method, r.precision) == (name, *group))
            for group in itertools.product((METHODS[0], POOLED), PRECISIONS)
        )
        print(f"| {name} | {' | '.join(cells)} |")
    raw, runs = [family.__name__ for family in RAW], [r for r in runs if r.family not in extreme]
    print(
        "\n| Method | Ordinary, float64 | float32 | Raw, float64 | float32 |\n|---|---|---|---|---|"
    )
    for name in (name for name in methods if name not in SOLVERS):
        cells = (
            _share(r for r in runs if (r.method, r.family in raw, r.precision) == (name, *group))
            for group in itertools.product((False, True), PRECISIONS)
        )
        print(f"| `{name}` | {' | '.join(cells)} |")
    ours = [run for run in runs if run.method == METHODS[0]]
    mild = _share(run for run in ours if run.precision == "float32" and run.scales < MILD)
    print(f"\n{METHODS[0]} in float32, where the units differ by under {MILD:g}: {mild}")
    endless = [run for run in ours if run.family == "unbounded"]
    named = sum(run.status == jd.Status.UNBOUNDED for run in endless)
    print(f"It names {named} of {len(endless)} unbounded problems")
    rest = [r for r in runs if r.method == POOLED and not r.well_posed]
    named = sum(run.status in (jd.Status.UNBOUNDED, jd.Status.INFEASIBLE) for run in rest)
    print(f"{POOLED} names {named} of {len(rest)} that are unbounded or infeasible")
    print(f"\n| Peer | Right | Falsely solved | `{METHODS[0]}` on the same |\n|---|---|---|---|")
    for solver in (name for name in methods if name in SOLVERS):
        theirs = [run for run in runs if run.method == solver]
        taken = {(run.family, run.seed, "float64") for run in theirs}
        same = _share(run for run in ours if (run.family, run.seed, run.precision) in taken)
        false = sum(run.status <= jd.Status.INCONSISTENT and run.ratio > LIMIT for run in theirs)
        print(f"| {solver} | {_share(theirs)} | {false} | {same} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=15)
    known = {family.__name__: family for family in (*FAMILIES, *COUPLED)}
    parser.add_argument("--families", nargs="+", default=list(known), choices=known)
    parser.add_argument("--methods", nargs="+", default=ALL)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    families = [known[name] for name in arguments.families]
    runs, lies = [], 0
    for run in study(range(arguments.seeds), families, arguments.methods):
        if not runs or runs[-1].family != run.family:
            print(f"{time.strftime('%X')} {run.family}", file=sys.stderr)
        runs.append(run)
        lie = run.method not in SOLVERS and not run.ratio <= LIMIT
        owed = run.method in (METHODS[0], POOLED) and (
            run.precision == "float64" or run.scales < MILD
        )
        lies += lie
        if lie or (owed and run.well_posed and run.status > jd.Status.INCONSISTENT):
            print(run, flush=True)
    own = [run for run in runs if run.method not in SOLVERS]
    claims = sum(run.status <= jd.Status.INCONSISTENT for run in own)
    print(f"{len(own)} runs; {claims} say converged; {lies} are false")
    for measure in ("distance", "objective"):
        print(f"the worst by {measure}: {np.max([getattr(run, measure) for run in own]):.3g} tol")
    print(dict(collections.Counter(run.status.name for run in own)))
    coupled = [family.__name__ for family in COUPLED]
    if rest := [run for run in runs if run.family not in coupled]:
        _print_shares(rest, arguments.methods)
    if len(rest) < len(runs):
        _print_coupled(runs)
    raise SystemExit(bool(lies))


if __name__ == "__main__":
    main()
