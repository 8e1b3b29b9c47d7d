"""What is timed. In each workload the first entry is jaxdpm, through its public interface."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdpm as jd
from bench import peers
from bench.peers import Answer, Runner
from tests.helpers import oracles

ALL = slice(None)


class Entry(NamedTuple):
    name: str
    build: Callable[[], Runner]
    instances: slice = ALL  # a slow peer runs an even sample of them


Workload = list[Entry]


def _swept(problem: jd.Problem, method: Any, grid: dict[str, Any], x0: float, steps: int) -> Entry:
    def run() -> Answer:
        table = jd.sweep(problem, method, grid, x0=x0, tol=0, max_steps=steps)
        return Answer(table["mean"].values.reshape(-1, problem.n), table["steps"].values.ravel())

    return Entry("jaxdpm", lambda: run)


def settings_of(grid: dict[str, Any], dtype: Any) -> np.ndarray:
    return np.array(list(itertools.product(*grid.values())), dtype)


def dpm_grid(*sides: int) -> dict[str, np.ndarray]:
    spans = {"alpha": (0.1, 0.45), "tau": (1, 2), "q1": (0.1, 0.4), "q2": (0.45, 0.8)}
    return {name: np.linspace(*spans[name], side) for name, side in zip(spans, sides, strict=True)}


def dpm_sweep(m: int, n: int, ragged: bool, dtype: Any) -> Workload:
    """Ragged: each run goes on until sigma < 0.1, or 3,000 steps. Otherwise, 200 steps."""
    a, side = oracles.anchors(m, n).astype(dtype), 5 if m == 20 else 4
    grid = dpm_grid(*[side] * 4)
    settings, (least, steps) = settings_of(grid, dtype), (0.1, 3000) if ragged else (0.0, 200)
    few, some = slice(None, None, 97), ALL if m == 20 else slice(None, None, 17)
    entries = [
        _swept(jd.Problem(jd.functions.Distance(a)), jd.DPM(sigma_min=least), grid, 5.0, steps),
        Entry("C", partial(peers.faster_c_dpm, a, settings, least, steps)),
        Entry("nested vmap", partial(peers.nested_vmap, a, settings[some], least, steps), some),
        Entry("NumPy", partial(peers.numpy_dpm, a, settings[few], least, steps), few),
    ]
    return entries + [Entry("JAXopt", partial(peers.jaxopt_dpm, a, settings, steps))] * (not ragged)


def gpm_sweep(dtype: Any) -> Workload:
    sets = jd.examples.example2().constraint
    a, b = sets.a.astype(dtype), sets.b.astype(dtype)
    grid = {"alpha": np.linspace(0.05, 0.45, 32), "tau": np.linspace(1, 4, 32)}
    ours = _swept(jd.Problem(None, jd.sets.Halfspace(a, b)), jd.GPM(), grid, 5.0, 1000)
    return [ours, Entry("C", partial(peers.c_gpm, a, b, settings_of(grid, dtype), 1000))]


def baseline_sweep(name: str, dtype: Any) -> Workload:
    """200 steps on 20 quadratics in 10 variables, since these peers have no DPM."""
    random = np.random.default_rng(0)
    roots, c = random.normal(size=(20, 10, 10)) / 6, random.normal(size=(20, 10)).astype(dtype)
    q, alphas = (roots @ roots.swapaxes(1, 2)).astype(dtype), np.linspace(0.1, 0.2, 256)
    ours = _swept(
        jd.Problem(jd.functions.Quadratic(q, c)),
        getattr(jd, name)(tau=3),
        {"alpha": alphas},
        0.0,
        200,
    )
    label, peer = {
        "PGExtra": ("tvopt", peers.tvopt_pg_extra),
        "NIDS": ("decent-bench", peers.decent_bench_nids),
    }[name]
    return [ours, Entry(label, partial(peer, q.astype(float), c.astype(float), 0.1, 200), slice(1))]


def one_instance(m: int, steps: int, dtype: Any) -> Workload:
    a = jd.examples.example3(m, 10).objective.center.astype(dtype)
    problem = jax.device_put(jd.Problem(jd.functions.Distance(a)))
    settings = np.array([[0.4, 1, 0.2, 0.5]], dtype)

    def run() -> Answer:
        return Answer(
            np.asarray(jd.solve(problem, jd.DPM(), x0=5.0, tol=0, max_steps=steps).mean)[None]
        )

    entries = [
        Entry("jaxdpm", lambda: run),
        Entry("NumPy", partial(peers.numpy_dpm, a, settings, 0.0, steps)),
    ]
    in_c = Entry("C", partial(peers.c_dpm, a, settings, 0.0, steps, "plain"))
    return entries + [in_c] * (m <= 1000)


WORKLOADS: dict[str, Callable[[Any], Workload]] = {
    "ragged 20 x 10": partial(dpm_sweep, 20, 10, True),
    "ragged 100 x 20": partial(dpm_sweep, 100, 20, True),
    "fixed 20 x 10": partial(dpm_sweep, 20, 10, False),
    "fixed 100 x 20": partial(dpm_sweep, 100, 20, False),
    "GPM, Example 2": gpm_sweep,
    "PG-EXTRA": partial(baseline_sweep, "PGExtra"),
    "NIDS": partial(baseline_sweep, "NIDS"),
    "one instance": partial(one_instance, 20, 2000),
    "100,000 agents": partial(one_instance, 100_000, 50),
}
