"""Defines settings that are no grid."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdpm._numerics.inputs import suggestion

RUN = "run"  # the dimension along which they lie


class Settings:
    """A table of settings for `sweep`, in place of a grid. Each row is one run.

    The result has the dimension "run", with each column as a coordinate.

    Args:
        columns: equally long lists by the names that a grid would have, or a DataFrame.

    Example:
        ```python
        settings = jd.Settings({"alpha": [0.1, 0.4, 0.8], "tau": [1, 1, 2]})
        table = jd.sweep(jd.examples.example3(), jd.DPM(), settings, tol=0, max_steps=9)
        assert table["objective"].dims == ("run",)
        ```
    """

    def __init__(self, columns: Any) -> None:
        if not hasattr(columns, "keys") or not (names := list(columns.keys())):
            raise ValueError("Settings takes {name: values} with at least one name, or a DataFrame")
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(f"Settings needs a different name for each column, not {names}")
        if RUN in names:
            raise ValueError(
                f"Settings: the result has a {RUN!r} of its own; leave that column out"
            )
        self.columns: dict[str, Any] = {}
        for name in names:
            values = columns[name]
            values = values.to_numpy() if hasattr(values, "to_numpy") else values
            is_scalar = getattr(values, "ndim", 1) == 0 or not hasattr(values, "__len__")
            if isinstance(values, str | Mapping) or is_scalar or not len(values):
                raise ValueError(f"Settings: {name} must be a list of values, not {values!r:.60}")
            self.columns[name] = values
        if len(set((lengths := {k: len(x) for k, x in self.columns.items()}).values())) > 1:
            raise ValueError(f"Settings needs equally long columns, and has {lengths}")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __repr__(self) -> str:
        return f"Settings({len(self):,} runs of {', '.join(self.columns)})"

    @classmethod
    def sobol(
        cls,
        count: int,
        *,
        log: Sequence[str] = (),
        whole: Sequence[str] = (),
        seed: int = 0,
        **ranges: tuple[float, float],
    ) -> "Settings":
        """SciPy's scrambled Sobol sample of the `ranges`, which is most even at a power of two.

        Args:
            log: the names that are spread evenly in their logarithm.
            whole: the names that take whole numbers, both ends included.
            ranges: (low, high) for each name.
        """
        from scipy.stats import qmc  # noqa: PLC0415 (slow to import)

        if not isinstance(count, numbers.Integral) or not 1 <= count <= 2**30 or not ranges:
            raise ValueError(
                "sobol needs a count from 1 to 2^30, and ranges such as alpha=(0.1, 1)"
            )
        log, whole = ([x] if isinstance(x, str) else list(x) for x in (log, whole))
        for name in sorted({*log, *whole} - set(ranges)):
            raise ValueError(f"sobol: {name!r} has no range; {suggestion(name, ranges)}")
        unit = qmc.Sobol(len(ranges), seed=seed).random_base2(int(count - 1).bit_length())[:count]
        columns = {}
        for (name, ends), share in zip(ranges.items(), unit.T, strict=True):
            is_pair = np.shape(ends) == (2,) and np.asarray(ends).dtype.kind in "iuf"
            if not is_pair or not (0 if name in log else -np.inf) < ends[0] < ends[1] < np.inf:
                positive = ", both positive for log" * (name in log)
                raise ValueError(
                    f"sobol: {name} must be a finite (low, high){positive}, not {ends}"
                )
            low, high = (np.ceil(ends[0]), np.floor(ends[1]) + 1) if name in whole else ends
            values = low * (high / low) ** share if name in log else low + (high - low) * share
            columns[name] = np.floor(values).astype(int) if name in whole else values
        return cls(columns)
