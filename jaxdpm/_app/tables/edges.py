"""Reads a network from a file of edges, whose agents are numbered or named."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxdpm as jd
from jaxdpm._app.tables import numbers, read_table
from jaxdpm._app.tables.reading import read_rows
from jaxdpm._app.tables.sources import folded
from jaxdpm._app.tables.table import label_key
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.inputs import suggestion

_DELIMITERS = ",;\t| "
_WEIGHT = ("weight", "weights")

Edges = tuple[np.ndarray, np.ndarray | None]  # the pairs, and their weights


def _numbered(path: Path, m: int, say: Callable[[str], None]) -> Edges:
    table = read_table(path)
    columns = table.choose(None)
    if len(columns) not in (2, 3):
        raise ValueError(f"{path}: an edge list has 2 or 3 columns of numbers, not {len(columns)}")
    columns.sort(key=lambda j: table.names[j].casefold() in _WEIGHT)
    rows = table.matrix(columns)
    for line in table.report(columns):
        say(line)
    edges = rows[:, :2] - (rows[:, :2].min() == 1 and rows[:, :2].max() == m)
    return edges, rows[:, 2] if len(columns) == 3 else None


def _named(path: Path, names: list[str], say: Callable[[str], None]) -> Edges | None:
    """Returns None if no row has two of the names."""
    places = {label_key(name): i for i, name in enumerate(names)}

    def known(row: list[str]) -> int:
        return sum(label_key(cell) in places for cell in row)

    def split_by(delimiter: str) -> list[tuple[int, list[str]]]:
        try:
            return [(line, [c for c in row if c]) for line, row in read_rows(path, delimiter)]
        except ValueError:  # with the right delimiter, `_numbered` says why
            return []

    rows = max(map(split_by, _DELIMITERS), key=lambda rows: sum(known(r) > 1 for _, r in rows))
    if not any(known(row) > 1 for _, row in rows):
        return None
    if len(places) < len(names):
        raise ValueError(f"{path} names agents, but several rows share a name; give --group")
    first = next(i for i, (_, row) in enumerate(rows) if known(row))
    header = list(map(folded, rows[first - 1][1])) if first else []
    weight = next((j for j, name in enumerate(header) if name in _WEIGHT), 2)
    for line, row in rows[:first]:
        say(f"{path.name}: skipped row {line}, which names no agent: {' '.join(row)[:40]!r}")
    width, pairs, weights = len(rows[first][1]), [], []
    mark = numbers.decimal_mark([np.array([r[weight] for _, r in rows[first:] if r[2:]] or [""])])
    for line, row in rows[first:]:
        if len(row) != width or width not in (2, 3):
            raise ValueError(f"{path}, row {line}: expected two names and perhaps a weight: {row}")
        try:
            weights += [numbers.parse(row.pop(weight), mark, False)] if width == 3 else []
        except ValueError as error:
            raise ValueError(f"{path}, row {line}: the weight {error}") from None
        for name in (name for name in row if label_key(name) not in places):
            raise ValueError(f"{path}, row {line}: no agent is {name!r}; {suggestion(name, names)}")
        pairs.append([places[label_key(name)] for name in row])
    if alone := [names[i] for i in np.setdiff1d(np.arange(len(names)), pairs)]:
        raise ValueError(f"{path} gives no link to {', '.join(map(repr, alone[:10]))}")
    say(f"{path.name}: {len(pairs):,} links between agents, by name")
    return np.array(pairs), np.array(weights) if weights else None


def network_from_file(
    path: Path, m: int, say: Callable[[str], None], names: list[str] | None = None
) -> Network:
    """Reads rows of two agents and perhaps a weight, which is last unless a header names it."""
    edges, weights = (names and _named(path, names, say)) or _numbered(path, m, say)
    try:
        return jd.networks.from_edges(m, edges, weights)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
