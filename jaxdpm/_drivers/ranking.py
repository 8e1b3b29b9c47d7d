"""Which cells of a sweep did best."""

from typing import TYPE_CHECKING

import numpy as np

from jaxdpm._solver.solution import Status

if TYPE_CHECKING:
    import xarray as xr


def measure(table: "xr.Dataset") -> "xr.DataArray":
    """Both choices count disagreement: the objective at the average alone would flatter."""
    if "error" in table:
        return table["error"]
    return (table["objective"] + table["disagreement"]).rename("objective + disagreement")


def failed(table: "xr.Dataset") -> "xr.DataArray":
    return table["status"] >= Status.DIVERGED.value


def best_cells(
    table: "xr.Dataset", count: int = 1, among: "xr.DataArray | None" = None
) -> list[dict[str, int]]:
    """Converged runs by fewest rounds, then the rest by `measure`; for `Dataset.isel`."""
    values = measure(table).where(~failed(table)).fillna(np.inf).values.ravel()
    rounds = table["rounds"].where(table["converged"], np.inf).values.ravel()
    keys = [values, rounds] + ([] if among is None else [~among.values.ravel()])
    places = np.unravel_index(np.lexsort(keys)[:count], table["status"].shape)
    names = list(map(str, table["status"].dims))
    return [dict(zip(names, map(int, cell), strict=True)) for cell in zip(*places, strict=True)]
