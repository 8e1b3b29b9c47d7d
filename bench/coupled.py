"""Agents with variables of their own: rounds and errors against CVXPY, growth, and a peer.

FOLDER may hold power grids from PGLib-OPF, as .m files.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure, peers
from tests.helpers import coupled
from tests.helpers.coupled import Case, Grid, regular

_BASE = 100  # MVA, as in all of PGLib's cases


def read_grid(path: Path) -> Grid:
    def table(name: str) -> np.ndarray:
        body = re.findall(rf"mpc\.{name} = \[(.*?)\];", path.read_text(), re.S)[0]
        return np.loadtxt(line.partition(";")[0] for line in body.strip().splitlines())

    buses, generators, costs, lines = map(table, ("bus", "gen", "gencost", "branch"))
    buses = buses[np.argsort(buses[:, 1] != 3, kind="stable")]  # the reference bus first
    place = np.vectorize(buses[:, 0].tolist().index)
    return Grid(
        (buses[:, 2] + buses[:, 4]) / _BASE,
        place(lines[:, :2]),
        lines[:, 3] / (lines[:, 2] ** 2 + lines[:, 3] ** 2),
        lines[:, 5] / _BASE,
        place(generators[:, 0]),
        generators[:, [9, 8]].T / _BASE,
        np.stack([2 * _BASE**2 * costs[:, 4], _BASE * costs[:, 5]]),
    )


def cases(folder: Path | None) -> Iterator[tuple[str, Callable[[], Case]]]:
    for path in sorted(folder.glob("*.m")) if folder else ():
        for areas in (4, 8):
            name = path.stem.removeprefix("pglib_opf_")
            yield f"{name}, {areas} areas", partial(coupled.power_flow, read_grid(path), areas)
    yield "54 generators", partial(coupled.dispatch, 54, regular(54))
    for m in (50, 1000):
        yield f"{m:,} vehicles", partial(coupled.vehicles, m, regular(m))
    yield "network lasso, 1,000 nodes", partial(coupled.network_lasso, 1000)


def _error(ours: Any, theirs: Any) -> float | str:
    if theirs is None:
        return "-"
    if isinstance(theirs, dict):  # generators at one bus can be alike, but the angles are unique
        names = [name for name in theirs if name.startswith("angle")]
        ours, theirs = (np.array([x[name] for name in names]) for x in (ours, theirs))
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def accuracy(folder: Path | None, only: str) -> None:
    rows = []
    for name, make in (case for case in cases(folder) if only in case[0]):
        problem, answer = make()
        peak, (first, solution) = measure.peak_growth(
            lambda p=problem: measure.timed(partial(jd.solve, p))
        )
        again, began, best = (
            measure.timed(partial(jd.solve, problem))[0],
            time.perf_counter(),
            answer(),
        )
        theirs, x = (
            time.perf_counter() - began,
            solution.mean if isinstance(best.x, dict) else solution.x,
        )
        errors = (
            _error(solution.objective, best.cost),
            _error(x, best.x),
            _error(solution.prices, best.prices),
        )
        status = jd.Status(int(solution.status)).name
        rows.append([name, status, int(solution.rounds), *errors, first, again, theirs, peak])
    header = ["Problem", "Status", "Rounds", "Error in cost", "In x", "In prices", "First call, s"]
    measure.print_table([*header, "Later, s", "Pooled CVXPY, s", "Memory, MB"], rows)


def growth() -> None:
    """A step's time is the slope between a short run and a long one, refits included."""
    sizes, steps = (100, 1000), (512, 1536)
    problems = [coupled.vehicles(m, regular(m)).problem for m in sizes]
    runs = [partial(jd.solve, p, tol=0, max_steps=k) for p in problems for k in steps]
    for run in runs:
        measure.timed(run)  # compiles
    times = (
        1e6 * np.diff(measure.in_turns(runs, budget=10)[:, 1].reshape(2, 2))[:, 0] / np.ptp(steps)
    )
    header = ["µs per step, 100 vehicles", "1,000", "Ratio"]
    measure.print_table(header, [[*times.tolist(), float(times[1] / times[0])]])


def beside_disropt(m: int = 10, rounds: int = 500) -> None:
    """Dispatch on a ring. DISROPT has no stopping test, and gets the best of four step sizes."""
    (problem, answer), plants = coupled.dispatch(m), coupled.plants(m)
    best, solution, demand = answer().x, jd.solve(problem), float(problem.coupling.budget.lower[0])
    ours = float(measure.in_turns([partial(jd.solve, problem)])[0, 1])
    rows = [["jaxdpm", int(solution.rounds), _error(solution.x, best), ours]]
    try:
        runners = [
            peers.disropt_dispatch(plants, demand, step, rounds) for step in (0.03, 0.1, 0.3, 1)
        ]
    except ImportError as error:
        print(f"DISROPT skipped: {error}")
        return
    least, seconds = min((_error(x.mean, best), t) for t, x in map(measure.timed, runners))
    rows.append(["DISROPT", rounds, least, seconds])
    measure.print_table([f"{m} generators", "Rounds", "Error in x", "Seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", default="", help="part of a problem's name")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    accuracy(arguments.folder, arguments.only)
    if not arguments.only:
        growth()
        beside_disropt()


if __name__ == "__main__":
    main()
