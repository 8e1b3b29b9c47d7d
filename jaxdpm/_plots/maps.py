"""Draws a sweep over two of its parameters."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes

from jaxdpm._drivers.sweeps import ranking
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._plots.common import (
    Outcomes,
    axis_or_new,
    is_logarithmic,
    plain_log_ticks,
    text_of,
    usual_top,
)
from jaxdpm._termination.status import has_failed

if TYPE_CHECKING:
    import xarray as xr

_BLANK = "0.85"  # the grey of a run that has no value to show
_STAR = {"marker": "*", "ms": 15, "mec": "black", "ls": "", "clip_on": False, "zorder": 5}
_MARKS, _TICKS = "oDs^v", 8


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


def _colours(plane: "xr.Dataset", outcomes: Outcomes) -> tuple[dict[str, Any], str]:
    """Returns the scale, and whether values pass its top. Admissible runs set it, if they can."""
    values, sound = outcomes.values.values, outcomes.sound.values
    palette = colormaps["viridis_r"].with_extremes(bad=_BLANK)
    if not sound.any():
        return {"cmap": palette, "norm": colors.Normalize(0, 1)}, "neither"
    admissible = sound & plane["admissible"].values
    low, top = values[sound].min(), usual_top(values[admissible if admissible.sum() > 1 else sound])
    scale = colors.LogNorm if 0 < 10 * low < top else colors.Normalize
    return {"cmap": palette, "norm": scale(low, top)}, "max" if values[
        sound
    ].max() > top else "neither"


def _ticks(plane: "xr.Dataset", name: str) -> tuple[Any, list[str]]:
    """A long axis of numbers is labelled at round ones, and any other at its own values."""
    values = plane[name].values
    if len(values) > 2 * _TICKS and values.dtype.kind == "f" and (np.diff(values) > 0).all():
        few = values[-1] > 300 * values[0]
        locator = (
            ticker.LogLocator(subs=(1, 3) if few else (1, 2, 5))
            if is_logarithmic(values)
            else ticker.MaxNLocator(_TICKS)
        )
        shown = [
            x for x in locator.tick_values(values[0], values[-1]) if values[0] <= x <= values[-1]
        ]
        return np.interp(shown, values, range(len(values))), list(map(text_of, shown))
    places = range(0, len(values), -(-len(values) // _TICKS))
    return places, [text_of(values[i]) for i in places]


def _draw_cells(
    ax: Axes, plane: "xr.Dataset", outcomes: Outcomes, names: list[str], style: Any
) -> Any:
    def grid(values: "xr.DataArray") -> np.ndarray:
        return np.atleast_2d(values.transpose(*names[::-1]).values)

    values = np.ma.masked_array(grid(outcomes.values), ~grid(outcomes.sound))
    image = ax.imshow(values, origin="lower", aspect="auto", interpolation="nearest", **style)
    _outline(ax, grid(plane["admissible"]))
    if not (ran := grid(outcomes.ran)).all():
        blank = np.ma.masked_array(np.ones(ran.shape), ran)
        ax.imshow(blank, colors.ListedColormap(["white"]), origin="lower", aspect="auto")
        ax.plot([], [], "s", color="white", mec="0.45", label="not run")
    if (failed := grid(outcomes.failed)).any():
        size = min(6, 130 / max(failed.shape))  # in points, so that a cross stays in its cell
        crosses: Any = {
            "ms": size,
            "mew": size / 6,
            "color": "0.45",
            "label": "diverged or invalid",
        }
        ax.plot(*np.nonzero(failed)[::-1], "x", **crosses)
    if outcomes.short.any():
        ax.plot([], [], "s", color=_BLANK, label="never got there")
    for axis, name in zip((ax.xaxis, ax.yaxis), [*names, ""], strict=False):
        axis.set_ticks(*_ticks(plane, name) if name else [[]])
    return image


def _draw_dots(
    ax: Axes, plane: "xr.Dataset", outcomes: Outcomes, names: list[str], style: Any
) -> Any:
    """Other columns vary too, so a better run is drawn over a worse."""
    x, y = (
        plane[name].values if name else np.zeros(plane["status"].size) for name in [*names, ""][:2]
    )
    values, size = outcomes.values.values, float(np.clip(40_000 / len(x), 4, 60))
    for which, look in (
        (outcomes.short.values, {"color": _BLANK, "label": "never got there"}),
        (
            outcomes.failed.values,
            {"color": "0.5", "marker": "x", "lw": 0.5, "label": "diverged or invalid"},
        ),
    ):
        if which.any():
            ax.scatter(x[which], y[which], size, **look)  # type: ignore[arg-type]
    order = np.argsort(-values)
    order = order[outcomes.sound.values[order]]
    outside = ~plane["admissible"].values[order]
    rims = np.where(outside, "red", "none").tolist()
    dots = ax.scatter(x[order], y[order], size, values[order], edgecolors=rims, lw=0.5, **style)
    if outside.any():
        ax.plot([], [], "o", mfc="none", mec="red", label="inadmissible")
    for axis, set_scale, along in ((ax.xaxis, ax.set_xscale, x), (ax.yaxis, ax.set_yscale, y)):
        if is_logarithmic(along):
            set_scale("log")
            plain_log_ticks(axis, along.max() / along.min())
    return dots


def _position(plane: "xr.Dataset", name: str, setting: Mapping[str, Any]) -> Any:
    """Cells are drawn at their indices, and a value between two lies between those."""
    if name not in setting:
        raise ValueError(f"marks: each needs a value for {name!r}")
    values = plane[name].values
    if name not in plane.dims:
        return setting[name]
    if values.dtype.kind not in "iuf":
        return values.tolist().index(setting[name])
    if np.isnan(setting[name]):  # the place of a method that does not sweep this field
        return len(values) - 1
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    return np.interp(setting[name], values[order], order, np.nan, np.nan)


def _mark_best(
    ax: Axes, table: "xr.Dataset", plane: "xr.Dataset", names: list[str], rank_by: str | None
) -> None:
    places = (ranking.best_cells(table, 1, only, rank_by)[0] for only in (True, False))
    best, overall = map(table.isel, places)
    label = "best" if table["admissible"].all() or not best["admissible"] else "best admissible"
    stars = [(best, "white", label)]
    if best["admissible"] and not overall["admissible"]:
        held = [k for k in table["status"].dims if k not in plane.dims and overall[k] != best[k]]
        at = "".join(f", {k} = {text_of(overall[k].item())}" for k in held)
        stars.insert(0, (overall, "red", f"better but inadmissible{at}"))
    for run, colour, label in stars:
        if not has_failed(run["status"]):
            place = [_position(plane, name, {name: run[name].item()}) for name in names]
            ax.plot(*[*place, 0][:2], color=colour, label=label, **_STAR)  # type: ignore[arg-type]


def heatmap(
    table: "xr.Dataset",
    x: str | None = None,
    y: str | None = None,
    *,
    metric: str | None = None,
    ax: Axes | None = None,
    marks: Mapping[str, Mapping[str, Any]] | None = None,
    rank_by: str | None = None,
) -> Axes:
    """A sweep over its parameters `x` and `y`, through its best admissible run.

    A red line bounds the admissible cells, a cross marks a run that failed, a white star that best
    run, and a red star a better one outside the theory. A cost is left grey where the run never
    reached its `target_error` or `tol`. A sweep of `Settings` is drawn as a dot for each run.

    Args:
        metric: omitted, the rounds to a `target_error`; or else the error; or else objective +
            disagreement.
        marks: further settings to show, as {label: {x: value, y: value}}.
        rank_by: what makes a run the best, as the `metric` of `best_settings` does.
    """
    outcomes, known = Outcomes.of(table, metric), ranking.parameters(table)
    sampled = [name for name in known if name not in table.dims]
    defaults = [name for name in sampled or known if name != y]
    names = list(
        filter(None, (x, y) if x else [*defaults[:1], y or next(iter(defaults[1:]), None)])
    )
    for name in (name for name in names if name not in (*known, *table["status"].dims)):
        raise ValueError(f"the sweep has no {name!r}; {suggestion(name, known)}")
    free = {table[name].dims[0] for name in names}
    if len(free) > 1 and set(names) & set(sampled):
        raise ValueError(f"a heat map takes two axes or two columns, and not {' and '.join(names)}")
    (best,) = ranking.best_cells(table, 1, admissible=True, metric=rank_by)
    held = {name: place for name, place in best.items() if name not in free}
    # Values at which only other methods ran would leave blank stripes.
    kept = ranking.places_run(table.isel(held))
    plane = table.isel(held).isel(kept)
    outcomes = Outcomes(*(part.isel(held).isel(kept) for part in outcomes))
    (style, extend), ax = _colours(plane, outcomes), axis_or_new(ax)
    drawn = (_draw_dots if names[0] in sampled else _draw_cells)(ax, plane, outcomes, names, style)
    if outcomes.sound.any():
        label = str(outcomes.values.name)
        bar = ax.figure.colorbar(drawn, ax=ax, label=label, format="%.6g", extend=extend)
        if isinstance(scale := style["norm"], colors.LogNorm):
            plain_log_ticks(bar.ax.yaxis, scale.vmax / scale.vmin)  # type: ignore[operator]
    _mark_best(ax, table, plane, names, rank_by)
    for (label, setting), marker in zip(
        (marks or {}).items(), itertools.cycle(_MARKS), strict=False
    ):
        place = [*(_position(plane, name, setting) for name in names), 0][:2]
        ax.plot(*place, marker, ms=8, color="white", mec="black", label=text_of(label), zorder=4)
    ax.set(xlabel=names[0], ylabel="".join(names[1:]))
    ax.set_title(", ".join(f"{name} = {text_of(plane[name].item())}" for name in held))
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 2}
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=9, **below)
    return ax
