"""Gives the shapes of a tree, as a key for what depends on them alone."""

from typing import Any, NamedTuple

import jax
import numpy as np


def _type_of(leaf: Any) -> tuple[Any, Any, bool]:
    if type(leaf) is np.ndarray:  # the common case, at a tenth of the cost
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class Shapes(NamedTuple):
    structure: Any
    leaves: tuple[tuple[Any, Any, bool], ...]

    @classmethod
    def of(cls, tree: Any) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(_type_of, leaves)))

    def strong(self) -> Any:
        """Returns a key in which a Python number equals an array of its type."""
        return self.structure, tuple(leaf[:2] for leaf in self.leaves)

    def untyped(self) -> Any:
        return self.structure, tuple(leaf[0] for leaf in self.leaves)

    def tree(self) -> Any:
        leaves = [jax.ShapeDtypeStruct(*x, weak_type=weak) for *x, weak in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)
