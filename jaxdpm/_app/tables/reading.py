"""Reads a file as a table. The format is told from the content, not from the name."""

import io
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdpm._app.tables import libsvm, sources
from jaxdpm._app.tables.layout import Cells, arrange, trimmed
from jaxdpm._app.tables.table import Table
from jaxdpm._app.tables.workbooks import workbook_rows

# How networkx ends a line of an edge list: 0 1 {'weight': 4}
_NETWORKX_WEIGHT = re.compile(r"\{[^{}\n]*'weight': ([^,{}\n]+)[^{}\n]*\}$", re.MULTILINE)


class Dialect(NamedTuple):
    """Holds what the user states of a file; None is worked out from it."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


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


def _format(path: Path, raw: bytes) -> str:
    inside = sources.unpacked_names(path, raw) if raw.startswith(b"PK\x03\x04") else []
    if raw.startswith(b"\x93NUMPY") or (inside and all(n.endswith(".npy") for n in inside)):
        return "array"
    return "workbook" if inside else "text"


def _text(path: Path, raw: bytes, notes: list[str], encoding: str | None = None) -> str:
    text = sources.unfenced(path, sources.decode(path, raw, notes, encoding), notes)
    return _NETWORKX_WEIGHT.sub(r"\1", text) if "'weight':" in text else text


def read_rows(path: Path, delimiter: str) -> sources.Rows:
    """Returns the rows that are not empty, for a text file that may hold no numbers."""
    form = _format(path, raw := sources.read_bytes(path))
    if form == "workbook":
        yield from trimmed(workbook_rows(path, raw, []))
    elif form == "text":
        yield from trimmed(sources.text_rows(path, _text(path, raw, []), delimiter))


def read_table(path: Path, dialect: Dialect = Dialect()) -> Table:  # noqa: B008
    if dialect.decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {dialect.decimal!r}")
    form = _format(path, raw := sources.read_bytes(path))
    notes: list[str] = []
    if dialect.sheet is not None and form != "workbook":
        raise ValueError(f"{path} is no workbook, so it has no sheet {dialect.sheet!r}")
    if form == "array":
        return Table(path, _array_cells(path, raw), None, notes)
    if form == "workbook":
        rows = workbook_rows(path, raw, notes, dialect.sheet)
    else:
        text = _text(path, raw, notes, dialect.encoding)
        if dialect.delimiter is None and libsvm.is_libsvm(text):
            return libsvm.read_libsvm(path, text, notes)
        rows = sources.text_rows(path, text, dialect.delimiter)
    return Table(path, arrange(path, rows, dialect.header, notes), dialect.decimal, notes)
