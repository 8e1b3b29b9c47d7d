"""The shapes of a tree, as a key for what depends on them alone."""

from typing import Any, NamedTuple

import jax


class Layout(NamedTuple):
    structure: Any
    leaves: tuple[tuple[Any, Any, bool], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure, tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        )

    def tree(self) -> Any:
        leaves = [jax.ShapeDtypeStruct(*x, weak_type=weak) for *x, weak in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)
