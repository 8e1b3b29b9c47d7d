"""The standard problems of `jaxdpm solve`, posed from a table."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxdpm as jd
from jaxdpm._app.build import network_from_file
from jaxdpm._app.tables import Table, roles
from jaxdpm._model.hints import suggestion
from jaxdpm._model.network import Network

_DEFAULT_AGENTS = 10
_NETWORKS = ("cycle", "chain", "complete", "star", "torus")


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


class Posed(NamedTuple):
    problem: jd.Problem
    variables: list[str]
    units: np.ndarray  # what each column was divided by


def _units(a: np.ndarray, say: Callable[[str], None]) -> np.ndarray:
    """Columns of very different size slow the other methods down, and units do not alter a fit."""
    sizes = np.sqrt(np.mean(a * a, 0))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    if sizes.max() <= 10 * sizes.min():
        return np.ones(len(sizes))
    say("The columns differ in size, so they were rescaled; the answer is in the file's units")
    return sizes


def _named(table: Table, choices: Choices) -> list[int] | None:
    if choices.columns is None:
        return None
    return table.choose([name.strip() for name in choices.columns.split(",")])


def _with_target(
    table: Table, choices: Choices, default: Callable[[], int], sense: int | None = None
) -> tuple[list[int], int]:
    """The columns of the matrix, and that of the target."""
    named = _named(table, choices)
    if choices.target is not None:
        target = table.find(choices.target)
    elif named is None:
        target = default()
    else:
        target = [j for j in named if j != sense or len(named) == 1][-1]
    without = [target] + ([] if sense is None else [sense])
    columns = (
        table.choose(None, without) if named is None else [j for j in named if j not in without]
    )
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers left to use")
    if named is None:
        roles.refuse_identifiers(table, columns, [target])
    return columns, target


def _report(table: Table, used: list[int], target: int | None, say: Callable[[str], None]) -> None:
    for line in table.report(used + ([] if target is None else [target])):
        say(line)
    if target is not None:
        say(f"Target: {table.names[target]!r}")


def _median(table: Table, choices: Choices, say: Callable[[str], None]) -> Posed:
    if choices.target is not None:
        raise ValueError("median takes no --target; use --columns to leave a column out")
    if (columns := _named(table, choices)) is None:
        roles.refuse_non_coordinates(table, columns := table.choose(None))
    points = table.matrix(columns)
    _report(table, columns, None, say)
    network = _network(choices.network, len(points), say)
    problem = jd.Problem(jd.functions.Distance(points), None, network)
    return Posed(problem, [table.names[j] for j in columns], np.ones(len(columns)))


def _inequalities(table: Table, choices: Choices, say: Callable[[str], None]) -> Posed:
    sense = roles.sense_column(table)
    columns, limit = _with_target(table, choices, lambda: roles.limit_column(table, sense), sense)
    if sense is None and choices.columns is None:
        roles.refuse_unread_senses(table, columns, limit)
    a, b = table.matrix(columns), table.values(limit)
    signs = np.ones(len(b)) if sense is None else roles.senses(table, sense)
    _report(table, columns + ([] if sense is None else [sense]), limit, say)
    network = _network(choices.network, len(b), say)
    if signs.all():
        problem = jd.Problem(None, jd.sets.Halfspace(signs[:, None] * a, signs * b), network)
    else:
        sets = [
            jd.sets.Halfspace(sign * row, sign * side) if sign else jd.sets.Hyperplane(row, side)
            for sign, row, side in zip(signs, a, b, strict=True)
        ]
        problem = jd.Problem.from_agents([jd.Agent(None, one) for one in sets], network)
    return Posed(problem, [table.names[j] for j in columns], np.ones(len(columns)))


def _fit(table: Table, choices: Choices, rescale: bool, say: Callable[[str], None]) -> Posed:
    logistic, rows = choices.kind == "logistic", np.arange(table.rows)
    m = min(_DEFAULT_AGENTS, len(rows)) if choices.agents is None else choices.agents
    shares = jd.split_rows(m, rows)
    columns, target = _with_target(table, choices, lambda: roles.last_column(table, logistic))
    a, variables = table.matrix(columns), [table.names[j] for j in columns]
    _report(table, columns, target, say)
    b = _signs(table, target, say) if logistic else table.values(target)
    if choices.intercept:
        a, variables = np.column_stack([a, np.ones(len(a))]), [*variables, "intercept"]
    loss = jd.functions.Logistic if logistic else jd.functions.LeastSquares
    units = _units(a, say) if rescale else np.ones(len(variables))
    agents = [jd.Agent(loss(a[own] / units, b[own])) for (own,) in shares]
    problem = jd.Problem.from_agents(agents, _network(choices.network, m, say))
    return Posed(problem, variables, units)


def pose(table: Table, choices: Choices, rescale: bool, say: Callable[[str], None]) -> Posed:
    if choices.kind in ("least-squares", "logistic"):
        return _fit(table, choices, rescale, say)
    if choices.agents is not None or choices.intercept:
        raise ValueError(
            f"{choices.kind} has one agent per row, and takes no --agents or --intercept"
        )
    return (_median if choices.kind == "median" else _inequalities)(table, choices, say)
