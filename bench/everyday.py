"""The calls that people make most, each beside the fastest peer for its job, in float64."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import layers, measure, peers, scaling
from bench.workloads import dpm_grid, settings_of
from tests.helpers import oracles

STEPS = 2000


def _measured(runners: dict[str, Callable[[], Any]]) -> dict[str, tuple[Any, float, float]]:
    """For each: its answer, its median time, and how much longer its first call took."""
    firsts = [measure.timed(run) for run in runners.values()]
    times = measure.in_turns(list(runners.values()), repeats=9, budget=12)[:, 1]
    each = zip(runners, firsts, times, strict=True)
    return {name: (answer, time, max(first - time, 0.0)) for name, (first, answer), time in each}


def sweeps() -> None:
    """C always runs the plain case, so the others show what each feature costs."""
    a, grid = oracles.anchors(), dpm_grid(8, 8, 4, 4)
    distance, normals = jd.functions.Distance(a), np.random.default_rng(0).normal(size=a.shape)

    def swept(*parts: Any, grid: Any = grid, **options: Any) -> Callable[[], peers.Answer]:
        problem = jd.Problem(distance, *parts)
        options = {"x0": 5.0, "tol": 0, "max_steps": STEPS} | options

        def run() -> peers.Answer:
            table = jd.sweep(problem, jd.DPM(), grid, **options)
            assert (table["status"] < jd.Status.DIVERGED).all()
            return peers.Answer(table["mean"].values.reshape(-1, 10), table["steps"].values)

        return run

    in_c = partial(peers.c_dpm, a, settings_of(grid, float), 0.0, STEPS)
    swept(grid={"alpha": [0.4]})()  # the first call of a process also imports xarray
    results = _measured(
        {
            "plain.c": in_c("plain"),
            "lanes.c": in_c("lanes"),
            "plain": swept(),
            "the default `tol`": swept(tol=None),
            "a `target_error`": swept(reference=oracles.median(a), target_error=1e-9),
            "a history every 10 steps": swept(history=True, history_every=10),
            # Its degree is twice the cycle's, and so is the tau that it needs.
            "a torus": swept(None, jd.networks.torus(4, 5), grid=grid | {"tau": 2 * grid["tau"]}),
            "a halfspace for each agent": swept(jd.sets.Halfspace(normals, 1.0)),
            "`Drop(0.1)`": swept(channel=jd.channels.Drop(0.1), key=0),
        }
    )
    for name in ("plain.c", "lanes.c"):
        np.testing.assert_allclose(results[name][0].mean, results["plain"][0].mean, atol=1e-9)
    each = {name: 1e9 * time / answer.steps.sum() for name, (answer, time, _) in results.items()}
    best = min(each["plain.c"], each["lanes.c"])
    rows = [[name, each[name], each[name] / best, results[name][2]] for name in results]
    measure.print_table(["Sweep", "ns per run and step", "Times C", "Compiling, s"], rows)

    short = [swept(grid=dpm_grid(side, side, 4, 4), max_steps=1) for side in (1, 8)]
    times = 1e3 * measure.in_turns(short, repeats=31)[:, 1]
    measure.print_table(["One step of 16 settings, ms", "Of 1,024, ms"], [times.tolist()])


def batches() -> None:
    rows = []
    for job in (layers.medians, layers.least_squares):
        try:
            contests = job()
        except ImportError as error:
            print(f"{job.__name__} skipped: {error}")
            continue
        for name, truth, runners in contests:
            results = _measured(runners)
            _, theirs, _ = next(iter(results.values()))
            for by, (answer, time, compiling) in results.items():
                error_ = float(np.abs(np.asarray(answer)[: len(truth)] - truth).max())
                if not error_ <= (1e-2 if by.startswith("`") else 0.1):  # qpax smooths its gradient
                    raise SystemExit(f"{name}: {by} is off by {error_}")
                rows.append([name, by, 1e6 * time / layers.COUNT, theirs / time, error_, compiling])
    header = ["Job", "By", "µs each", "Peer's time / this", "Largest error", "Compiling, s"]
    measure.print_table(header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(measure.hardware())
    for part in (sweeps, batches, scaling.agents):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
