"""`jaxdpm solve` solves a standard problem from one data file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxdpm as jd
from jaxdpm._app import output, pictures
from jaxdpm._app.names import lookup
from jaxdpm._app.posing import Choices, pose
from jaxdpm._app.tables import Dialect, read_table
from jaxdpm._drivers.sweeps import store
from jaxdpm._drivers.sweeps.dataset import SUMMARY

_OUTPUTS = ("solution.nc", "solution.csv", "convergence.png", "answer.png")


def _as_json(solution: jd.Solution, variables: list[str], more: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:  # JSON has no NaN
        array = np.asarray(value).astype(object)
        array[~np.isfinite(np.asarray(value))] = None
        return array.tolist()

    status = jd.Status(int(solution.status))
    fields = {name: plain(getattr(solution, name)) for name in (*SUMMARY, "x", "conflict")}
    fields |= {name: x if isinstance(x, list) else plain(x) for name, x in more.items()}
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
    rescale = not isinstance(method, jd.AdaptiveDPM | jd.Centralized)
    posed = pose(read_table(path, dialect), choices, rescale, say)
    problem, variables = posed.problem, posed.variables
    if out is not None:
        if path.resolve() in [(out / name).resolve() for name in _OUTPUTS]:
            raise ValueError(f"--out {out} would overwrite {path}")
        out.mkdir(parents=True, exist_ok=True)
        options = options | {"history": True, "history_every": 1 + options["max_steps"] // 20_000}
    say(f"{method.name} on {problem.m:,} agents")
    solution = posed.solve(method, **options)
    status = jd.Status(int(solution.status))
    if as_json:
        say(f"{status.name}: {status.advice}")
        print(_as_json(solution, variables, posed.report(solution, say)))
    else:
        output.show_solution(solution, variables)
        posed.report(solution, say)
    if out is not None:
        result = output.solution_dataset(solution, {"source": path.name, "kind": choices.kind})
        with store.locked(out / _OUTPUTS[0]):
            store.save_result(result.assign_coords(variable=variables), out / _OUTPUTS[0])
            rows = zip(variables, np.asarray(solution.mean).tolist(), strict=True)
            output.write_csv(out / _OUTPUTS[1], ["column", "value"], rows)
            output.save_figure(pictures.run_figure(result), out / _OUTPUTS[2])
            figure, (ax,) = output.new_figure()
            posed.draw(ax, solution)
            output.save_figure(figure, out / _OUTPUTS[3])
        say(f"Wrote {', '.join(_OUTPUTS)} in {out}")
    return status <= jd.Status.INCONSISTENT
