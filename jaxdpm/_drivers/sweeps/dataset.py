"""Makes a labelled xarray Dataset of the results."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdpm._drivers.sweeps.store import provenance
from jaxdpm._network.exchanges import WORK
from jaxdpm._solver.solution import Solution
from jaxdpm._termination.status import Status

if TYPE_CHECKING:
    import xarray as xr

SUMMARY = (
    "mean",
    "objective",
    "disagreement",
    "violation",
    "steps",
    "rounds",
    "status",
    "converged",
    "admissible",
)
_OWN_DIMENSIONS = {"x": ("agent", "variable"), "mean": ("variable",), "conflict": ("edge",)}
RESERVED = frozenset(
    {*SUMMARY, *WORK, "error", "x", "conflict", "agent", "variable", "edge", "iteration"}
)


def fields_of(solution: Solution, names: Iterable[str]) -> dict[str, Any]:
    """These fields or kinds of work, and the history, under their names in a Dataset."""
    kept = {
        name: solution.work[name] if name in WORK else getattr(solution, name) for name in names
    }
    return kept | {f"history_{name}": x for name, x in (solution.history or {}).items()}


def histories(result: "xr.Dataset") -> dict[str, Any]:
    """Returns the recorded metrics, by their own names."""
    names = (name for name in map(str, result) if name.startswith("history_"))
    return {name.removeprefix("history_"): result[name] for name in names}


def to_dataset(
    results: dict[str, np.ndarray], axes: dict[str, np.ndarray], attrs: dict[str, Any]
) -> "xr.Dataset":
    """`results` has a row for each point of the grid `axes`, in row-major order."""
    import xarray as xr  # noqa: PLC0415 (slow to import)

    shape = tuple(map(len, axes.values()))
    coords: dict[str, Any] = {}
    for name, values in axes.items():
        coords[name] = values if values.ndim == 1 else np.arange(len(values))
        if values.ndim > 1:
            inner = [f"{name}_axis_{i}" for i in range(1, values.ndim)]
            coords[f"{name}_values"] = ((name, *inner), values)
    variables = {}
    for name, values in results.items():
        metric = name.removeprefix("history_")
        lead = ("iteration",) if metric != name else ()
        own = (*lead, *_OWN_DIMENSIONS.get(metric, ("agent",)))[: values.ndim - 1]
        if name == "history_steps":
            coords["iteration"] = values[0]
        else:
            variables[name] = ((*axes, *own), values.reshape(shape + values.shape[1:]))
    dataset = xr.Dataset(variables, coords, provenance() | attrs)
    dataset.variables["status"].attrs = {
        "flag_values": np.array(list(Status), np.int32),
        "flag_meanings": " ".join(status.name for status in Status),
    }
    return dataset
