"""A method's plain fields, which are part of its program even if they hold arrays."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdpm._numerics.arrays import is_concrete, is_scipy_sparse, is_traced
from jaxdpm._terms.programs import digest_of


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
    """The value of a plain field. Only what is traced in it is data."""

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
