"""Draws the pictures of a stored result."""

import json
from typing import TYPE_CHECKING

import numpy as np

import jaxdpm as jd
from jaxdpm._app.output import new_figure
from jaxdpm._drivers.sweeps import ranking
from jaxdpm._drivers.sweeps.dataset import histories
from jaxdpm._solver.records.recording import COUNTS

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _pairs(table: "xr.Dataset") -> list[list[str]]:
    names = ranking.parameters(table)
    if ranking.has_entries(table):  # an entry's own axes follow the seed, and belong together
        names = [name for name in names if name != "seed"] or names
    if sampled := [name for name in names if name not in table.dims]:
        names = sampled
    varied = [name for name in names if len(np.unique(table[name])) > 1] or names[:1]
    return [varied[i : i + 2] for i in range(0, len(varied), 2)]


def sweep_figure(
    table: "xr.Dataset", metric: str | None = None, rank_by: str | None = None
) -> "Figure":
    """Draws a heat map for each pair of axes, in the order of the grid. Each entry has its own."""
    from jaxdpm._plots.common import text_of  # noqa: PLC0415 (Matplotlib is slow to import)

    entries = ranking.each_method(table)
    maps = [(name, own, pair) for name, own in entries.items() for pair in _pairs(own)]
    maps = maps or [("", table, pair) for pair in _pairs(table)]
    figure, axes = new_figure(len(maps))
    for (name, own, pair), ax in zip(maps, axes, strict=True):
        jd.plot.heatmap(own, *pair, metric=metric or rank_by, ax=ax, rank_by=rank_by)
        ax.set_title(", ".join(filter(None, (text_of(name), ax.get_title()))))
    return figure


def tuned_figure(table: "xr.Dataset", metric: str | None = None) -> "Figure | None":
    """Draws each entry at its best, if the sweep has entries and recorded their progress."""
    if not ranking.has_entries(table) or not {"error", "disagreement"} & set(histories(table)):
        return None
    is_tuned = bool(json.loads(table.attrs["method_axes"]))
    best = jd.best_settings(table, metric=metric) if is_tuned else table
    figure, (ax,) = new_figure()
    jd.plot.convergence(best, against=metric if metric in COUNTS else "rounds", ax=ax)
    return figure


def slices_figure(table: "xr.Dataset", metric: str | None = None) -> "Figure | None":
    """Returns None unless several parameters vary on one grid, and some run has a value to show."""
    from jaxdpm._plots.common import Outcomes  # noqa: PLC0415 (Matplotlib is slow to import)

    varied = sum(len(np.unique(table[name])) > 1 for name in ranking.parameters(table))
    if varied < 2 or ranking.has_entries(table) or not Outcomes.of(table, metric).sound.any():
        return None
    figure, axes = new_figure(varied, width=3.3)
    jd.plot.slices(table, metric, axes=axes)
    return figure


def run_figure(
    run: "xr.Dataset", metric: str | None = None, problem: jd.Problem | None = None
) -> "Figure":
    curves = [name for name, values in histories(run).items() if values.ndim == 1]
    curves = [name for name in curves if name not in COUNTS]
    distances = [name for name in curves if name not in ("objective", "stage")]
    curves = [metric] if metric else distances or curves
    planar = "history_x" in run and run.sizes["variable"] == 2
    if not curves and not planar:
        raise ValueError("this result has no history to plot")
    figure, axes = new_figure(bool(curves) + planar)
    for name in curves:
        jd.plot.convergence(run, name, ax=axes[0], label=name)
    if len(curves) > 1:
        axes[0].set_ylabel("")
    if planar:
        jd.plot.paths(run, problem, ax=axes[-1])
    return figure


def comparison_figure(runs: "xr.Dataset", metric: str | None = None) -> "Figure":
    figure, (ax,) = new_figure()
    for label in runs["label"].values:
        jd.plot.convergence(runs.sel(label=label), metric, ax=ax, label=str(label))
    return figure


def figure_of(result: "xr.Dataset", metric: str | None = None) -> "Figure":
    if "label" in result.dims:
        return comparison_figure(result, metric)
    return (sweep_figure if result["status"].ndim else run_figure)(result, metric)
