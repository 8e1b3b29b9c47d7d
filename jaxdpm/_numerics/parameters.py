"""Declares the numeric settings of methods and channels, which are checked and swept alike."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np

from jaxdpm._numerics.arrays import Faults, is_concrete
from jaxdpm._numerics.inputs import as_numbers

_DOMAINS = {
    "finite": lambda value: value == value,  # noqa: PLR0124 (false for NaN alone)
    "positive and finite": lambda value: value > 0,
    "finite and not negative": lambda value: value >= 0,
    "finite and at least 1": lambda value: value >= 1,
    "between 0 and 1": lambda value: (value >= 0) & (value <= 1),
    "a whole number, not negative": lambda value: (value >= 0) & (value % 1 == 0),
    "a whole number, at least 1": lambda value: (value >= 1) & (value % 1 == 0),
}


class Column(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for one number at every point of a sweep, so that one call can build all its methods.

    It allows arithmetic entry by entry, and nothing that could mix the points or branch on them.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __array_ufunc__(self, function: Any, how: str, *inputs: Any, **options: Any) -> Any:
        scalars = all(isinstance(x, Column) or not np.ndim(x) for x in inputs)
        if how != "__call__" or options or function.signature or not scalars:
            return NotImplemented
        return Column(function(*(x.values if isinstance(x, Column) else x for x in inputs)))

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a Column is not one number")

    __bool__ = __array__


def _as_parameter(value: Any) -> Any:
    if isinstance(value, Column):
        return value
    value = as_numbers(value)
    integers = hasattr(value, "dtype") and value.dtype.kind in "biu"
    return value * 1.0 if integers else value


def parameter(domain: str = "positive and finite", **options: Any) -> Any:
    """Declare a numeric field, which is then checked, and can be swept and differentiated.

    Args:
        domain: "positive and finite", "finite", "finite and not negative" or "between 0 and 1".
        options: `default`, as for a dataclass. None means that `Method.resolve` chooses.
    """
    if domain not in _DOMAINS:
        raise ValueError(
            f"parameter's domain must be one of {list(_DOMAINS)}, not {domain!r}; "
            "a default is given as parameter(default=...)"
        )
    return eqx.field(converter=_as_parameter, metadata={"domain": domain}, **options)


@functools.cache
def _numeric_fields(cls: type) -> dict[str, str]:
    fields = dataclasses.fields(cls)
    return {f.name: f.metadata["domain"] for f in fields if "domain" in f.metadata}


def check_value(owner: type, name: str, value: Any) -> None:
    if value is None or isinstance(value, Column) or not is_concrete(value):
        return
    value, domain = np.asarray(value), _numeric_fields(owner)[name]
    with np.errstate(invalid="ignore"):
        bad = ~(np.isfinite(value) & _DOMAINS[domain](value))
    if bad.any():
        where = f" (entry {np.argwhere(bad)[0].tolist()})" if value.ndim else ""
        raise ValueError(f"{owner.__name__}.{name} must be {domain}, not {value[bad][0]}{where}")


class Parameters(eqx.Module):
    def __check_init__(self) -> None:
        for name in self.numeric_fields():
            check_value(type(self), name, getattr(self, name))

    @property
    def name(self) -> str:
        return type(self).__name__

    @classmethod
    def numeric_fields(cls) -> dict[str, str]:
        return _numeric_fields(cls)

    def faults(self, xp: Any) -> Faults:
        for name, domain in self.numeric_fields().items():
            if (value := getattr(self, name)) is not None:
                yield ~(xp.isfinite(value) & _DOMAINS[domain](value)), name

    def check_scalars(self, **other_shapes: list[tuple[int, ...]]) -> None:
        for name in self.numeric_fields():
            shape, allowed = np.shape(getattr(self, name)), other_shapes.get(name, [])
            if shape and shape not in allowed:
                options = "".join(f" or of shape {option}" for option in allowed)
                raise ValueError(
                    f"{self.name}.{name} must be a scalar{options}, not of shape {shape}; "
                    "to try many values use sweep"
                )
