"""Finds which cells of a sweep did best."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdpm._numerics.inputs import suggestion
from jaxdpm._termination.status import Status

if TYPE_CHECKING:
    import xarray as xr


def measure(table: "xr.Dataset") -> "xr.DataArray":
    """Both choices count disagreement: the objective at the average alone would flatter."""
    if "error" in table:
        return table["error"]
    return (table["objective"] + table["disagreement"]).rename("objective + disagreement")


def failed(table: "xr.Dataset") -> "xr.DataArray":
    return table["status"] >= Status.DIVERGED.value


def _order(table: "xr.Dataset") -> tuple["xr.DataArray", "xr.DataArray"]:
    """Returns what to rank by, first and second. Less is better."""
    values = measure(table).where(~failed(table)).fillna(np.inf)
    return table["rounds"].where(table["converged"], np.inf), values


def best_cells(table: "xr.Dataset", count: int = 1) -> list[dict[str, int]]:
    """Ranks converged runs by fewest rounds, then the rest by `measure`, for `Dataset.isel`."""
    keys = [key.values.ravel() for key in _order(table)[::-1]]
    places = np.unravel_index(np.lexsort(keys)[:count], table["status"].shape)
    names = list(map(str, table["status"].dims))
    return [dict(zip(names, map(int, cell), strict=True)) for cell in zip(*places, strict=True)]


def best_settings(table: "xr.Dataset", *over: str) -> "xr.Dataset":
    """The sweep with the axes `over` at their best values, for each point of its other axes.

    Settings that converge rank by fewest rounds, and the rest by their error, or without a
    reference by objective + disagreement. Each counts by its worst "seed", which stays an axis.
    Whether a setting is admissible plays no part. The values chosen become coordinates.

    `best_settings(table, "alpha")` gives each method and graph of a sweep its own best step.
    """
    names = list(map(str, table["status"].dims))
    for name in [name for name in over if name not in names] or [""] * (not over):
        raise ValueError(
            f"the sweep has no axis {name!r} to choose along; {suggestion(name, names)}"
        )
    keys = list(_order(table))
    if "seed" in names and "seed" not in over:
        keys = [key.max("seed") for key in keys]
    rounds, values = keys
    fewest = rounds == rounds.min(over)
    largest = np.finfo(values.dtype).max  # so that one of the fewest wins, even if all failed
    best: Any = values.clip(max=largest).where(fewest, np.inf).argmin(list(over))
    return table.isel(best)
