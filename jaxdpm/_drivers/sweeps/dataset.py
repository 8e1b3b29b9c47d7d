"""Makes a labelled xarray Dataset of the results."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdpm._drivers.sweeps.settings import RUN
from jaxdpm._drivers.sweeps.store import provenance
from jaxdpm._network.costs import WORK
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
_OWN_DIMENSIONS = {
    "x": ("agent", "variable"),
    "mean": ("variable",),
    "conflict": ("edge",),
    "prices": ("budget_row",),
}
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


def _own_dimensions(metric: str, shape: tuple[int, ...], m: int, n: int) -> tuple[str, ...]:
    """A field of a method's state may have any shape."""
    names = [f"{metric}_axis_{i}" for i in range(len(shape))]
    if shape[-1:] == (n,):
        names[-1] = "variable"
    if shape[:1] == (m,):
        names[0] = "agent"
    return _OWN_DIMENSIONS.get(metric, tuple(names))


def to_dataset(
    results: dict[str, np.ndarray],
    axes: dict[str, np.ndarray],
    attrs: dict[str, Any],
    agents: int,
    columns: dict[str, np.ndarray] | None = None,
    sources: np.ndarray | None = None,
) -> "xr.Dataset":
    """`sources` has the row of `results` for each point of `axes`. Omitted, they are in order.

    With `sources` it empties `results`, so that the rows and the table are not both held whole.
    """
    import xarray as xr  # noqa: PLC0415 (slow to import)

    from jaxdpm._drivers.sweeps import lazy  # noqa: PLC0415 (it imports xarray)

    shape, n = tuple(map(len, axes.values())), results["mean"].shape[-1]
    coords: dict[str, Any] = {}
    for name, values in (axes | (columns or {})).items():
        along, inner = (
            name if name in axes else RUN,
            [f"{name}_axis_{i}" for i in range(1, values.ndim)],
        )
        coords[name] = along, np.arange(len(values)) if inner else values
        if inner:
            coords[f"{name}_values"] = ((along, *inner), values)
    variables = {}
    is_lazy = "entry_axes" in attrs  # its cells are the product of all the entries' grids
    for name in list(results):
        values = results[name] if sources is None else results.pop(name)
        metric = name.removeprefix("history_")
        lead = ("iteration",) if metric != name else ()
        own = (*lead, *_own_dimensions(metric, values.shape[1 + len(lead) :], agents, n))
        if name == "history_steps":
            coords["iteration"] = values[0]
        elif sources is None:
            variables[name] = (*axes, *own), values.reshape(shape + values.shape[1:])
        else:
            cells = lazy.cells(values, sources) if is_lazy and own else values.take(sources, 0)
            variables[name] = (*axes, *own), cells
    dataset = xr.Dataset(variables, coords, provenance() | attrs)
    dataset.variables["status"].attrs = {
        "flag_values": np.array(list(Status), np.int32),
        "flag_meanings": " ".join(status.name for status in Status),
    }
    dataset.variables["rounds"].attrs = {"comment": "failed runs end early; rank by best_settings"}
    return lazy.opened(dataset) if is_lazy else dataset
