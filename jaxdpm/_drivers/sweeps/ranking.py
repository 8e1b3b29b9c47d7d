"""Finds which cells of a sweep did best."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdpm._drivers.sweeps.settings import RUN
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._termination.status import Status, has_failed

if TYPE_CHECKING:
    import xarray as xr

_MARGIN = 0.03  # of a sample, which seldom has its best run at the very end of a range


def has_target(table: "xr.Dataset") -> bool:
    return "target_error" in table.attrs or bool((table["status"] == Status.TARGET_REACHED).any())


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


def _order(table: "xr.Dataset", admissible: bool) -> list["xr.DataArray"]:
    """Returns what to rank by, most important first. Less is better."""
    values = measure(table).where(~has_failed(table["status"])).fillna(np.inf)
    keys = [table["rounds"].where(arrived(table), np.inf), values]
    return [1.0 - table["admissible"], *keys] if admissible else keys


def best_cells(
    table: "xr.Dataset", count: int = 1, admissible: bool = False
) -> list[dict[str, int]]:
    """Ranks the runs as `best_settings` does, and returns their places for `Dataset.isel`."""
    keys = [key.values.ravel() for key in _order(table, admissible)[::-1]]
    places = np.unravel_index(np.lexsort(keys)[:count], table["status"].shape)
    names = list(map(str, table["status"].dims))
    return [dict(zip(names, map(int, cell), strict=True)) for cell in zip(*places, strict=True)]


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


def _method_axes(table: "xr.Dataset") -> tuple[str, ...]:
    """Older releases did not record them, but described each of the method's fields."""
    fields = re.findall(r'"(?:part\.\d+\.)?method\.(\w+)"', table.attrs.get("sweep", ""))
    own = json.loads(table.attrs["method_axes"]) if "method_axes" in table.attrs else fields
    return tuple(name for name in parameters(table) if name in own)


def best_settings(table: "xr.Dataset", *over: str, admissible: bool = False) -> "xr.Dataset":
    """The sweep with the axes `over` at their best values, for each point of its other axes.

    Settings that reach `target_error`, or without one converge, rank by fewest rounds. The rest
    rank by their error, or without a reference by objective + disagreement. Each counts by its
    worst "seed", which stays an axis. The values chosen become coordinates. Naming any column of
    a sweep of `Settings` chooses along "run".

    `best_settings(table, "alpha")` gives each method and graph of a sweep its own best step. With
    no axis named, it chooses along all those of the methods' own parameters.

    Args:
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
    keys = _order(table, admissible)
    if "seed" in table["status"].dims and "seed" not in along:
        keys = [key.max("seed") for key in keys]
    largest, chosen = np.finfo(np.float32).max, keys[0].notnull()
    for key in keys:  # clipped, so that one of those chosen so far wins even if all of them failed
        key = key.clip(max=largest).where(chosen, np.inf)
        chosen = key == key.min(along)
    best: Any = key.argmin(along)
    return table.isel(best)
