"""Compares several methods on one problem, over several seeds."""

from pathlib import Path
from typing import Any

import jax

from jaxdpm._app import output, pictures
from jaxdpm._app.configs.job import Job, jobs_by_seed
from jaxdpm._app.configs.schema import Config
from jaxdpm._app.output import say
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._drivers.sweeps import store


def compare(config: Config, path: Path, out: Path, attrs: dict[str, Any]) -> None:
    import xarray as xr  # noqa: PLC0415 (slow to import)

    seeds = config.each_seed()
    jobs = jobs_by_seed(config, path)
    methods = jobs[0].builder.entrants()
    channels = [jobs[0].builder.channels(x.channel, "compare.channel") for x in config.compare]
    out.mkdir(parents=True, exist_ok=True)
    for job in jobs:
        job.add_reference(quiet=len(jobs) > 1)
    if not all("reference" in job.options for job in jobs):
        for job in jobs:
            job.options.pop("reference", None)
    metric = "error" if "reference" in jobs[0].options else "disagreement"

    def run(job: Job, method: Any, own: list[Any]) -> Any:
        options = job.options | {"channel": own + job.options["channel"]} | job.history(metric)
        return solve_with_progress(job.problem, method, **options)

    def runs(method: Any, own: list[Any]) -> Any:
        solutions = [run(job, method, own) for job in jobs]
        each = [output.solution_dataset(solution, attrs) for solution in solutions]
        return xr.concat(each, xr.Variable("seed", seeds), data_vars="all")

    names = xr.Variable("label", list(methods))
    result = xr.concat(list(map(runs, methods.values(), channels)), names, data_vars="all")
    if jax.process_index():
        return
    medians = ["rounds", *["error"] * (metric == "error"), "disagreement", "objective"]
    medians += ["bits_sent"] * any(channels)
    rows = [
        [label, f"{int(own['converged'].sum())} of {len(seeds)}"]
        + [float(own[name].median(skipna=False)) for name in medians]
        for label in methods
        for own in [result.sel(label=label)]
    ]
    header = ["method", "converged", *medians]
    say(f"Device: {jax.default_backend()}. Medians over {len(seeds)} seeds:")
    output.show_table(header, rows)
    with store.locked(out / "comparison.nc"):
        store.save_result(result, out / "comparison.nc")
        output.write_csv(out / "comparison.csv", header, rows)
        output.write_latex(out / "comparison.tex", header, rows)
        output.save_figure(pictures.comparison_figure(result), out / "comparison.png")
    say(f"Wrote comparison.nc, .csv, .tex and .png in {out}")
