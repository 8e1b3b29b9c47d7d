"""Gives one method of a sweep its own grid and channel, and joins such grids into one axis."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._solver.request import as_channels, check_method

# Values this close share a coordinate, as 0.1 and the middle of geomspace(0.01, 1, 3) must.
_SAME = 1e-12
_UNSWEPT_NAME = "default"  # what stands for NaN on an axis of names


def is_function(given: Any) -> bool:
    """Returns whether it builds a method, rather than being one."""
    return callable(given) and not isinstance(given, Method | type)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A method with its own grid and channel, for the {name: method} of `sweep`.

    An axis of the result has the values of all the entries. Where a method was not run, the status
    is `NOT_RUN` and every number is NaN.

    Args:
        method: or a function that builds one, as in `sweep`.
        grid: values for this method alone. It is also swept over the other keys of the shared grid.
        channel: one or a list. It acts first, and then the channel that all the methods share.

    Example:
        ```python
        compressed = jd.Entry(jd.Choco(), {"alpha": [0.1, 0.2]}, jd.channels.TopK(2))
        methods = {"Choco": compressed, "NIDS": jd.Entry(jd.NIDS(), {"alpha": [0.5, 1.0]})}
        table = jd.sweep(jd.Problem(F.SquaredDistance(np.eye(8))), methods, tol=0, max_steps=50)
        assert table["status"].sel({"method": "NIDS", "alpha": 0.1}) == jd.Status.NOT_RUN
        print(jd.best_settings(table)[["alpha", "bits_sent"]])
        ```
    """

    method: Method | Callable[..., Method]
    grid: Mapping[str, Any] | None = None
    channel: Channel | Sequence[Channel] | None = None

    def __post_init__(self) -> None:
        if not is_function(self.method):
            check_method(self.method)
        grid = {} if self.grid is None else self.grid
        if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
            raise ValueError(f"Entry.grid must map names to their values, not {grid!r:.60}")
        as_channels(self.channel)


def _union_of_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(values, return_inverse=True)
    if values.dtype.kind != "f":
        return distinct, places
    is_new = np.append(True, ~np.isclose(distinct[1:], distinct[:-1], _SAME, 0))
    groups = np.split(distinct, np.flatnonzero(is_new)[1:])
    # Of values that are nearly the same, the one with the fewest digits is what a user would type.
    shortest = [min(group, key=lambda x: len(repr(x))) for group in groups]
    return np.array(shortest), (np.cumsum(is_new) - 1)[places]


def _union_in_order(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, firsts, places = np.unique(values, return_index=True, return_inverse=True, axis=0)
    return values[np.sort(firsts)], np.argsort(np.argsort(firsts))[places.ravel()]


def joined_axis(name: str, lists: list[np.ndarray | None]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Returns the coordinates of an axis, and the places of each list's values among them.

    None is a method that has this field and does not sweep it. Its run belongs to none of the
    values, so it gets a last place of its own.
    """
    given = [values for values in lists if values is not None]
    if len({(values.dtype.kind == "U", values.shape[1:]) for values in given}) > 1:
        raise ValueError(
            f"the methods' grids give {name!r} values of different kinds or shapes, which cannot "
            "lie on one axis"
        )
    values = np.concatenate(given)
    is_named = values.dtype.kind == "U"
    union = _union_in_order if is_named or values.ndim > 1 else _union_of_numbers
    axis, places = union(values)
    each = iter(np.split(places, np.cumsum(list(map(len, given)))[:-1]))
    found = [np.array([len(axis)]) if own is None else next(each) for own in lists]
    if len(given) < len(lists):
        unswept = _UNSWEPT_NAME if is_named else np.nan
        while is_named and unswept in axis:
            unswept = f"({unswept})"
        axis = np.concatenate([axis, np.full((1, *axis.shape[1:]), unswept)])
    return axis, found
