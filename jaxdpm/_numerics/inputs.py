"""Converts what users pass to arrays, and suggests a name for one that is not known."""

import decimal
import difflib
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.sparse import MANY_COLUMNS, Sparse


def is_frame(value: Any) -> bool:
    """Returns whether it is a DataFrame or a Series."""
    module = sys.modules.get("pandas")  # slow to import, and loaded if it made the value
    # Another thread may be halfway through importing it.
    return any(isinstance(value, getattr(module, name, ())) for name in ("DataFrame", "Series"))


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _column(series: Any) -> np.ndarray:
    name = "the Series" if series.name is None else f"column {series.name!r}"
    for row in series.index[series.isna().to_numpy()][:1]:
        raise ValueError(f"{name} has a missing value in row {row!r}; use dropna() or fillna()")
    values = series.to_numpy(getattr(series.dtype, "numpy_dtype", None))  # of a nullable column
    if values.dtype.kind in "biuf":
        return values
    for row, value in series.items():
        if not is_real(value):
            raise ValueError(
                f"{name} holds {value!r:.40} in row {row!r}, which is not a real number; leave it "
                "out, or convert it, as pandas.get_dummies and pandas.to_numeric do"
            )
    return values.astype(float)


def frame_values(frame: Any) -> np.ndarray:
    """Returns the narrowest type that holds every column, where NumPy would give objects."""
    if frame.ndim == 1:
        return _column(frame)
    columns = [_column(series) for _, series in frame.items()]
    return np.stack(columns, 1) if columns else np.zeros(frame.shape)


_RAGGED = "rows of unequal length; for agents that differ in size use Problem.from_agents"


def is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # slow to import, and loaded if it made the value
    return module is not None and module.issparse(value)


def is_jax_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.BCOO | module.BCSR)


def _is_sparse(value: Any) -> bool:
    return is_scipy_sparse(value) or is_jax_sparse(value)


def as_numbers(value: Any) -> Any:
    """Converts user input without touching a device or fixing a precision."""
    if _is_sparse(value):
        value = value.todense()
    elif is_frame(value):
        value = frame_values(value)
    elif isinstance(value, list | tuple) and any(_is_sparse(x) or is_frame(x) for x in value):
        value = list(map(as_numbers, value))
    if value is None or isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and not is_concrete(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(_RAGGED) from error
    if array.dtype == object and all(map(is_real, array.flat)):  # as a mixed table's `values` are
        array = array.astype(float)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"expected real numbers, got {value!r:.80}")
    # A float32 problem's scalars are cast to such arrays, and would go to the device as float64.
    was_cast = value is array and array.dtype == np.float32
    return float(array) if array.ndim == 0 and not was_cast else array


def as_matrix(value: Any) -> Any:
    """Works as `as_numbers`, but a wide sparse matrix, or a list of one each, stays sparse."""
    if isinstance(value, Sparse):
        return value
    if _is_sparse(value) and value.ndim in (2, 3) and value.shape[-1] > MANY_COLUMNS:
        return Sparse.of(value)
    if isinstance(value, list | tuple) and value and all(map(_is_sparse, value)):
        each = list(map(as_matrix, value))
        if isinstance(each[0], Sparse) and len({matrix.shape for matrix in each}) == 1:
            return Sparse.stack(each, np if is_concrete(each) else jnp)
        if any(isinstance(matrix, Sparse) for matrix in each):
            raise ValueError(_RAGGED)
    return as_numbers(value)


def suggestion(name: Any, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known) or 'none'}"
