"""Makes functions of a conic form's objective and of the atoms that were kept.

Atoms of one kind become one term. Where they act on single variables, it has no matrix.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdpm import functions as f
from jaxdpm._cvxpy import terms
from jaxdpm._cvxpy.atoms import Kept
from jaxdpm._cvxpy.canonical import Conic
from jaxdpm._cvxpy.maps import AffineMap, Values, picking
from jaxdpm._terms.algebra import Function
from jaxdpm.functions._rows import LogisticRows, PoissonRows


def _joined(atoms: list[Kept]) -> tuple[AffineMap, AffineMap]:
    """Returns their arguments and their weights."""
    arguments = AffineMap.stacked([atom.argument for atom in atoms])
    return arguments, AffineMap.stacked([atom.weights for atom in atoms])


def centre(argument: AffineMap, values: Values) -> Any:
    """Returns c if the rows are the entries of x - c, in any order and with any signs, or None."""
    columns, factors = argument.selection()
    if not (np.array_equal(np.sort(columns), np.arange(argument.n)) and all(abs(factors) == 1)):
        return None
    return argument.mixed(picking(columns, argument.n, -factors).T).offset(values)


def _is_identity(argument: AffineMap) -> bool:
    columns, factors = argument.selection()
    is_whole = np.array_equal(columns, np.arange(argument.n))
    return is_whole and all(factors == 1) and not argument.has_offset


def _squared_distance(centres: Any, weights: AffineMap, values: Values) -> Function:
    if weights.is_uniform:
        return f.SquaredDistance(centres, weights[:1].offset(values)[0])
    return terms.Squares(centres, weights.offset(values))


def _squares(atoms: list[Kept], values: Values) -> Iterator[Function]:
    single, others, taken = list[Kept](), list[Kept](), {-1}
    for atom in atoms:
        columns = atom.argument.selection()[0].tolist()
        is_single = len(set(columns) - taken) == len(columns)
        (single if is_single else others).append(atom)
        taken.update(columns if is_single else ())
    if single:  # w (a x + b)² = 2 w a² (x + b / a)² / 2
        argument, weights = _joined(single)
        columns, factors = argument.selection()
        centres = argument.mixed(picking(columns, argument.n, -1 / factors).T).offset(values)
        weights = weights.mixed(picking(columns, argument.n, 2 * factors**2).T)
        yield _squared_distance(centres, weights, values)
    if others:
        argument, weights = _joined(others)
        doubled = 2 * weights.offset(values)
        yield f.LeastSquares(argument.matrix(values), -argument.offset(values), weights=doubled)


def _kinks(atoms: list[Kept], values: Values) -> Iterator[Function]:
    """These are absolute values or positive parts, from which a factor can be taken out."""
    is_even = atoms[0].kind == "abs"
    single, others = list[Kept](), list[Kept]()
    for atom in atoms:
        factors = atom.argument.selection()[1]
        is_single = all(factors != 0 if is_even else factors > 0) and not atom.argument.has_offset
        (single if is_single else others).append(atom)

    def weighted(weights: AffineMap) -> Function:
        kind = f.L1 if is_even else f.Positive
        if weights.is_uniform:
            return kind(weights[:1].offset(values)[0])
        return kind(weights=weights.offset(values))

    if single:
        argument, weights = _joined(single)
        columns, factors = argument.selection()
        yield weighted(weights.mixed(picking(columns, argument.n, abs(factors)).T))
    if others:
        argument, weights = _joined(others)
        if is_even and (centres := centre(argument, values)) is not None:
            in_order = weights.mixed(picking(argument.selection()[0], argument.n).T)
            yield terms.DistanceL1(centres, in_order.offset(values))
        else:
            yield argument.composed(weighted(weights), values)


def _losses(atoms: list[Kept], values: Values) -> Iterator[Function]:
    argument, weights = _joined(atoms)
    kind, w, ones = atoms[0].kind, weights.offset(values), np.ones(len(argument), values.dtype)
    if kind == "huber":  # CVXPY's is twice ours
        a, b = argument.matrix(values), argument.offset(values)
        yield f.Huber(a=a, b=-b, delta=atoms[0].detail, weights=2 * w)
    elif kind == "entropy":
        entropy = f.Entropy(w[0]) if weights.is_uniform else terms.Entropies(w)
        yield entropy if _is_identity(argument) else argument.composed(entropy, values)
    elif kind == "log":
        yield argument.composed(terms.NegativeLogs(w), values)
    elif argument.has_offset:
        rows = (
            LogisticRows(y=-ones, weights=w)
            if kind == "logistic"
            else PoissonRows(y=0 * ones, weights=w)
        )
        yield argument.composed(rows, values)
    elif kind == "logistic":
        yield f.Logistic(a=argument.matrix(values), y=-ones, weights=w)
    else:
        yield f.Poisson(a=argument.matrix(values), y=0 * ones, weights=w)


def _of_groups(atoms: list[Kept], values: Values) -> Iterator[Function]:
    (argument, weights), kind, size = _joined(atoms), atoms[0].kind, atoms[0].detail
    if len(weights) > 1:
        repeated = weights[np.repeat(np.arange(len(weights)), size)].offset(values)
        yield argument.composed(terms.GroupFunctions(size, kind, repeated), values)
        return
    weight = weights.offset(values)[0]
    if kind == "norm" and (centres := centre(argument, values)) is not None:
        yield f.Distance(centres, weight)
    else:
        function = terms.of_one_group(kind, weight, 0.0)
        yield function if _is_identity(argument) else argument.composed(function, values)


def _of_matrices(atoms: list[Kept], values: Values) -> Iterator[Function]:
    for atom in atoms:
        weight = atom.weights.offset(values)[0]
        is_norm = atom.kind == "nuclear"
        function = (
            terms.ShapedNuclearNorm(weight, shape=atom.detail) if is_norm else f.LogDet(weight)
        )
        yield atom.argument.composed(function, values)


_MAKERS = {
    "square": _squares,
    **dict.fromkeys(("abs", "positive"), _kinks),
    **dict.fromkeys(("huber", "entropy", "log", "logistic", "exp"), _losses),
    **dict.fromkeys(("norm", "norm_inf", "max"), _of_groups),
    **dict.fromkeys(("nuclear", "log_det"), _of_matrices),
}


def _forms(atoms: list[Kept], values: Values) -> tuple[Any, Any, Any]:
    """Returns Q, c and d, for the sum of w (Ax + b) . P (Ax + b). None stands for 0."""
    (argument, weights), size = _joined(atoms), atoms[0].detail
    matrices = AffineMap.stacked([atom.data for atom in atoms]).offset(values)
    matrices = weights.offset(values)[:, None, None] * matrices.reshape(-1, size, size)
    matrices = matrices + matrices.swapaxes(1, 2)
    if len(atoms) == 1 and _is_identity(argument):
        return matrices[0], None, None
    a = argument.matrix(values, dense=True)
    q = a.T @ (matrices @ a.reshape(len(atoms), size, -1)).reshape(a.shape)
    if not argument.has_offset:
        return q, None, None
    b = argument.offset(values)
    slopes = (matrices @ b.reshape(-1, size, 1)).ravel()
    return q, slopes @ a, slopes @ b / 2


def _total(parts: Any) -> Any:
    given = [part for part in parts if part is not None]
    return functools.reduce(operator.add, given) if given else None


def objective_of(conic: Conic, kept: list[Kept], values: Values) -> Function | None:
    by_kind: dict[Any, list[Kept]] = {}
    for atom in kept:
        by_kind.setdefault((atom.kind, atom.detail), []).append(atom)
    functions: list[Function] = []
    c, d = (
        part.offset(values) if part.has_offset else None
        for part in (conic.costs[:-1], conic.costs[-1:])
    )
    quadratics = [(None, c, None if d is None else d[0])]
    entries = conic.hessian.entries()
    if np.any(entries.rows != entries.columns):
        quadratics.append((conic.hessian.matrix(values, dense=True), None, None))
    elif len(entries.rows):
        n = conic.hessian.n
        diagonal = conic.hessian.with_columns(np.full(n, n), n)
        functions.append(_squared_distance(np.zeros(n, values.dtype), diagonal, values))
    for (kind, _), atoms in by_kind.items():
        if kind == "form":
            quadratics.append(_forms(atoms, values))
        else:
            functions += _MAKERS[kind](atoms, values)
    q, c, d = map(_total, zip(*quadratics, strict=True))
    if q is not None:
        functions.append(f.Quadratic(q, 0.0 if c is None else c))
        c = None
    if d is not None:
        functions.append(terms.Constant(0.0 if c is None else c, d))
    elif c is not None:
        functions.append(f.Linear(c))
    return _total(functions)
