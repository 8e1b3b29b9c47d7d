"""Finds which cells of a sweep did best."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdpm._drivers.sweeps.dataset import histories
from jaxdpm._drivers.sweeps.settings import RUN
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._solver.records.recording import COUNTS
from jaxdpm._termination.status import Status, has_failed

if TYPE_CHECKING:
    import xarray as xr

_MARGIN = 0.03  # of a sample, which seldom has its best run at the very end of a range


def has_target(table: "xr.Dataset") -> bool:
    return "target_error" in table.attrs or bool((table["status"] == Status.TARGET_REACHED).any())


def has_entries(table: "xr.Dataset") -> bool:
    return "entry_axes" in table.attrs


def has_goal(table: "xr.Dataset") -> bool:
    """Returns whether its runs were to end at an accuracy, which gives their costs a meaning."""
    described = json.loads(table.attrs.get("sweep", "{}"))
    tests = any(
        tol != 0 for key, tol in described.items() if re.fullmatch(r"(part\.\d+\.)?tol", key)
    )
    return tests or has_target(table) or bool(table["converged"].any())


def arrived(table: "xr.Dataset") -> "xr.DataArray":
    return table["status"] == Status.TARGET_REACHED if has_target(table) else table["converged"]


def measure(table: "xr.Dataset") -> "xr.DataArray":
    """Both choices count disagreement: the objective at the average alone would flatter."""
    if "error" in table:
        return table["error"]
    return (table["objective"] + table["disagreement"]).rename("objective + disagreement")


def parameters(table: "xr.Dataset") -> list[str]:
    """Returns the names that were swept: the dimensions, with the columns in place of "run"."""
    names = []
    for dimension in map(str, table["status"].dims):
        columns = [str(k) for k, x in table.coords.items() if x.dims == (RUN,) and k != RUN]
        names += columns if dimension == RUN and columns else [dimension]
    return names


def was_run(table: "xr.Dataset") -> "xr.DataArray":
    return table["status"] != Status.NOT_RUN


def _last_recorded(table: "xr.Dataset", history: "xr.DataArray") -> "xr.DataArray":
    steps = table["steps"].fillna(0)
    places = np.searchsorted(table["iteration"].values, steps.values, "right") - 1
    return history.isel(iteration=steps.copy(data=np.maximum(places, 0))).drop_vars("iteration")


def values_of(table: "xr.Dataset", metric: str) -> "xr.DataArray":
    """Returns a number for each run: a variable, or the last value that its history recorded."""
    recorded, runs = histories(table), set(table["status"].dims)
    name = metric.removeprefix("history_") if isinstance(metric, str) else repr(metric)
    if name == metric and name in table.data_vars:
        values = table[name]
    elif name in recorded:
        values = recorded[name]
        values = _last_recorded(table, values) if "iteration" in values.dims else values
    else:
        known = [*(str(k) for k in table if set(table[k].dims) == runs), *recorded]
        raise ValueError(f"the sweep has no {metric!r}; {suggestion(name, dict.fromkeys(known))}")
    if set(values.dims) != runs:
        raise ValueError(f"{metric!r} is not one number for each run, so it cannot rank them")
    return values.astype(float).transpose(*table["status"].dims).rename(metric)


def _order(table: "xr.Dataset", admissible: bool, metric: str | None) -> list["xr.DataArray"]:
    """Returns what to rank by, most important first. Less is better."""
    counts = ~has_failed(table["status"])
    error = measure(table).where(counts)
    if metric is None:
        first = table["rounds"].where(arrived(table))
    else:
        # A cost means nothing for a run that did not reach the goal, if there was one.
        is_cost = str(metric).removeprefix("history_") in COUNTS and has_goal(table)
        first = values_of(table, metric).where(arrived(table) if is_cost else counts)
    keys = [first.fillna(np.inf), error.fillna(np.inf)]
    return [1.0 - table["admissible"], *keys] if admissible else keys


def best_cells(
    table: "xr.Dataset", count: int = 1, admissible: bool = False, metric: str | None = None
) -> list[dict[str, int]]:
    """Ranks the runs as `best_settings` does, and returns their places for `Dataset.isel`."""
    order = np.lexsort([key.values.ravel() for key in _order(table, admissible, metric)[::-1]])
    order = order[was_run(table).values.ravel()[order]]
    names = list(map(str, table["status"].dims))
    cells = (np.unravel_index(place, table["status"].shape) for place in order[:count])
    return [dict(zip(names, map(int, cell), strict=True)) for cell in cells]


def edges(table: "xr.Dataset", cell: dict[str, int]) -> dict[str, str]:
    """Returns "least" or "largest" for each parameter that the cell has at an end of its range."""
    found: dict[str, str] = {}
    for name in parameters(table):
        values, own = np.unique(table[name].values), table.isel(cell)[name].item()
        if values.dtype.kind in "iuf" and len(values) > 2 and not name.endswith("seed"):
            end = 1 + int(_MARGIN * len(values)) * (table[name].dims == (RUN,))
            found |= {name: "least"} if own <= values[end - 1] else {}
            found |= {name: "largest"} if own >= values[-end] else {}
    return found


def unused_axes(table: "xr.Dataset", method: str) -> list[str]:
    """Returns the dimensions that this method of a sweep of entries does not vary along."""
    if (own := json.loads(table.attrs.get("entry_axes", "{}")).get(method)) is None:
        return []
    used = {
        "method",
        *(table[name].dims[0] for name in own if name in table.coords and table[name].dims),
    }
    return [str(name) for name in table["status"].dims if name not in used]


def places_run(table: "xr.Dataset") -> dict[str, np.ndarray]:
    """Returns, for `Dataset.isel`, the places along each axis at which anything was run."""
    ran = was_run(table)
    return {str(k): ran.any([d for d in ran.dims if d != k]).values for k in ran.dims}


def each_method(table: "xr.Dataset") -> dict[str, "xr.Dataset"]:
    """Returns the runs of each method of a sweep of entries, as a sweep of its own would.

    Any other sweep is returned whole, under an empty name.
    """
    if not has_entries(table) or "method" not in table.coords:
        return {"": table}
    found = {}
    for name in np.atleast_1d(table["method"].values).tolist():
        own = table.sel({"method": name}) if "method" in table.dims else table
        # Only a selection can have removed the one place at which it ran.
        if was_run(own).any():
            own = own.isel(places_run(own))
            found[name] = own.isel(dict.fromkeys(unused_axes(own, name), 0), drop=True)
    return found


def _with_unused_blank(best: "xr.Dataset", over: list[str]) -> "xr.Dataset":
    """A method has no best value of a parameter that it has no use for."""
    if not (own := json.loads(best.attrs.get("entry_axes", "{}"))) or "method" not in best.coords:
        return best
    for name in over:
        uses = [name in own.get(method, [name]) for method in np.ravel(best["method"].values)]
        if name not in (RUN, "method") and not all(uses):
            is_used = best["method"].copy(data=np.reshape(uses, best["method"].shape))
            blank = "" if best[name].dtype.kind in "OU" else np.nan
            best = best.assign_coords({name: best[name].variable.where(is_used.variable, blank)})
    return best


def _method_axes(table: "xr.Dataset") -> tuple[str, ...]:
    """Older releases did not record them, but described each of the method's fields."""
    fields = re.findall(r'"(?:part\.\d+\.)?method\.(\w+)"', table.attrs.get("sweep", ""))
    own = json.loads(table.attrs["method_axes"]) if "method_axes" in table.attrs else fields
    return tuple(name for name in parameters(table) if name in own)


def best_settings(
    table: "xr.Dataset", *over: str, admissible: bool = False, metric: str | None = None
) -> "xr.Dataset":
    """The sweep with the axes `over` at their best values, for each point of its other axes.

    Settings that reach `target_error`, or without one converge, rank by fewest rounds. The rest
    rank by their error, or without a reference by objective + disagreement. Each counts by its
    worst "seed", which stays an axis. The values chosen become coordinates. Naming any column of
    a sweep of `Settings` chooses along "run".

    `best_settings(table, "alpha")` gives each method and graph of a sweep its own best step. With
    no axis named, it chooses along all those of the methods' own parameters.

    Args:
        metric: what to rank by first; less is better. A cost, such as "bits_sent", takes the place
            of the rounds. It may also be any other variable, or a metric of the history, your own
            included, which counts by its last recorded value.
        admissible: choose among the admissible settings. Where there is none, the choice is among
            all, and the result's `admissible` is False.
    """
    names = [*map(str, table["status"].dims), *parameters(table)]
    if not (over := over or _method_axes(table)):
        raise ValueError(f"no parameter of the method varies here; name an axis from {names}")
    for name in [name for name in over if name not in names]:
        hint = suggestion(name, dict.fromkeys(names))
        raise ValueError(f"the sweep has no axis {name!r} to choose along; {hint}")
    along = list(dict.fromkeys(table[name].dims[0] for name in over))
    ran = was_run(table)
    keys = [key.where(ran, -np.inf) for key in _order(table, admissible, metric)]
    if "seed" in table["status"].dims and "seed" not in along:
        ran, keys = ran.any("seed"), [key.max("seed") for key in keys]
    largest, chosen = np.finfo(np.float32).max, ran | ~ran.any(along)
    for key in keys:  # clipped, so that one of those chosen so far wins even if all of them failed
        key = key.clip(max=largest).where(chosen, np.inf)
        chosen = key == key.min(along)
    best: Any = key.argmin(along)
    chosen_names = [name for name in parameters(table) if table[name].dims[0] in along]
    return _with_unused_blank(table.isel(best), chosen_names)
