"""Follows tables of owners through the primitives that only move entries about."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdpm._processes.owners import EVERYONE, Owners

Shape = tuple[int, ...]


class PoolingError(Exception):
    """An operation would need the entries of several processes in one place."""


def table_of(owners: Owners, ndim: int) -> np.ndarray:
    return owners.array if owners.is_split else owners.array.reshape([1] * ndim)


def along(table: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Returns the one owner of each line along these axes."""
    owner = np.max(table, tuple(axes), keepdims=True)
    if ((table != EVERYONE) & (table != owner)).any():
        raise PoolingError
    return owner


def mapped(table: np.ndarray, places: dict[int, int], ndim: int) -> np.ndarray:
    """Returns the table with axis a at `places[a]`. Along any other, it must have one owner."""
    others = [axis for axis in range(table.ndim) if axis not in places]
    order = sorted(places, key=places.__getitem__)
    lengths = {places[axis]: table.shape[axis] for axis in places}
    shape = [lengths.get(axis, 1) for axis in range(ndim)]
    return along(table, others).transpose(order + others).reshape(shape)


def spread(table: np.ndarray, shape: Shape, axes: Sequence[int]) -> np.ndarray:
    """Returns the table at its full length along these axes."""
    lengths = [shape[a] if a in axes else length for a, length in enumerate(table.shape)]
    return np.broadcast_to(table, lengths)


def window(table: np.ndarray, slices: Sequence[slice]) -> np.ndarray:
    pairs = zip(slices, table.shape, strict=True)
    return table[tuple(part if length > 1 else slice(None) for part, length in pairs)]


def _joined(tables: list[np.ndarray], shapes: list[Shape], axis: int) -> np.ndarray:
    common = np.broadcast_shapes(*(table.take([0], axis).shape for table in tables))
    parts = [
        np.broadcast_to(table, (*common[:axis], shape[axis], *common[axis + 1 :]))
        for table, shape in zip(tables, shapes, strict=True)
    ]
    return np.concatenate(parts, axis)


def _padded(table: np.ndarray, shape: Shape, result: Shape, config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(config):
        if low or high or between:
            places, rest = np.divmod(np.arange(result[axis]) - low, between + 1)
            is_old = (rest == 0) & (places >= 0) & (places < shape[axis])
            taken = table.take(places, axis, mode="clip")
            table = np.where(is_old.reshape(-1, *[1] * (len(shape) - axis - 1)), taken, EVERYONE)
    return table


def rearranged(equation: Any, tables: list[np.ndarray]) -> list[np.ndarray]:
    """Returns the results' tables, for a primitive among `REARRANGEMENTS`."""
    p, table = equation.params, tables[0]
    shapes = [variable.aval.shape for variable in equation.invars]
    result = equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "broadcast_in_dim":
            return [mapped(table, dict(enumerate(p["broadcast_dimensions"])), len(result))]
        case "squeeze":
            return [table.squeeze(tuple(p["dimensions"]))]
        case "reshape":
            order = p["dimensions"] or range(table.ndim)
            return [np.broadcast_to(table, shapes[0]).transpose(order).reshape(result)]
        case "transpose":
            return [table.transpose(p["permutation"])]
        case "rev":
            return [np.flip(table, p["dimensions"])]
        case "slice":
            strides = p["strides"] or [1] * table.ndim
            return [
                window(table, list(map(slice, p["start_indices"], p["limit_indices"], strides)))
            ]
        case "tile":
            return [np.tile(table, np.where(np.array(table.shape) > 1, p["reps"], 1))]
        case "pad":
            return [_padded(table, shapes[0], result, p["padding_config"])]
        case "concatenate":
            return [_joined(tables, shapes, p["dimension"])]
        case "stack":
            return [np.stack(np.broadcast_arrays(*tables), p["axis"])]
        case "split":
            ends = np.cumsum(p["sizes"])[:-1]
            return np.split(spread(table, shapes[0], [p["axis"]]), ends, p["axis"])
    return list(np.moveaxis(spread(table, shapes[0], [p["axis"]]), p["axis"], 0))  # unstack


REARRANGEMENTS = """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile
    transpose unstack""".split()  # noqa: SIM905


class Windows:
    """Relates the entries of a gather's result, or of a scatter's updates, to the operand's."""

    def __init__(self, operand: Shape, windows: Shape, numbers: Any) -> None:
        self.operand, self.shape = operand, windows
        inner, dropped, self.indexed, self.batched, self.batched_indices = numbers
        kept = [a for a in range(len(operand)) if a not in (*dropped, *self.batched)]
        self.inner = dict(zip(kept, inner, strict=True))
        # The indices' own axes, but for their last, are these of the windows.
        self.outer = dict(enumerate(a for a in range(len(windows)) if a not in inner))

    def parallel(self) -> dict[int, int]:
        """Returns the operand's axes that do not depend on the indices, and those they become."""
        pairs = zip(self.batched, self.batched_indices, strict=True)
        whole = {a: b for a, b in self.inner.items() if self.operand[a] == self.shape[b]}
        return whole | {a: self.outer[b] for a, b in pairs}

    def places(self, axes: Sequence[int], starts: Any) -> tuple[Any, ...]:
        """Returns an index into a table that varies only along these axes of the operand."""
        ndim, parallel = len(self.shape), self.parallel()

        def counting(axis: int) -> np.ndarray:
            return np.arange(self.shape[axis]).reshape(-1, *[1] * (ndim - axis - 1))

        def place(axis: int) -> Any:
            if axis in parallel:
                return counting(parallel[axis])
            start: Any = 0
            if axis in self.indexed:
                start = mapped(starts[..., self.indexed.index(axis)], self.outer, ndim)
            offset = counting(self.inner[axis]) if axis in self.inner else 0
            return np.clip(start + offset, 0, self.operand[axis] - 1)

        zero = np.zeros([1] * ndim, int)
        return tuple(zero + (place(a) if a in axes else 0) for a in range(len(self.operand)))
