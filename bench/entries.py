"""One sweep of entries, beside a separate sweep for each of its methods."""

import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure

_ALPHAS = np.geomspace(1e-3, 0.1, 13)
ENTRIES = {
    "Choco": jd.Entry(
        jd.Choco(), {"alpha": _ALPHAS, "bits": [2, 3, 4, 6]}, jd.channels.Quantize(bits=4)
    ),
    "DPM": jd.Entry(jd.DPM(), {"sigma0": [0.01, 0.1, 1], "q2": [0.2, 0.4, 0.6]}),
    "NIDS": jd.Entry(jd.NIDS(), {"alpha": _ALPHAS}),
    "tracking": jd.Entry(jd.GradientTracking(), {"alpha": _ALPHAS / 10}),
}
SEEDS = {"seed": range(8)}


def problem(seed: int) -> jd.Problem:
    random = np.random.default_rng(seed)
    rows, targets = random.normal(size=(10, 20, 30)), random.normal(size=(10, 20))
    return jd.Problem(jd.functions.LeastSquares(rows, targets))


def _runners(is_stored: bool, **options: Any) -> list[Callable[[], list[Any]]]:
    """Both find each method's best runs, and return their objectives."""

    def best(*arguments: Any, over: Any = (), **own: Any) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            out = folder if is_stored else None
            table = jd.sweep(problem, *arguments, x0=0.0, tol=0, out=out, **options, **own)
        return jd.best_settings(table, *over).load()["objective"].values

    def separately() -> list[Any]:
        entries: Any = ENTRIES.values()
        return [
            best(one.method, SEEDS | one.grid, over=one.grid, channel=one.channel)
            for one in entries
        ]

    return [lambda: list(best(ENTRIES, SEEDS)), separately]


def main() -> None:
    history = {"history": ["disagreement"], "history_every": 10}
    cases = {
        "1,000 steps": _runners(False, max_steps=1000),
        "with a history of every step": _runners(False, max_steps=1000, history=["disagreement"]),
        "stored, with a history every 10 steps": _runners(True, max_steps=1000, **history),
        "10 steps": _runners(False, max_steps=10),
    }
    rows = []
    for name, runners in cases.items():
        np.testing.assert_allclose(*(run() for run in runners), rtol=1e-12)
        together, apart = measure.in_turns(runners, repeats=7, budget=20)[:, 1]
        rows.append([name, together, apart, together / apart])
    measure.print_table(["Sweep", "Entries, s", "Separate sweeps, s", "Ratio"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    main()
