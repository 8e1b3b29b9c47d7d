"""Decides which rows each agent holds, what it is called, and whom it talks to."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxdpm as jd
from jaxdpm._app.posing.base import Choices, Say
from jaxdpm._app.tables import Table, roles
from jaxdpm._app.tables.edges import network_from_file
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.inputs import suggestion

_NETWORKS = ("cycle", "chain", "complete", "star", "torus")
_MOST_IN_COMPLETE = 5000  # agents, which have 12 million edges
_MOST_NAMED = 12  # groups, in the line that announces them


class Shares(NamedTuple):
    shares: list[np.ndarray]  # the rows of each
    names: list[str]
    network: Network


def _network(name: str, m: int, names: list[str] | None, say: Say) -> Network:
    if name.lower() == "torus":  # as near to square as m allows
        rows = max(r for r in range(1, math.isqrt(m) + 1) if m % r == 0)
        return jd.networks.torus(rows, m // rows)
    if name.lower() == "complete" and m > _MOST_IN_COMPLETE:
        raise ValueError(f"a complete network of {m:,} agents is too large; try torus")
    if name.lower() in _NETWORKS:
        return getattr(jd.networks, name.lower())(m)
    if not Path(name).exists():
        raise ValueError(f"--network {name!r} is no file or name; {suggestion(name, _NETWORKS)}")
    return network_from_file(Path(name), m, say, names)


def agents_of(table: Table, choices: Choices, count: int | None, say: Say) -> Shares:
    """Makes agents by --group, or else `count` that share the rows; None gives each a row."""
    if choices.group is None:
        m = count or table.rows
        shares = [own for (own,) in jd.split_rows(m, np.arange(table.rows))]
        names = list(map(str, range(m))) if count else roles.row_labels(table)
        return Shares(shares, names, _network(choices.network, m, None if count else names, say))
    if choices.agents is not None:
        raise ValueError("give --group or --agents, not both")
    names, codes = table.categories(j := table.find(choices.group))
    shares = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    each = [f"{name} ({len(own):,})" for name, own in zip(names, shares, strict=True)]
    listed = ", ".join(each[:_MOST_NAMED]) + ", ..." * (len(each) > _MOST_NAMED)
    say(f"An agent for each {table.names[j]!r}, with its rows: {listed}")
    return Shares(shares, names, _network(choices.network, len(names), names, say))
