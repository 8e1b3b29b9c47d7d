"""Tries one path, or one of the references. Answers are timed only if NumPy's agree."""

import contextlib
import functools
import json
import logging.handlers
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxdpm as jd
from jaxdpm._app.benchmark import M, N, measure
from jaxdpm._app.benchmark.references import Q1, Q2, REFERENCES, START, THETA
from jaxdpm._backend import log

_ALPHAS = (0.01, 0.49)  # DPM's theory needs less than 1/2
_STEPS = 128  # one block, which is the least that an accelerator takes
_MOST_STEPS = 1 << 14
_SECONDS = 0.5  # of a timed sweep, which hides the fixed cost of a call
_CHECKED = 256  # runs at most
_CLOSE_CALL = 1e-3  # a move this near its threshold may end a stage or not, by rounding
_ROWS = 4  # of each agent's least squares
_BATCHED = {"cpu": 256, "gpu": 4096}  # problems at most; a TPU is slow to compile for thousands
_ACCURACY = {"float32": 1e-2, "float64": 1e-5}  # ten times the default tolerance


def _anchors() -> np.ndarray:
    return jd.examples.example3(M, N).objective.center


def _sweep(path: str, dtype: str, size: int, steps: int) -> xr.Dataset:
    anchors, grid = _anchors().astype(dtype), {"alpha": np.linspace(*_ALPHAS, size)}
    if path in REFERENCES:
        means = np.asarray(REFERENCES[path](anchors, grid["alpha"].astype(dtype), steps))
        fields = {"mean": (("alpha", "variable"), means), "steps": ("alpha", np.full(size, steps))}
        return xr.Dataset(fields, grid, {"path": path})
    problem = jd.Problem(jd.functions.Distance(anchors))
    return jd.sweep(problem, jd.DPM(), grid, x0=START, tol=0, max_steps=steps, devices=1, path=path)


def expected(alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each run's average point, and whether it had no close call.

    In NumPy and float64, so that it shares nothing with a path even where the device is a CPU.
    """
    anchors, alpha = _anchors(), alphas[:, None, None]
    x = np.full((len(alphas), M, N), START)
    theta, sigma, clear = np.full_like(alpha, THETA), np.ones_like(alpha), np.ones_like(alpha, bool)
    for _ in range(_STEPS):
        away = x - alpha * (2 * x - np.roll(x, 1, 1) - np.roll(x, -1, 1)) - anchors
        length = np.linalg.norm(away, axis=2, keepdims=True)
        x, before = anchors + away * (1 - alpha * sigma / np.maximum(length, alpha * sigma)), x
        move = np.linalg.norm(x - before, axis=(1, 2), keepdims=True) / theta
        clear &= np.abs(move - 1) > _CLOSE_CALL
        theta, sigma = (np.where(move <= 1, q * s, s) for q, s in ((Q1, theta), (Q2, sigma)))
    return x.mean(1), clear.ravel()


def _error(table: xr.Dataset) -> float:
    some = table.isel(alpha=slice(None, None, -(-table.sizes["alpha"] // _CHECKED)))
    means, clear = expected(some["alpha"].values)
    return float(np.abs(some["mean"].values - means)[clear].max() / np.abs(means).max())


def _checked(path: str, ran: str, size: int, error: float, limit: Any) -> dict[str, Any]:
    row: dict[str, Any] = {"path": path, "ran": ran, "instances": size, "compile_seconds": None}
    return row | {"error": error if np.isfinite(error) else None, "agrees": bool(error <= limit)}


def _row(path: str, dtype: str, size: int, bandwidth: float | None) -> dict[str, Any]:
    """Without a bandwidth, the path is only checked."""
    sweep = functools.partial(_sweep, path, dtype, size)
    with measure.compilations() as compiled:
        first, table = measure.timed(lambda: sweep(_STEPS))
    row = _checked(path, table.attrs["path"], size, _error(table), np.finfo(dtype).eps ** 0.5)
    row |= dict.fromkeys(("steps_per_second", "bandwidth_share"))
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


def _least_squares(dtype: str, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the matrices, the targets, and the pseudoinverse of the pooled rows."""
    random = np.random.default_rng(0)
    a, b = random.normal(size=(M, _ROWS, N)), random.normal(size=(size, M, _ROWS))
    return a.astype(dtype), b.astype(dtype), np.linalg.pinv(a.reshape(-1, N))


def _batch_row(path: str, dtype: str, size: int, work: str) -> dict[str, Any]:
    a, b, inverse = _least_squares(dtype, size)

    def posed(targets: Any) -> jd.Problem:
        return jd.Problem(jd.functions.LeastSquares(a, targets))

    def total(b: Any) -> Any:
        return jax.vmap(lambda targets: jd.solve(posed(targets)).mean)(b).sum()

    problems, gradient = jax.vmap(posed)(b), jax.jit(jax.grad(total))
    run, right = {
        "solve_batch": (
            lambda: jd.solve_batch(problems, devices=1).mean,
            b.reshape(size, -1) @ inverse.T,
        ),
        "gradient": (lambda: gradient(b), inverse.sum(0).reshape(M, _ROWS)),
    }[work]
    with _fallbacks() as seen:
        first, found = measure.timed(run)
    error = float(np.abs(np.asarray(found) - right).max() / np.abs(right).max())
    row = _checked(
        path, "wide" if seen and path == "resident" else path, size, error, _ACCURACY[dtype]
    )
    row |= {"work": work, "instances_per_second": None}
    if row["agrees"] and row["ran"] == path:
        seconds = measure.in_turns([run], repeats=3, budget=4 * _SECONDS)[0, 0]
        row |= {"compile_seconds": max(first - seconds, 0), "instances_per_second": size / seconds}
    return row


@contextlib.contextmanager
def _fallbacks() -> Iterator[list[Any]]:
    """Yields a list that gets an entry each time that a fast path declines or fails."""
    with warnings.catch_warnings(record=True) as seen:
        handler = logging.handlers.BufferingHandler(sys.maxsize)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        try:
            yield (found := list[Any]())
        finally:
            log.removeHandler(handler)
        found += [*handler.buffer, *(w for w in seen if str(w.message).startswith("jaxdpm"))]


def rows(path: str, dtype: str, bandwidth: float, sizes: Sequence[int]) -> Iterator[dict[str, Any]]:
    platform = jax.default_backend()
    if (path, platform) == ("resident", "cpu"):  # a TPU's kernel, interpreted
        yield _row(path, dtype, sizes[0], None)
        return
    yield from (_row(path, dtype, size, bandwidth) for size in sizes)
    if path in REFERENCES:
        return
    size = min(sizes[-1], _BATCHED.get(platform, _BATCHED["cpu"]))
    yield _batch_row(path, dtype, size, "solve_batch")
    # Under `vmap` only a GPU has a choice.
    if platform == "gpu" or path == ("serial" if platform == "cpu" else "wide"):
        yield _batch_row(path, dtype, size, "gradient")


def main(path: str, dtype: str = "", bandwidth: str = "", *sizes: str) -> None:
    """Prints a line of JSON for each trial, or without a path one that describes the device."""
    jax.config.update("jax_enable_x64", True)
    if not path:
        device = jax.local_devices()[0]
        about = {"jaxdpm": jd.__version__, "platform": device.platform}
        about |= {"copy_bytes_per_second": measure.copy_bandwidth(device)}  # type: ignore[dict-item]
        print(json.dumps(measure.hardware() | about))
    for row in rows(path, dtype, float(bandwidth), list(map(int, sizes))) if path else ():
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
