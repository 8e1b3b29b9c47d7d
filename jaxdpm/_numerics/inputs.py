"""Tables from pandas as arrays of numbers."""

import decimal
import numbers
import sys
from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    """Whether it is a DataFrame or a Series."""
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
    """In the narrowest type that holds every column. NumPy would make a mixed table objects."""
    if frame.ndim == 1:
        return _column(frame)
    columns = [_column(series) for _, series in frame.items()]
    return np.stack(columns, 1) if columns else np.zeros(frame.shape)
