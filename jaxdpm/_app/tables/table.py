"""Holds a file's columns by name, converted to numbers only when asked for."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdpm._app.tables import dates, numbers
from jaxdpm._app.tables.layout import Cells
from jaxdpm._app.tables.sources import folded
from jaxdpm._numerics.inputs import suggestion


def label_key(label: str) -> str:
    """Returns one key for labels that differ in letter case, or as 7 and 7.0 do."""
    is_decimal = re.fullmatch(r"-?\d+\.0+|-?\d\.\d{17}e[-+]\d+", label)
    return f"{float(label):.15g}" if is_decimal else folded(label)


def _sample(cells: np.ndarray) -> list[str]:
    filled = cells[cells != ""]
    return filled[:: max(1, len(filled) // 1000)].tolist()


class Table:
    """`notes` says what was assumed in reading it."""

    def __init__(self, path: Path, cells: Cells, decimal: str | None, notes: list[str]) -> None:
        self.path, self.notes, self._cells, self._decimal = path, notes, cells, decimal
        self.rows, self.lines = len(cells.rows), cells.rows
        self.targets: list[int] = []  # the columns that the format itself marks as such
        self._kinds: dict[int, str] = {}
        given = cells.header or [""] * len(cells.columns)
        self.names = [name or f"column {j + 1}" for j, name in enumerate(given)]

    def find(self, name: str | int) -> int:
        """Finds a column by name in any letter case, or by position from 1."""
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
        """Returns one of "numbers", "dates", "text", "an index" and "empty"."""
        if j not in self._kinds:
            self._kinds[j] = self._judge(j)
        return self._kinds[j]

    def _judge(self, j: int) -> str:
        cells, header = self._cells.columns[j], self._cells.header
        if cells.dtype.kind == "f":
            return "numbers"
        if not (sample := _sample(cells)):
            return "empty"
        written = [cell for cell in sample if cell.lower() not in numbers.GAPS]
        if 2 * sum(map(dates.is_date, written)) > len(written):
            return "dates"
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

    def gaps(self, j: int) -> np.ndarray:
        """Returns the rows whose cell is empty, or marked as missing."""
        cells = self._cells.columns[j]
        if cells.dtype.kind == "f":
            return np.flatnonzero(np.isnan(cells))
        marks = numbers.BLANKS if self.kind(j) == "text" else numbers.GAPS
        short = np.flatnonzero(np.strings.str_len(cells) <= max(map(len, marks)))
        return short[[cell.lower() in marks for cell in cells[short].tolist()]]

    def without(self, rows: np.ndarray) -> "Table":
        if not len(rows):
            return self
        header, columns, lines = self._cells
        kept = np.setdiff1d(np.arange(self.rows), rows)
        cells = Cells(header, [column[kept] for column in columns], lines[kept])
        return Table(self.path, cells, self._decimal, list(self.notes))

    def known_values(self, j: int) -> np.ndarray:
        return self.without(self.gaps(j)).values(j)

    def _days(self, j: int) -> np.ndarray:
        cells, values = self.texts(j), np.empty(self.rows)
        day_first = dates.day_comes_first(cells)
        for i, cell in enumerate(cells):
            try:
                values[i] = dates.days(cell, day_first)
            except ValueError as error:
                raise self.error(i, j, error if cell else "the cell is empty") from None
        return values

    def values(self, j: int) -> np.ndarray:
        cells = self._cells.columns[j]
        if cells.dtype.kind == "f":
            for i in np.flatnonzero(~np.isfinite(cells))[:1]:
                raise self.error(i, j, f"{cells[i]} is not a finite number")
            return cells
        if self._mark != "," and (values := numbers.plain(cells)) is not None:
            return values
        if self.kind(j) == "dates":
            return self._days(j)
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
        """Returns the column as classes: numbers if it holds numbers, else its text."""
        if self.kind(j) != "text":
            return self.values(j)
        for i in np.flatnonzero(self._cells.columns[j] == "")[:1]:
            raise self.error(i, j, "the cell is empty")
        return self._cells.columns[j]

    def categories(self, j: int) -> tuple[list[str], np.ndarray]:
        """Returns the column's different labels, in order of appearance, and each row's."""
        first: dict[str, tuple[int, str]] = {}
        codes = np.empty(self.rows, int)
        for i, cell in enumerate(self.texts(j)):
            key = label_key(cell)
            shown = key if numbers.is_number(cell) else cell
            codes[i] = first.setdefault(key, (len(first), shown))[0]
        return [shown for _, shown in first.values()], codes

    def choose(self, names: Sequence[str | int] | None, without: Sequence[int] = ()) -> list[int]:
        """Returns the named columns, or every column of numbers."""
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

    def seems_numeric(self, j: int) -> bool:
        """Judges a column of text. Among names, a few that look like numbers are expected."""
        sample = _sample(self._cells.columns[j])
        return 5 * sum(map(numbers.is_quantity, sample)) >= len(sample)

    def _refuse_lost_numbers(self, without: Sequence[int]) -> None:
        for j, name in enumerate(self.names):
            if j not in without and self.kind(j) == "text" and self.seems_numeric(j):
                sample = _sample(self._cells.columns[j])
                example = next(cell for cell in sample if not numbers.is_number(cell))
                raise ValueError(
                    f"{self.path}: column {name!r} seems to hold numbers, but {example[:40]!r} is "
                    "not one. Correct its cells, or name the columns to use with --columns"
                )

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        return np.stack([self.values(j) for j in columns], axis=1)

    def compact_matrix(self, columns: Sequence[int]) -> Any:
        """Works as `matrix`, but SciPy's sparse one if the file is sparse and wide."""
        return self.matrix(columns)

    def report(self, used: Sequence[int]) -> list[str]:
        """Says which columns were used, which were left out, and what was assumed."""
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
        lines += [
            f"{self.names[j]!r} holds dates, which count as days since 1970-01-01"
            for j in used
            if self.kind(j) == "dates"
        ]
        return [f"{self.path.name}: {line}" for line in lines]
