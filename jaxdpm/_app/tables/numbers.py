"""Reads numbers as people write them."""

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
BLANKS = {"", "n/a", "#n/a", "nan", "null"}  # in any column; "NA" or "none" may be a category
GAPS = BLANKS | {"na", "none", "-", "\u2013", "\u2014", "?"}  # in a column of numbers
_MISSING = GAPS | {"inf", "-inf", "#div/0!"}
# East Asian keyboards type these at twice the width. NFKC would also turn 10² into 102.
_NARROW = {ord(c) + 0xFEE0: c for c in "0123456789.,+-eE%$/:"}

_CODES = "USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|NOK|SEK|DKK|PLN|CZK|BRL|MXN|ZAR|RUB|KRW"
_CURRENCY = rf"[A-Z]{{0,2}}\$|[£¥\u20a0-\u20bf]|(?:{_CODES}|[Kk]r\.?|zł|Kč)"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+\u2212]?)(?P<before>{_CURRENCY})?\s*(?P<digits>[-+\u2212\d.,{_GROUP}eE]*\d)"
    rf"\s*(?P<after>{_CURRENCY}|%)?"
)
# Accounts put a negative amount in brackets, with any symbol inside or before them, or end it in -.
_OWED = re.compile(rf"({_CURRENCY})?\s*\((.+)\)|(.*\d)[-\u2212]")
_COMMA_GROUPS = ("$", "US$", "£", "¥", "₹")  # after these, 1,234 is never a decimal


def without_unit(cell: str) -> tuple[str, str]:
    """Returns the bare number in a sum of money or a percentage, and its symbol, if any."""
    if cell.isascii() and cell[:1].isdigit() and cell[-1].isdigit():
        return cell, ""
    owed = _OWED.fullmatch(cell)
    found = _AMOUNT.fullmatch(f"-{''.join(owed.groups(''))}" if owed else cell)
    symbols = [symbol for symbol in (found["before"], found["after"]) if symbol] if found else []
    if not found or len(symbols) > 1 or not (symbols or owed):
        return cell, ""
    return found["sign"] + found["digits"].strip(), "".join(symbols)


def narrowed(cell: str) -> str:
    """Returns the cell in ASCII, if it is a number or a date in full-width digits."""
    narrow = cell.translate(_NARROW)
    return narrow if narrow.isascii() or is_number(narrow) else cell


def is_number(cell: str) -> bool:
    bare, _ = without_unit(cell)
    return any(pattern.fullmatch(bare) for pattern in _PATTERNS.values())


def is_quantity(cell: str) -> bool:
    """Accepts a number, even with a mark or a short unit, as in "<0.5" or "12 kg"."""
    found = re.fullmatch(r"[^\w#]{0,3}(\d[\d.,\s]*?)\s?[^\d\s]{0,5}[23]?", cell)
    return is_number(cell) or bool(found and is_number(found[1]))


def is_meant_as_number(cell: str) -> bool:
    """Accepts a number, a marker for a missing one, or a typo in one: not a column's name."""
    typo = re.fullmatch(r"[-+]?[\dOol]*[.,]\w?[\d.,]+\w?|[-+]?\d+[.,]\w{1,2}", cell)
    return is_number(cell) or bool(typo) or cell.lower() in _MISSING - {""}


def plain(cells: np.ndarray) -> np.ndarray | None:
    """Returns the values, if all are finite and written as Python writes them."""
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        values = cells.astype(float)
        if np.isfinite(values).all() and not (np.strings.find(cells, "_") >= 0).any():
            return values
    return None


def decimal_mark(columns: Iterable[np.ndarray]) -> str | None:
    """Returns the mark that most unambiguous cells use; None if no cell tells."""
    votes = dict.fromkeys(_PATTERNS, 0)
    for cells in columns:
        marked = (np.strings.find(cells, ",") >= 0) | (np.strings.find(cells, ".") >= 0)
        for cell, _ in map(without_unit, cells[marked][:2000].tolist()):
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1 and not _FROM_WORKBOOK.fullmatch(cell):
                votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def parse(cell: str, mark: str | None, stated: bool) -> float:
    """`mark` is the file's decimal mark, and `stated` whether the user gave it."""
    if not cell:
        raise ValueError("the cell is empty")
    bare, unit = without_unit(cell)
    own = "." if _FROM_WORKBOOK.fullmatch(cell) else mark or "."
    if not _PATTERNS[own].fullmatch(bare):
        other = f" with the decimal mark {own!r}" if is_number(cell) else ""
        raise ValueError(f"{cell[:40]!r} is not a number{other}")
    other_mark = "," if own == "." else "."
    settled = stated or (own == "." and unit in _COMMA_GROUPS)
    if not settled and other_mark in bare and _PATTERNS[other_mark].fullmatch(bare):
        raise ValueError(
            f"{cell!r} is ambiguous: {other_mark!r} may be a decimal mark or separate "
            "thousands; give the decimal mark with --decimal"
        )
    value = float(bare.translate(_CLEANERS[own]))
    if not np.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is too large")
    return value / 100 if unit == "%" else value
