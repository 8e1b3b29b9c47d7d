"""Says for each primitive where its operands must be, and who then owns its results.

- Where entries of two owners meet, those of the later operand go to the owner of the earlier.
- A sum over all the axes along which the owners differ is a sum over the processes, and all learn
  it. So is any sum that gives one number. Maxima and the like count as sums.
- Whatever else needs several owners' entries at once, as a sort does, is refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdpm._jax.precision import FLOAT64
from jaxdpm._processes import indexing
from jaxdpm._processes.indexing import PoolingError, Windows, along, mapped, table_of
from jaxdpm._processes.owners import EVERYONE, SHARED, Owners, merged

# How the processes' parts of a reduction are combined.
_COMBINED: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
    "dot_general": np.add,
}
_ENTRYWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul name ne neg
    nextafter not one_minus_square or pow reduce_precision rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
_ALONG_ONE_AXIS = "cumlogsumexp cummax cummin cumprod cumsum sort top_k".split()  # noqa: SIM905
_OF_MATRICES = "cholesky eigh lu qr svd triangular_solve".split()  # noqa: SIM905


class Flow(NamedTuple):
    operands: list[Owners]  # where each must be
    results: list[Owners]
    # If given, each process applies the primitive to its own entries, and this joins the results.
    combine: np.ufunc | None = None


class Site(NamedTuple):
    """This is one use of a primitive."""

    equation: Any
    owners: list[Owners]
    known: Callable[[int], np.ndarray | None]  # an operand's value, if it is a constant

    def shape(self, operand: int) -> tuple[int, ...]:
        return self.equation.invars[operand].aval.shape  # type: ignore[no-any-return]

    def table(self, operand: int) -> np.ndarray:
        return table_of(self.owners[operand], len(self.shape(operand)))

    @property
    def result(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape  # type: ignore[no-any-return]

    def in_place(self, *tables: np.ndarray) -> Flow:
        """Returns the flow of a primitive for which nothing is sent."""
        return Flow(self.owners, list(map(Owners, tables)))


def _agreed(*tables: np.ndarray) -> np.ndarray:
    return along(np.stack(np.broadcast_arrays(*tables)), [0])[0]


def _varying(table: np.ndarray) -> list[int]:
    return [axis for axis, length in enumerate(table.shape) if length > 1]


def _entrywise(site: Site) -> Flow:
    target = merged(site.owners)
    if not target.is_split:  # the parts of a total, such as the cotangent of a shared value
        if site.result and site.equation.primitive.name != "add_any":
            raise PoolingError
        target = SHARED
    return Flow([target] * len(site.owners), [target])


def _reinterpreted(site: Site) -> Flow:
    if site.shape(0) != site.result:  # between types of two widths, which adds or removes an axis
        raise PoolingError
    return _entrywise(site)


def _each_alone(site: Site) -> Flow:
    return Flow(site.owners, site.owners)


def _rearranged(site: Site) -> Flow:
    tables = list(map(site.table, range(len(site.owners))))
    return site.in_place(*indexing.rearranged(site.equation, tables))


def _reduction(site: Site) -> Flow:
    table, axes = site.table(0), tuple(site.equation.params["axes"])
    if table.size > 1 and set(_varying(table)) <= set(axes):
        return Flow(site.owners, [SHARED], _COMBINED[site.equation.primitive.name])
    for axis in axes:
        first = np.argmax(table != EVERYONE, axis, keepdims=True)
        table = np.take_along_axis(table, first, axis)
    return Flow([Owners(table)], [Owners(table.squeeze(axes))])


def _product(site: Site) -> Flow:
    """Both factors are laid out along the result's axes, followed by the contracted ones."""
    contracted, batched = site.equation.params["dimension_numbers"]
    ndim, places = len(site.result), list[dict[int, int]]()
    start, inner = len(batched[0]), range(ndim, ndim + len(contracted[0]))
    for k in (0, 1):
        free = [a for a in range(len(site.shape(k))) if a not in (*contracted[k], *batched[k])]
        own = [*range(len(batched[k])), *range(start, start + len(free)), *inner]
        places.append(dict(zip([*batched[k], *free, *contracted[k]], own, strict=True)))
        start += len(free)
    joint = _agreed(*(mapped(site.table(k), places[k], inner.stop) for k in (0, 1)))
    if joint.size == 1 or any(length > 1 for length in joint.shape[:ndim]):
        return site.in_place(along(joint, inner).reshape(joint.shape[:ndim]))
    back = [{b: a for a, b in own.items()} for own in places]
    return Flow([Owners(mapped(joint, own, len(own))) for own in back], [SHARED], np.add)


def _along_one_axis(site: Site) -> Flow:
    p = site.equation.params
    table = _agreed(*map(site.table, range(len(site.owners))))
    table = along(table, [p.get("axis", p.get("dimension", -1))])
    return site.in_place(*[table] * len(site.equation.outvars))


def _position(site: Site) -> Flow:
    axes = site.equation.params["axes"]
    return site.in_place(along(site.table(0), axes).squeeze(axes))


def _of_matrices(site: Site) -> Flow:
    stack = along(_agreed(*map(site.table, range(len(site.owners)))), [-2, -1])[..., 0, 0]
    return Flow(site.owners, [Owners.by_rows(stack, v.aval.ndim) for v in site.equation.outvars])


def _cut_axes(site: Site, part: tuple[int, ...], first_start: int) -> list[int]:
    if not all(owners.is_shared for owners in site.owners[first_start:]):
        raise PoolingError
    return [axis for axis, length in enumerate(site.shape(0)) if length != part[axis]]


def _dynamic_slice(site: Site) -> Flow:
    table = site.table(0)
    for axis in _cut_axes(site, site.result, 1):
        if table.shape[axis] == 1 or (start := site.known(1 + axis)) is None:
            table = along(table, [axis])
        else:
            start = np.clip(start, 0, table.shape[axis] - site.result[axis])
            table = table.take(start + np.arange(site.result[axis]), axis)
    return site.in_place(table)


def _dynamic_update(site: Site) -> Flow:
    axes = _cut_axes(site, site.shape(1), 2)
    target = merged([Owners(along(site.table(k), axes)) for k in (0, 1)])
    return Flow([target, target, *site.owners[2:]], [target])


def _gather(site: Site) -> Flow:
    windows = Windows(site.shape(0), site.result, site.equation.params["dimension_numbers"])
    table, parallel, starts = site.table(0), windows.parallel(), None
    if any(axis in windows.indexed and axis not in parallel for axis in _varying(table)):
        starts = site.known(1)
    if starts is None:
        table = along(table, [axis for axis in windows.indexed if axis not in parallel])
    found = table[windows.places(_varying(table), starts)]
    return site.in_place(_agreed(found, mapped(site.table(1), windows.outer, found.ndim)))


def _scatter(site: Site) -> Flow:
    """An entry keeps its owner, or if it has none takes that of its first update."""
    shape, table, updates = site.shape(0), site.table(0), site.table(2)
    windows = Windows(shape, site.shape(2), site.equation.params["dimension_numbers"])
    parallel = windows.parallel()
    back = {b: a for a, b in parallel.items()}
    others = [axis for axis in range(len(shape)) if axis not in parallel]
    if (starts := site.known(1)) is None:
        updates = _agreed(updates, mapped(site.table(1), windows.outer, updates.ndim))
        return site.in_place(_agreed(along(table, others), mapped(updates, back, len(shape))))
    axes = [*_varying(table), *others, *(back[b] for b in _varying(updates) if b in back)]
    *places, updates = np.broadcast_arrays(*windows.places(axes, starts), updates)
    table = np.array(indexing.spread(table, shape, axes))
    flat = np.ravel_multi_index(places, table.shape)
    claims = (updates != EVERYONE) & (table.flat[flat] == EVERYONE)
    claimed, first = np.unique(flat[claims], return_index=True)
    table.flat[claimed] = updates[claims][first]
    return Flow([*site.owners[:2], Owners(table.flat[flat])], [Owners(table)])


_RULES: dict[str, Callable[[Site], Flow]] = {
    **dict.fromkeys((*_ENTRYWISE, FLOAT64), _entrywise),
    **dict.fromkeys(("device_put", "optimization_barrier"), _each_alone),
    **dict.fromkeys(indexing.REARRANGEMENTS, _rearranged),
    **dict.fromkeys(_COMBINED, _reduction),
    "bitcast_convert_type": _reinterpreted,
    "dot_general": _product,
    **dict.fromkeys(_ALONG_ONE_AXIS, _along_one_axis),
    **dict.fromkeys(("argmax", "argmin"), _position),
    **dict.fromkeys(_OF_MATRICES, _of_matrices),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **{f"scatter{op}": _scatter for op in ("", "-add", "-sub", "-mul", "-max", "-min")},
}


def sole_owner(operands: list[Owners]) -> Owners | None:
    """Returns the owner of all the operands that are not shared, if one has them whole."""
    named = {owners for owners in operands if not owners.is_shared}
    if len(named) > 1 or any(owners.is_split for owners in named):
        return None
    return named.pop() if named else SHARED


def flow_of(site: Site) -> Flow:
    name, owner = site.equation.primitive.name, sole_owner(site.owners)
    if name in _COMBINED and not site.result and owner is not SHARED:
        target = merged(site.owners)
        return Flow([target] * len(site.owners), [SHARED], _COMBINED[name])
    if owner is not None:
        return Flow(site.owners, [owner] * len(site.equation.outvars))
    if name not in _RULES:
        raise PoolingError
    return _RULES[name](site)
