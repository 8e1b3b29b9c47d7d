"""`jaxdpm bench`: checks each path of a sweep on this device, then times it."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxdpm as jd
from jaxdpm._app import measure, output
from jaxdpm._app.output import say

if TYPE_CHECKING:
    import xarray as xr

M, N, START = 20, 10, 5.0  # the paper's Example 3
_ALPHAS = (0.01, 0.49)  # DPM's theory needs less than 1/2
_STEPS = 128  # one block, which is the least that an accelerator takes
_MOST_STEPS = 1 << 14
_SECONDS = 0.5  # of a timed sweep, which hides the fixed cost of a call
_CHECKED = 256  # runs at most
_CLOSE_CALL = 1e-3  # a move this near its threshold may end a stage or not, by rounding


def _anchors() -> np.ndarray:
    return jd.examples.example3(M, N).objective.center


def _sweep(path: str, dtype: str, size: int, steps: int) -> "xr.Dataset":
    problem = jd.Problem(jd.functions.Distance(_anchors().astype(dtype)))
    grid = {"alpha": np.linspace(*_ALPHAS, size)}
    return jd.sweep(problem, jd.DPM(), grid, x0=START, tol=0, max_steps=steps, devices=1, path=path)


def expected(alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's average point, and whether it had no close call.

    In NumPy and float64, so that it shares nothing with a path even where the device is a CPU.
    """
    anchors, alpha = _anchors(), alphas[:, None, None]
    x = np.full((len(alphas), M, N), START)
    theta, sigma, clear = np.full_like(alpha, 0.5), np.ones_like(alpha), np.ones_like(alpha, bool)
    for _ in range(_STEPS):
        away = x - alpha * (2 * x - np.roll(x, 1, 1) - np.roll(x, -1, 1)) - anchors
        length = np.linalg.norm(away, axis=2, keepdims=True)
        x, before = anchors + away * (1 - alpha * sigma / np.maximum(length, alpha * sigma)), x
        move = np.linalg.norm(x - before, axis=(1, 2), keepdims=True) / theta
        clear &= np.abs(move - 1) > _CLOSE_CALL
        theta, sigma = (np.where(move <= 1, q * s, s) for q, s in ((0.2, theta), (0.5, sigma)))
    return x.mean(1), clear.ravel()


def _error(table: "xr.Dataset") -> float:
    some = table.isel(alpha=slice(None, None, -(-table.sizes["alpha"] // _CHECKED)))
    means, clear = expected(some["alpha"].values)
    return float(np.abs(some["mean"].values - means)[clear].max() / np.abs(means).max())


def _row(path: str, dtype: str, size: int, bandwidth: float | None) -> dict[str, Any]:
    """Without a bandwidth, the path is only checked."""
    sweep = functools.partial(_sweep, path, dtype, size)
    with measure.compilations() as compiled:
        first, table = measure.timed(lambda: sweep(_STEPS))
    error = _error(table)
    row: dict[str, Any] = {"path": path, "ran": table.attrs["path"], "instances": size}
    row["error"] = error if np.isfinite(error) else None
    row["agrees"] = bool(error <= np.finfo(dtype).eps ** 0.5)
    row |= dict.fromkeys(("compile_seconds", "steps_per_second", "bandwidth_share"))
    if bandwidth is None or not row["agrees"] or row["ran"] != path:
        return row
    seconds = measure.timed(lambda: sweep(_STEPS))[0] if compiled else first
    row["compile_seconds"], steps = max(first - seconds, 0), _STEPS
    while seconds < _SECONDS / 2 and steps < _MOST_STEPS:
        steps = min(steps * int(_SECONDS / seconds), _MOST_STEPS)
        seconds, table = measure.timed(functools.partial(sweep, steps))
    if seconds < 4 * _SECONDS:  # a longer one has averaged the noise already
        seconds = min(seconds, measure.in_turns([lambda: sweep(steps)], repeats=2)[0, 0])
    row["steps_per_second"] = rate = int(table["steps"].sum()) / seconds
    row["bandwidth_share"] = rate * 2 * M * N * np.dtype(dtype).itemsize / bandwidth
    return row


def benchmark(sizes: Sequence[int], dtype: str) -> dict[str, Any]:
    device, rows = jax.local_devices()[0], []
    bandwidth = measure.copy_bandwidth(device)
    on_cpu = device.platform == "cpu"
    for path in ["serial"] * on_cpu + ["wide", "resident"]:
        interpreted = path == "resident" and on_cpu
        for size in sizes[:1] if interpreted else sizes:
            output.say_aside(f"Running {size:,} instances on the {path} path")
            rows.append(_row(path, dtype, size, None if interpreted else bandwidth))
    about = {"jaxdpm": jd.__version__, "precision": dtype, "agents": M, "variables": N}
    return measure.hardware() | about | {"copy_bytes_per_second": bandwidth, "rows": rows}


def _show(report: dict[str, Any]) -> None:
    def cells(row: dict[str, Any]) -> list[str]:
        check = f"{'agrees' if row['agrees'] else 'WRONG'} ({row['error'] or np.nan:.0e})"
        check = check if row["ran"] == row["path"] else f"fell back; {row['ran']} {check}"
        figures = ["", "not timed", ""]
        if rate := row["steps_per_second"]:
            figures = [f"{row['compile_seconds']:.1f}", f"{rate:,.0f}"]
            figures.append(f"{row['bandwidth_share']:.0%}")
        return [row["path"], f"{row['instances']:,}", check, *figures]

    say(f"DPM on {M} agents and {N} variables, in {report['precision']}, JAX {report['jax']}.")
    say(f"{_device(report)} copies {report['copy_bytes_per_second'] / 1e9:,.1f} GB/s.")
    header = ["path", "instances", "against NumPy", "compiling, s", "instance-steps/s", "of copy"]
    output.show_table(header, map(cells, report["rows"]))
    say("The last column counts one read and one write of x a step. A cache can lift it past 100%.")


def _device(report: dict[str, Any]) -> str:
    on_cpu = report["device"] == "cpu"
    return f"{report['cpu']} ({report['cores']} cores)" if on_cpu else report["device"]


def _draw(report: dict[str, Any], file: Path) -> None:
    figure, (axes,) = output.new_figure()
    rows = [row for row in report["rows"] if row["steps_per_second"]]
    for path in dict.fromkeys(row["path"] for row in rows):
        points = [(r["instances"], r["steps_per_second"]) for r in rows if r["path"] == path]
        axes.plot(*zip(*points, strict=True), "o-", label=path)
    copying = report["copy_bytes_per_second"] / (2 * M * N * np.dtype(report["precision"]).itemsize)
    axes.axhline(copying, color="gray", linestyle="--", label="copying x once a step")
    axes.set(xscale="log", yscale="log", xlabel="instances", ylabel="instance-steps per second")
    axes.set_title(f"{_device(report)}, {report['precision']}", fontsize="medium")
    axes.legend()
    output.save_figure(figure, file)


def run(sizes: Sequence[int], dtype: str, out: Path | None, as_json: bool) -> bool:
    """Returns whether every path's answers were right."""
    if out:
        out.mkdir(parents=True, exist_ok=True)
    report = benchmark(sorted(set(sizes)), dtype)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _show(report)
    if out:
        output.write_text(out / "bench.json", json.dumps(report, indent=2))
        _draw(report, out / "bench.png")
        (output.say_aside if as_json else say)(f"Wrote bench.json and bench.png in {out}")
    return all(row["agrees"] for row in report["rows"])
