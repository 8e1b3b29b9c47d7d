"""Files as rows of text cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdpm._app.tables.numbers import is_number

MAX_BYTES = 256 * 2**20  # of a file, and of what a zipped one unpacks to
SAMPLE = 200  # rows from which the layout is judged

Rows = Iterator[tuple[int, list[str]]]  # each with its number in the file, from 1

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _refuse_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB")


def read_bytes(path: Path) -> bytes:
    if path.is_dir() or not path.exists():
        raise ValueError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    _refuse_size(path, path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(-1 if path.is_file() else MAX_BYTES + 1)  # a pipe has no size to look at
    _refuse_size(path, len(raw))
    return raw


def unpacked_names(path: Path, raw: bytes) -> list[str]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _refuse_size(path, sum(entry.file_size for entry in archive.infolist()))
            return archive.namelist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def decode(path: Path, raw: bytes, notes: list[str], encoding: str | None = None) -> str:
    """The text, with every kind of line end as a newline."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and (head := raw[:2000]).count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding} text: {error}") from None
        # Digits are the same in every code page, so a wrong guess can only garble names.
        text = raw.decode("cp1252", "replace")
        notes.append("not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; use CSV, TSV, text, xlsx, npy or npz")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _split(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(path: Path, lines: list[str]) -> str:
    def score(delimiter: str) -> tuple[bool, float]:
        """Whether it splits most lines and leaves numbers; the share of text that is numbers."""
        rows = [[c.strip() for c in row if c.strip()] for row in _split(iter(lines), delimiter)]
        numbers = [[cell for cell in row if is_number(cell)] for row in rows]
        pairs = zip(rows, numbers, strict=True)
        split = sum(len(row) > 1 and bool(found) for row, found in pairs)
        size = sum(len(cell) for row in rows for cell in row)
        share = sum(len(cell) for row in numbers for cell in row) / max(size, 1)
        return split > 0 and 2 * split >= sum(bool(re.search(r"\d", line)) for line in lines), share

    for delimiter in ";\t|":  # nobody writes these inside a number
        if score(delimiter)[0] and not (delimiter == "\t" and score(",") > score("\t")):
            return delimiter
    comma, space = score(","), score(" ")
    if space > comma or (space[0] and space >= comma):
        return " " if space[0] else ";"
    pairs = [line for line in lines if re.fullmatch(r"\s*[-+]?\d+,\d+\s*", line)]
    others = [line for line in lines if line not in pairs]
    if pairs and others and not any("," in line for line in others):
        raise ValueError(
            f"{path}: {pairs[0].strip()!r} may be two columns, or one number with a decimal "
            "comma; give --delimiter as ',' for the first or ';' for the second"
        )
    return ","


def text_rows(path: Path, text: str, delimiter: str | None) -> Rows:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise ValueError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}"
        )
    number = 0
    try:
        sample = itertools.islice((line for line in io.StringIO(text) if line.strip()), SAMPLE)
        reader = _split(io.StringIO(text), delimiter or _delimiter(path, list(sample)))
        for row in reader:
            if "\n" in "".join(row) and re.search(r"\n.*\d.*[,;\t].*\d", "".join(row)):
                raise csv.Error("a quote opens here and takes in the rows after it")
            yield number + 1, row
            number = reader.line_num  # type: ignore[attr-defined]
    except csv.Error as error:
        raise ValueError(f"{path}, row {number + 1}: {error}") from None


def workbook_rows(path: Path, raw: bytes, notes: list[str]) -> Rows:
    import openpyxl  # noqa: PLC0415 (slow to import)

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = list(filter(_has_data, book.worksheets))
        sheets.sort(key=lambda sheet: sheet.sheet_state != "visible")
        if len(sheets) > 1:
            notes.append(
                f"read the sheet {sheets[0].title!r}, the first of {len(sheets)} with data"
            )
        for sheet in sheets[:1]:
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell_text(cell) for cell in row]
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError(f"{path} is not a readable xlsx workbook: {error}") from None


def _has_data(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = sheet.iter_rows(values_only=True)
    return any(_cell_text(cell).strip() for row in rows for cell in row)


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # a form that no decimal-mark rule can take for another number
        return f"{cell:.17e}"
    return "" if cell is None else str(cell)
