"""Turns a table's columns, of numbers or of categories, into a regression's matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxdpm._app.posing.base import Say
from jaxdpm._app.tables import Table, roles
from jaxdpm._app.tables.sources import folded

_NO_AND_YES = [{"no", "yes"}, {"n", "y"}, {"false", "true"}]  # the first of each sorts first
_FEW = 20  # categories. More are labels of the rows, unless most come up more than once


def _has_categories(table: Table, j: int) -> bool:
    count = len(set(table.texts(j)))
    return count <= _FEW or 2 * count <= table.rows


def default_columns(table: Table, target: int, helpers: Sequence[int]) -> list[int]:
    """Returns the columns that hold numbers; dates only if there are no others."""
    kinds = {j: table.kind(j) for j in range(len(table.names)) if j not in (target, *helpers)}
    dates = [j for j, kind in kinds.items() if kind == "dates"]
    if dates and "numbers" not in kinds.values():
        return dates
    columns = table.choose(None, [target, *helpers])
    roles.refuse_identifiers(table, columns, [target])
    texts = [j for j, kind in kinds.items() if kind == "text" and _has_categories(table, j)]
    if unused := sorted(dates + [j for j in texts if len(set(table.texts(j))) < table.rows]):
        names = " or ".join(repr(table.names[j]) for j in unused)
        table.notes.append(f"to use {names} as a predictor, name it in --columns with the others")
    return columns


def _indicators(table: Table, j: int, keep_all: bool, say: Say) -> tuple[np.ndarray, list[str]]:
    """Returns a column of 0 and 1 for each category, less the first unless `keep_all`."""
    name, (levels, codes) = table.names[j], table.categories(j)
    if not _has_categories(table, j) or len(levels) == 1:
        raise ValueError(
            f"{table.path}: {name!r} has {len(levels):,} different texts in {table.rows:,} rows, "
            "so it cannot serve as categories; leave it out of --columns"
        )
    order = sorted(range(len(levels)), key=lambda level: folded(levels[level]))
    if not keep_all or set(map(folded, levels)) in _NO_AND_YES:
        say(f"{name!r} holds categories, each measured against {levels[order.pop(0)]!r}")
    return (codes[:, None] == order).astype(float), [f"{name}={levels[k]}" for k in order]


def predictors(
    table: Table, columns: Sequence[int], intercept: bool, say: Say
) -> tuple[Any, list[str]]:
    """Returns the matrix, which is sparse if the file is, and the names of its columns."""
    is_text = {j: table.kind(j) == "text" and not table.seems_numeric(j) for j in columns}
    blocks: list[Any] = []
    names: list[str] = []
    if not any(is_text.values()):
        blocks, names = [table.compact_matrix(columns)], [table.names[j] for j in columns]
    has_constant = intercept  # a full set of indicators adds up to one
    for j in () if blocks else columns:
        if is_text[j]:
            block, own = _indicators(table, j, not has_constant, say)
            has_constant |= bool(block.sum() == table.rows)
        else:
            block, own = table.values(j)[:, None], [table.names[j]]
        blocks, names = [*blocks, block], names + own
    if intercept:
        blocks, names = [*blocks, np.ones((table.rows, 1))], [*names, "intercept"]
    if sparse.issparse(blocks[0]):
        return sparse.csr_array(sparse.hstack(blocks)), names
    return np.hstack(blocks), names
