"""A file's columns by name, converted to numbers only when asked for."""

import functools
import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdpm._app.tables import numbers, sources
from jaxdpm._app.tables.layout import Cells, arrange
from jaxdpm._model.hints import suggestion

# How networkx ends a line of an edge list: 0 1 {'weight': 4}
_NETWORKX_WEIGHT = re.compile(r"\{[^{}\n]*'weight': ([^,{}\n]+)[^{}\n]*\}$", re.MULTILINE)


class Dialect(NamedTuple):
    """What the user states of a file; None is worked out from it."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _sample(cells: np.ndarray) -> list[str]:
    filled = cells[cells != ""]
    return filled[:: max(1, len(filled) // 1000)].tolist()


class Table:
    """`notes` says what was assumed in reading it."""

    def __init__(self, path: Path, cells: Cells, decimal: str | None, notes: list[str]) -> None:
        self.path, self.notes, self._cells, self._decimal = path, notes, cells, decimal
        self.rows = len(cells.rows)
        given = cells.header or [""] * len(cells.columns)
        self.names = [name or f"column {j + 1}" for j, name in enumerate(given)]

    def find(self, name: str | int) -> int:
        """By name in any letter case, or by position from 1."""
        for same in (str, folded):
            found = [j for j, own in enumerate(self.names) if same(own) == same(str(name))]
            if len(found) > 1:
                raise ValueError(f"{self.path} has {len(found)} columns {name!r}; give a position")
            if found:
                return found[0]
        if str(name).strip().isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise ValueError(f"{self.path} has no column {name!r}; {suggestion(name, self.names)}")

    def kind(self, j: int) -> str:
        """One of "numbers", "text", "an index" and "empty"."""
        cells, header = self._cells.columns[j], self._cells.header
        if cells.dtype.kind == "f":
            return "numbers"
        if not (sample := _sample(cells)):
            return "empty"
        if 2 * sum(map(numbers.is_meant_as_number, sample)) < len(sample):
            return "text"
        if header is None or any(self.kind(i) not in ("empty", "an index") for i in range(j)):
            return "numbers"
        name, values = folded(header[j]), numbers.plain(cells)
        counter = values is not None and (values % 1 == 0).all() and len(set(values)) == len(values)
        named = re.fullmatch(r"|unnamed: \d+|index|idx|id|row|row ?id|no\.?|nr\.?|#", name)
        return "an index" if counter and named and j < len(header) - 1 else "numbers"

    @functools.cached_property
    def _mark(self) -> str | None:
        texts = [c for j, c in enumerate(self._cells.columns) if self.kind(j) == "numbers"]
        return self._decimal or numbers.decimal_mark(c for c in texts if c.dtype.kind != "f")

    def error(self, i: int, j: int, what: object) -> ValueError:
        name = f" ({self.names[j]!r})" if self._cells.header else ""
        return ValueError(f"{self.path}, row {self._cells.rows[i]}, column {j + 1}{name}: {what}")

    def values(self, j: int) -> np.ndarray:
        cells = self._cells.columns[j]
        if cells.dtype.kind == "f":
            for i in np.flatnonzero(~np.isfinite(cells))[:1]:
                raise self.error(i, j, f"{cells[i]} is not a finite number")
            return cells
        if self._mark != "," and (values := numbers.plain(cells)) is not None:
            return values
        values = np.empty(len(cells))
        units: dict[str, int] = {}  # the first row with each
        for i, cell in enumerate(cells):
            try:
                values[i] = numbers.parse(cell, self._mark, self._decimal is not None)
            except ValueError as error:
                raise self.error(i, j, error) from None
            if values[i]:
                units.setdefault(numbers.without_unit(cell)[1], i)
        if "%" not in units:  # a currency is often written on the first row alone
            units.pop("", None)
        if len(units) > 1:
            first, other = list(units.values())[:2]
            raise self.error(other, j, f"{cells[other]!r} is not in the unit of {cells[first]!r}")
        return values

    def texts(self, j: int) -> list[str]:
        return list(map(str, self._cells.columns[j].tolist()))

    def labels(self, j: int) -> np.ndarray:
        """The column as classes: numbers if it holds numbers, else its text."""
        if self.kind(j) != "text":
            return self.values(j)
        for i in np.flatnonzero(self._cells.columns[j] == "")[:1]:
            raise self.error(i, j, "the cell is empty")
        return self._cells.columns[j]

    def choose(self, names: Sequence[str | int] | None, without: Sequence[int] = ()) -> list[int]:
        """The named columns, or every column of numbers."""
        if names is None:
            found = [j for j in range(len(self.names)) if self.kind(j) == "numbers"]
            self._refuse_lost_numbers(without)
        else:
            found = [self.find(name) for name in names]
            if len(set(found)) < len(found):
                raise ValueError(f"{self.path}: a column is named twice in {list(names)}")
        chosen = [j for j in found if j not in without]
        if not chosen:
            raise ValueError(f"{self.path} has no column of numbers left to use")
        return chosen

    def _refuse_lost_numbers(self, without: Sequence[int]) -> None:
        for j, name in enumerate(self.names):
            if j in without or self.kind(j) != "text":
                continue
            sample = _sample(self._cells.columns[j])
            # Among names, a few that look like numbers are to be expected.
            if 5 * sum(map(numbers.is_quantity, sample)) >= len(sample):
                example = next(cell for cell in sample if not numbers.is_number(cell))
                raise ValueError(
                    f"{self.path}: column {name!r} seems to hold numbers, but {example[:40]!r} is "
                    "not one. Correct its cells, or name the columns to use with --columns"
                )

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        return np.stack([self.values(j) for j in columns], axis=1)

    def report(self, used: Sequence[int]) -> list[str]:
        """Which columns were used, which were left out, and what was assumed."""
        reasons = {j: self.kind(j) for j in range(len(self.names)) if j not in used}
        left = [
            f"{self.names[j]!r} ({'not chosen' if reason == 'numbers' else reason})"
            for j, reason in reasons.items()
        ]
        names = ", ".join(repr(self.names[j]) for j in used)
        lines = [f"{self.rows:,} rows; columns used: {names}"]
        lines += [f"columns left out: {', '.join(left) or 'none'}", *self.notes]
        lines += [
            f"{self.names[j]!r} is in percent, so 5% was read as 0.05"
            for j in used
            if self._cells.columns[j].dtype.kind != "f"
            and np.strings.endswith(self._cells.columns[j], "%").any()
        ]
        return [f"{self.path.name}: {line}" for line in lines]


def _array_cells(path: Path, raw: bytes) -> Cells:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, OSError, MemoryError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a readable array of numbers: {error}") from None
    names: list[str] = []
    columns: list[np.ndarray] = []
    for key, array in arrays.items():
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
            what = f"{key or 'the array'} is {array.dtype} of shape {array.shape}"
            raise ValueError(f"{path}: {what}; expected real numbers in one or two dimensions")
        columns += list(array.reshape(len(array), -1).astype(float).T)
        names += [key] if array.ndim == 1 else [f"{key}{j + 1}" for j in range(array.shape[1])]
    if len(set(map(len, columns))) != 1:
        shapes = {key: array.shape for key, array in arrays.items()}
        raise ValueError(f"{path}: its arrays must have the same number of rows, not {shapes}")
    return Cells(names if len(arrays) > 1 else None, columns, np.arange(1, len(columns[0]) + 1))


def read_table(path: Path, dialect: Dialect = Dialect()) -> Table:  # noqa: B008
    """The format is told from the content, not from the name."""
    if dialect.decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {dialect.decimal!r}")
    raw = sources.read_bytes(path)
    notes: list[str] = []
    inside = sources.unpacked_names(path, raw) if raw.startswith(b"PK\x03\x04") else []
    if raw.startswith(b"\x93NUMPY") or (inside and all(n.endswith(".npy") for n in inside)):
        return Table(path, _array_cells(path, raw), None, notes)
    if inside:
        rows = sources.workbook_rows(path, raw, notes)
    else:
        text = sources.decode(path, raw, notes, dialect.encoding)
        text = _NETWORKX_WEIGHT.sub(r"\1", text) if "'weight':" in text else text
        rows = sources.text_rows(path, text, dialect.delimiter)
    return Table(path, arrange(path, rows, dialect.header, notes), dialect.decimal, notes)
