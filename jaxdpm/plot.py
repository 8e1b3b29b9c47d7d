"""Pictures of results. Each draws on `ax`, or on a new figure, and returns the axis."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdpm._drivers.sweeps import ranking
from jaxdpm._drivers.sweeps.dataset import histories
from jaxdpm._drivers.workers.jobs import prepare
from jaxdpm._numerics.arrays import norm
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.solution import Solution

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["convergence", "heatmap", "paths"]

_COSTS = {
    "rounds": "message rounds",
    "steps": "steps",
    "gradients": "gradient calls",
    "proxes": "prox calls",
    "numbers": "numbers sent",
    "sums": "sums over the network",
}
_MOST_LABELS = 20  # a longer legend would hide the curves


def _axis(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # noqa: PLC0415 (it starts a window system)

    return pyplot.subplots(layout="constrained")[1]


def _recorded(result: "Solution | xr.Dataset", name: str | None) -> tuple[str, np.ndarray]:
    if isinstance(result, Solution):
        history: dict[str, Any] = result.history or {}
    else:
        history = histories(result)
        if "history_rounds" in result and "iteration" in result.coords:
            history["steps"] = result["iteration"].broadcast_like(history["rounds"])
    if not history:
        raise ValueError("this result has no history: solve with history=True")
    name = name or ("error" if "error" in history else "disagreement")
    if name not in history:
        raise ValueError(f"the history has no {name!r}; {suggestion(name, history)}")
    return name, np.asarray(history[name], float)


def _text(value: Any) -> str:
    return value.replace("$", r"\$") if isinstance(value, str) else f"{value:.3g}"


def _curves(result: "Solution | xr.Dataset") -> list[tuple[str, Any]]:
    """Returns a name and the runs of each curve, which differ in their seed alone."""
    if isinstance(result, Solution):
        return [("", result)]
    names = (
        [str(name) for name in result["status"].dims if name != "seed"]
        if "status" in result
        else []
    )
    curves = []
    for place in np.ndindex(*(result.sizes[name] for name in names)):
        runs = result.isel(dict(zip(names, place, strict=True)))
        values = {name: runs[name].item() for name in names if result.sizes[name] > 1}
        words = [_text(x) if isinstance(x, str) else f"{k} = {_text(x)}" for k, x in values.items()]
        curves.append((", ".join(words), runs))
    return curves


def _draw_runs(ax: Axes, costs: np.ndarray, values: np.ndarray) -> Any:
    values, costs = (x.reshape(-1, x.shape[-1]) for x in (values, costs))
    shown = np.isfinite(values + costs).any(0)
    values, costs = (np.ma.masked_invalid(x[:, shown]) for x in (values, costs))
    costs = np.ma.median(costs, 0)
    (line,) = ax.plot(costs, np.ma.median(values, 0))
    if len(values) > 1:
        ax.fill_between(
            costs, values.min(0), values.max(0), color=line.get_color(), alpha=0.2, lw=0
        )
    return line


def _name_drawn_lines(ax: Axes) -> None:
    """A line of NaN shows nothing, and neither does one of zeros on a logarithmic axis."""

    def is_drawn(artist: Any) -> bool:
        if not isinstance(artist, Line2D):
            return True
        values: Any = np.ma.filled(np.ma.asarray(artist.get_ydata(), float), np.nan)
        return bool(np.any(values > 0 if ax.get_yscale() == "log" else np.isfinite(values)))

    if handles := list(filter(is_drawn, ax.get_legend_handles_labels()[0])):
        ax.legend(handles=handles)
    elif legend := ax.get_legend():
        legend.remove()


def convergence(
    result: "Solution | xr.Dataset",
    metric: str | None = None,
    *,
    against: str = "rounds",
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """A recorded metric against a cost; by default the error, or else the disagreement.

    A sweep has a curve for each method and setting. Seeds, or the problems of a batch, are drawn
    as their median and range.

    Args:
        against: "rounds", "steps", "gradients", "proxes", "numbers" or "sums".
    """
    if against not in _COSTS:
        raise ValueError(f"against: there is no cost {against!r}; {suggestion(against, _COSTS)}")
    metric, values = _recorded(result, metric)
    if values.shape != _recorded(result, "rounds")[1].shape:
        raise ValueError(f"{metric!r} is not one number per step")
    curves, ax, last = _curves(result), _axis(ax), 0.0
    for name, runs in curves:
        line = _draw_runs(ax, _recorded(runs, against)[1], _recorded(runs, metric)[1])
        last = max(last, np.asarray(line.get_xdata()).max(initial=0))
        name = ", ".join(filter(None, (label and _text(label), name)))
        if name and len(curves) <= _MOST_LABELS:
            line.set_label(name)
    if metric not in ("objective", "stage") and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    _name_drawn_lines(ax)
    if last > 5000 and against in ("rounds", "steps"):
        ax.set_xscale("symlog", linthresh=100)
    ax.set(xlabel=_COSTS[against], ylabel=metric)
    ax.set_xlim(left=0, auto=None)
    ax.grid(visible=True, alpha=0.3)
    return ax


def heatmap(
    table: "xr.Dataset",
    x: str | None = None,
    y: str | None = None,
    *,
    metric: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sweep over the axes `x` and `y`, through its best run, admissible or not.

    A red line bounds the admissible cells, a cross marks a run that failed, and a star that
    best run. `metric` is by default the error, or without one, objective + disagreement.
    """
    names = list(map(str, table["status"].dims))
    if not names:
        raise ValueError("a heat map needs a sweep, and this is a single run")
    x, y = (x, y) if x else (names[0], y or next(iter(names[1:]), None))
    scalars = [str(name) for name in table if table[name].dims == table["status"].dims]
    for name, known in ((x, names), (y, names), (metric, scalars)):
        if name is not None and name not in known:
            raise ValueError(f"the sweep has no {name!r}; {suggestion(name, known)}")
    (best,) = ranking.best_cells(table)
    held = {name: place for name, place in best.items() if name not in (x, y)}
    plane = table.isel(held)

    def grid(values: "xr.DataArray") -> np.ndarray:
        return np.atleast_2d(values.transpose(*filter(None, (y, x))).values)

    chosen, failed = (
        plane[metric] if metric else ranking.measure(plane),
        grid(ranking.failed(plane)),
    )
    values = np.ma.masked_invalid(np.where(failed, np.nan, grid(chosen)))
    # A run on its way to blowing up must not take the whole range of colours.
    shown = values[grid(plane["admissible"])]
    shown = shown if shown.count() > 1 else values
    wide = shown.count() and values.min() > 0 and shown.max() > 10 * values.min()
    scale = (colors.LogNorm if wide else colors.Normalize)(
        vmax=shown.max() if shown.count() else None
    )
    ax = _axis(ax)
    image = ax.imshow(
        values,
        cmap=colormaps["viridis_r"].with_extremes(bad="0.85"),
        norm=scale,
        origin="lower",
        aspect="auto",
    )
    extend = "max" if shown.count() and values.max() > shown.max() else "neither"
    bar = ax.figure.colorbar(image, ax=ax, label=str(chosen.name), format="%.6g", extend=extend)
    if wide:
        few = shown.max() < 1000 * values.min()
        bar.set_ticks(ticker.LogLocator(subs=(1, 2, 5) if few else (1,)))
        bar.minorticks_off()
    _outline(ax, grid(plane["admissible"]))
    if failed.any():
        ax.plot(*np.nonzero(failed)[::-1], "x", color="0.3", label="diverged or invalid")
    ax.plot(
        best[x],
        best[y] if y else 0,
        "*",
        color="white",
        mec="black",
        ms=14,
        label="best",
    )
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        ticks = table[name].values if name else np.zeros(0)
        places = range(0, len(ticks), -(-len(ticks) // 8) or 1)
        axis.set_ticks(places, [_text(ticks[i]) for i in places])
        axis.set_label_text(name or "")
    ax.set_title(", ".join(f"{name} = {_text(plane[name].item())}" for name in held))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False, fontsize=9)
    return ax


def _outline(ax: Axes, inside: np.ndarray) -> None:
    rows, cols = np.nonzero(inside[:, 1:] != inside[:, :-1])
    label = "edge of the admissible region"
    if len(rows):
        ax.vlines(cols + 0.5, rows - 0.5, rows + 0.5, "red", label=label)
        label = ""
    rows, cols = np.nonzero(inside[1:] != inside[:-1])
    if len(rows):
        ax.hlines(rows + 0.5, cols - 0.5, cols + 0.5, "red", label=label)
    if not inside.any():
        ax.plot([], [], " ", label="no cell is admissible")


def paths(
    result: "Solution | xr.Dataset", problem: Problem | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each agent's path in the plane, from a history of "x"; with `problem`, its set too."""
    _, points = _recorded(result, "x")
    if points.ndim != 3 or points.shape[-1] != 2:
        raise ValueError(f"paths needs one run in two variables, not x of shape {points.shape}")
    points = points[np.isfinite(points).all((1, 2))]
    ax, palette = _axis(ax), colormaps["tab10"]
    for i, path in enumerate(points.swapaxes(0, 1)):
        ax.plot(*path.T, color=palette(i % 10), lw=1)
        ax.plot(*path[0], "o", color=palette(i % 10), mfc="white", label="" if i else "start")
        ax.plot(*path[-1], "o", color=palette(i % 10), label="" if i else "end")
    setup = None if problem is None else prepare(problem)
    if setup is not None and setup.agents.has_sets:
        known = np.concatenate([points.reshape(-1, 2), setup.start])
        margin = 0.3 * np.ptp(known, axis=0).max() or 1.0
        xs, ys = np.linspace(known.min(0) - margin, known.max(0) + margin, 200).T
        pixels = jnp.asarray(np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 1, 2), setup.start.dtype)

        def distances(pixel: Any) -> Any:
            return norm(setup.agents.project(pixel + 0 * setup.start) - pixel)

        maps = np.asarray(jax.lax.map(distances, pixels, batch_size=1000)).T.reshape(-1, 200, 200)
        near = 0.7 * max(xs[1] - xs[0], ys[1] - ys[0])  # so that a line shows too
        for i, distance in enumerate(maps):
            if distance.min() < near < distance.max():
                ax.contourf(xs, ys, distance, [-1, near], colors=[palette(i % 10)], alpha=0.12)
                ax.contour(xs, ys, distance, [near], colors=[palette(i % 10)], linewidths=0.6)
    ax.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    ax.legend()
    return ax
