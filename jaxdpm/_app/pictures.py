"""Draws the pictures of a stored result."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxdpm as jd
from jaxdpm._app.output import new_figure
from jaxdpm._drivers.sweeps import ranking
from jaxdpm._drivers.sweeps.dataset import histories
from jaxdpm._solver.records.recording import COUNTS

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def sweep_figure(table: "xr.Dataset", metric: str | None = None) -> "Figure":
    """Draws a heat map for each pair of axes, in the order of the grid."""
    names: list[Any] = ranking.parameters(table)
    if sampled := [name for name in names if name not in table.dims]:
        names = sampled
    varied = [name for name in names if len(np.unique(table[name])) > 1] or names[:1]
    pairs = [varied[i : i + 2] for i in range(0, len(varied), 2)]
    figure, axes = new_figure(len(pairs))
    for pair, ax in zip(pairs, axes, strict=True):
        jd.plot.heatmap(table, *pair, metric=metric, ax=ax)
    return figure


def slices_figure(table: "xr.Dataset") -> "Figure | None":
    """Returns None unless several parameters vary, and some run has a value to show."""
    from jaxdpm._plots.common import Outcomes  # noqa: PLC0415 (Matplotlib is slow to import)

    varied = sum(len(np.unique(table[name])) > 1 for name in ranking.parameters(table))
    if varied < 2 or not Outcomes.of(table, None).sound.any():
        return None
    figure, axes = new_figure(varied, width=3.3)
    jd.plot.slices(table, axes=axes)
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
