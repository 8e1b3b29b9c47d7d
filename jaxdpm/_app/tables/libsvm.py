"""Reads LIBSVM's format: on each line a label, and index:value for each entry that is not 0."""

import array
import io
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdpm._app.tables.layout import Cells
from jaxdpm._app.tables.sources import SAMPLE
from jaxdpm._app.tables.table import Table
from jaxdpm._jax.memory import host_memory, refuse_beyond
from jaxdpm._numerics.sparse import MANY_COLUMNS

_LINE = re.compile(r"\s*[-+]?[\d.][\d.,eE+-]*(\s+(qid|\d+):[^\s:]+)+\s*(#.*)?\s*")
_MOST_FEATURES = 10**7  # beyond the field's largest sets, so more likely a typo


def is_libsvm(text: str) -> bool:
    lines = (line for line in io.StringIO(text) if line.strip() and line.lstrip()[0] != "#")
    found = [bool(_LINE.fullmatch(line)) for line in itertools.islice(lines, SAMPLE)]
    return 2 * sum(found) >= len(found) > 0


class SparseTable(Table):
    """Holds the features, and then the label. A cell that is left out is 0, not missing."""

    def __init__(
        self, path: Path, matrix: Any, lines: np.ndarray, first: int, notes: list[str]
    ) -> None:
        super().__init__(path, Cells(None, [], lines), None, notes)
        features = matrix.shape[1] - 1
        self.names = [*(f"feature {j + first}" for j in range(features)), "label"]
        self._matrix, self.targets = matrix, [features]

    def kind(self, j: int) -> str:
        return "numbers"

    def gaps(self, j: int) -> np.ndarray:
        return np.zeros(0, int)

    def values(self, j: int) -> np.ndarray:
        return self.matrix([j])[:, 0]

    def texts(self, j: int) -> list[str]:
        return [f"{value:.15g}" for value in self.values(j)]

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        what = f"{self.path} as a full matrix"
        refuse_beyond(host_memory(), 8 * self.rows * len(columns), what, "choose fewer --columns")
        return self._matrix[:, columns].toarray()

    def compact_matrix(self, columns: Sequence[int]) -> Any:
        return (
            self._matrix[:, columns].tocsr()
            if len(columns) > MANY_COLUMNS
            else self.matrix(columns)
        )

    def report(self, used: Sequence[int]) -> list[str]:
        features = f"{len({*used} - {*self.targets}):,} of {len(self.names) - 1:,} features"
        lines = [f"LIBSVM format, {self.rows:,} rows; {features} used", *self.notes]
        return [f"{self.path.name}: {line}" for line in lines]


def _number(text: str) -> float:
    if not math.isfinite(value := float(text.replace("\u2212", "-"))) or "_" in text:
        raise ValueError
    return value


def read_libsvm(path: Path, text: str, notes: list[str]) -> SparseTable:
    labels, lines, ends = [], [], [0]
    indices, values = array.array("q"), array.array("d")
    for number, line in enumerate(io.StringIO(text), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        word, expected = words[0], "one number as the label"
        try:
            labels.append(_number(word))
            expected = f"index:value, with a finite value and an index up to {_MOST_FEATURES:,}"
            for word in (word for word in words[1:] if not word.startswith("qid:")):
                index, value = word.split(":")
                if not 0 <= int(index) <= _MOST_FEATURES:
                    raise ValueError
                indices.append(int(index))
                values.append(_number(value))
        except ValueError:
            raise ValueError(
                f"{path}, row {number}: the LIBSVM format needs {expected}, not {word[:40]!r}"
            ) from None
        if len(set(indices[ends[-1] :])) < len(indices) - ends[-1]:
            raise ValueError(f"{path}, row {number}: an index comes twice")
        ends.append(len(indices))
        lines.append(number)
    if not indices:
        raise ValueError(f"{path} holds labels, but no features")
    first = min(int(np.min(indices)), 1)  # the format counts from 1, but scikit-learn from 0
    from scipy import sparse  # noqa: PLC0415 (slow to import)

    features = sparse.csr_array((values, np.asarray(indices) - first, ends))
    matrix = sparse.csc_array(sparse.hstack([features, np.array(labels)[:, None]]))
    return SparseTable(path, matrix, np.array(lines), first, notes)
