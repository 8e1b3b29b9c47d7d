"""Finds the sheet of a workbook that holds the table, and reads its cells as text."""

import collections
import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

from jaxdpm._app.tables.numbers import is_number
from jaxdpm._app.tables.sources import SAMPLE, Rows, folded
from jaxdpm._numerics.inputs import suggestion

_NOTES = re.compile(r"\b(notes?|read ?me|about|info|cover|contents|legend|metadata|instructions)\b")
_SHORT_LIST = 10  # rows. A few facts, each a name and a number, are notes beside a larger table


class _NoSuchSheetError(ValueError):
    pass


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # a form that no decimal-mark rule can take for another number
        return f"{cell:.17e}"
    return "" if cell is None else str(cell)


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        # The sheet is parsed as it is read. Silence must end before the caller's own code runs.
        with warnings.catch_warnings(action="ignore"):  # about extensions, and dates out of range
            some = list(itertools.islice(rows, SAMPLE))
        if not some:
            return
        yield from ((number, [_cell_text(cell) for cell in row]) for number, row in some)


def _sample(sheet: Any) -> list[list[str]]:
    rows = (row for _, row in _rows(sheet) if "".join(row).strip())
    return list(itertools.islice(rows, SAMPLE))


def _numbers_by_column(rows: list[list[str]]) -> list[int]:
    places = (j for row in rows for j, cell in enumerate(row) if is_number(cell.strip()))
    return list(collections.Counter(places).values())


def _is_notes(title: str, rows: list[list[str]], most_numbers: int) -> bool:
    counts = _numbers_by_column(rows)
    if not counts or _NOTES.search(folded(title)):
        return True
    worded = sum(any(cell.strip() and not is_number(cell) for cell in row) for row in rows)
    few = sum(counts) <= min(len(rows), _SHORT_LIST) and sum(counts) < most_numbers
    return few and worded == len(rows)


def _default_sheet(book: Any, notes: list[str]) -> Any:
    """Returns the first visible sheet with a table."""
    samples = {sheet: rows for sheet in book.worksheets if (rows := _sample(sheet))}
    sheets = sorted(samples, key=lambda sheet: sheet.sheet_state != "visible")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    most = max((sum(_numbers_by_column(samples[sheet])) for sheet in visible), default=0)
    tables = [sheet for sheet in visible if not _is_notes(sheet.title, samples[sheet], most)]
    with_numbers = [sheet for sheet in visible if _numbers_by_column(samples[sheet])]
    chosen = next(iter(tables + with_numbers + sheets), None)
    for sheet in itertools.takewhile(lambda sheet: sheet is not chosen, sheets):
        notes.append(f"passed over the sheet {sheet.title!r}, which seems to hold notes")
    if chosen is not None and len(sheets) > 1:
        notes.append(f"read the sheet {chosen.title!r}, of {len(sheets)}; --sheet chooses another")
    return chosen


def _named_sheet(path: Path, book: Any, name: str | int) -> Any:
    """Finds a sheet by name in any letter case, or by position from 1."""
    titles = [sheet.title for sheet in book.worksheets]
    for sheet in book.worksheets:
        if folded(sheet.title) == folded(str(name)):
            return sheet
    if str(name).strip().isdecimal() and 1 <= int(name) <= len(titles):
        return book.worksheets[int(name) - 1]
    raise _NoSuchSheetError(f"{path} has no sheet {name!r}; {suggestion(name, titles)}")


def workbook_rows(path: Path, raw: bytes, notes: list[str], name: str | int | None = None) -> Rows:
    import openpyxl  # noqa: PLC0415 (slow to import)

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheet = _default_sheet(book, notes) if name is None else _named_sheet(path, book, name)
        yield from () if sheet is None else _rows(sheet)
    except _NoSuchSheetError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError(f"{path} is not a readable xlsx workbook: {error}") from None
