"""Makes sets of a conic form's rows. Cones of one kind and size become one term."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdpm import sets as s
from jaxdpm._cvxpy import terms
from jaxdpm._cvxpy.atoms import Kept
from jaxdpm._cvxpy.canonical import Conic
from jaxdpm._cvxpy.maps import AffineMap, Values, padded_rows, picking
from jaxdpm._cvxpy.objective import centre
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._terms.algebra import Set


class Block(NamedTuple):
    """The set's own rows are `mixing` times the conic form's. A box has None."""

    set: Set
    mixing: Any


def bounds_among(conic: Conic) -> np.ndarray:
    """Returns the rows that bound one variable. Dividing by a factor could cross equal bounds."""
    rows = conic.cones.zero + np.arange(conic.cones.nonnegative)
    return rows[np.abs(conic.rows[rows].selection()[1]) == 1]


def _box(bounds: AffineMap, values: Values) -> Set:
    columns, factors = bounds.selection()

    def least_offset(sign: int) -> Any:
        """Of the rows sign * x + b >= 0, for each variable."""
        if not len(rows := np.flatnonzero(factors == sign)):
            return np.inf
        offsets = bounds[rows].offset(values)
        table, _ = padded_rows(picking(columns[rows], bounds.n).T.tocsr())
        xp: Any = np if is_concrete(offsets) else jnp
        return xp.append(offsets, xp.full(1, np.inf, values.dtype))[table].min(1)

    return s.Box(-least_offset(1), least_offset(-1))


def _linear(rows: AffineMap, values: Values, one: Any, several: Any) -> Set:
    a, b = rows.matrix(values), -rows.offset(values)
    return one(a[0], b[0]) if len(rows) == 1 and not isinstance(a, Sparse) else several(a, b)


def _starts(first: int, counts: Sequence[int], sizes: Sequence[int]) -> dict[int, np.ndarray]:
    """Returns the first row of each cone, by the cones' sizes."""
    starts = first + np.cumsum(counts, dtype=int) - np.array(counts, int)
    return {size: starts[np.equal(sizes, size)] for size in sorted(set(sizes))}


def _cones(conic: Conic, dtype: Any) -> Iterator[tuple[Set, Any]]:
    cones, count = conic.cones, len(conic.rows)
    first = cones.zero + cones.nonnegative
    cone: Set
    for size, starts in _starts(first, cones.second_order, cones.second_order).items():
        rows = starts[:, None] + np.roll(np.arange(size), -1)  # ours have the height last
        cone = terms.SecondOrderCones(size) if len(starts) > 1 else s.SecondOrderCone()
        yield cone, picking(rows.ravel(), count)
    first += sum(cones.second_order)
    halves = [order * (order + 1) // 2 for order in cones.semidefinite]
    for order, starts in _starts(first, halves, cones.semidefinite).items():
        low, high = np.sort(np.indices((order, order)).reshape(2, -1), 0)
        rows = starts[:, None] + high * (high + 1) // 2 + low
        factors = np.tile(np.where(low == high, 1, 0.5**0.5), len(starts))
        cone = terms.SemidefiniteCones(order**2) if len(starts) > 1 else s.Semidefinite()
        yield cone, picking(rows.ravel(), count, factors)
    first += sum(halves)
    if cones.exponential:
        yield s.ExponentialCone(), picking(first + np.arange(3 * cones.exponential), count)
    first += 3 * cones.exponential
    if cones.power:
        alphas = np.repeat(np.array(cones.power, dtype), 3)
        yield terms.PowerCones(alphas), picking(first + np.arange(len(alphas)), count)


def blocks_of(conic: Conic, values: Values) -> Iterator[Block]:
    cones, rows, bounds = conic.cones, conic.rows, bounds_among(conic)
    if cones.zero:
        mixing = picking(np.arange(cones.zero), len(rows))
        yield Block(_linear(rows.mixed(mixing), values, s.Hyperplane, s.Affine), mixing)
    if len(others := np.setdiff1d(cones.zero + np.arange(cones.nonnegative), bounds)):
        mixing = picking(others, len(rows), -1)
        yield Block(_linear(rows.mixed(mixing), values, s.Halfspace, s.Polyhedron), mixing)
    for cone, mixing in _cones(conic, values.dtype):
        yield Block(rows.mixed(mixing).composed(cone, values), mixing)
    if len(bounds):
        yield Block(_box(rows[bounds], values), None)


def _ball(atom: Kept, values: Values) -> Set:
    radius = atom.data.offset(values)[0]
    if atom.kind == "squared_ball":  # a negative bound must stay so, to show that the set is empty
        xp: Any = np if is_concrete(radius) else jnp
        radius = xp.sign(radius) * xp.sqrt(abs(radius))
    kind = s.L1Ball if atom.kind == "l1_ball" else s.Ball
    if (centres := centre(atom.argument, values)) is not None:
        return kind(centres, radius)
    return atom.argument.composed(kind(radius=radius), values)


def intersection(sets: Sequence[Set]) -> Set | None:
    return functools.reduce(operator.and_, sets) if sets else None


def constraint_of(conic: Conic, balls: list[Kept], values: Values) -> Set | None:
    sets = [block.set for block in blocks_of(conic, values)]
    sets += [_ball(atom, values) for atom in balls]
    return intersection(sets)


def is_plainly_empty(constraint: Set | None, n: int) -> Any:
    """Returns whether one of its sets is empty by itself, which a solve takes for invalid data."""
    found = jnp.asarray(False)
    for part in constraint.parts() if constraint else ():
        for is_wrong, message in part.expanded((1,), n).faults(jnp):
            if message.endswith("the set is empty"):
                found |= jnp.any(is_wrong)
    return found
