"""Prints and writes the command's results."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from jaxdpm._drivers.sweeps.dataset import SUMMARY, fields_of, to_dataset
from jaxdpm._drivers.sweeps.store import write_atomically
from jaxdpm._network.costs import WORK
from jaxdpm._solver.solution import Solution
from jaxdpm._termination.status import Status

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_SHOWN = 1000  # variables; laying out a longer table takes seconds


def _console(aside: bool = False) -> Console:
    console = Console(stderr=aside, markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 160  # a log should not be cut
    return console


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def say_aside(text: str) -> None:
    _console(aside=True).print(text, soft_wrap=True)


def cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return "" if value is None else str(value)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for name in header:
        table.add_column(name, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(cell_text, row))
    _console().print(table)


def show_solution(solution: Solution, names: Sequence[str] | None = None) -> None:
    status = Status(int(solution.status))
    steps, rounds = int(solution.steps), int(solution.rounds)
    say(f"Status: {status.name} after {steps:,} steps, {rounds:,} rounds")
    say(status.advice)
    say(f"Objective at the agents' average: {float(solution.objective):.10g}")
    say(f"Disagreement: {float(solution.disagreement):.6g}")
    say(f"Violation: {float(solution.violation):.6g}")
    mean = [f"{value:.8g}" for value in np.asarray(solution.mean)]
    if names is None:
        say(f"Average point: {', '.join(mean)}")
    else:
        rows = list(zip(map(repr, names), mean, strict=True))
        show_table(["column", "value"], rows[:_MOST_SHOWN])
        if len(rows) > _MOST_SHOWN:
            say(f"and {len(rows) - _MOST_SHOWN:,} more columns, which --json and --out give")


def solution_dataset(solution: Solution, attrs: dict[str, Any]) -> "xr.Dataset":
    fields = fields_of(solution, (*SUMMARY, *WORK, "x", "conflict", "error"))
    rows = {name: np.asarray(x)[None] for name, x in fields.items() if x is not None}
    return to_dataset(rows, {}, attrs, len(solution.x))


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    write_atomically(path, lambda file: file.write(text.encode(encoding)))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def inert(cell: Any) -> Any:  # a spreadsheet would run such text as a formula
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in [header, *rows])
    # Excel needs the byte-order mark to read anything but ASCII.
    write_text(path, text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")


_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)


def write_latex(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    top, *body = (
        " & ".join(cell_text(cell).translate(_LATEX) for cell in row) + r" \\"
        for row in [header, *rows]
    )
    opening = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    lines = [opening, r"\hline", top, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    write_text(path, "\n".join(lines))


def new_figure(
    panels: int = 1, width: float = 6, height: float = 4.6
) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure  # noqa: PLC0415 (slow to import)

    figure = Figure(figsize=(width * panels, height), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def save_figure(figure: "Figure", path: Path) -> None:
    kind = path.suffix[1:] or "png"
    write_atomically(path, lambda file: figure.savefig(file, format=kind, dpi=110))
