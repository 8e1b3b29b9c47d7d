"""`jaxdpm run` does the solve, sweep or comparison that a config asks for."""

import time
from pathlib import Path
from typing import Any

import jax

import jaxdpm as jd
from jaxdpm._app import compiling, output, pictures
from jaxdpm._app.configs import swept
from jaxdpm._app.configs.compare import compare
from jaxdpm._app.configs.job import Job
from jaxdpm._app.configs.reports import report, statuses
from jaxdpm._app.configs.schema import Config, read_config
from jaxdpm._app.output import say
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._drivers.references import REFERENCE_STEPS, find_reference
from jaxdpm._drivers.sweeps import store
from jaxdpm._drivers.sweeps.grid import Grid
from jaxdpm._drivers.sweeps.recognition import OtherSweepError
from jaxdpm._methods.base import Method
from jaxdpm._problem.problem import has_objective


def run(path: Path, out: Path) -> None:
    config, text = read_config(path)
    attrs = {"config": text, "seed": config.seed}
    if config.compare and not config.is_sweep:
        compare(config, path, out, attrs)
    elif config.seeds:
        raise ValueError(
            "seeds is for [[compare]] and for tuning; to sweep it, put seed in [sweep]"
        )
    elif config.is_sweep:
        table = sweep(config, Job(config, path, config.seed), out, attrs)
        if not jax.process_index():
            report(table, metric=config.rank_by)
            _draw(table, store.result_path(out), config.rank_by)
    else:
        _solve_one(Job(config, path, config.seed), out, attrs)


def _solve_one(job: Job, out: Path, attrs: dict[str, Any]) -> None:
    method = job.builder.method(job.builder.config.single_method())
    if job.options["target_error"] is not None:
        job.add_reference()
    out.mkdir(parents=True, exist_ok=True)
    history = job.history(*["x"] * (job.problem.n == 2 and job.problem.m <= 100))
    solution = solve_with_progress(job.problem, method, **job.options, **history)
    if jax.process_index():
        return
    say(f"Device: {jax.default_backend()}. Method: {method.name}.")
    output.show_solution(solution)
    result = output.solution_dataset(solution, attrs)
    with store.locked(out / "solution.nc"):
        store.save_result(result, out / "solution.nc")
        output.save_figure(pictures.run_figure(result, None, job.problem), out / "convergence.png")
    say(f"Wrote {out / 'solution.nc'} and {out / 'convergence.png'}")


def _reference(problem: jd.Problem) -> Any:
    exact, _ = find_reference(problem)
    if not exact.converged:
        status = jd.Status(int(exact.status)).name
        raise ValueError(f"errors are measured from a solution, and the search ended as {status}")
    return exact.x


def _earlier_reference(job: Job, varies: bool) -> Any:
    """Returns the reference of a sweep that was stored before `Centralized` found them.

    It differs where the solution is not unique, or where that search found none.
    """
    if varies:
        return lambda problem: jd.solve(problem, max_steps=REFERENCE_STEPS).x
    x0, method = job.options["x0"], jd.MultiplierDPM()
    exact = solve_with_progress(job.problem, method, x0=x0, max_steps=REFERENCE_STEPS)
    return exact.x if exact.converged else None


def sweep(config: Config, job: Job, out: Path, attrs: dict[str, Any], quiet: bool = False) -> Any:
    grid, problem = swept.settings_of(config, job.builder.folder, say), job.problem
    keys = getattr(grid, "columns", grid)
    method, varies = (
        swept.methods_of(job.builder, keys),
        any(k.startswith("problem.") for k in keys),
    )
    job.options |= {"key": None} if "seed" in keys else {}
    if not varies and isinstance(method, Method):  # a wrong key should not wait for a solve
        Grid(keys, method, tuple(job.options["channel"]))
    stored = store.result_path(out).exists()
    compiling.load_writers_meanwhile()
    if not varies:
        job.add_reference(quiet)
    elif has_objective(problem):
        job.options["reference"] = _reference
    posed = swept.problem_builder(config, job.builder.folder, keys) if varies else problem

    def run_all() -> Any:
        options = job.options | (job.history() if config.solve.history else {})
        return jd.sweep(posed, method, grid, **options, out=out, attrs=attrs, progress=True)

    began = time.perf_counter()
    try:
        table = run_all()
    except OtherSweepError as error:
        is_reference = any(key.endswith("reference") for key in error.keys)
        if not is_reference or job.options.pop("reference", None) is None:
            raise
        if (reference := _earlier_reference(job, varies)) is not None:
            job.options["reference"] = reference
        table = run_all()
    how = "were already stored" if stored else f"took {time.perf_counter() - began:.1f} s"
    names = ", ".join(method) if config.compare else config.method.kind
    if not jax.process_index():
        count = len(statuses(table))
        say(f"Device: {table.attrs['device']}. {count:,} runs of {names} {how}.")
    return table


def _draw(table: Any, result: Path, metric: str | None) -> None:
    figures = {
        "heatmap.png": pictures.sweep_figure(table, rank_by=metric),
        "slices.png": pictures.slices_figure(table, metric),
        "convergence.png": pictures.tuned_figure(table, metric),
    }
    written = [result]
    for name, figure in figures.items():
        if figure:
            with store.locked(picture := result.with_name(name)):
                output.save_figure(figure, picture)
            written.append(picture)
    say(f"Wrote {', '.join(map(str, written[:-1]))} and {written[-1]}")
