"""Makes the plain fields of a user's method or channel a part of its program."""

import dataclasses
import inspect
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxdpm._numerics.arrays import is_concrete, is_traced
from jaxdpm._numerics.inputs import is_scipy_sparse
from jaxdpm._numerics.parameters import Parameters
from jaxdpm._terms.digests import digest_of


def _contents(leaf: Any) -> Any:
    if is_scipy_sparse(leaf):
        return leaf.shape, *map(_contents, (leaf.tocoo().data, *leaf.tocoo().coords))
    if not isinstance(leaf, np.ndarray | jax.Array):
        return leaf
    return leaf.shape, leaf.dtype, digest_of(leaf)


class _ByValue:
    """Compares by the contents of its arrays, as JAX's caches need."""

    def __init__(self, value: Any) -> None:
        self.value = value
        leaves, structure = jax.tree.flatten(value)
        self._key = list(map(_contents, leaves)), structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._key == other._key

    def __hash__(self) -> int:
        return hash(type(self.value))


class Option(eqx.Module):
    """This is the value of a plain field. Only what is traced in it is data."""

    traced: Any
    rest: _ByValue = eqx.field(static=True)

    @classmethod
    def of(cls, value: Any) -> "Option":
        if is_concrete(value):
            return cls(None, _ByValue(value))
        traced, rest = eqx.partition(value, is_traced)
        return cls(traced, _ByValue(rest))

    def value(self) -> Any:
        return self.rest.value if self.traced is None else eqx.combine(self.traced, self.rest.value)


class WithOptions(Parameters):
    """Each field of a subclass that is not declared otherwise is kept as an `Option`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, kind in inspect.get_annotations(cls).items():
            value = vars(cls).get(name, dataclasses.MISSING)
            if "ClassVar" not in str(kind) and not isinstance(value, dataclasses.Field):
                setattr(cls, name, eqx.field(converter=Option.of, default=value))

    if not TYPE_CHECKING:  # or mypy would take every name for an attribute

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return value.value() if type(value) is Option else value

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__.startswith("jaxdpm.")
