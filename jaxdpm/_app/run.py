"""`jaxdpm run` and `jaxdpm tune`: what a config asks for."""

import collections
import json
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from jaxdpm._app import compiling, output, pictures
from jaxdpm._app.build import Builder
from jaxdpm._app.config import Config, read_config
from jaxdpm._app.output import say
from jaxdpm._drivers import ranking, store
from jaxdpm._drivers.grid import Grid
from jaxdpm._model.terms import Function

_HISTORY_POINTS = 5000


class _Job:
    """A config's problem and the arguments of `solve`, for one seed."""

    def __init__(self, config: Config, path: Path, seed: int, quiet: bool = False) -> None:
        jax.config.update("jax_enable_x64", config.precision == "float64")
        self.builder = Builder(config, path.parent, seed, (lambda _: None) if quiet else say)
        self.problem, channels = self.builder.problem()
        self._settings = settings = config.solve
        x0 = None if settings.x0 is None else self.builder.data(settings.x0, "solve.x0")
        self.options: dict[str, Any] = {
            "x0": x0,
            "tol": settings.tol,
            "max_steps": settings.max_steps,
            "channel": channels,
            "key": None if "seed" in config.sweep else seed,
        }

    def add_reference(self, quiet: bool = False) -> None:
        """Errors are measured from an accurate solution, if there is one to be had."""
        if not any(isinstance(t, Function) for kind in self.problem.kinds() for t in kind.terms):
            return  # every common point of the sets is as good as any other
        problem, x0 = self.problem, self.options["x0"]
        with compiling.quickly(problem.m * (problem.n or 1) <= 1000):
            exact = jd.solve(problem, jd.MultiplierDPM(), x0=x0, max_steps=200_000)
        if exact.converged:
            self.options["reference"] = np.asarray(exact.x)
        if not quiet:
            point = ", ".join(f"{value:.6f}" for value in np.asarray(exact.mean)[:12])
            point += ", ..." * (exact.mean.size > 12)
            found = f"objective {float(exact.objective):.6f} at ({point})"
            say(f"Reference, by MultiplierDPM: {found if exact.converged else 'none found'}")

    def history(self, *needed: str) -> dict[str, Any]:
        default = ["objective", "disagreement"] + ["error"] * ("reference" in self.options)
        every = self._settings.history_every or 1 + self._settings.max_steps // _HISTORY_POINTS
        names = list(dict.fromkeys([*(self._settings.history or default), *needed]))
        return {"history": names, "history_every": every}


def run(path: Path, out: Path) -> None:
    config, text = read_config(path)
    attrs = {"config": text, "seed": config.seed}
    if config.compare:
        _compare(config, path, out, attrs)
    elif config.seeds:
        raise ValueError(
            "seeds is for [[compare]] and for tuning; to sweep it, put seed in [sweep]"
        )
    elif config.sweep:
        _sweep(config, _Job(config, path, config.seed), out, attrs)
    else:
        _solve_one(_Job(config, path, config.seed), out, attrs)


def _solve_one(job: _Job, out: Path, attrs: dict[str, Any]) -> None:
    method = job.builder.method()
    out.mkdir(parents=True, exist_ok=True)
    history = job.history(*["x"] * (job.problem.n == 2 and job.problem.m <= 100))
    solution = jd.solve(job.problem, method, **job.options, **history)
    say(f"Device: {jax.default_backend()}. Method: {method.name}.")
    output.show_solution(solution)
    result = output.solution_dataset(solution, attrs)
    with store.locked(out / "solution.nc"):
        store.save_result(result, out / "solution.nc")
        output.save_figure(pictures.run_figure(result, None, job.problem), out / "convergence.png")
    say(f"Wrote {out / 'solution.nc'} and {out / 'convergence.png'}")


def _sweep(config: Config, job: _Job, out: Path, attrs: dict[str, Any]) -> None:
    method, grid = job.builder.method(), config.grid()
    Grid(grid, method, tuple(job.options["channel"]))  # a wrong key should not wait for a solve
    stored = store.result_path(out).exists()
    compiling.load_writers_meanwhile()
    job.add_reference()
    history = job.history() if config.solve.history else {}
    began = time.perf_counter()
    table = jd.sweep(
        job.problem, method, grid, **job.options, **history, out=out, attrs=attrs, progress=True
    )
    if jax.process_index():
        return
    how = "were already stored" if stored else f"took {time.perf_counter() - began:.1f} s"
    say(f"Device: {table.attrs['device']}. {table['status'].size:,} runs of {method.name} {how}.")
    _report(table)
    picture = store.result_path(out).with_name("heatmap.png")
    with store.locked(picture):
        output.save_figure(pictures.sweep_figure(table), picture)
    say(f"Wrote {store.result_path(out)} and {picture}")


def _report(table: Any) -> None:
    counts = collections.Counter(table["status"].values.ravel().tolist())
    say("Statuses: " + ", ".join(f"{n:,} {jd.Status(s).name}" for s, n in counts.most_common()))
    if "error" in table:
        measure = "error, the largest distance from any agent to the reference"
    else:
        measure = "objective + disagreement"
    say(f"Best settings: converged runs by fewest rounds, then the rest by least {measure}.")
    columns = [*table["status"].dims, *["error"] * ("error" in table), "disagreement", "objective"]
    columns += ["rounds", "admissible"]
    cells = [table.isel(cell) for cell in ranking.best_cells(table, 5)]
    output.show_table(
        [*columns, "status"],
        (
            [*(c[name].item() for name in columns), jd.Status(c["status"].item()).name]
            for c in cells
        ),
    )
    if not table["converged"].any():
        gap = (
            f"; the best leaves an agent {cells[0]['error'].item():.3g} away"
            if "error" in table
            else ""
        )
        say(f"No run was shown to converge{gap}.")


def _compare(config: Config, path: Path, out: Path, attrs: dict[str, Any]) -> None:
    import xarray as xr  # noqa: PLC0415 (slow to import)

    seeds = config.seeds or [config.seed]
    jobs = [_Job(config, path, seed, quiet=i > 0) for i, seed in enumerate(seeds)]
    methods = {e.label or e.kind: jobs[0].builder.method(e, "compare") for e in config.compare}
    if len(methods) < len(config.compare):
        raise ValueError("compare: two entries have the same name; give each a label")
    out.mkdir(parents=True, exist_ok=True)
    for job in jobs:
        job.add_reference(quiet=len(jobs) > 1)
    if not all("reference" in job.options for job in jobs):
        for job in jobs:
            job.options.pop("reference", None)
    metric = "error" if "reference" in jobs[0].options else "disagreement"

    def runs(method: Any) -> Any:
        solutions = [jd.solve(j.problem, method, **j.options, **j.history(metric)) for j in jobs]
        each = [output.solution_dataset(solution, attrs) for solution in solutions]
        return xr.concat(each, xr.Variable("seed", seeds), data_vars="all")

    names = xr.Variable("label", list(methods))
    result = xr.concat(list(map(runs, methods.values())), names, data_vars="all")
    medians = ["rounds", *["error"] * (metric == "error"), "disagreement", "objective"]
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


def tune(path: Path, out: Path | None) -> None:
    config, _ = read_config(path)
    jobs = [_Job(config, path, s, quiet=i > 0) for i, s in enumerate(config.seeds or [config.seed])]
    if jobs[0].options["channel"] or config.sweep or config.compare:
        raise ValueError("tuning takes one [method] over exact links: no channel, sweep or compare")
    problems, start, x0 = (
        [job.problem for job in jobs],
        jobs[0].builder.method(),
        jobs[0].options["x0"],
    )
    exact = jd.solve_batch(problems, jd.MultiplierDPM(), max_steps=200_000)
    if not exact.converged.all():
        raise ValueError("tuning measures the distance to a solution, and none was found")
    tuned = jd.tune(problems, start, x0=x0, reference=exact.x, **config.tune.model_dump())
    steps = config.tune.rounds // start.rounds_per_step(problems[0].m)
    for name, method in (("as given", start), ("tuned", tuned)):
        errors = jd.solve_batch(
            problems, method, x0=x0, tol=0, max_steps=steps, reference=exact.x
        ).error
        mean = np.exp(np.mean(np.log(np.asarray(errors) + 1e-300)))
        say(f"Error after {config.tune.rounds} rounds on the tuning problems, {name}: {mean:.4g}")
    values = {"kind": tuned.name} | (config.method.model_extra or {})
    values |= {name: np.asarray(getattr(tuned, name)).tolist() for name in tuned.numeric_fields()}
    section = "\n".join(["[method]", *(f"{k} = {json.dumps(v)}" for k, v in values.items()), ""])
    say(section)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        output.write_text(out / "tuned.toml", section)
        say(f"Wrote {out / 'tuned.toml'}")
