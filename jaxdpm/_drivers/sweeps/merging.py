"""Puts the results of a sweep's parts into one table."""

from typing import Any

import numpy as np

from jaxdpm._drivers.sweeps.plan import Part
from jaxdpm._termination.status import Status


def _sources(axes: dict[str, np.ndarray], parts: list[Part]) -> np.ndarray:
    """Returns, for each cell, its job among those of all the parts.

    A cell that was not run has the number after the last job.
    """
    total, first = sum(part.jobs.total for part in parts), 0
    sources = np.full(tuple(map(len, axes.values())), total)
    for part in parts:
        places, inner = part.order
        own = {axis: part.positions.get(axis, np.arange(len(axes[axis]))) for axis in axes}
        free = [axis for axis in axes if axis not in places[0]]
        # A method is the same all along an axis that it has no use for.
        lengths = [inner.get(axis, 1) for axis in free]
        jobs = first + np.arange(part.jobs.total).reshape(len(places), *lengths)
        # The places lie along the first axis of the jobs, and the free axes follow.
        _, *along = np.ix_(np.arange(1), *(own[axis] for axis in free))
        index = dict(zip(free, along, strict=True))
        for axis in places[0]:
            index[axis] = own[axis][[place[axis] for place in places]].reshape(-1, *[1] * len(free))
        sources[tuple(index[axis] for axis in axes)] = jobs
        first += part.jobs.total
    return sources


def _filling(name: str, dtype: np.dtype, has_holes: bool) -> tuple[Any, np.dtype]:
    """Returns what stands where there is no result, and a type that can hold it.

    A count of 0 would be the best result of all, so counts become floats, which have NaN.
    """
    if name == "status":
        return Status.NOT_RUN.value, dtype
    if dtype.kind == "f":
        return np.nan, dtype
    return (np.nan, np.dtype(float)) if has_holes and dtype.kind != "b" else (0, dtype)


def merged(
    axes: dict[str, np.ndarray], parts: list[Part], results: list[dict[str, np.ndarray]]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns the rows of all the jobs, and the row of each cell of `axes`.

    NaN fills up the results of smaller problems.
    """
    sources, total = _sources(axes, parts), sum(part.jobs.total for part in parts)
    has_holes, whole = bool(sources.max() == total), {}
    for name in results[0]:
        own = [result[name] for result in results]
        if name == "history_steps":  # all runs have the same, which become a coordinate
            whole[name] = own[0]
            continue
        if len({x.ndim for x in own}) > 1:
            raise ValueError(f"{name} has a value for each agent in some runs, and one in others")
        tail = tuple(np.max([x.shape[1:] for x in own], 0).astype(int))
        rows = np.full((total + 1, *tail), *_filling(name, np.result_type(*own), has_holes))
        first = 0
        for values in own:
            rows[(slice(first, first + len(values)), *map(slice, values.shape[1:]))] = values
            first += len(values)
        whole[name] = rows
    return whole, sources
