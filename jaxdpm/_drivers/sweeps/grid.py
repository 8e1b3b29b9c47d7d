"""Says which leaf each axis of a sweep sets, and to what."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._numerics.arrays import cast
from jaxdpm._numerics.inputs import as_numbers, suggestion
from jaxdpm._numerics.parameters import check_value
from jaxdpm._solver.request import Request, key_data, may_be_random


class _Target(NamedTuple):
    owner: int  # 0 is the method, and the channels follow
    field: str


def _targets(owners: list[Any]) -> dict[str, _Target]:
    """A channel's field is "drop.probability", or "probability" if nothing else has it."""
    found: dict[str, list[_Target]] = {}
    for place, owner in enumerate(owners):
        for field in owner.numeric_fields():
            for name in (field, f"{owner.name.lower()}.{field}")[: 2 if place else 1]:
                found.setdefault(name, []).append(_Target(place, field))
    found.pop("steps", None)  # a result has that name, so Delay's field needs its prefix
    return {name: one for name, (one, *others) in found.items() if not others or not one.owner}


def field_names(method: Method, channels: tuple[Channel, ...]) -> set[str]:
    """Returns what a grid may name."""
    return {*_targets([method, *channels]), *["seed"] * may_be_random(method, channels)}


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


class Grid:
    """Checks every value, and holds `method` and `channels` at the grid's first point."""

    def __init__(self, grid: Mapping[str, Any], method: Method, channels: tuple[Channel, ...]):  # noqa: ANN204
        owners: list[Any] = [method, *channels]
        known = _targets(owners)
        self._targets: dict[str, _Target] = {}
        firsts: list[dict[str, Any]] = [{} for _ in owners]
        self.axes = {name: axis_values(name, given) for name, given in grid.items()}
        for name, values in self.axes.items():
            if name == "seed":
                if not may_be_random(method, channels):
                    raise ValueError("grid['seed'] would change nothing: no channel is random")
                continue
            if name not in known:
                hint = suggestion(name, [*known, "seed"])
                raise ValueError(f"grid: {name!r} is not one numeric field here; {hint}")
            if known[name] in self._targets.values():
                raise ValueError(f"grid names the field of {name!r} twice")
            place, field = self._targets[name] = known[name]
            check_value(type(owners[place]), field, values)
            if place:
                owners[place] = owners[place].sized_for(field, values)
            firsts[place][field] = values[0]
        owners = [dataclasses.replace(o, **first) for o, first in zip(owners, firsts, strict=True)]
        self.method, self.channels = owners[0], tuple(owners[1:])
        self.shape = tuple(len(values) for values in self.axes.values())
        self.total = math.prod(self.shape)

    def _reader(self, name: str, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        stride = math.prod(self.shape[list(self.axes).index(name) + 1 :])
        return lambda numbers: values[numbers // stride % len(values)]

    def readers(self, request: Request, dtype: Any) -> Request:
        """Returns `request` with a function of the job numbers for each leaf that may vary."""

        def constant(leaf: Any) -> Any:  # so that other axes need no new compilation
            value = np.asarray(leaf)
            return leaf if value.ndim else lambda numbers: np.full(len(numbers), value)

        owners = jax.tree.map(constant, [request.method, *request.channels])
        owners = eqx.tree_at(
            lambda owners: [getattr(owners[at], field) for at, field in self._targets.values()],
            owners,
            [self._reader(name, cast(self.axes[name], dtype)) for name in self._targets],
        )
        changes = {"method": owners[0], "channels": tuple(owners[1:])}
        if "seed" in self.axes:
            changes["key"] = self._reader("seed", np.stack(list(map(key_data, self.axes["seed"]))))
        return dataclasses.replace(request, **changes)
