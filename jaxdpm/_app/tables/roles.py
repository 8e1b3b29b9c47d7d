"""Decides what each column is for, and asks where the file leaves the problem in doubt."""

import collections
import re
import shlex
from collections.abc import Sequence

import numpy as np

from jaxdpm._app.tables.numbers import is_quantity
from jaxdpm._app.tables.sources import folded
from jaxdpm._app.tables.table import Table

_IDENTIFIER = re.compile(r"^id\b|(\b(no|nr|number|id|idx|index|code|key|zip|postcode|sku)\.?|#)$")
_COORDINATE = re.compile(r"\w\W?\d*|\d+|(column|feature) \d+")  # x, y, x1, or no name to go by
_LATITUDE, _LONGITUDE = re.compile(r"\blat(itude)?\b"), re.compile(r"\b(lon|long|lng|longitude)\b")
_REMARKS = re.compile(r"(remark|note|comment|description)s?")
_LEAST_COUNTER = 5  # fewer rows than this count up by chance

# The sign that turns each row into a . x <= b; 0 for an equation.
_SENSES = {
    spelling: sign
    for sign, spellings in {
        1: "<= =< < ≤ ≦ ⩽ le leq l",
        -1: ">= => > ≥ ≧ ⩾ ge geq g",
        0: "= == eq e",
    }.items()
    for spelling in spellings.split()
} | {"atmost": 1, "atleast": -1}
_SENSE_NAME = re.compile(r"sense|relation|op|operator|sign|direction|comparison|inequality")


def _words(name: str) -> str:
    return folded(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name))


def _is_identifier(table: Table, j: int) -> bool:
    named = _IDENTIFIER.search(_words(table.names[j]))
    return bool(named and (table.known_values(j) % 1 == 0).all())


def map_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Returns the columns named like a latitude, then like a longitude; none unless both are."""
    words = {j: _words(table.names[j]) for j in columns}
    found = [[j for j in columns if name.search(words[j])] for name in (_LATITUDE, _LONGITUDE)]
    return found[0] + found[1] if all(found) else []


def row_labels(table: Table, aside: Sequence[int] = ()) -> list[str]:
    """Labels the rows by the column of text that best tells them apart, or else by their place."""
    kinds = {j: table.kind(j) for j in range(len(table.names)) if j not in aside}
    words = {j: _words(table.names[j]) for j in kinds}
    texts = [j for j in kinds if kinds[j] == "text" and not _REMARKS.fullmatch(words[j])]
    texts = [j for j in texts if not all(map(_is_sense, set(table.texts(j))))]
    best = max(texts, key=lambda j: len(set(table.texts(j))), default=None)
    cells = [""] * table.rows if best is None else table.texts(best)
    counts = collections.Counter(cells)
    return [
        cell if cell and counts[cell] == 1 else f"{cell} (row {line})" if cell else f"row {line}"
        for cell, line in zip(cells, table.lines, strict=True)
    ]


def _ask(table: Table, columns: Sequence[int], doubtful: Sequence[int], why: str) -> None:
    if not doubtful or len(doubtful) == len(columns):
        return
    names = ", ".join(repr(table.names[j]) for j in doubtful)
    rest = (table.names[j] for j in columns if j not in doubtful)
    raise ValueError(
        f"{table.path}: {names} {why}. Name the columns to use, as in "
        f"--columns {shlex.quote(','.join(rest))}"
    )


def refuse_identifiers(table: Table, columns: Sequence[int], target: Sequence[int] = ()) -> None:
    """Checks columns that were chosen only because they hold numbers."""
    doubtful = [j for j in columns if _is_identifier(table, j)]
    _ask(table, [*columns, *target], doubtful, "may label the rows rather than measure them")


def refuse_non_coordinates(table: Table, columns: Sequence[int]) -> None:
    """Checks columns that were chosen only for their numbers, where each row is a point."""
    words = {j: _words(table.names[j]) for j in columns}
    if on_map := map_columns(table, columns):
        others = [j for j in columns if j not in on_map]
        _ask(table, columns, others, "would be a coordinate beside latitude and longitude")
    refuse_identifiers(table, columns)

    def counts_rows(j: int) -> bool:
        values = table.known_values(j)
        return len(values) >= _LEAST_COUNTER and bool((np.diff(np.sort(values)) == 1).all())

    counters = [j for j in columns if not _COORDINATE.fullmatch(words[j]) and counts_rows(j)]
    _ask(table, columns, counters, "counts the rows, so it may not be a coordinate")


def last_column(
    table: Table, takes_text: bool, labelled: bool = False, aside: Sequence[int] = ()
) -> int:
    """Returns the target when none is named. Only remarks and labels may stand after it."""

    def is_aside(j: int) -> bool:
        if j in aside or table.kind(j) not in ("text", "empty"):
            return j in aside
        cells = table.texts(j)
        labels = labelled and len(set(cells)) == len(cells) > 2 and not any(map(is_quantity, cells))
        return labels or bool(_REMARKS.fullmatch(_words(table.names[j])))

    last = max(j for j in range(len(table.names)) if not (j and is_aside(j)))
    kind = table.kind(last)
    if kind == "empty" or kind == "dates" or (kind == "text" and not takes_text):
        holds = "nothing" if kind == "empty" else f"text such as {max(table.texts(last))[:40]!r}"
    elif kind == "numbers" and _is_identifier(table, last) and not takes_text:
        holds = "what may be labels of the rows"
    else:
        return last
    raise ValueError(
        f"{table.path}: the last column, {table.names[last]!r}, would be the target, but it holds "
        f"{holds}. Name the target with --target"
    )


def _sense(cell: str) -> int | None:
    return _SENSES.get(folded(cell).replace(" ", "").lstrip("'"))


def _is_sense(cell: str) -> bool:
    return _sense(cell) is not None


def sense_column(table: Table) -> int | None:
    """Returns the column that says which way each inequality goes, if there is one."""

    def holds_senses(j: int) -> bool:
        cells = set(table.texts(j)) - {""}
        known = {cell for cell in cells if _is_sense(cell)}
        # A letter such as E may be one of the rows' labels.
        return known == cells or any(not cell.isalpha() for cell in known)

    found = [j for j in range(len(table.names)) if table.kind(j) == "text" and holds_senses(j)]
    if len(found) > 1:
        names = " and ".join(repr(table.names[j]) for j in found)
        raise ValueError(
            f"{table.path}: {names} both hold senses; give each limit a row of its own"
        )
    return found[0] if found else None


def senses(table: Table, j: int) -> np.ndarray:
    signs = list(map(_sense, cells := table.texts(j)))
    if None in signs:
        row = signs.index(None)
        raise table.error(row, j, f"{cells[row][:40]!r} is not a sense; write <=, >= or =")
    return np.array(signs, float)


def limit_column(table: Table, sense: int | None, aside: Sequence[int]) -> int:
    """Returns the right-hand side when none is named: it follows the sense, or else comes last."""
    if sense is None:
        return last_column(table, takes_text=False, labelled=True, aside=aside)
    numeric = table.choose(None, without=[sense, *aside])
    later = [j for j in numeric if j > sense]
    if len(later) > 1 or (sense + 1 < len(table.names) and sense + 1 not in later):
        raise ValueError(
            f"{table.path}: the limits should be the one column of numbers after "
            f"{table.names[sense]!r}. Name their column with --target"
        )
    return numeric[-1]


def refuse_unread_senses(
    table: Table, columns: Sequence[int], limit: int, aside: Sequence[int]
) -> None:
    """Text between a row's coefficients and its limit is most likely a sense, in other words."""
    for j, name in enumerate(table.names):
        likely = max(columns) < j < limit or _SENSE_NAME.fullmatch(_words(name))
        if likely and j not in aside and table.kind(j) == "text":
            raise ValueError(
                f"{table.path}: {name!r} seems to hold the senses. Write <=, >= or "
                "= in it, or leave it out with --columns if every row is a . x <= b"
            )
