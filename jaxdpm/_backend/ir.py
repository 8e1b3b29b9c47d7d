"""Defines the intermediate representation: a graph of whole arrays, nested in loops.

| Operation | Its entry at an index |
|---|---|
| const, iota | a number; the index along one axis |
| input, table | read from an argument of the program; from a constant array |
| view | an entry of another array. Slices, broadcasts and gathers are views |
| add, select, ... | from the entries of the operands there; `builder` has the list |
| reduce | a sum, or the like, over some axes |
| put | another array, with some entries replaced or added to |
| product, cholesky, substitution | a matrix product, a factor L, or L^-1 B, for a CPU |
| param, result | a loop's value inside it, and after it; a result of a LAPACK routine |

A node is made once for each distinct operation, which eliminates common subexpressions. It goes in
the outermost region that its operands allow, which moves invariant code out of loops.
"""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
FIRST = -1  # among a view's axes, stands for the index 0
_MOST_REPEATED = 16  # operations in a row: enough for any index, but not for a cipher

Shape = tuple[int, ...]
# "once" is for what all jobs share, and "jobs" runs for each. A "when" runs at most one time.
Kind = Literal["once", "jobs", "loop", "when"]


class Region:
    """Nodes that run together, about `trips` times for each run of the region around them."""

    def __init__(
        self, kind: Kind, trips: float, resumable: bool = False, is_step: bool = False
    ) -> None:
        outer = None if kind == "once" else _current.get()
        self.kind, self.trips, self.resumable, self.is_open = kind, trips, resumable, True
        self.is_step = is_step
        self.depth: int = outer.depth + 1 if outer else 0
        self.root: Region = outer.root if outer else self
        # Work never moves out of a branch, which may exist only to skip it.
        self.floor: Region = outer.floor if outer and kind != "when" else self
        self.known: dict[Any, Node] = {}  # the root's serves all regions
        self.carries: list[Carry] = []  # the first says whether to run again
        self.nodes: list[Node] = []  # the live ones, in order
        self.steps: list[Any] = []  # set by `fusion`


_current: contextvars.ContextVar[Region] = contextvars.ContextVar("region")
_numbers = itertools.count()


def _operator(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda x, y: apply(op, y, x) if reflected else apply(op, x, y)


class Node:
    """This is an array. An `inline` one is never stored: each reader computes its entry."""

    varying = False  # whether it differs between lanes; set by `passes`
    place: Any = None  # set by `allocation`

    def __init__(
        self, op: str, args: Sequence["Node"], shape: Shape, dtype: Any, attr: Any, region: Region
    ) -> None:
        self.op, self.args, self.shape, self.dtype = op, tuple(args), shape, dtype
        self.attr, self.region, self.number = attr, region, next(_numbers)
        self.inline = self.static = False  # a static array is known without any data
        self.height = 0  # of the inline operations that an entry takes

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))
    __radd__, __rsub__ = _operator("add", True), _operator("sub", True)
    __rmul__, __rtruediv__ = _operator("mul", True), _operator("div", True)
    __and__, __or__, __xor__ = map(_operator, ("and", "or", "xor"))
    __lshift__, __rshift__ = map(_operator, ("shl", "lshr"))
    __lt__, __le__, __gt__, __ge__ = map(_operator, COMPARISONS[2:])

    def __neg__(self) -> "Node":
        return apply("neg", self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Node":
        return self ^ (~np.zeros((), self.dtype)).item()


@dataclasses.dataclass(eq=False)
class Carry:
    """This is one value of a loop."""

    init: Node
    param: Any = None
    next: Any = None
    result: Any = None
    # Set by `fusion` and `allocation`.
    alternates: bool = False  # whether each trip writes to a second buffer, and then swaps the two
    target: Any = None  # where a trip writes it
    spare: Any = None  # that second buffer
    saved: Any = None  # for the lanes that have left the loop


@contextlib.contextmanager
def inside(region: Region) -> Iterator[Region]:
    token = _current.set(region)
    try:
        yield region
    finally:
        region.is_open = False
        _current.reset(token)


def node(
    op: str, args: Sequence[Node], shape: Shape, dtype: Any, attr: Any = None, inline: bool = False
) -> Node:
    if 0 in shape and op != "const":
        return const(0, dtype, shape)
    current = _current.get()
    key = op, tuple(args), shape, dtype, repr(attr) if op == "const" else attr, inline
    if (found := current.root.known.get(key)) and found.region.is_open:
        return found
    region = current.root if inline or not args else current.floor
    for arg in args:
        region = arg.region if arg.region.depth > region.depth else region
    new = current.root.known[key] = Node(op, args, shape, dtype, attr, region)
    new.inline, new.static = inline, inline and all(arg.static for arg in args)
    new.height = 1 + max(arg.height for arg in args) if inline and args else 0
    return new


def const(value: Any, dtype: Any, shape: Shape = ()) -> Node:
    """Returns a number at every index, or an array."""
    array = np.asarray(value).astype(dtype)
    if array.size > 1:
        return node("table", (), array.shape, array.dtype, array.tobytes())
    number = array.item() if array.size else 0
    return node("const", (), array.shape or shape, array.dtype, number, inline=True)


def iota(shape: Shape, axis: int) -> Node:
    if shape[axis] == 1:
        return const(0, INDEX, shape)
    return node("iota", (), shape, INDEX, axis, inline=True)


def _scalar(x: Node) -> Node:
    """Returns the one number that fills x, if that is all it holds."""
    if x.op == "const" and x.shape:
        return const(x.attr, x.dtype)
    return x.args[0] if x.op == "view" and not x.args[0].shape else x


def apply(op: str, *operands: Any, dtype: Any = None, inline: bool = False) -> Node:
    """Applies an elementwise operation to arrays and numbers. Axes of length 1 are broadcast."""
    nodes = [x for x in operands if isinstance(x, Node)]
    like, shapes = nodes[-1].dtype, {x.shape for x in nodes if x.shape}
    shape = tuple(np.broadcast_shapes(*shapes)) if len(shapes) > 1 else next(iter(shapes), ())
    dtype = np.dtype(dtype or (BOOL if op in COMPARISONS else like))
    args = [_scalar(x) if isinstance(x, Node) else const(x, like) for x in operands]
    if op == "select" and (args[0].op == "const" or args[1] is args[2]):
        return broadcast(args[1] if args[0].attr else args[2], shape)
    if shape and not any(x.shape for x in args):
        return broadcast(apply(op, *args, dtype=dtype), shape)
    args = [broadcast(x, shape) if x.shape else x for x in args]
    # Arithmetic on indices alone is cheaper to repeat than to load.
    inline |= all(
        x.static and x.height < _MOST_REPEATED and (x.dtype.kind != "f" or not shape) for x in args
    )
    return node(op, args, shape, dtype, None, inline)


def select(flag: Node, yes: Any, no: Any, inline: bool = False) -> Node:
    if not isinstance(yes, Node) and not isinstance(no, Node):
        raise TypeError("one of the choices must have a type")
    return apply("select", flag, yes, no, inline=inline)


def convert(x: Node, dtype: Any) -> Node:
    if x.dtype == dtype:
        return x
    if x.op == "const" and (x.dtype.kind != "f" or np.dtype(dtype).kind == "f"):
        with np.errstate(over="ignore"):
            return const(np.asarray(x.attr, x.dtype), dtype, x.shape)
    return apply("convert", x, dtype=dtype)


def stored(x: Node) -> Node:
    return node("copy", (x,), x.shape, x.dtype) if x.inline else x


def _split(index: Sequence[int | Node], lengths: Shape) -> tuple[tuple[Any, ...], list[Node]]:
    """Returns the axes, with None wherever the next of the nodes gives the index."""
    index = [FIRST if length == 1 else i for i, length in zip(index, lengths, strict=True)]
    nodes = [_scalar(i) for i in index if isinstance(i, Node)]
    return tuple(None if isinstance(i, Node) else i for i in index), nodes


def view(x: Node, shape: Shape, index: Sequence[int | Node]) -> Node:
    """Returns x[index].

    For each axis of x, `index` names an axis of the result, or is an array of indices.

    The caller must keep every index in range, since nothing checks it later.
    """
    if x.op == "const":
        return const(x.attr, x.dtype, shape)
    if x.op == "view" and len(x.args) == 1:
        own = [FIRST if a == FIRST or x.shape[a] == 1 else index[a] for a in x.attr]
        return view(x.args[0], shape, own)
    axes, nodes = _split(index, x.shape)
    if shape == x.shape and all(a == k or shape[k] == 1 for k, a in enumerate(axes)):
        return x
    # Each lane may ask for another entry, which only memory can give.
    x = x if all(i.static for i in nodes) else stored(x)
    return node("view", (x, *nodes), shape, x.dtype, axes, inline=True)


def broadcast(x: Node, shape: Shape) -> Node:
    return x if x.shape == shape else view(x, shape, range(len(x.shape)))


def identity(op: str, dtype: Any) -> Any:
    """Returns the number that leaves another unchanged under `op`."""
    if op in ("max", "min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[op == "min"]
    return (~np.zeros((), dtype)).item() if op in ("and", "min") else int(op == "mul")


def reduce(op: str, x: Node, axes: Sequence[int]) -> Node:
    """Reduces over one axis at a time, the last first, so that each agent sums its own row."""
    for axis in sorted(axes, reverse=True):
        shape = x.shape[:axis] + x.shape[axis + 1 :]
        if x.shape[axis] == 0:
            x = const(identity(op, x.dtype), x.dtype, shape)
        elif x.shape[axis] == 1:
            x = view(x, shape, [*range(axis), FIRST, *range(axis, len(shape))])
        else:
            x = node("reduce", (x,), shape, x.dtype, (op, axis))
    return x


def put(
    x: Node, index: Sequence[int | Node], values: Node, valid: Any = True, op: Any = None
) -> Node:
    """Returns x with each `valid` value written at its `index`, or combined there by `op`."""
    if 0 in values.shape:
        return x
    axes, nodes = _split(index, x.shape)
    valid = _scalar(valid) if isinstance(valid, Node) else const(valid, BOOL)
    return node("put", (x, values, valid, *nodes), x.shape, x.dtype, (axes, op))


def undefined(shape: Shape, dtype: Any) -> Node:
    """Returns an array that nothing reads before it is written."""
    return Node("undefined", (), shape, dtype, None, _current.get().root)


def fortran(routine: str, *arguments: Node) -> list[Node]:
    """Returns the arguments of a BLAS or LAPACK routine, as it leaves them."""
    call = node("fortran", arguments, (), BOOL, routine)
    return [node("result", (call,), x.shape, x.dtype, k) for k, x in enumerate(arguments)]


def _free_nodes(region: Region) -> set[Node]:
    """Returns what a loop reads from outside."""
    seen, waiting = set(), [carry.next for carry in region.carries]
    while waiting:
        if (x := waiting.pop()) not in seen:
            seen.add(x)
            waiting += x.args if x.region is region else ()
    return {x for x in seen if x.region is not region} | {carry.init for carry in region.carries}


def loop(
    region: Region, body: Callable[..., Sequence[Node]], *inits: Node, is_bounded: bool = False
) -> list[Node]:
    """Replaces the values by `body(*values)` for as long as the first, a flag, is set."""
    outer, region.carries = _current.get(), list(map(Carry, inits))
    with inside(region):
        for carry in region.carries:
            carry.param = Node("param", (), carry.init.shape, carry.init.dtype, carry, region)
        params = [c.init if 0 in c.init.shape else c.param for c in region.carries]
        for carry, new in zip(region.carries, body(*params), strict=True):
            carry.next = broadcast(new, carry.init.shape)
    free = _free_nodes(region)
    # It moves out of the jobs if they all share it. It moves out of a loop, which may not run at
    # all, only if it is sure to end.
    moves = is_bounded or outer.kind == "jobs"
    home = max([outer.floor, *(x.region for x in free)], key=lambda region: region.depth)
    whole = Node("loop", list(free), (), BOOL, region, home if moves else outer)
    for c in region.carries:
        c.result = Node("result", (whole,), c.init.shape, c.init.dtype, c, whole.region)
    kept = [0 in c.init.shape or c.next is c.param for c in region.carries]
    return [c.init if same else c.result for c, same in zip(region.carries, kept, strict=True)]


def repeat(length: int, body: Callable[..., Sequence[Node]], *inits: Node) -> list[Node]:
    """Replaces the values by `body(i, *values)` for i = 0, 1, ..., `length` - 1."""
    if length <= 1:
        return list(body(const(0, INDEX), *inits) if length else inits)

    def trip(_: Node, i: Node, *values: Node) -> list[Node]:
        return [i + 1 < length, i + 1, *body(i, *values)]

    first = const(True, BOOL), const(0, INDEX), *inits
    return loop(Region("loop", length), trip, *first, is_bounded=True)[2:]


@functools.cache
def strides(shape: Shape, order: tuple[int, ...] | None = None) -> Shape:
    """Returns a dense array's strides, with its axes in this order. Any other axis gets 0."""
    order = tuple(range(len(shape))) if order is None else order
    found = {a: math.prod(shape[b] for b in order[k + 1 :]) for k, a in enumerate(order)}
    return tuple(found.get(a, 0) if length > 1 else 0 for a, length in enumerate(shape))
