"""Converts a variable between a pytree for the user, and one flat vector for the solver."""

import dataclasses
import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdpm._numerics.arrays import is_concrete, is_float
from jaxdpm._numerics.inputs import as_numbers

NEEDS_LIKE = "if the variable is a matrix or a pytree, pass Problem(..., like=an example of it)"


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _numbers_of(tree: Any) -> Any:
    """Returns the tree with None for what is no number, such as a module's activation."""

    def kept(node: Any) -> Any:
        if _is_module(node):
            return eqx.filter(node, _is_array)
        return node if _is_array(node) or isinstance(node, int | float) else None

    return jax.tree.map(kept, tree, is_leaf=_is_module)


def _is_dict(node: Any) -> bool:
    return isinstance(node, dict)


def _is_reordered(tree: Any) -> bool:
    dicts = filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict))
    return any(
        (not isinstance(one, OrderedDict) and list(one) != sorted(one))
        or _is_reordered(list(one.values()))
        for one in dicts
    )


def _keyed_like(definition: Any, point: Any) -> Any:
    """Returns the point with an OrderedDict for each dict where the `definition` has one."""
    kind, keys = definition.node_data() or (None, ())
    if kind in (dict, OrderedDict) and _is_dict(point) and set(point) == set(keys):
        return kind(
            zip(keys, map(_keyed_like, definition.children(), map(point.get, keys)), strict=True)
        )
    if kind in (list, tuple) and type(point) is kind and len(point) == len(definition.children()):
        return kind(map(_keyed_like, definition.children(), point))
    return point


class Unflattened(eqx.Module):
    """This is a point that a term holds as a pytree, until its problem says how to flatten it."""

    tree: Any


def as_point(value: Any) -> Any:
    """Works as `as_numbers`, but what can only be a pytree waits for `like`."""
    if isinstance(value, Unflattened):
        return value
    try:
        return as_numbers(value)
    except (ValueError, TypeError):
        leaves = jax.tree.leaves(value)
        is_list = isinstance(value, list | tuple) and not any(map(_is_array, leaves))
        if is_list or not leaves or leaves[0] is value:
            raise
        return Unflattened(_numbers_of(value))


@dataclasses.dataclass(frozen=True)
class Structure:
    """Lays the arrays of a pytree end to end in JAX's order, each row by row."""

    arrays: Any  # the tree's definition, with None for the leaves that are constants
    shapes: tuple[tuple[int, ...], ...]
    constants: tuple[tuple[Any, ...], Any]  # those leaves, flattened
    dtypes: tuple[Any, ...]
    # Whether a dict's keys were written in another order than the sorted one, which JAX takes.
    is_reordered: bool = dataclasses.field(compare=False)

    @classmethod
    def of(cls, like: Any) -> "Structure":
        arrays = _numbers_of(like)
        for path, leaf in jax.tree.leaves_with_path(arrays):
            if not is_float(leaf):
                raise ValueError(
                    f"like{jax.tree_util.keystr(path)} must be an array of floats, not "
                    f"{leaf!r:.60}; leave out what is no variable, and close over it"
                )
        leaves, definition = jax.tree.flatten(arrays)
        if not sum(math.prod(np.shape(leaf)) for leaf in leaves):
            raise ValueError("like holds no numbers")
        others = jax.tree.map(
            lambda array, leaf: leaf if array is None else None,
            *(arrays, like),
            is_leaf=lambda node: node is None,
        )
        constants, rest = jax.tree.flatten(others)
        dtypes = tuple(leaf.dtype for leaf in leaves if _is_array(leaf))
        shapes = tuple(map(np.shape, leaves))
        return cls(definition, shapes, (tuple(constants), rest), dtypes, _is_reordered(like))

    def warn_of_order(self, name: str) -> None:
        """`name` is an array whose entries or columns stand for those of the flat vector."""
        if self.is_reordered:
            warnings.warn(
                f"{name} follows the variables in the sorted order of like's keys, which is not "
                "their written order. To say which is meant, write them sorted, or make like a "
                "collections.OrderedDict",
                stacklevel=1,
            )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def places(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Returns where each array starts in the flat vector, and its shape."""
        start = 0
        for shape in self.shapes:
            yield start, shape
            start += math.prod(shape)

    def unflatten(self, flat: Float[Array, "*lead n"]) -> Any:
        parts = [
            flat[..., start : start + math.prod(shape)].reshape(flat.shape[:-1] + shape)
            for start, shape in self.places()
        ]
        constants, rest = self.constants
        tree = jax.tree.unflatten(self.arrays, parts)
        return eqx.combine(tree, jax.tree.unflatten(rest, constants)) if constants else tree

    def unstacked(self, point: Any) -> Any:
        """Returns a term's field, in which NumPy may have stacked arrays of equal shapes."""

        def listed(model: Any, given: Any) -> Any:
            if not (isinstance(model, list | tuple) and np.shape(given)[:1] == (len(model),)):
                return given
            items = list(map(listed, model, given))
            return type(model)(*items) if hasattr(model, "_fields") else type(model)(items)

        if isinstance(point, Unflattened):
            return point.tree
        tree = listed(jax.tree.unflatten(self.arrays, [0] * len(self.shapes)), point)
        return point if self._fitted(tree, 1) is None else tree

    def _parts(self, point: Any) -> list[Any]:
        """Returns the point's part for each array; none unless it has this structure."""
        if jax.tree_util.treedef_is_leaf(self.arrays):
            return [point]
        try:
            return self.arrays.flatten_up_to(_keyed_like(self.arrays, _numbers_of(point)))
        except ValueError:
            return []

    def _fitted(self, point: Any, most_axes: int) -> tuple[list[Any], tuple[int, ...]] | None:
        """Returns the point's parts and the axes in front of them, if all have the right shapes."""
        parts = list(map(as_point, self._parts(point)))
        leads: Any = [_lead(*pair, most_axes) for pair in zip(parts, self.shapes, strict=False)]
        fits = parts and None not in leads and len(set(leads) - {()}) <= 1
        return (parts, max(leads)) if fits else None

    def flatten(self, name: str, point: Any, most_axes: int = 1, is_data: bool = False) -> Any:
        """Returns (..., n), for a point whose arrays have up to `most_axes` further axes in front.

        A scalar stands for an array full of it, and a point that is already flat is kept. A start
        may come flat from a solve, but a term's data was laid out by the user.
        """
        if point is None or np.isscalar(point) or getattr(point, "shape", None) == ():
            return as_numbers(point)
        if fitted := self._fitted(point, most_axes):
            return _joined(*fitted, self.shapes)
        if _is_array(point := as_point(point)) and point.shape[-1] == self.size:
            if is_data and (not is_concrete(point) or np.any(point != point[..., :1])):
                self.warn_of_order(name)
            return point
        given = point.tree if isinstance(point, Unflattened) else point
        expected = jax.tree.unflatten(self.arrays, self.shapes)
        raise ValueError(
            f"{name} has the shapes {jax.tree.map(np.shape, given)!r:.300}, but like has "
            f"{expected!r:.300}; each may have an axis for the agents in front"
        )


def _lead(part: Any, shape: tuple[int, ...], most_axes: int) -> tuple[int, ...] | None:
    """Returns the axes in front of `shape`, if the part fits it."""
    if part is None or isinstance(part, Unflattened):
        return None
    own, extra = np.shape(part), np.ndim(part) - len(shape)
    if 0 <= extra <= most_axes and own[extra:] == shape:
        return own[:extra]
    return None if own else ()


def _joined(parts: list[Any], lead: tuple[int, ...], shapes: Any) -> Any:
    xp = jnp if any(isinstance(part, jax.Array) for part in parts) else np
    floats = [part.dtype for part in parts if _is_array(part) and is_float(part)]
    dtype = xp.result_type(*floats or [float])  # a plain 0.0 must not raise the precision
    rows = [
        xp.broadcast_to(xp.asarray(part, dtype), lead + shape).reshape(*lead, math.prod(shape))
        for part, shape in zip(parts, shapes, strict=True)
    ]
    return rows[0] if len(rows) == 1 else xp.concatenate(rows, -1)


def flat_point(structure: Structure | None, name: str, point: Any, most_axes: int = 1) -> Any:
    """Returns a start or a reference as the solver takes it."""
    if structure is not None:
        return structure.flatten(name, point, most_axes)
    if isinstance(point := as_point(point), Unflattened):
        raise not_flat(name)
    return point


def not_flat(name: str) -> ValueError:
    return ValueError(
        f"{name} is a pytree, or has rows of unequal length; {NEEDS_LIKE}. For agents that "
        "differ in size use Problem.from_agents"
    )


@dataclasses.dataclass(frozen=True)
class OnStructure:
    """This is a user's function of the pytree, as a function of the flat vector."""

    function: Callable[..., Any]
    structure: Structure
    gives_point: bool

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "a function")

    def __call__(self, x: Array, *rest: Any) -> Any:
        result = self.function(self.structure.unflatten(x), *rest)
        if not self.gives_point:
            return result
        return self.structure.flatten(f"the result of {self.__name__}", result, 0)
