"""Finds the title, the header and the data among a file's rows."""

import collections
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdpm._app.tables.numbers import is_meant_as_number, is_number, narrowed
from jaxdpm._app.tables.sources import SAMPLE, Rows

_CHUNK = 20_000  # rows held as Python strings at a time
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = (
    r"[kMGcmnµμd]?(?:m|g|s|l|L|Wh?|V|A|Pa|N|J|Hz|mol|B|t|bar|cal)|°\s?[CFNE]?|deg(?:rees?)?\s?[CF]?"
    r"|h|hrs?|min|sec|days?|years?|yrs?|in|ft|mi|lbs?|oz|ha|K|rad|rpm|ppm|mph|dB|pcs|units?|%|‰"
    r"|[$€£¥]|k?(?:USD|EUR|GBP|NOK|SEK|DKK|CHF|JPY|kr)"
)
_UNITS = re.compile(rf"[(\[].*[)\]]|(?:1|{_UNIT})(?:\^?[23²³])?(?:[/·*](?:{_UNIT})(?:\^?[23²³])?)*")


class Cells(NamedTuple):
    header: list[str] | None
    columns: list[np.ndarray]
    rows: np.ndarray  # each data row's number in the file


def trimmed(rows: Rows) -> Rows:
    for number, row in rows:
        row = [cell.strip() for cell in row]
        if not "".join(row).isascii():
            row = list(map(narrowed, row))
        while row and not row[-1]:
            row.pop()
        if row:
            yield number, row


def _counts_up(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def _first_data_row(rows: list[list[str]], width: int, numeric: list[int]) -> int:
    def is_header(row: list[str]) -> bool:
        return len(row) >= width and not any(map(is_meant_as_number, row))

    for place, row in enumerate(rows):
        if not any(is_meant_as_number(row[j]) for j in numeric if j < len(row)):
            continue
        filled = [cell for cell in row if cell]
        sparse = 2 * len(filled) <= width and not all(map(is_number, filled))
        comment = row[0].startswith("#") and (row[0] == "#" or len(row) != width)
        # A short line such as "Year,2024" is a title if a header follows it.
        headed = len(row) < width and any(map(is_header, rows[place + 1 : place + 4]))
        under_header = place and is_header(rows[place - 1])
        if not (comment or headed or (sparse and not under_header)):
            return place
    return len(rows)


def _is_numbered_header(path: Path, number: int, rows: list[list[str]], numeric: list[int]) -> bool:
    """Returns whether the first row is 0, 1, 2, ... or years, naming the columns."""
    first = rows[0]
    if not first[0] and (_counts_up(first[1:]) or first[1:] == ["0"]):  # as pandas writes it
        return True
    below = [row[j] for row in rows[1:] for j in numeric if j < len(row)]
    names = [first[j] for j in numeric if j < len(first)]
    if _counts_up(names) and len(rows) > 2 and all(re.search("[.,]", cell) for cell in below):
        raise ValueError(
            f"{path}, row {number}: {', '.join(names[:4])} may be column names or data; say "
            "which with --header or --no-header"
        )
    return False


def _row_of_units(rows: list[list[str]], width: int) -> int | None:
    """Returns the place of the units, if they stand between the names and the data."""
    first = next(
        i for i, row in enumerate(rows) if len(row) >= width / 2 and any(map(is_number, row))
    )
    if first < 2 or sum(map(bool, rows[first - 2])) < width or any(map(is_number, rows[first - 2])):
        return None
    filled = [cell for cell in rows[first - 1] if cell.strip("-")]  # a dash means no unit
    units = sum(bool(_UNITS.fullmatch(cell)) for cell in filled)
    # Under a title of one cell, a lone name such as "m" is no unit.
    return first - 1 if 2 * units >= len(filled) and width > 1 else None


def arrange(path: Path, source: Rows, has_header: bool | None, notes: list[str]) -> Cells:
    rows = trimmed(source)
    sample = list(itertools.islice(rows, SAMPLE))
    cells = [row for _, row in sample]
    with_numbers = [row for row in cells if any(map(is_number, row))]
    if not with_numbers:
        raise ValueError(f"{path} holds no numbers" if cells else f"{path} is empty")
    widths = collections.Counter(map(len, with_numbers))
    width = max(widths, key=lambda w: (widths[w], w))
    numeric = [
        j
        for j in range(width)
        if 2 * sum(j < len(row) and is_number(row[j]) for row in with_numbers) >= len(with_numbers)
    ]
    if has_header is not False and (place := _row_of_units(cells, width)):
        (number, units), _ = sample.pop(place), cells.pop(place)
        notes.append(f"skipped row {number}, taken as units: {' '.join(units).strip()[:40]!r}")
    start = _first_data_row(cells, width, numeric)
    if start == len(cells):
        raise ValueError(f"{path} holds no rows of numbers")
    numbered = has_header is None and not start
    if (has_header and not start) or (
        numbered and _is_numbered_header(path, sample[0][0], cells, numeric)
    ):
        start += 1
    header = None
    if start and has_header is not False:
        above = cells[start - 1]
        above = [above[0].lstrip("# "), *above[1:]][above[0] == "#" and len(above) > width :]
        # R leaves out the name of its column of row names.
        unnamed_index = len(above) == width - 1 > 1 and (
            0 not in numeric or _counts_up([row[0] for row in cells[start:]])
        )
        above = ["", *above] if unnamed_index else above
        prose = cells[start - 1][0].startswith("#") and len(above) != width
        if not prose and (len(above) >= width or sum(map(bool, above)) > 1):
            header, width = above + [""] * (width - len(above)), max(width, len(above))
            if len(above) < width and max(numeric) >= len(above):
                raise ValueError(
                    f"{path}, row {sample[start - 1][0]}: {len(above)} names for {width} columns; "
                    "if this row is a title, give --no-header"
                )
    for number, row in sample[: start - (header is not None)]:
        notes.append(f"skipped row {number}, taken as a title: {' '.join(row).strip()[:40]!r}")
    columns, numbers = _collect(path, itertools.chain(sample[start:], rows), width)
    for j, column in enumerate(columns):
        if _TOTAL.fullmatch(column[-1]) and (column == column[-1]).sum() == 1:
            raise ValueError(
                f"{path}, row {numbers[-1]}, column {j + 1}: {column[-1]!r} marks a summary of "
                "the other rows, which would be counted as data; delete or rename that row"
            )
    return Cells(header, columns, numbers)


def _collect(path: Path, rows: Rows, width: int) -> tuple[list[np.ndarray], np.ndarray]:
    blocks, numbers = [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        for number, row in chunk:
            if len(row) > width:
                raise ValueError(
                    f"{path}, row {number}, column {width + 1}: the row has {len(row)} cells "
                    f"where the others have {width}; is there a stray delimiter, as in 1,234?"
                )
            row += [""] * (width - len(row))
        blocks.append(np.array([row for _, row in chunk], np.dtypes.StringDType()))
        numbers.append(np.array([number for number, _ in chunk]))
    if not blocks:
        raise ValueError(f"{path} has a header but no data")
    return list(np.concatenate(blocks).T), np.concatenate(numbers)
