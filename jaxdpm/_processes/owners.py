"""Says which process owns each entry of an array."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdpm._jax.equations import PLACED
from jaxdpm._numerics.arrays import is_concrete

# In a table of owners, this marks an entry that all processes know. As a mask, it has every bit.
EVERYONE = -1


class Constant:
    """Holds an array that is known before tracing, and compares by its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        text = f"{array.dtype}{array.shape}".encode()
        self.digest = hashlib.sha256(text + array.tobytes()).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


class Owners(Constant):
    """Its `array` has a process for each entry, and length 1 along the axes where that is constant.

    One without axes is "whole": such an array may go through any primitive, and stays with its
    owner. An agent's data is of this kind. Otherwise the array is "split". Every process that owns
    a part then stores it at full shape, and what it has in the other entries means nothing.
    """

    def __init__(self, table: Any) -> None:
        table = np.asarray(table, np.int16)
        if (table == EVERYONE).all():
            table = np.asarray(EVERYONE, np.int16)
        for axis in range(table.ndim):
            if table.shape[axis] > 1 and (table == (first := table.take([0], axis))).all():
                table = first
        super().__init__(table)
        self.processes: list[int] = [p for p in np.unique(table).tolist() if p != EVERYONE]
        self.is_shared = not self.processes
        self.is_split = table.ndim > 0
        # A bit for each process that stores the array.
        self.holders = EVERYONE if (table == EVERYONE).any() else mask_of(self.processes)

    @classmethod
    def by_rows(cls, leading: np.ndarray, ndim: int) -> "Owners":
        """Returns those of an array of `ndim` axes, given the table for its leading ones."""
        return cls(leading.reshape(*leading.shape, *[1] * (ndim - leading.ndim)))

    def is_held_by(self, process: int) -> bool:
        return bool(self.holders >> process & 1)


def mask_of(processes: Sequence[int]) -> int:
    return sum(1 << process for process in set(processes))


SHARED = Owners(EVERYONE)


def merged(candidates: Sequence[Owners]) -> Owners:
    """Returns for each entry the first owner that is named. Split arrays count first."""
    named = [owners for owners in dict.fromkeys(candidates) if not owners.is_shared]
    if len(named) < 2:
        return named[0] if named else SHARED
    tables = [owners.array for owners in sorted(named, key=lambda owners: not owners.is_split)]
    return Owners(functools.reduce(lambda a, b: np.where(a == EVERYONE, b, a), tables))


def misplaced(owners: Owners, target: Owners) -> np.ndarray:
    """Returns the entries that would have to be sent, for the array to have these owners."""
    return (owners.array != EVERYONE) & (owners.array != target.array)


class Held(eqx.Module):
    """Stands for an array that not all processes know. `value` is None where none of it is held."""

    value: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    owners: Owners = eqx.field(static=True)

    @classmethod
    def by_rows(
        cls, rows: Any, shape: tuple[int, ...], dtype: Any, homes: np.ndarray, process: int
    ) -> "Held":
        """Returns `rows`, broadcast to the shape, as this process holds them. Each has a home."""
        owners, xp = Owners.by_rows(homes, len(shape)), np if is_concrete(rows) else jnp
        own = xp.broadcast_to(rows, shape) if owners.is_held_by(process) else None
        return cls(own, shape, dtype, owners)

    def visible(self, process: int) -> Array:
        """Returns the array, with NaN for the entries of the other processes."""
        if self.value is None:
            return jnp.full(self.shape, jnp.nan, self.dtype)
        return jnp.where(np.isin(self.owners.array, (process, EVERYONE)), self.value, jnp.nan)


class Known(eqx.Module):
    """Stands for an array of indices, which the program takes as a constant."""

    constant: Constant = eqx.field(static=True)

    @classmethod
    def of(cls, indices: Any) -> "Known":
        return cls(Constant(np.asarray(indices)))


def is_stand_in(node: Any) -> bool:
    return isinstance(node, Held | Known)


def arrays_of(tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=is_stand_in)
    return [x.value if isinstance(x, Held) else x for x in leaves if not isinstance(x, Known)]


def names_of(tree: Any) -> list[str | None]:
    """Returns the path of each shared leaf, and None for each that is held."""
    pairs = jax.tree.leaves_with_path(tree, is_leaf=is_stand_in)
    return [
        None if isinstance(x, Held) else jax.tree_util.keystr(path, simple=True, separator=".")
        for path, x in pairs
        if not isinstance(x, Known)
    ]


_placed = Primitive(PLACED)
_placed.def_impl(lambda x, **_: x)
_placed.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_placed, lambda _, x, **__: [x])
ad.deflinear2(_placed, lambda x, _, *, owners, before: [placed(x, before, owners)])


def placed(x: Array, owners: Owners, before: Owners | None = None) -> Array:
    """Returns x, whose entries are now with these owners. In one process it does nothing.

    A cotangent goes back to the owners `before`; omitted, to the same. An array that all know
    stays so, unless it is given to one owner whole.
    """
    return _placed.bind(x, owners=owners, before=before or owners)  # type: ignore[no-any-return]


def _batched(operands: Any, axes: Any, *, owners: Owners, before: Owners) -> tuple[Array, int]:
    def widened(old: Owners) -> Owners:
        return Owners(np.expand_dims(old.array, axes[0])) if old.is_split else old

    return placed(operands[0], widened(owners), widened(before)), axes[0]


batching.primitive_batchers[_placed] = _batched
