"""Reads files as rows of text cells, whatever their compression, encoding and delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdpm._app.tables.dates import is_date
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
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_FENCE = re.compile(r"^[ \t]*(?:```|~~~)[^\n`]*$", re.MULTILINE)
_RULE = re.compile(r"^ *\|?( *:?-{3,}:? *\|)+( *:?-{3,}:? *)? *$", re.MULTILINE)  # |---|---|


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _refuse_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB")


def read_bytes(path: Path) -> bytes:
    if path.is_dir() or not path.exists():
        raise ValueError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    _refuse_size(path, path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(-1 if path.is_file() else MAX_BYTES + 1)  # a pipe has no size to look at
    for packer in (packer for mark, packer in _PACKERS.items() if raw.startswith(mark)):
        try:
            with packer.open(io.BytesIO(raw)) as packed:
                raw = packed.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        break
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
    """Returns the text, with every kind of line end as a newline."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    # Some programs fill a file's last block with NUL. Wide encodings need whole characters.
    raw = raw.rstrip(b"\0")
    raw, head = raw + bytes(-len(raw) % 4), raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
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
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path} is not a text file, or is damaged: row {row} holds NUL bytes. Use CSV, TSV, "
            "text, LIBSVM, xlsx, npy or npz"
        )
    return text


def unfenced(path: Path, text: str, notes: list[str]) -> str:
    """Returns what stands in Markdown's code fence, if there is one, on its own lines."""
    if "```" in text or "~~~" in text:
        parts = _FENCE.split(text)
        if len(parts) > 3:
            raise ValueError(f"{path} has several code fences; keep one of them")
        if len(parts) == 2 and not parts[1].strip():  # only the closing one was copied
            return parts[0]
        if len(parts) > 1:
            notes.append("read what is inside the code fence")
            text = "\n" * parts[0].count("\n") + parts[1]
    return _RULE.sub("", text) if "---" in text else text


def _split(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(path: Path, lines: list[str]) -> str:
    def score(delimiter: str) -> tuple[bool, float]:
        """Scores whether it splits most lines, and the share of numbers that it leaves."""
        rows = [[c.strip() for c in row if c.strip()] for row in _split(iter(lines), delimiter)]
        numbers = [[cell for cell in row if is_number(cell) or is_date(cell)] for row in rows]
        pairs = zip(rows, numbers, strict=True)
        split = sum(len(row) > 1 and bool(found) for row, found in pairs)
        size = sum(len(cell) for row in rows for cell in row)
        share = sum(len(cell) for row in numbers for cell in row) / max(size, 1)
        return split > 0 and 2 * split >= sum(bool(re.search(r"\d", line)) for line in lines), share

    for delimiter in ";\t|\uff1b":  # nobody writes these inside a number
        if score(delimiter)[0] and not (delimiter == "\t" and score(",") > score("\t")):
            return delimiter
    if score(wide := "\uff0c") > score(",") and score(wide)[0]:  # the full-width comma
        return wide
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
