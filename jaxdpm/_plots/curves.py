"""Draws a run's history."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdpm._drivers.sweeps import ranking
from jaxdpm._drivers.sweeps.dataset import histories
from jaxdpm._drivers.workers.jobs import prepare
from jaxdpm._numerics.arrays import norm
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._plots.common import COSTS, axis_or_new, text_of
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.solution import Solution

if TYPE_CHECKING:
    import xarray as xr

_COLOURS = 10  # in Matplotlib's cycle; each further ten curves get another kind of line
_BLOWN_UP = 1e3  # times its start; a stable method does not end so far above it
_LONG_NUMBER = 10_000  # from here on the ticks read 10k, or their labels would overlap
_FAR_FEWER = 10  # times; on an even scale such a curve would lie along the axis
_DASHES = ("-", "--", ":", "-.")
_LABELS_INSIDE, _LABELS_IN_COLUMN = 5, 20  # a longer legend would hide the curves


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


def _curves(result: "Solution | xr.Dataset") -> list[tuple[str, Any]]:
    """Returns a name and the runs of each curve, which differ in their seed alone."""
    if isinstance(result, Solution):
        return [("", result)]
    sweeps = ranking.each_method(result).values() if "status" in result else [result]
    return [curve for own in sweeps for curve in _settings(own)]


def _settings(result: "xr.Dataset") -> list[tuple[str, Any]]:
    names = (
        [str(name) for name in result["status"].dims if name != "seed"]
        if "status" in result
        else []
    )
    varied = [k for k in ranking.parameters(result) if k != "seed"] if names else []
    varied, curves = [name for name in varied if len(np.unique(result[name])) > 1], []
    if "method" in result.coords and "method" not in varied:  # it was given a name, even if alone
        varied.insert(0, "method")
    for place in np.ndindex(*(result.sizes[name] for name in names)):
        runs = result.isel(dict(zip(names, place, strict=True)))
        values = {name: runs[name].item() for name in varied}
        words = [
            text_of(x) if isinstance(x, str) else f"{k} = {text_of(x)}" for k, x in values.items()
        ]
        curves.append((", ".join(words), runs))
    return curves


def _draw_runs(ax: Axes, costs: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    values, costs = (x.reshape(-1, x.shape[-1]) for x in (values, costs))
    shown = np.isfinite(values + costs).any(0)
    values, costs = (np.ma.masked_invalid(x[:, shown]) for x in (values, costs))
    # A run that has ended counts with its last value, or the median would jump to the slower ones.
    # The line ends once most have.
    is_known = ~np.ma.getmaskarray(values)
    latest = np.maximum.accumulate(is_known * np.arange(values.shape[1]), 1)
    values, costs = np.take_along_axis(values, latest, 1), np.ma.median(costs, 0)
    most_ended = 2 * is_known.sum(0) < is_known.any(1).sum()
    (line,) = ax.plot(costs, np.ma.masked_where(most_ended, np.ma.median(values, 0)), **style)
    if len(values) > 1:
        ax.fill_between(
            costs, values.min(0), values.max(0), color=line.get_color(), alpha=0.2, lw=0
        )
    return line


def _leave_out_blow_ups(ax: Axes) -> None:
    """A curve that ends far above where it began would press all the others flat."""
    curves = [np.ma.masked_invalid(line.get_ydata()).compressed() for line in ax.lines]
    curves = [y[y > 0] for y in curves if (y > 0).any()]
    sound = [y for y in curves if y[-1] < _BLOWN_UP * y[0]]
    if 0 < len(sound) < len(curves):
        ax.set_ylim(min(map(np.min, curves)) / 2, 10 * max(map(np.max, sound)))


def _name_drawn_lines(ax: Axes) -> None:
    """A line of NaN shows nothing, and neither does one of zeros on a logarithmic axis."""

    def is_drawn(artist: Any) -> bool:
        if not isinstance(artist, Line2D):
            return True
        values: Any = np.ma.filled(np.ma.asarray(artist.get_ydata(), float), np.nan)
        return bool(np.any(values > 0 if ax.get_yscale() == "log" else np.isfinite(values)))

    if handles := list(filter(is_drawn, ax.get_legend_handles_labels()[0])):
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "x-small"}
        beside["ncols"] = -(-len(handles) // _LABELS_IN_COLUMN)
        ax.legend(handles=handles, **beside if len(handles) > _LABELS_INSIDE else {})
    elif legend := ax.get_legend():
        legend.remove()


def _scale_costs(ax: Axes, against: str, ends: list[float]) -> None:
    """`ends` are the costs at which the curves end."""
    last = max(ends, default=0)
    if against == "bits_sent" and last > _FAR_FEWER * min(filter(None, ends), default=last):
        ax.set_xscale("log", nonpositive="mask")
        return
    if last > 5000 and against in ("rounds", "steps"):
        ax.set_xscale("symlog", linthresh=100)
    elif last >= _LONG_NUMBER:
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.set_xlim(left=0, auto=None)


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
        against: "rounds", "steps", "gradients", "proxes", "numbers", "sums" or "bits_sent".
    """
    if against not in COSTS:
        raise ValueError(f"against: there is no cost {against!r}; {suggestion(against, COSTS)}")
    metric, values = _recorded(result, metric)
    if values.shape != _recorded(result, "rounds")[1].shape:
        raise ValueError(f"{metric!r} is not one number per step")
    curves, ax = _curves(result), axis_or_new(ax)
    ends: list[float] = []
    too_many = len(curves) > _COLOURS * len(_DASHES)  # their colour then shows their order
    for k, (name, runs) in enumerate(curves):
        style: dict[str, Any] = {"ls": _DASHES[len(ax.lines) // _COLOURS % len(_DASHES)]}
        style = {"color": colormaps["viridis"](k / len(curves)), "lw": 0.8} if too_many else style
        line = _draw_runs(ax, _recorded(runs, against)[1], _recorded(runs, metric)[1], **style)
        ends.append(np.asarray(line.get_xdata()).max(initial=0))
        name = ", ".join(filter(None, (label and text_of(label), name)))
        if name and not too_many:
            line.set_label(name)
    if metric not in ("objective", "stage") and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
        _leave_out_blow_ups(ax)
    _name_drawn_lines(ax)
    _scale_costs(ax, against, ends)
    ax.set(xlabel=COSTS[against], ylabel=metric)
    ax.grid(visible=True, alpha=0.3)
    return ax


def paths(
    result: "Solution | xr.Dataset", problem: Problem | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each agent's path in the plane, from a history of "x"; with `problem`, its set too."""
    _, points = _recorded(result, "x")
    if points.ndim != 3 or points.shape[-1] != 2:
        raise ValueError(f"paths needs one run in two variables, not x of shape {points.shape}")
    points = points[np.isfinite(points).all((1, 2))]
    ax, palette = axis_or_new(ax), colormaps["tab10"]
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
