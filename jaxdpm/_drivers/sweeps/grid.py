"""Says which leaf each axis of a sweep sets, and to what."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdpm._drivers.sweeps.dataset import RESERVED
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._numerics.arrays import cast
from jaxdpm._numerics.inputs import as_numbers, suggestion
from jaxdpm._numerics.parameters import check_value
from jaxdpm._solver.request import Request, key_data, may_be_random

Place = dict[str, int]  # an index along some of the result's dimensions


class Values(NamedTuple):
    """Holds a value for each point of these dimensions."""

    dimensions: tuple[str, ...]
    values: np.ndarray


class Order(NamedTuple):
    """Jobs go place by place, and within each through the `inner` dimensions in row-major order."""

    places: list[Place]
    inner: dict[str, int]  # their lengths

    @property
    def each(self) -> int:
        return math.prod(self.inner.values())

    def indices_along(self, dimension: str) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a function from job numbers to their indices along this dimension."""
        if dimension not in self.inner:
            indices = np.array([place[dimension] for place in self.places])
            return lambda numbers: indices[numbers // self.each]
        stride = math.prod(list(self.inner.values())[list(self.inner).index(dimension) + 1 :])
        return lambda numbers: numbers // stride % self.inner[dimension]

    def reader(self, table: Values) -> Callable[[np.ndarray], np.ndarray]:
        indices = list(map(self.indices_along, table.dimensions))
        return lambda numbers: table.values[tuple(index(numbers) for index in indices)]


class _Target(NamedTuple):
    owner: int  # 0 is the method, and the channels follow
    field: str


def _candidates(owners: list[Any]) -> dict[str, list[_Target]]:
    found: dict[str, list[_Target]] = {}
    for place, owner in enumerate(owners):
        for field in owner.numeric_fields():
            for name in (field, f"{owner.name.lower()}.{field}")[: 2 if place else 1]:
                found.setdefault(name, []).append(_Target(place, field))
    for name, targets in found.items():  # of two channels' fields, one that is set is meant
        are_set = [at for at in targets if getattr(owners[at.owner], at.field) is not None]
        found[name] = are_set if are_set and targets[0].owner else targets
    # A result has these names, so a channel's field such as Delay's `steps` needs its prefix.
    return {name: x for name, x in found.items() if name not in RESERVED or not x[0].owner}


def _targets(owners: list[Any]) -> dict[str, _Target]:
    """A channel's field is "drop.probability", or "probability" if nothing else has it."""
    found = _candidates(owners)
    found.pop("steps", None)  # not even a method's, since a result has that name
    return {name: one for name, (one, *others) in found.items() if not others or not one.owner}


def field_names(method: Method, channels: tuple[Channel, ...]) -> set[str]:
    """Returns what a grid may name."""
    return {*_targets([method, *channels]), *["seed"] * may_be_random(method, channels)}


def ambiguous_names(method: Method, channels: tuple[Channel, ...]) -> set[str]:
    """Returns the names that fit the fields of several channels."""
    found = _candidates([method, *channels])
    return {name for name, (one, *others) in found.items() if others and one.owner}


def unset_names(channels: tuple[Channel, ...]) -> set[str]:
    """Returns the names of the fields that are None in all the channels that have them."""
    values = [(name, getattr(one, name)) for one in channels for name in one.numeric_fields()]
    return {name for name, _ in values} - {name for name, value in values if value is not None}


def axis_values(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(as_numbers(given))
    except ValueError as error:
        raise ValueError(f"grid[{name!r}]: {error}") from None
    if not values.ndim or not values.size:
        raise ValueError(f"grid[{name!r}] must be a list of at least one value, not {given!r}")
    if name == "seed" and (values.ndim != 1 or values.dtype.kind not in "iu"):
        raise ValueError("grid['seed'] must be a list of whole numbers")
    return values


def _crossed(tables: dict[str, Values]) -> dict[str, np.ndarray]:
    """Gives each table, which has one dimension, a leading axis for every dimension of any."""
    names = list(dict.fromkeys(table.dimensions for table in tables.values()))
    return {
        field: x.values.reshape(
            *(-1 if name == x.dimensions else 1 for name in names), *x.values.shape[1:]
        )
        for field, x in tables.items()
    }


class Grid:
    """Checks every value, and holds `method` and `channels` at the grid's first point.

    A key has a dimension of its own, unless `along` gives it one. `tied` fields are the method's.
    """

    def __init__(
        self,
        grid: Mapping[str, Any],
        method: Method,
        channels: tuple[Channel, ...],
        along: Mapping[str, str] | None = None,
        tied: Mapping[str, Values] | None = None,
    ) -> None:
        owners: list[Any] = [method, *channels]
        known, firsts = _targets(owners), [dict[str, Any]() for _ in owners]
        self._tables, self._seeds = dict[_Target, Values](), None
        for name, given in grid.items():
            table = Values(((along or {}).get(name, name),), axis_values(name, given))
            if name == "seed":
                if not may_be_random(method, channels):
                    raise ValueError("grid['seed'] would change nothing: no channel is random")
                self._seeds = table._replace(values=np.stack(list(map(key_data, table.values))))
                continue
            if name not in known:
                hint = suggestion(name, [*known, "seed"])
                raise ValueError(f"grid: {name!r} is not one numeric field here; {hint}")
            if known[name] in self._tables or name in (tied or ()):
                raise ValueError(f"grid names the field of {name!r} twice")
            place, field = known[name]
            check_value(type(owners[place]), field, table.values)
            self._tables[known[name]], firsts[place][field] = table, table.values[0]
        for field, table in (tied or {}).items():
            check_value(type(method), field, table.values)
            self._tables[_Target(0, field)] = table
        for place in {at.owner for at in self._tables if at.owner}:
            own = {at.field: x for at, x in self._tables.items() if at.owner == place}
            owners[place] = owners[place].swept(_crossed(own))
        owners = [dataclasses.replace(o, **first) for o, first in zip(owners, firsts, strict=True)]
        self.method, self.channels = owners[0], tuple(owners[1:])
        least = {at.field: x.values.min() for at, x in self._tables.items() if not at.owner}
        self.least = eqx.tree_at(  # the method with each field at its least value
            lambda method: [getattr(method, name) for name in least], self.method, [*least.values()]
        )
        self.lengths = {
            dimension: length
            for table in filter(None, [*self._tables.values(), self._seeds])
            for dimension, length in zip(table.dimensions, table.values.shape, strict=False)
        }

    def readers(self, request: Request, dtype: Any, order: Order) -> Request:
        """Returns `request` with a function of the job numbers for each leaf that may vary."""

        def constant(leaf: Any) -> Any:  # so that other axes need no new compilation
            value = np.asarray(leaf)
            return leaf if value.ndim else lambda numbers: np.full(len(numbers), value)

        owners = eqx.tree_at(
            lambda owners: [getattr(owners[at], field) for at, field in self._tables],
            jax.tree.map(constant, [request.method, *request.channels]),
            [order.reader(x._replace(values=cast(x.values, dtype))) for x in self._tables.values()],
        )
        changes = {"method": owners[0], "channels": tuple(owners[1:])}
        if self._seeds:
            changes["key"] = order.reader(self._seeds)
        return dataclasses.replace(request, **changes)
