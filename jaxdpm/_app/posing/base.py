"""Holds what the kinds of problem share: the flags, the columns, and the rows with gaps."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxdpm as jd
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._app.tables import Table
from jaxdpm._methods.base import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Say = Callable[[str], None]

_MOST_ROWS_NAMED = 20  # for each column with gaps


class Choices(NamedTuple):
    kind: str
    columns: str | None
    target: str | None
    agents: int | None
    intercept: bool
    network: str
    group: str | None = None
    weights: str | None = None
    ridge: float | None = None
    lasso: float | None = None
    geographic: bool = False
    drop_missing: bool = False
    level: float | None = None


@dataclasses.dataclass
class Posed:
    """Holds a problem, and how its answer reads in the file's own terms."""

    problem: jd.Problem
    variables: list[str]

    def solve(self, method: Method, **options: Any) -> jd.Solution:
        return solve_with_progress(self.problem, method, **options)

    def report(self, solution: jd.Solution, say: Say) -> dict[str, Any]:
        """Says what this kind adds to the solution, and returns the same for JSON."""
        return {}

    def draw(self, ax: "Axes", solution: jd.Solution) -> None:
        raise NotImplementedError


def named_columns(table: Table, choices: Choices) -> list[int] | None:
    if choices.columns is None:
        return None
    return table.choose([name.strip() for name in choices.columns.split(",")])


def helper_columns(table: Table, choices: Choices) -> list[int]:
    """Returns the columns of --group and --weights, which are no variables."""
    return [table.find(name) for name in (choices.group, choices.weights) if name is not None]


def with_target(
    table: Table, choices: Choices, default: Callable[[], int], aside: Sequence[int]
) -> tuple[list[int] | None, int]:
    """Returns the named columns of the matrix, if any were named, and the column of the target."""
    named = named_columns(table, choices)
    if choices.target is not None:
        target = table.find(choices.target)
    else:
        target = default() if named is None else ([j for j in named if j not in aside] or named)[-1]
    if target in helper_columns(table, choices):
        raise ValueError(f"{table.names[target]!r} cannot be the target and --group or --weights")
    return named and [j for j in named if j != target], target


def without_gaps(table: Table, used: Sequence[int], choices: Choices, say: Say) -> Table:
    """Describes the table, and drops the rows that lack a `used` cell if they may go."""
    gaps = {j: rows for j in dict.fromkeys(used) if len(rows := table.gaps(j))}
    if gaps:
        rows = np.unique(np.concatenate(list(gaps.values())))
        found = "; ".join(
            f"{table.names[j]!r} in row{'s' * (len(own) > 1)} {_listed(table.lines[own])}"
            for j, own in gaps.items()
        )
        if len(rows) == table.rows:
            raise ValueError(f"{table.path}: every row has an empty cell: {found}")
        if not choices.drop_missing:
            count = sum(map(len, gaps.values()))
            advice = "Fill them in, or leave those rows out with --drop-missing"
            if count > 1:
                what = f"{count:,} cells are empty or marked as missing"
                raise ValueError(f"{table.path}: {what}: {found}. {advice}")
            advice = "Fill it in, or leave its row out with --drop-missing"
            raise table.error(
                rows[0], next(iter(gaps)), f"the cell is empty or marked as missing. {advice}"
            )
        table = table.without(rows)
        table.notes.append(
            f"left out {len(rows):,} row{'s' * (len(rows) > 1)} with empty cells: {found}"
        )
    for line in table.report(list(dict.fromkeys(used))):
        say(line)
    return table


def _listed(lines: np.ndarray) -> str:
    more = len(lines) - _MOST_ROWS_NAMED
    return ", ".join(map(str, lines[:_MOST_ROWS_NAMED])) + f" and {more:,} more" * (more > 0)


def row_weights(table: Table, choices: Choices) -> np.ndarray:
    if choices.weights is None:
        return np.ones(table.rows)
    weights = table.values(j := table.find(choices.weights))
    for i in np.flatnonzero(weights < 0)[:1]:
        raise table.error(i, j, f"a weight cannot be negative, and this is {weights[i]:g}")
    if not weights.any():
        raise ValueError(f"{table.path}: every weight in {table.names[j]!r} is 0")
    return weights


def plain_text(name: str) -> str:
    """Matplotlib would read what stands between two dollar signs as a formula."""
    return name.replace("$", r"\$")
