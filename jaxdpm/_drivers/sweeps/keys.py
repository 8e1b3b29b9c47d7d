"""Says where each key of a sweep's grids goes: to the problem, to a method or to a channel."""

import warnings
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxdpm._drivers.sweeps.builders import (
    Argument,
    Variant,
    named_arguments,
    plain_fields,
    variants,
    with_plain_fields,
)
from jaxdpm._drivers.sweeps.dataset import RESERVED
from jaxdpm._drivers.sweeps.entries import Entry, is_function, joined_axis
from jaxdpm._drivers.sweeps.grid import ambiguous_names, axis_values, field_names, unset_names
from jaxdpm._drivers.sweeps.settings import RUN, Settings
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._numerics.inputs import is_frame, suggestion
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.request import as_channels


def _warn_of_pairs(grid: Mapping[str, Any]) -> None:
    """Columns of one table were most likely meant to go together."""
    along: dict[Any, list[str]] = {}
    for name, values in grid.items():
        if len(getattr(values, "dims", ())) == 1 or (is_frame(values) and values.ndim == 1):
            along.setdefault((getattr(values, "dims", None), len(values)), []).append(name)
    for (_, length), names in along.items():
        if len(names) > 1 and length > 1:
            warnings.warn(
                f"grid: {' and '.join(names)} lie along one dimension, but every combination of "
                "them is run. Pass jaxdpm.Settings to pair them, or their `.values` for a grid",
                stacklevel=5,
            )


def _labelled(name: str, given: Any) -> tuple[np.ndarray, list[Any]]:
    """Returns the coordinates of a builder's axis, and its values, which may be anything."""
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"grid[{name!r}] must be a list of at least one value, not {given!r}")
    values = list(given.values() if isinstance(given, Mapping) else given)
    labels = list(given)
    numbers = all(isinstance(x, int | float | np.number) for x in labels)
    plain = numbers or all(isinstance(x, str) for x in labels)
    return np.array(labels) if plain else np.arange(len(values)), values


def _arguments(
    grid: Mapping[str, Any], along: Mapping[str, str], names: Collection[str], as_python: bool
) -> dict[str, Argument]:
    found = {}
    for name in (name for name in grid if name in names):
        labels, values = _labelled(name, grid[name])
        if as_python:
            values = [x.item() if getattr(x, "ndim", None) == 0 else x for x in values]
        found[name] = Argument(along.get(name, name), values, labels)
    return found


class Entrant:
    """This is one of a sweep's methods, with the grid and the channels that it gets."""

    def __init__(
        self,
        name: str,
        given: Any,
        shared: Mapping[str, Any],
        along: Mapping[str, str],
        channels: tuple[Channel, ...],
    ) -> None:
        entry = given if isinstance(given, Entry) else Entry(given)
        self.name, self.method, self._along = name, entry.method, along
        self.own = dict(entry.grid or {})
        self.grid = {**shared, **self.own}
        self.own_channels = as_channels(entry.channel)
        self.channels = self.own_channels + channels
        self.named: set[str] = set()  # the arguments of a function that builds the method
        self.taken: set[str] = set()  # the keys that go to it, or to plain fields
        self.left_alone: set[str] = set()  # keys that its channels have, but are meant for others
        self.labels: dict[str, np.ndarray] = {}  # the values of each of its keys
        self.positions: dict[str, np.ndarray] = {}  # their places, on an axis that has others too
        if isinstance(self.method, Method):
            self.variants = [Variant(self.method, [{}], {})]
            return
        self.named, takes_any = named_arguments(self.method, "method", self.grid)
        if takes_any:
            raise ValueError("the function that builds the method must name the keys that it takes")
        self._build(self.method, self.named & set(self.grid))

    def _build(self, function: Any, taken: set[str]) -> None:
        self.taken = taken
        self.variants = variants(function, _arguments(self.grid, self._along, taken, True))

    def take_plain_fields(self, others: Collection[str]) -> None:
        if isinstance(self.method, Method) and (
            plain := plain_fields(self.method) & set(self.grid) - set(others)
        ):
            self._build(partial(with_plain_fields, self.method), plain)

    @property
    def numeric_fields(self) -> set[str]:
        return {name for one in self.variants for name in one.method.numeric_fields()}

    def settable(self, method: Method | None = None) -> set[str]:
        """Returns the keys that set a number of the method, of a channel, or the seed."""
        methods = [one.method for one in self.variants] if method is None else [method]
        return {
            name for one in methods for name in field_names(one, self.channels)
        } - self.left_alone

    @property
    def swept(self) -> list[str]:
        """Returns the keys of its grid that it has a use for."""
        usable = self.taken | self.settable()
        return [name for name in self.grid if name in usable]

    def has(self, name: str) -> bool:
        """Returns whether its runs would depend on this key, if it were in its grid."""
        plain = {field for one in self.variants for field in plain_fields(one.method)}
        return name in self.named | plain | self.settable()


class Keys:
    """`axes` has the result's dimensions and their coordinates, and `columns` those along "run"."""

    def __init__(self, problem: Any, method: Any, grid: Any, channel: Any) -> None:
        self.several = isinstance(method, Mapping)
        self.builds = callable(problem) and not isinstance(problem, Problem)
        self.along = dict.fromkeys(grid.columns, RUN) if isinstance(grid, Settings) else {}
        self._shared = grid.columns if self.along else {} if grid is None else grid
        self._check_arguments(method)
        _warn_of_pairs(self._shared)
        methods = method if self.several else {"": method}
        self.has_entries = any(isinstance(one, Entry) for one in methods.values())
        self.entrants = [
            Entrant(name, one, self._shared, self.along, as_channels(channel))
            for name, one in methods.items()
        ]
        self._named, self.outer = self._share_out(problem)
        self._labelled = set(self.outer).union(*(one.taken for one in self.entrants))
        self.is_single = not (self.several or self.builds or self._labelled or is_function(method))
        self._refuse_unknown()
        self.columns, self.axes = self._lay_out()

    def _check_arguments(self, method: Any) -> None:
        if isinstance(method, Entry):
            raise ValueError("an Entry needs a name: pass the methods as {name: entry}")
        if not isinstance(self._shared, Mapping) or not (self._shared or self.several):
            raise ValueError(
                "grid must map at least one parameter's name to its values, or be a jaxdpm.Settings"
            )
        if self.several and not (method and all(isinstance(name, str) for name in method)):
            raise ValueError("several methods are given as {name: method}")

    def _share_out(self, problem: Any) -> tuple[set[str], list[str]]:
        """Returns the names that the problem's function takes, and the keys that go to it."""
        grid, entrants = self._shared, self.entrants
        named, takes_any = set[str](), False
        if self.builds:
            named, takes_any = named_arguments(problem, "problem", grid)
        # A channel's field that is not set, such as `fade`, takes only a key that nothing else
        # does. A grid that was written before it had that field thus keeps its meaning.
        claimed = set().union(*(one.taken | one.numeric_fields for one in entrants))
        claimed |= {k for one in entrants for v in one.variants for k in plain_fields(v.method)}
        for one in entrants:
            wanted = (set(grid) if takes_any else claimed) - set(one.own) - one.numeric_fields
            one.left_alone = unset_names(one.channels) & wanted
        # A plain field that the problem's function might take goes there, as it always has.
        used = set().union(*(one.taken | one.settable() for one in entrants))
        outer = [name for name in grid if name in named or (takes_any and name not in used)]
        for one in entrants:
            one.take_plain_fields(outer)
        return named, outer

    def _refuse_unknown(self) -> None:
        for one in self.entrants:
            where = f"the grid of {one.name!r}"
            for name in (name for name in one.grid if name not in self._labelled):
                if name in ambiguous_names(one.variants[0].method, one.channels):
                    raise ValueError(
                        f"grid: several channels have {name!r}, so it names no one field"
                    )
            for name in one.own:
                if name in self._named or name in self.outer:
                    raise ValueError(
                        f"{where}: {name!r} goes to the problem, which all the methods share; put "
                        "it in the shared grid"
                    )
                if name in self.along:
                    raise ValueError(f"{where}: {name!r} is a column of the shared Settings")
                if name not in one.swept:
                    hint = suggestion(name, one.named | one.settable())
                    raise ValueError(
                        f"{where}: neither its method nor a channel has {name!r}; {hint}"
                    )
        keys = {name for one in self.entrants for name in one.grid}
        dimensions = {"method"} if self.several else set()
        dimensions |= set(self.along.values())
        for name in RESERVED & self._labelled | dimensions & keys:
            raise ValueError(f"grid: the result has a {name!r} of its own; use another name")
        settable = set().union(*(one.settable() for one in self.entrants))
        for name in set(self._shared) - settable - self._labelled if not self.is_single else ():
            hint = suggestion(name, settable | self._labelled | self._named)
            only_methods = self.several and not self.builds
            nothing = "no method or channel has" if only_methods else "nothing here takes"
            raise ValueError(f"grid: {nothing} {name!r}; {hint}")

    def _labels(self, name: str, given: Any) -> np.ndarray:
        return _labelled(name, given)[0] if name in self._labelled else axis_values(name, given)

    def _lay_out(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        labels = {name: self._labels(name, given) for name, given in self._shared.items()}
        for one in self.entrants:
            one.labels = labels | {k: self._labels(k, given) for k, given in one.own.items()}
        axes = {"method": np.array([one.name for one in self.entrants])} if self.several else {}
        axes |= {RUN: np.arange(len(next(iter(labels.values()))))} if self.along else labels
        for name in dict.fromkeys(name for one in self.entrants for name in one.own):
            users = [one for one in self.entrants if one.has(name)]
            axes[name], places = joined_axis(name, [one.labels.get(name) for one in users])
            for one, own in zip(users, places, strict=True):
                one.positions[name] = own
        return labels if self.along else {}, axes

    def for_problem(self) -> dict[str, Argument]:
        return _arguments(self._shared, self.along, self.outer, as_python=False)

    @property
    def shares_seeds(self) -> bool:
        return "seed" in self._shared and any("seed" in one.settable() for one in self.entrants)

    @property
    def method_axes(self) -> list[str]:
        """Returns the keys that are the methods' own, over which each is tuned."""
        own: set[str] = set()
        for one in self.entrants:
            of_channels = field_names(one.variants[0].method, one.own_channels) & set(one.own)
            own |= one.taken | one.numeric_fields | of_channels - {"seed"}
        return [name for name in self.columns | self.axes if name in own - set(self.outer)]

    @property
    def entry_axes(self) -> dict[str, list[str]]:
        """Returns for each method the keys along which its runs differ."""
        return {one.name: list(dict.fromkeys([*self.outer, *one.swept])) for one in self.entrants}
