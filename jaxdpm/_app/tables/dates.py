"""Reads dates as people write them, as days since 1970-01-01."""

import datetime
import re
from collections.abc import Sequence

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?P<month>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_CLOCK = (
    r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)\s?(?P<half>[ap]m)?"
    r"\s?(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.\s?(?P<month>\d\d?)\.\s?(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[-/])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4})",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[ -]{_MONTH},?[ -](?P<year>\d{{4}})",
        rf"{_MONTH} (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}})",
    )
]
_SHORT_YEAR = re.compile(rf"\d\d?([-/.])\d\d?\1\d\d|\d\d?-{_MONTH}-\d\d", re.IGNORECASE)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def _parts(cell: str) -> dict[str, str] | None:
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(cell))), None)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None or bool(_SHORT_YEAR.fullmatch(cell))


def day_comes_first(cells: Sequence[str]) -> bool | None:
    """Returns whether the day comes first in dates such as 03/04/2024, or None if no cell tells."""
    for parts in filter(None, map(_parts, cells)):
        if "first" in parts and max(int(parts["first"]), int(parts["second"])) > len(_MONTHS):
            return int(parts["first"]) > len(_MONTHS)
    return None


def days(cell: str, day_first: bool | None) -> float:
    """A time without a zone counts as UTC."""
    if (parts := _parts(cell)) is None:
        raise ValueError(f"{cell[:40]!r} is not a date with its whole year, such as 2024-03-31")
    if "first" in parts:
        pair = parts["first"], parts["second"]
        if day_first is None and int(pair[0]) != int(pair[1]):
            raise ValueError(
                f"{cell!r} is ambiguous: no date in the column shows whether the day or the month "
                "comes first; write dates as 2024-03-31"
            )
        parts["day"], parts["month"] = pair if day_first else pair[::-1]
    month = parts["month"].lower()
    hour, minute, second = map(float, f"{parts['clock'] or '0:0'}:0".split(":")[:3])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = "+0000" if (parts["zone"] or "Z")[0].isalpha() else parts["zone"]
    try:
        moment = datetime.datetime(
            int(parts["year"]),
            int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
            *(int(parts["day"]), int(hour), int(minute)),
            tzinfo=datetime.datetime.strptime(zone, "%z").tzinfo,
        )
    except ValueError as error:
        raise ValueError(f"{cell!r} is not a date: {error}") from None
    return (moment - _EPOCH + datetime.timedelta(seconds=second)) / datetime.timedelta(days=1)
