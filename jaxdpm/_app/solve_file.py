"""`jaxdpm solve`: a standard problem from one data file."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxdpm as jd
from jaxdpm._app import output, pictures
from jaxdpm._app.build import lookup
from jaxdpm._app.posing import Choices, pose
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._app.tables import Dialect, read_table
from jaxdpm._drivers import store
from jaxdpm._drivers.dataset import SUMMARY

_OUTPUTS = ("solution.nc", "solution.csv", "convergence.png")


def _as_json(solution: jd.Solution, variables: list[str]) -> str:
    def plain(value: Any) -> Any:  # JSON has no NaN
        array = np.asarray(value).astype(object)
        array[~np.isfinite(np.asarray(value))] = None
        return array.tolist()

    status = jd.Status(int(solution.status))
    fields = {name: plain(getattr(solution, name)) for name in (*SUMMARY, "x", "conflict")}
    return json.dumps(
        fields | {"status": status.name, "advice": status.advice, "columns": variables}
    )


def solve_file(
    path: Path,
    dialect: Dialect,
    choices: Choices,
    method_name: str,
    options: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> bool:
    """Returns whether the run converged."""
    say = output.say_aside if as_json else output.say
    method = lookup(jd, method_name, "--method")()
    rescale = not isinstance(method, jd.AdaptiveDPM)
    problem, variables, units = pose(read_table(path, dialect), choices, rescale, say)
    if out is not None:
        if path.resolve() in [(out / name).resolve() for name in _OUTPUTS]:
            raise ValueError(f"--out {out} would overwrite {path}")
        out.mkdir(parents=True, exist_ok=True)
        options = options | {"history": True, "history_every": 1 + options["max_steps"] // 20_000}
    say(f"{method.name} on {problem.m:,} agents")
    if options["tol"] is not None and options["tol"] > 0:
        options = options | {"tol": options["tol"] * units.min()}
    solution = solve_with_progress(problem, method, **options)
    if (units != 1).any():
        x = solution.x / units
        gap = problem.network.disagreement(x)
        solution = dataclasses.replace(solution, x=x, mean=x.mean(0), disagreement=gap)
    status = jd.Status(int(solution.status))
    if as_json:
        say(f"{status.name}: {status.advice}")
        print(_as_json(solution, variables))
    else:
        output.show_solution(solution, variables)
    if status == jd.Status.INCONSISTENT:
        edges, gaps = np.asarray(problem.network.edges), np.asarray(solution.conflict)
        worst = (f"{edges[e, 0]}-{edges[e, 1]} ({gaps[e]:.3g})" for e in np.argsort(-gaps)[:5])
        say(f"Largest gaps, between agents counted from 0: {', '.join(worst)}")
    if out is not None:
        result = output.solution_dataset(solution, {"source": path.name, "kind": choices.kind})
        with store.locked(out / _OUTPUTS[0]):
            store.save_result(result.assign_coords(variable=variables), out / _OUTPUTS[0])
            rows = zip(variables, np.asarray(solution.mean).tolist(), strict=True)
            output.write_csv(out / _OUTPUTS[1], ["column", "value"], rows)
            output.save_figure(pictures.run_figure(result), out / _OUTPUTS[2])
        say(f"Wrote {', '.join(_OUTPUTS)} in {out}")
    return bool(solution.converged)
