"""Lets a Dataset hold each run's row once, though the table has far more cells than runs.

It uses xarray's interface for backends, so such a variable acts as one of `xarray.open_dataset`:
only what is read is built.
"""

from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing


def _outer(array: np.ndarray, keys: tuple[Any, ...], first_axis: int = 0) -> np.ndarray:
    """Indexes each axis by itself. The last comes first, since a whole number removes its axis."""
    for axis, key in reversed(list(enumerate(keys, first_axis))):
        array = array[(*[slice(None)] * axis, key)]
    return np.asarray(array)


class _Cells(xr.backends.BackendArray):
    def __init__(self, rows: np.ndarray, sources: np.ndarray) -> None:
        self._rows, self._sources = rows, sources
        self.shape, self.dtype = sources.shape + rows.shape[1:], rows.dtype

    def _read(self, keys: tuple[Any, ...]) -> np.ndarray:
        axes = self._sources.ndim
        return _outer(self._rows, keys[axes:], 1).take(_outer(self._sources, keys[:axes]), 0)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def cells(rows: np.ndarray, sources: np.ndarray) -> Any:
    """Returns `rows[sources]`, as the data of a variable."""
    return indexing.LazilyIndexedArray(_Cells(rows, sources))


class _AsGiven(xr.backends.BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj.pop()  # type: ignore[no-any-return]


def opened(dataset: xr.Dataset) -> xr.Dataset:
    """Returns it with variables that keep what was read, and that can be written to."""
    return xr.open_dataset([dataset], engine=_AsGiven)  # type: ignore[arg-type]
