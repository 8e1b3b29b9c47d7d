"""Numbers as people write them."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

_GROUP = "'\u2019\u00a0\u202f\u2009 "


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_GROUP}]\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"  # in "1, 2" the comma is a delimiter
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANERS = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(group + _GROUP))
    for mark, group in (".,", ",.")
}
_FROM_WORKBOOK = re.compile(r"-?\d\.\d{17}e.*")  # as `sources` spells its floats
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "?", "inf", "-inf", "#n/a", "#div/0!"}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_meant_as_number(cell: str) -> bool:
    """A number, a marker for a missing one, or a typo in one: not a column's name."""
    typo = re.fullmatch(r"[-+]?[\dOol]*[.,]\w?[\d.,]+\w?|[-+]?\d+[.,]\w{1,2}", cell)
    return is_number(cell) or bool(typo) or cell.lower() in _MISSING - {""}


def plain(cells: np.ndarray) -> np.ndarray | None:
    """The values, if all are finite and written as Python writes them."""
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        values = cells.astype(float)
        if np.isfinite(values).all() and not (np.strings.find(cells, "_") >= 0).any():
            return values
    return None


def decimal_mark(columns: Iterable[np.ndarray]) -> str | None:
    """The mark that most unambiguous cells use; None if no cell tells."""
    votes = dict.fromkeys(_PATTERNS, 0)
    for cells in columns:
        marked = (np.strings.find(cells, ",") >= 0) | (np.strings.find(cells, ".") >= 0)
        for cell in cells[marked][:2000].tolist():
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1 and not _FROM_WORKBOOK.fullmatch(cell):
                votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def parse(cell: str, mark: str | None, stated: bool) -> float:
    """`mark` is the file's decimal mark, and `stated` whether the user gave it."""
    if not cell:
        raise ValueError("the cell is empty")
    own = "." if _FROM_WORKBOOK.fullmatch(cell) else mark or "."
    if not _PATTERNS[own].fullmatch(cell):
        other = f" with the decimal mark {own!r}" if is_number(cell) else ""
        raise ValueError(f"{cell[:40]!r} is not a number{other}")
    other_mark = "," if own == "." else "."
    if not stated and other_mark in cell and _PATTERNS[other_mark].fullmatch(cell):
        raise ValueError(
            f"{cell!r} is ambiguous: {other_mark!r} may be a decimal mark or separate "
            "thousands; give the decimal mark"
        )
    value = float(cell.translate(_CLEANERS[own]))
    if not np.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is too large")
    return value
