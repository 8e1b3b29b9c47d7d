"""Prints each computed value beside the printed one."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

from jaxdpm import plot
from jaxdpm._app import output
from jaxdpm._app.paper.experiments import EXPERIMENTS, Case, Outcome, Printed, printed_values
from jaxdpm._drivers.workers.execute import cores


def agrees(computed: float, printed: str) -> bool:
    """Compares to the printed digit. The paper drops zeros, but prints two decimals at least."""
    digits = max(2, len(printed.partition(".")[2]))
    return bool(abs(computed - float(printed)) <= 0.5 * 10.0**-digits)


def _compute(case: Case, printed: Printed) -> list[Outcome]:
    experiment = EXPERIMENTS[case.table]
    return [run(case, printed) for run in (experiment.as_stated, experiment.other) if run]


def _report(table: int, results: dict[Case, tuple[Printed, list[Outcome]]], out: Path) -> None:
    experiment = EXPERIMENTS[table]
    settings = ["computed", *filter(None, [experiment.other_name])]
    shown, stored, matches = [], [], []
    figure, (ax,) = output.new_figure()
    for case, (printed, outcomes) in results.items():
        for name, text in printed.items():
            row: list[Any] = [case.method, case.m, case.n, name]
            if name not in outcomes[0].values:  # a step count at which others are read
                shown.append([*row, text, "(given)"])
                stored.append([*row, float(text), *[None] * (2 * len(outcomes))])
                continue
            pairs = [(float(o.values[name]), agrees(o.values[name], text)) for o in outcomes]
            shown.append([*row, text, *(f"{x:.6g} {' ' if same else '*'}" for x, same in pairs)])
            stored.append([*row, float(text), *(item for pair in pairs for item in pair)])
            matches.append([same for _, same in pairs])
        history = {
            f"history_{k}": ("i", outcomes[-1].history[k]) for k in ("rounds", experiment.curve)
        }
        label = f"{case.method} {case.m} x {case.n}"
        plot.convergence(xr.Dataset(history), experiment.curve, ax=ax, label=label)

    title, header = (
        f"Table {table}: {experiment.title}",
        ["method", "m", "n", "quantity", "printed"],
    )
    output.say(title)
    output.show_table([*header, *settings], shown)
    counts = (f"{name}: {sum(row[i] for row in matches)}" for i, name in enumerate(settings))
    output.say(
        f"* differs from the printed digits. Matches of {len(matches)}, {'; '.join(counts)}."
    )
    output.say(experiment.note + "\n")
    columns = [column for name in settings for column in (name, f"{name} matches")]
    output.write_csv(out / f"table{table}.csv", [*header, *columns], stored)
    ax.set_title(", ".join([title, *settings[1:]]))
    output.save_figure(figure, out / f"table{table}.png")


def reproduce(tables: list[int], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    cases = {case: printed for case, printed in printed_values().items() if case.table in tables}
    pool = ThreadPoolExecutor(min(cores(), 5))  # the time goes to compiling, which can overlap
    try:
        futures = {case: pool.submit(_compute, case, printed) for case, printed in cases.items()}
        for table in tables:
            results = {c: (cases[c], f.result()) for c, f in futures.items() if c.table == table}
            _report(table, results, out)
    finally:
        pool.shutdown(cancel_futures=True)
    output.say(f"Wrote a CSV file and a plot for each table in {out}")
