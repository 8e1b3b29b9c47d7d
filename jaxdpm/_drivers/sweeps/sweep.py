"""`sweep` runs problems and methods over a grid of parameters."""

import contextlib
import json
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdpm._drivers.blocks import block_size, refuse_unlike, run_all
from jaxdpm._drivers.sweeps import store as storage
from jaxdpm._drivers.sweeps.dataset import SUMMARY, to_dataset
from jaxdpm._drivers.sweeps.describe import describe_plan
from jaxdpm._drivers.sweeps.entries import Entry
from jaxdpm._drivers.sweeps.keys import Keys
from jaxdpm._drivers.sweeps.merging import merged
from jaxdpm._drivers.sweeps.plan import Part, Plan
from jaxdpm._drivers.sweeps.recognition import portable
from jaxdpm._drivers.sweeps.settings import Settings
from jaxdpm._drivers.workers.execute import Executor, progress_bar
from jaxdpm._jax.memory import host_memory, refuse_beyond, tree_bytes
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._network.costs import WORK
from jaxdpm._numerics.arrays import Numbers
from jaxdpm._problem.problem import Problem
from jaxdpm._solver import request as requests
from jaxdpm._solver.records.recording import History

if TYPE_CHECKING:
    import xarray as xr


def _refuse_large(keys: Keys, parts: list[Part], is_stored: bool, advice: str) -> None:
    points = math.prod(map(len, keys.axes.values()))
    size = points * max(tree_bytes(part.jobs.output) for part in parts)
    what = f"the results of {points:,} runs"
    if keys.has_entries:
        what = f"a table of {points:,} cells, the product of all the entries' grids,"
    if keys.has_entries and not is_stored:  # only single numbers are kept for every cell
        size = points * np.dtype(float).itemsize * len(SUMMARY + WORK)
        size += 2 * sum(part.jobs.total * tree_bytes(part.jobs.output) for part in parts)
    refuse_beyond(host_memory(), size, what, advice)


def sweep(
    problem: Problem | Callable[..., Problem],
    method: Method | Callable[..., Method] | Mapping[str, Method | Callable[..., Method] | Entry],
    grid: Mapping[str, Any] | Settings | None = None,
    *,
    x0: Numbers = None,
    tol: Numbers = None,
    max_steps: int = requests.DEFAULT_MAX_STEPS,
    channel: Channel | Sequence[Channel] | None = None,
    key: Any = None,
    history: History = False,
    history_every: int = 1,
    reference: Numbers = None,
    keep_x: bool = False,
    out: str | os.PathLike[str] | None = None,
    attrs: Mapping[str, Any] | None = None,
    devices: int | Sequence[Any] | None = None,
    path: str | None = None,
    progress: bool = False,
    target_error: Numbers = None,
    max_rounds: int | None = None,
) -> "xr.Dataset":
    """Solve `problem` at every combination of the values in `grid`, or at each of the `Settings`.

    Returns a Dataset with a dimension for each key of a grid. Arguments not listed here are
    those of `solve`, and each cell equals what `solve` gives, to rounding.

    Args:
        problem: or a function that builds one. Keys of `grid` that it names go to it.
        method: or a function that builds one from the keys that it names, which can tie its
            parameters together; or {name: either}, which adds a dimension "method". There an
            `Entry` gives a method its own grid and channel.
        grid: values for the fields of a method, of a channel ("drop.probability"), for "seed", or
            for the functions' arguments. Those may be anything, or {label: value}.
        x0: as in `solve`, or a function of the problem.
        reference: likewise.
        keep_x: also return `x` and `conflict`.
        out: a folder, or a file ending in .nc. Finished blocks are stored as the sweep runs,
            and the same call continues from them.
        attrs: more attributes for the Dataset. With `out`, True and False become 1 and 0.
        devices: a count or a list; omitted, all of this process's.
        path: "serial", a few runs at a time on each core; "wide", thousands under one `vmap`;
            or "resident", a kernel that keeps each run on the chip. Omitted, it is `JAXDPM_PATH`
            from the environment, or else these are for a CPU, a GPU and a TPU. `attrs["path"]`
            says which ran.
        progress: show a progress bar.
    """
    if not isinstance(attrs, Mapping | None):
        raise ValueError(f"attrs must map names to values, not {attrs!r:.60}")
    attrs = storage.storable(attrs) if attrs and out is not None else dict(attrs or {})
    options = {"x0": x0, "tol": tol, "max_steps": max_steps, "channel": channel, "key": key}
    options |= {"history": history, "history_every": history_every, "reference": reference}
    options |= {"target_error": target_error, "max_rounds": max_rounds}
    plan = Plan(problem, method, grid, options)
    keys = plan.keys
    if len({cell.points["reference"] is None for cell in plan.cells}) > 1:
        raise ValueError("reference gave None for some of the problems")
    fields = SUMMARY + WORK + ("x", "conflict") * bool(keep_x)
    budgets = {bool(cell.problem.coupling and cell.problem.coupling.budget) for cell in plan.cells}
    fields += ("prices",) * (budgets == {True})
    if "prices" in fields and "prices" in keys.axes | keys.columns:
        raise ValueError("grid: the result has a 'prices' of its own; use another name")
    parts = plan.parts(fields + ("error",) * (plan.cells[0].points["reference"] is not None))
    runs = sum(part.jobs.total for part in parts)
    advice = "shrink the grid, leave out keep_x, or raise history_every"
    _refuse_large(keys, parts, out is not None, advice)
    executors = [Executor(part.jobs, devices, path, advice) for part in parts]
    described = describe_plan(plan, parts, fields)
    if jax.process_count() > 1:
        refuse_unlike(described)

    with contextlib.ExitStack() as stack:
        store = None
        if out is not None and jax.process_index() == 0:
            file = storage.result_path(out)
            stack.enter_context(storage.locked(file))
            store = storage.Store(file, described, block_size(runs))
        if store and store.result is not None and jax.process_count() == 1:
            return store.result
        advance, first = stack.enter_context(progress_bar(progress, runs)), 0
        for executor in executors:
            # Other hosts need a finished sweep's rows, which only a plain one has in job order.
            blocks = store if store and (keys.is_single or store.result is None) else None
            first += run_all(executor, advance, blocks, first)
        about: dict[str, Any] = {"sweep": json.dumps(portable(described))}
        about["method_axes"] = json.dumps(keys.method_axes)
        about |= {"entry_axes": json.dumps(keys.entry_axes)} if keys.has_entries else {}
        about["device"] = executors[0].description()
        if paths := sorted(set(filter(None, (executor.path() for executor in executors)))):
            about["path"] = ", ".join(paths)
        about |= {"seed": key} if isinstance(key, numbers.Integral) else {}
        results = [executor.results for executor in executors]
        rows, sources = (results[0], None) if keys.is_single else merged(keys.axes, parts, results)
        about |= {} if target_error is None else {"target_error": float(target_error)}
        agents = max(cell.problem.m for cell in plan.cells)
        dataset = to_dataset(rows, keys.axes, about | attrs, agents, keys.columns, sources)
        if store and store.result is None:
            store.finish(dataset)
        return dataset
