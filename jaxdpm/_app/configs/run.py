"""`jaxdpm run` does the solve, sweep or comparison that a config asks for."""

import collections
import copy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxdpm as jd
from jaxdpm._app import compiling, output, pictures
from jaxdpm._app.configs.build import Builder
from jaxdpm._app.configs.compare import compare
from jaxdpm._app.configs.job import REFERENCE_STEPS, Job
from jaxdpm._app.configs.schema import Config, ProblemSection, read_config, validate
from jaxdpm._app.output import say
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._drivers.sweeps import ranking, store
from jaxdpm._drivers.sweeps.grid import Grid
from jaxdpm._problem.problem import Problem, has_objective


def _set(section: dict[str, Any], name: str, value: Any) -> None:
    """A list of tables is entered by position, from 1. With one table the position may go."""
    *path, last = name.split(".")[1:]
    table: Any = section
    for key in path:
        if isinstance(table, list) and not key.isdecimal() and len(table) == 1:
            table = table[0]
        if isinstance(table, list):
            table = table[int(key) - 1] if key.isdecimal() and 0 < int(key) <= len(table) else None
        elif isinstance(table, dict):
            table = table.setdefault(key, {})
    table = table[0] if isinstance(table, list) and len(table) == 1 else table
    if not isinstance(table, dict):
        raise ValueError(
            f"sweep: {name} names no table of the problem; one of several is named by its "
            "position, as in problem.objective.2.weight"
        )
    table[last] = value


def builder(config: Config, folder: Path) -> Callable[..., Problem]:
    def build(**values: Any) -> Problem:
        values = {name: x.item() if hasattr(x, "item") else x for name, x in values.items()}
        seed = values.pop("problem.seed", config.seed)
        section = copy.deepcopy(config.problem.model_dump(exclude_none=True))
        for name, value in values.items():
            if not name.startswith("problem."):
                raise ValueError(f"sweep: no method or channel has {name!r}")
            _set(section, name, value)
        changed = config.model_copy(
            update={"problem": validate(ProblemSection, section, "problem")}
        )
        return Builder(changed, folder, seed, lambda _: None).problem()[0]

    return build


def run(path: Path, out: Path) -> None:
    config, text = read_config(path)
    attrs = {"config": text, "seed": config.seed}
    if config.compare and not config.sweep:
        compare(config, path, out, attrs)
    elif config.seeds:
        raise ValueError(
            "seeds is for [[compare]] and for tuning; to sweep it, put seed in [sweep]"
        )
    elif config.sweep:
        _sweep(config, Job(config, path, config.seed), out, attrs)
    else:
        _solve_one(Job(config, path, config.seed), out, attrs)


def _solve_one(job: Job, out: Path, attrs: dict[str, Any]) -> None:
    method = job.builder.method(job.builder.config.single_method())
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
    exact = jd.solve(problem, max_steps=REFERENCE_STEPS)
    if not exact.converged:
        status = jd.Status(int(exact.status)).name
        raise ValueError(f"errors are measured from a solution, and the search ended as {status}")
    return exact.x


def _sweep(config: Config, job: Job, out: Path, attrs: dict[str, Any]) -> None:
    method: Any = job.builder.entrants() or job.builder.method()
    grid, problem = config.grid(), job.problem
    varies = any(name.startswith("problem.") for name in grid)
    if not (varies or config.compare):
        Grid(grid, method, tuple(job.options["channel"]))  # a wrong key should not wait for a solve
    stored = store.result_path(out).exists()
    compiling.load_writers_meanwhile()
    if not varies:
        job.add_reference()
    elif has_objective(problem):
        job.options["reference"] = _reference
    history = job.history() if config.solve.history else {}
    began = time.perf_counter()
    table = jd.sweep(
        builder(config, job.builder.folder) if varies else problem,
        method,
        grid,
        **job.options,
        **history,
        out=out,
        attrs=attrs,
        progress=True,
    )
    if jax.process_index():
        return
    how = "were already stored" if stored else f"took {time.perf_counter() - began:.1f} s"
    names = ", ".join(method) if config.compare else method.name
    say(f"Device: {table.attrs['device']}. {table['status'].size:,} runs of {names} {how}.")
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
