"""Fuses the nodes of each region into steps, most of them nests of loops.

Two nodes can share their k outermost loops if, along those, the reader needs only the entry that
the other has just made. So all that an agent can do without its neighbours falls into one loop over
the agents, and the same rule then fuses the loops inside it. An array that nothing reads outside
its loop shrinks to one row, or to a register.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

from jaxdpm._backend.ir import FIRST, Node, Region, Shape

_GIVEN = frozenset({"input", "table", "job", "param", "result", "undefined"})  # no code makes them
DENSE = frozenset({"product", "cholesky", "substitution"})  # see `cpu.algebra`
_OPAQUE = DENSE | {"loop", "jobs", "put", "fortran"}  # each is a step of its own
_FEW = 8  # entries, which are copied sooner than two buffers are swapped

# An array in memory, and for each of its axes the reader's own that indexes it, or None.
Access = tuple[Node, tuple[int | None, ...]]


@dataclasses.dataclass(eq=False)
class Nest:
    """This is one loop. A `length` of 0 stands for statements with no loop of their own."""

    length: int
    nodes: list[Node]  # all that it holds, at any depth
    body: list["Nest"]


@dataclasses.dataclass(eq=False)
class Step:
    nest: Nest  # for an opaque node, without loops
    reads: list[Node]  # once for each operand that reads it
    # The nodes that only this step reads, and how many loops each shares with all its readers.
    local: dict[Node, int]
    scratch: dict[Node, Any] = dataclasses.field(default_factory=dict)  # set by `allocation`

    @property
    def opaque(self) -> Node | None:
        return self.nest.nodes[0] if self.nest.nodes[0].op in _OPAQUE else None


def domain(x: Node) -> Shape:
    """Returns the indices that computing x runs over."""
    if x.op in ("cholesky", "substitution"):  # sums within a triangle are about this long
        return *x.shape, -(-x.shape[0] // (6 if x.op == "cholesky" else 2))
    if x.op in ("reduce", "product"):
        return x.args[0].shape
    return x.args[1].shape if x.op == "put" else x.shape


def statements(nest: Nest) -> int:
    """Returns how many statements it runs."""
    return nest.length * sum(map(statements, nest.body)) if nest.length else len(nest.nodes)


def trips(nest: Nest) -> int:
    return nest.length * max(map(trips, nest.body)) if nest.length else 1


def entries(step: Step) -> int:
    """Returns how often its innermost statements run."""
    return math.prod(domain(step.opaque)) if step.opaque else trips(step.nest)


def work(region: Region) -> float:
    """Returns a guess at how many statements one trip runs."""
    total = 0.0
    for step in region.steps:
        if (x := step.opaque) and isinstance(x.attr, Region):
            total += x.attr.trips * work(x.attr)
        else:
            total += entries(step) if x else statements(step.nest)
    return total


class Fusion:
    """An array of up to `cached` entries costs little to store and to load again."""

    def __init__(self, nodes: list[Node], cached: int) -> None:
        self._cached = cached
        # The commonest first axis is nearly always the agents'. Its loop goes outermost.
        leads = collections.Counter(
            x.shape[0] for x in nodes if len(x.shape) > 1 and x.shape[0] > 1
        )
        self.rows = max(leads, key=leads.__getitem__, default=0)
        self.order = functools.cache(self._order)
        self._accesses: dict[Node, list[Access]] = {}
        for x in nodes:
            x.region.nodes.append(x)

    def _order(self, shape: Shape) -> tuple[int, ...]:
        """Returns the order of the loops over an array, and of its axes in memory."""
        first = [shape.index(self.rows)] if self.rows in shape and self.rows else []
        return (*first, *(a for a, length in enumerate(shape) if length > 1 and a not in first))

    def loops(self, x: Node) -> tuple[int, ...]:
        return self.order(domain(x))

    def is_shared_out(self, x: Node) -> bool:
        """Returns whether threads share out its first loop. Only loops that agree are fused."""
        return False

    def kept_loops(self, x: Node) -> list[int | None]:
        """Returns the axis of x that each loop runs along, or None for the summed one."""
        summed = x.attr[1] if x.op == "reduce" else math.inf
        return [None if a == summed else a - (a > summed) for a in self.loops(x)]

    def accesses(self, x: Node) -> list[Access]:
        """Returns what reading an entry of x loads."""
        if not x.inline:
            return [(x, tuple(range(len(x.shape))))]
        if x not in self._accesses:
            found = [] if x.static else [self.accesses(arg) for arg in x.args]
            if found and x.op == "view":
                own = [None if a == FIRST else a for a in x.attr]
                found[0] = [(y, tuple(a if a is None else own[a] for a in b)) for y, b in found[0]]
            self._accesses[x] = list(dict.fromkeys(access for each in found for access in each))
        return self._accesses[x]

    def _depth(self, reader: Node, access: Access) -> int:
        """Returns how many loops the two can share."""
        (x, axes), depth, lengths = access, 0, domain(reader)
        if x.op not in _OPAQUE and x.op != "result" and reader.op not in _OPAQUE:
            if self.is_shared_out(x) != self.is_shared_out(reader):
                return 0
            for theirs, own in zip(self.kept_loops(x), self.loops(reader), strict=False):
                if theirs is None or axes[theirs] != own or x.shape[theirs] != lengths[own]:
                    break
                depth += 1
        # Loop fission. What is done to each row's sum, such as a root or an exponential, is slow to
        # arrive. In a loop of its own the rows overlap, and can be vectorized.
        larger = x if x.op == "reduce" and reader.op != "reduce" else reader
        if x.op != "param" and 0 < depth == len(self.order(x.shape)) < len(self.loops(larger)):
            row = math.prod(domain(larger)[a] for a in self.loops(larger)[depth - 1 :])
            depth -= row <= self._cached
        return depth

    def schedule(self, region: Region) -> list[Node]:
        """Sets the steps of this region and of those inside. Returns what it reads from outside."""
        nodes = [x for x in region.nodes if not x.inline and x.op not in _GIVEN]
        reads: dict[Node, list[Node]] = {}
        # The edges: for each node, those that must come before it, and the loops they can share.
        after: dict[Node, dict[Node, int]] = {x: {} for x in nodes}
        readers: dict[Node, dict[Node, int]] = collections.defaultdict(dict)
        for x in nodes:
            operands: Iterable[Node] = x.args
            if x.op in ("loop", "jobs"):
                operands = [*(carry.init for carry in x.attr.carries), *self.schedule(x.attr)]
            accesses = [access for operand in operands for access in self.accesses(operand)]
            reads[x] = [y for y, _ in accesses]
            for y, axes in accesses:
                if y.region is region:
                    depth = readers[y][x] = min(self._depth(x, (y, axes)), readers[y].get(x, 99))
                    if (maker := y.args[0] if y.op == "result" else y) in after:
                        after[x][maker] = depth
        stores = [x for x in nodes if x.op == "store"]
        values = {x: dict(after[x]) for x in stores}
        for x in stores:  # it must wait for all that reads the old value
            for reader, depth in readers[x.attr.param].items():
                after[x][reader] = min(depth, after[x].get(reader, depth))
        stages = self._stages(nodes, after, 0)
        for x in stores:
            value, large = x.args[0], math.prod(x.shape) > _FEW
            late = value in values[x] and value.op not in _OPAQUE and stages[x] > stages[value]
            if late and large and region.kind == "loop":
                x.attr.alternates, after[x] = True, values[x]
        region.steps = [self._step(nest, reads, readers) for nest in self._nests(nodes, after, 0)]
        return list(dict.fromkeys(y for x in nodes for y in reads[x] if y.region is not region))

    def _stages(self, nodes: list[Node], after: Any, level: int) -> dict[Node, int]:
        """A stage is a set of loops that can run side by side.

        Results and sums come as early as they can, and all else as late as its readers allow.
        """
        stages: dict[Node, int] = {}
        edges: dict[Node, list[tuple[Node, bool]]] = {}
        waits = {x: x.op in _OPAQUE or len(self.loops(x)) > level for x in nodes}
        for x in nodes:
            edges[x] = [
                (y, waits[y] and depth <= level and (x.op not in _OPAQUE or y.op in _OPAQUE))
                for y, depth in after[x].items()
                if y in waits
            ]
            stages[x] = max((stages[y] + gap for y, gap in edges[x]), default=0)
        latest: dict[Node, int] = {}
        for x in reversed(nodes):
            if x.op != "reduce" or self.kept_loops(x)[level : level + 1] != [None]:
                stages[x] = latest.get(x, stages[x])
            for y, gap in edges[x]:
                latest[y] = min(stages[x] - gap, latest.get(y, stages[x]))
        return stages

    def _nests(self, nodes: list[Node], after: Any, level: int) -> list[Nest]:
        stages, groups = self._stages(nodes, after, level), collections.defaultdict(list)
        for x in nodes:
            loops = () if x.op in _OPAQUE else self.loops(x)
            length = domain(x)[loops[level]] if len(loops) > level else 0
            kind = x.number + 2 if x.op in _OPAQUE else self.is_shared_out(x)
            groups[stages[x], kind, length].append(x)
        return [
            Nest(length, group, self._nests(group, after, level + 1) if length else [])
            for (_, _, length), group in sorted(groups.items())
        ]

    def _step(self, nest: Nest, reads: Any, readers: Any) -> Step:
        paths: dict[Node, tuple[Nest, ...]] = {}

        def walk(nest: Nest, path: tuple[Nest, ...]) -> None:
            for inner in nest.body:
                walk(inner, (*path, nest))
            paths.update(dict.fromkeys(() if nest.length else nest.nodes, path))

        def shared(x: Node, y: Node) -> int:
            return sum(a is b for a, b in zip(paths[x], paths[y], strict=False))

        walk(nest, ())
        local = {}
        for x in nest.nodes:
            near = [reader for reader in readers[x] if reader in paths]
            # Later steps can read a loop's new value from where it was stored.
            kept = any(y.op == "store" and y.varying == x.varying for y in near)
            if near and (kept or len(near) == len(readers[x])):
                local[x] = min(shared(x, reader) for reader in near)
        return Step(nest, [y for x in nest.nodes for y in reads[x]], local)
