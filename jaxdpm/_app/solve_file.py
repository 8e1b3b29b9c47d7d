"""`jaxdpm solve`: a standard problem from one data file."""

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxdpm as jd
from jaxdpm._app import output, pictures
from jaxdpm._app.build import lookup, network_from_file
from jaxdpm._app.tables import Dialect, Table, read_table
from jaxdpm._drivers import store
from jaxdpm._drivers.dataset import SUMMARY
from jaxdpm._model.hints import suggestion
from jaxdpm._model.network import Network

_DEFAULT_AGENTS = 10
_NETWORKS = ("cycle", "chain", "complete", "star", "torus")
_OUTPUTS = ("solution.nc", "solution.csv", "convergence.png")


class Choices(NamedTuple):
    kind: str
    columns: str | None
    target: str | None
    agents: int | None
    intercept: bool
    network: str


def _network(name: str, m: int, say: Callable[[str], None]) -> Network:
    if name.lower() == "torus":  # as near to square as m allows
        rows = max(r for r in range(1, math.isqrt(m) + 1) if m % r == 0)
        return jd.networks.torus(rows, m // rows)
    if name.lower() == "complete" and m > 5000:
        raise ValueError(f"a complete network of {m:,} agents is too large; try torus")
    if name.lower() in _NETWORKS:
        return getattr(jd.networks, name.lower())(m)
    if not Path(name).exists():
        raise ValueError(f"--network {name!r} is no file or name; {suggestion(name, _NETWORKS)}")
    return network_from_file(Path(name), m, say)


def _signs(table: Table, target: int, say: Callable[[str], None]) -> np.ndarray:
    labels = table.labels(target)
    classes = np.unique(labels).tolist()
    if len(classes) != 2:
        raise ValueError(
            f"{table.path}, column {table.names[target]!r}: logistic regression needs two "
            f"classes, but there are {len(classes)}: {classes[:5]}"
        )
    say(f"Classes: {classes[0]!r} is -1 and {classes[1]!r} is +1")
    return np.where(labels == classes[1], 1.0, -1.0)


class _Posed(NamedTuple):
    problem: jd.Problem
    variables: list[str]
    units: np.ndarray  # what each column was divided by


def _units(a: np.ndarray, say: Callable[[str], None]) -> np.ndarray:
    """Columns of very different size slow every method down, and units do not alter a fit."""
    sizes = np.sqrt(np.mean(a * a, 0))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    if sizes.max() <= 10 * sizes.min():
        return np.ones(len(sizes))
    say("The columns differ in size, so they were rescaled; the answer is in the file's units")
    return sizes


def _pose(table: Table, choices: Choices, say: Callable[[str], None]) -> _Posed:
    kind, fits = choices.kind, choices.kind in ("least-squares", "logistic")
    if not fits and (choices.agents is not None or choices.intercept):
        raise ValueError(f"{kind} has one agent per row, and takes no --agents or --intercept")
    if kind == "median" and choices.target is not None:
        raise ValueError("median takes no --target; use --columns to leave a column out")
    names = None if choices.columns is None else [n.strip() for n in choices.columns.split(",")]
    target = []
    if kind != "median":
        target = [_target(table, choices, names)]
    columns = table.choose(names, without=target)
    a, variables = table.matrix(columns), [table.names[j] for j in columns]
    for line in table.report(columns + target) + [f"Target: {table.names[j]!r}" for j in target]:
        say(line)
    if not fits:
        objective = None if target else jd.functions.Distance(a)
        constraint = jd.sets.Halfspace(a, table.values(target[0])) if target else None
        problem = jd.Problem(objective, constraint, _network(choices.network, len(a), say))
        return _Posed(problem, variables, np.ones(len(variables)))
    b = _signs(table, target[0], say) if kind == "logistic" else table.values(target[0])
    if choices.intercept:
        a, variables = np.column_stack([a, np.ones(len(a))]), [*variables, "intercept"]
    loss = jd.functions.Logistic if kind == "logistic" else jd.functions.LeastSquares
    m = min(_DEFAULT_AGENTS, len(a)) if choices.agents is None else choices.agents
    units = _units(a, say)
    agents = [jd.Agent(loss(*share)) for share in jd.split_rows(m, a / units, b)]
    return _Posed(
        jd.Problem.from_agents(agents, _network(choices.network, m, say)), variables, units
    )


def _target(table: Table, choices: Choices, names: list[str] | None) -> int:
    if choices.target is not None:
        return table.find(choices.target)
    last = len(table.names) - 1
    if choices.kind == "logistic" and names is None and table.kind(last) == "text":
        return last
    return table.choose(names)[-1]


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
    problem, variables, units = _pose(read_table(path, dialect), choices, say)
    if out is not None:
        if path.resolve() in [(out / name).resolve() for name in _OUTPUTS]:
            raise ValueError(f"--out {out} would overwrite {path}")
        out.mkdir(parents=True, exist_ok=True)
        options = options | {"history": True, "history_every": 1 + options["max_steps"] // 20_000}
    say(f"{method.name} on {problem.m:,} agents")
    if options["tol"] is not None and options["tol"] > 0:
        options = options | {"tol": options["tol"] * units.min()}
    solution = jd.solve(problem, method, **options)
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
