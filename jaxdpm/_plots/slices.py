"""Draws a metric against each parameter, and measures how much of it each one explains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdpm._drivers.sweeps import ranking
from jaxdpm._plots.common import Outcomes, is_logarithmic, plain_log_ticks, usual_top

if TYPE_CHECKING:
    import xarray as xr

_IN_ROW = 4  # panels
_MOST_DOTS = 5000  # more only hide one another


def _groups(settings: np.ndarray, is_axis: bool) -> np.ndarray:
    """Numbers each run's value, or for a sample its bin. Bins hold equally many runs."""
    values, numbers = np.unique(settings, return_inverse=True)
    bins = max(round(2 * len(settings) ** (1 / 3)), 2)  # Rice's rule for a histogram
    if is_axis or len(values) <= bins or values.dtype.kind not in "iuf":
        return numbers
    ranks = np.searchsorted(np.sort(settings), settings)
    return np.unique(ranks * bins // len(settings), return_inverse=True)[1]


def first_order_share(groups: np.ndarray, values: np.ndarray, is_axis: bool) -> float:
    """Returns Var(E[values | group]) / Var(values), which is Sobol's first-order index.

    Along an axis of a grid that is exact. In a sample the other parameters add to the variance of
    the bins' means, which the usual correction of an analysis of variance takes out.
    """
    counts, centred = np.bincount(groups), values - values.mean()
    if not (total := centred @ centred):
        return 0.0
    share = np.sum(np.bincount(groups, centred) ** 2 / counts) / total
    if not is_axis:
        share = 1 - (1 - share) * (len(values) - 1) / max(len(values) - len(counts), 1)
    return float(np.clip(share, 0, 1))


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot  # noqa: PLC0415 (it starts a window system)

    rows, columns = -(-count // _IN_ROW), min(count, _IN_ROW)
    figure = pyplot.figure(figsize=(1 + 3 * columns, 0.5 + 3 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_success(ax: Axes, x: np.ndarray, bins: list[np.ndarray], sound: np.ndarray) -> Line2D:
    """Draws the share of each bin's runs that succeed, on a scale of its own."""
    is_numeric, right = x.dtype.kind in "iuf", ax.twinx()
    places = [np.median(x[k]) if is_numeric else x[k][0] for k in bins]
    style = "o-" if is_numeric else "o"
    (line,) = right.plot(places, [sound[k].mean() for k in bins], style, color="tab:green", ms=3)
    line.set_label("share that succeeds")
    right.set_ylim(-0.05, 1.05)
    right.yaxis.set_major_formatter("{x:.0%}")
    right.tick_params(axis="y", colors="tab:green")
    return line


def slices(
    table: "xr.Dataset", metric: str | None = None, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """The metric against each parameter of a sweep, the most important first.

    Each title has the share of the metric's variance that this parameter explains alone: Sobol's
    first-order index. What the shares leave is due to parameters acting together. A line follows
    the median. A run that failed, blew up or never got there is drawn in grey above the others, and
    counts as the worst of them. If most runs are such, the shares are those of the variance in
    success, and a second line gives the share of the runs that succeed.

    Args:
        metric: as in `heatmap`.
        axes: one for each parameter that varies, or fewer to draw only the first.
    """
    outcomes, status = Outcomes.of(table, metric), table["status"]
    ran = outcomes.ran.values
    values, sound = outcomes.values.values[ran], outcomes.sound.values[ran]
    columns = {
        name: table[name].broadcast_like(status).transpose(*status.dims).values[ran]
        for name in ranking.parameters(table)
    }
    columns = {name: x for name, x in columns.items() if len(np.unique(x)) > 1}
    if not columns or not sound.any():
        raise ValueError(
            f"no run has a value of {outcomes.values.name} to show"
            if columns
            else "nothing varies here"
        )
    low, top = values[sound].min(), usual_top(values[sound])
    sound = sound & (values <= top)
    values, is_wide = np.where(sound, values, top), 0 < 10 * low < top
    above = top * (top / low) ** 0.08 if is_wide else top + 0.08 * ((top - low) or 1)
    groups = {name: _groups(x, name in status.dims) for name, x in columns.items()}
    is_rare = sound.mean() < 0.5  # the metric then says little of most runs
    explained, what = (1.0 * sound, "variance in success") if is_rare else (values, "variance")
    shares = {k: first_order_share(x, explained, k in status.dims) for k, x in groups.items()}
    some = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_DOTS])
    heights, admissible = np.where(sound, values, above), table["admissible"].values[ran]
    kinds = {
        "admissible": (sound & admissible, "tab:blue"),
        "inadmissible": (sound & ~admissible, "tab:red"),
        "failed, or never got there": (~sound, "0.6"),
    }
    axes = _new_axes(len(columns)) if axes is None else list(np.ravel(axes))[: len(columns)]  # type: ignore[arg-type]
    lines = []
    for ax, name in zip(axes, sorted(shares, key=lambda name: -shares[name]), strict=False):
        x, own = columns[name], groups[name]
        for label, (which, colour) in kinds.items():
            if len(runs := some[which[some]]):
                size = float(np.clip(4000 / len(some), 3, 30))
                ax.scatter(x[runs], heights[runs], size, colour, alpha=0.5, lw=0, label=label)
        bins = [own == k for k in range(own.max() + 1)]
        if is_rare:
            lines = [_draw_success(ax, x, bins, sound)]
        if x.dtype.kind not in "iuf":
            ax.margins(x=0.2)
        elif not is_rare:
            middles = [
                (np.median(x[k]), np.quantile(heights[k], 0.5, method="higher")) for k in bins
            ]
            ax.plot(*zip(*middles, strict=True), color="black", lw=1.2, label="median")
        if is_logarithmic(x):
            ax.set_xscale("log")
            plain_log_ticks(ax.xaxis, 10 * x.max() / x.min())  # fewer, since a panel is narrow
        if is_wide:
            ax.set_yscale("log")
            plain_log_ticks(ax.yaxis, top / low)
        ax.set(xlabel=name, title=f"{name}: {shares[name]:.0%} of the {what}")
        ax.title.set_fontsize("medium" if is_rare else "large")
    axes[0].set_ylabel(str(outcomes.values.name))
    handles = [*axes[0].get_legend_handles_labels()[0], *lines]
    axes[0].figure.legend(
        handles=handles, loc="outside lower center", ncols=4, frameon=False, markerscale=2
    )
    return list(axes)
