"""`sweep`: one problem over a grid of parameters."""

import contextlib
import json
import numbers
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdpm._drivers import store as storage
from jaxdpm._drivers.blocks import block_size, run_all
from jaxdpm._drivers.dataset import SUMMARY, to_dataset
from jaxdpm._drivers.describe import describe
from jaxdpm._drivers.execute import Executor
from jaxdpm._drivers.grid import Grid
from jaxdpm._drivers.jobs import Jobs
from jaxdpm._methods.base import Method
from jaxdpm._model.arrays import Numbers, is_concrete
from jaxdpm._model.channel import Channel
from jaxdpm._model.problem import Problem
from jaxdpm._solver import request as requests

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    problem: Problem,
    method: Method,
    grid: Mapping[str, Any],
    *,
    x0: Numbers = None,
    tol: Numbers = None,
    max_steps: int = requests.DEFAULT_MAX_STEPS,
    channel: Channel | Sequence[Channel] | None = None,
    key: Any = None,
    history: bool | Sequence[str] = False,
    history_every: int = 1,
    reference: Numbers = None,
    keep_x: bool = False,
    out: str | os.PathLike[str] | None = None,
    attrs: Mapping[str, Any] | None = None,
    devices: int | Sequence[Any] | None = None,
    path: str | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Solve `problem` at every combination of the values in `grid`.

    Returns a Dataset with a dimension for each key of `grid`. Arguments not listed here are
    those of `solve`, and each cell equals what `solve` gives, to rounding.

    Args:
        grid: values for numeric fields of the method, of a channel ("drop.probability"), or
            for "seed".
        keep_x: also return `x` and `conflict`.
        out: a folder, or a file ending in .nc. Finished blocks are stored as the sweep runs,
            and the same call continues from them.
        attrs: more attributes for the Dataset. With `out`, True and False become 1 and 0.
        devices: a count or a list; omitted, all of this process's.
        path: "serial", a few runs at a time on each core; "wide", thousands under one `vmap`;
            or "resident", which is "wide" with its steps in a TPU kernel where that can take
            them. Omitted, these are for a CPU, a GPU and a TPU. `attrs["path"]` says which ran.
        progress: show a progress bar.
    """
    if not is_concrete((problem, method, x0)):
        raise ValueError("sweep runs on the host; under jit or grad use jax.vmap of solve")
    if not isinstance(attrs, Mapping | None):
        raise ValueError(f"attrs must map names to values, not {attrs!r:.60}")
    attrs = storage.storable(attrs) if attrs and out is not None else dict(attrs or {})
    problem = requests.ready(problem, x0)
    requests.check_method(method)
    points = Grid(grid, method, requests.as_channels(channel))
    if "seed" in points.axes and key is not None:
        raise ValueError("pass key, or a grid with 'seed', not both")
    request = requests.make_request(
        problem,
        points.method,
        x0=x0,
        tol=tol,
        max_steps=max_steps,
        channel=points.channels,
        key=points.axes["seed"][0] if "seed" in points.axes else key,
        history=history,
        history_every=history_every,
        reference=reference,
    )
    fields = SUMMARY + ("error",) * (reference is not None) + ("x", "conflict") * bool(keep_x)
    readers = (problem, points.readers(request, problem.dtype))
    jobs = Jobs.of((problem, request), points.total, readers, fields)
    advice = "shrink the grid, leave out keep_x, or raise history_every"
    executor = Executor(jobs, devices, path, advice)
    assert jobs.common.setup is not None
    length = float(jobs.common.setup.length)
    description = json.loads(json.dumps(describe(problem, request, points.axes, fields, length)))
    if jax.process_count() > 1:
        digest = np.uint32(zlib.crc32(json.dumps(description).encode()))
        multihost_utils.assert_equal(digest, "the hosts were given different sweeps")

    with contextlib.ExitStack() as stack:
        store = None
        if out is not None and jax.process_index() == 0:
            file = storage.result_path(out)
            stack.enter_context(storage.locked(file))
            store = storage.Store(file, description, block_size(points.total))
        if store and store.result is not None and jax.process_count() == 1:
            return store.result
        run_all(executor, progress, store)
        about: dict[str, Any] = {"sweep": json.dumps(description), "device": executor.description()}
        about |= {"path": executor.path()} if executor.path() else {}
        about |= {"seed": key} if isinstance(key, numbers.Integral) else {}
        dataset = to_dataset(executor.results, points.axes, about | attrs)
        if store and store.result is None:
            store.finish(dataset)
        return dataset
