"""Prints how a sweep's runs ended, and which of them did best."""

import collections
from typing import Any

import jaxdpm as jd
from jaxdpm._app import output
from jaxdpm._app.output import say
from jaxdpm._drivers.sweeps import ranking
from jaxdpm._solver.records.recording import COUNTS


def statuses(table: Any) -> list[int]:
    return [
        s
        for own in ranking.each_method(table).values()
        for s in own["status"].values.ravel().tolist()
    ]


def _order_in_words(table: Any, metric: str | None) -> str:
    measure = "objective + disagreement"
    if "error" in table:
        measure = "error, the largest distance from any agent to the reference"
    if metric is not None and not (metric in COUNTS and ranking.has_goal(table)):
        return f"by least {measure if metric == 'error' else metric}"
    target = table.attrs.get("target_error")
    goal = "converged runs" if target is None else f"runs that reach an error of {target:g}"
    first = f"{goal} by fewest {metric or 'rounds'}, then the rest "
    return f"{first if ranking.has_goal(table) else ''}by least {measure}"


def _show_best(table: Any, count: int, metric: str | None) -> None:
    names = [*["error"] * ("error" in table), "disagreement", "objective", "rounds"]
    names += [metric] if metric is not None and metric not in names else []
    columns = {name: table[name] for name in ranking.parameters(table)}
    columns |= {k: table[k] if k in table else ranking.values_of(table, k) for k in names}
    columns["admissible"] = table["admissible"]
    places = ranking.best_cells(table, count, metric=metric)
    (best,) = ranking.best_cells(table, 1, admissible=True, metric=metric)

    def row(place: dict[str, int]) -> list[Any]:
        values = [x.isel(place, missing_dims="ignore").item() for x in columns.values()]
        return [*values, jd.Status(table["status"].isel(place).item()).name]

    output.show_table([*columns, "status"], map(row, places + [best] * (best not in places)))
    if ranking.has_goal(table) and not ranking.arrived(table).any():
        missed = "reached the target" if "target_error" in table.attrs else "was shown to converge"
        if "error" in table:
            missed += f"; the best leaves an agent {table['error'].isel(places[0]).item():.3g} away"
        say(f"No run {missed}.")
    named = {"best": places[0]} | ({} if best == places[0] else {"best admissible": best})
    for which, place in named.items():
        if ends := [f"{k} at the {end}" for k, end in ranking.edges(table, place).items()]:
            say(f"The {which} setting has {' and '.join(ends)} value tried: widen that range.")


def report(table: Any, count: int = 5, metric: str | None = None) -> None:
    counts = collections.Counter(statuses(table))
    say("Statuses: " + ", ".join(f"{n:,} {jd.Status(s).name}" for s, n in counts.most_common()))
    say(f"Best settings: {_order_in_words(table, metric)}.")
    for name, own in ranking.each_method(table).items():
        if name:
            say(f"\n{name}:")
        _show_best(own, count, metric)
