"""Inserts barriers. Threads wait only where one may touch an entry that another has touched."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxdpm._backend.allocation import Buffer


class Access(NamedTuple):
    buffer: Buffer
    writes: bool
    # How the entries are shared out, if each thread keeps to its own. None: any thread, any entry.
    owners: Any


class Phase(NamedTuple):
    """Its threads need nothing from one another. A barrier may go on the `line` before."""

    line: int
    accesses: set[Access]


class Loop(NamedTuple):
    line: int
    body: list["Phase | Loop"]
    repeats: bool  # False for a branch
    # Pointers to double buffers: the one that each becomes after a trip, and the two buffers.
    swaps: Mapping[Buffer, Buffer]
    buffers: Mapping[Buffer, tuple[Buffer, Buffer]]

    def from_outside(self, accesses: Iterable[Access]) -> set[Access]:
        return {a._replace(buffer=b) for a in accesses for b in self.buffers.get(a[0], a[:1])}

    @property
    def accesses(self) -> set[Access]:
        return self.from_outside(access for part in self.body for access in part.accesses)


def _race(earlier: set[Access], later: set[Access]) -> bool:
    by_buffer = collections.defaultdict(list)
    for a in earlier:
        by_buffer[a.buffer].append(a)
    return any(
        (a.writes or b.writes) and (a.owners is None or a.owners != b.owners)
        for b in later
        for a in by_buffer[b.buffer]
    )


def _place(body: Sequence[Phase | Loop], since: set[Access], lines: set[int]) -> set[Access]:
    """Takes the accesses `since` the last barrier, and returns those at the end of the body."""
    for part in body:
        # A barrier before a loop runs once, and one inside a branch may not run at all.
        is_branch = isinstance(part, Loop) and not part.repeats
        if not is_branch and (part.line in lines or _race(since, part.accesses)):
            lines.add(part.line)
            since = set()
        if isinstance(part, Phase):
            since = since | part.accesses
        elif is_branch:
            since = since | _place(part.body, since, lines)
        else:
            first = _place(part.body, set(), lines)
            swapped = {a._replace(buffer=part.swaps.get(a.buffer, a.buffer)) for a in first}
            since = since | part.from_outside(first | _place(part.body, swapped, lines))
    return since


def barrier_lines(body: Sequence[Phase | Loop]) -> set[int]:
    _place(body, set(), lines := set[int]())
    return lines
