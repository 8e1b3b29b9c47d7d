"""Holds what the pictures share."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdpm._drivers.sweeps import ranking
from jaxdpm._termination.status import has_failed

if TYPE_CHECKING:
    import xarray as xr

_FENCE = 3  # interquartile ranges above the upper quartile, which is Tukey's "far out"
COSTS = {
    "rounds": "message rounds",
    "steps": "steps",
    "gradients": "gradient calls",
    "proxes": "prox calls",
    "numbers": "numbers sent",
    "sums": "sums over the network",
    "bits_sent": "bits sent",
}


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # noqa: PLC0415 (it starts a window system)

    return pyplot.subplots(layout="constrained")[1]


def text_of(value: Any) -> str:
    return value.replace("$", r"\$") if isinstance(value, str) else f"{value:.3g}"


class Outcomes(NamedTuple):
    """Holds one number for each run of a sweep, and says for which runs it means nothing."""

    values: "xr.DataArray"
    failed: "xr.DataArray"
    short: "xr.DataArray"  # a cost of a run that never got there
    ran: "xr.DataArray"

    @classmethod
    def of(cls, table: "xr.Dataset", metric: str | None) -> "Outcomes":
        if not table["status"].ndim:
            raise ValueError("this picture needs a sweep, and this is a single run")
        metric = metric or ("rounds" if ranking.has_target(table) else None)
        values = ranking.values_of(table, metric) if metric else ranking.measure(table)
        values, ran = values.astype(float).transpose(*table["status"].dims), ranking.was_run(table)
        if not ran.any():
            raise ValueError("nothing here was run: these cells lie outside their method's grid")
        failed = ran & (has_failed(table["status"]) | ~np.isfinite(values))
        is_cost = metric in COSTS and ranking.has_goal(table)
        if is_cost and "target_error" in table.attrs:
            values = values.rename(f"{metric} to an error of {table.attrs['target_error']:g}")
        return cls(values, failed, ran & ~ranking.arrived(table) & ~failed & is_cost, ran)

    @property
    def sound(self) -> "xr.DataArray":
        return self.ran & ~self.failed & ~self.short


def usual_top(values: np.ndarray) -> float:
    """Returns the largest value that is no outlier, as a run on its way to blowing up is."""
    scaled = np.log10(values) if (positive := values.min() > 0) else values
    low, high = np.percentile(scaled, [25, 75], method="lower")
    reach = max(_FENCE * (high - low), 1 if positive else abs(high))  # a factor of ten is usual
    return float(values[scaled <= high + reach].max() if reach else values.max())


def is_logarithmic(values: np.ndarray) -> bool:
    """Returns whether these settings lie more evenly on a logarithmic axis."""
    if values.dtype.kind not in "iuf" or not 0 < 4 * values.min() < values.max():
        return False
    middle, ends = np.median(np.unique(values)), np.array([values.min(), values.max()], float)
    return bool(abs(middle - np.sqrt(ends.prod())) < abs(middle - ends.mean()))


def plain_log_ticks(axis: Any, ratio: float) -> None:
    """Labels a logarithmic axis that spans this ratio with round numbers."""
    subs = (
        (1,)
        if ratio > 1000
        else (1, 3)
        if ratio > 200
        else (1, 2, 5)
        if ratio > 10
        else (1, 2, 3, 5, 7)
    )
    axis.set_major_locator(ticker.LogLocator(subs=subs))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(ticker.NullLocator())
