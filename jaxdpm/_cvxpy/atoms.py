"""Takes out of a model the atoms that are terms of ours, which then need no further variables.

In the objective a new variable stands in for each. CVXPY then gives that variable's cost, which is
the atom's weight, however the model has summed, indexed or scaled it.
"""

from collections import Counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jaxdpm._cvxpy.canonical import constant_value, has_arguments, is_fixed, is_linear_in_arguments
from jaxdpm._numerics.sparse import MANY_COLUMNS

_MOST_ALONE = 2  # atoms of a kind that needs a term for each; every term takes time to compile
_ENTRYWISE = {cp.abs: "abs", cp.logistic: "logistic", cp.exp: "exp"}
_OF_GROUPS = {cp.Pnorm: "norm", cp.norm_inf: "norm_inf", cp.max: "max", cp.min: "max"}


class Kept(NamedTuple):
    """This is an atom of an affine argument. Its fields hold expressions, and later their maps."""

    kind: str
    argument: Any  # its last axis runs through a group, if the atom reduces one
    weights: Any  # at first the stand-in; None for a set
    data: Any  # a quadratic form's matrix, or a ball's radius
    detail: Any = None  # a group's size, a matrix's shape, or Huber's threshold


def is_affine(expression: cp.Expression) -> bool:
    """A convex function of a parameter is a constant to DCP, but CVXPY gives it a variable."""
    return bool(cp.Zero(expression).is_dcp(dpp=True))


def _is_euclidean(node: Any) -> bool:
    return isinstance(node, cp.Pnorm) and node.p == 2


def _is_square(node: Any) -> bool:
    return isinstance(node, cp.Power) and is_fixed(node.p) and node.p.value == 2


def _by_groups(node: Any) -> cp.Expression | None:
    """Returns the argument with a row for each entry of the atom."""
    argument = node.args[0]
    if node.size == 1:
        return cp.reshape(argument, (1, argument.size), order="C")
    if argument.ndim == 2 and node.axis in (0, 1, -1, -2):
        return argument if node.axis % 2 else argument.T
    return None


def _shaped(expression: cp.Expression, like: Any) -> cp.Expression:
    return cp.reshape(expression, like.shape, order="C")


def without_cumulative_sums(node: Any) -> Any:
    """Writes each as a product, which needs no variables. A long one is left, since it is dense."""
    if not has_arguments(node):
        return node
    arguments = list(map(without_cumulative_sums, node.args))
    is_sum = isinstance(node, cp.cumsum) and node.axis is not None and 0 < node.ndim <= 2
    if is_sum and (length := node.shape[node.axis]) <= MANY_COLUMNS:
        is_down = node.axis % node.ndim == 0
        return np.tri(length) @ arguments[0] if is_down else arguments[0] @ np.tri(length).T
    is_changed = any(new is not old for new, old in zip(arguments, node.args, strict=True))
    return node.copy(arguments) if is_changed else node


class Splitter:
    """Returns each part of a model without the atoms that it adds to `kept`."""

    def __init__(self) -> None:
        self.kept: list[Kept] = []
        self.implied: list[cp.Constraint] = []
        self._alone: Counter[str] = Counter()

    def _has_room(self, kind: str) -> bool:
        self._alone[kind] += 1
        return self._alone[kind] <= _MOST_ALONE

    def _stand_in(
        self, kind: str, argument: Any, shape: Any = None, data: Any = None, detail: Any = None
    ) -> cp.Variable:
        variable = cp.Variable(argument.shape if shape is None else shape)
        self.kept.append(Kept(kind, argument, variable, data, detail))
        return variable

    def objective(self, node: cp.Expression) -> cp.Expression:
        if not (has_arguments(node) and node.variables()) or node.is_affine():
            return node
        if is_linear_in_arguments(node):
            return node.copy(list(map(self.objective, node.args)))
        if isinstance(node, cp.norm1) and node.args[0].is_nonneg() and not node.args[0].is_affine():
            return self.objective(cp.sum(node.args[0], axis=node.axis, keepdims=node.keepdims))
        if _is_square(node) and _is_euclidean(norm := node.args[0]):
            node = cp.sum_squares(norm.args[0], axis=norm.axis, keepdims=norm.keepdims)
        if not all(map(is_affine, node.args)):
            return node
        for rule in (self._entrywise, self._of_vectors, self._of_matrices):
            if (replacement := rule(node, node.args[0])) is not None:
                return replacement
        return node

    def _entrywise(self, node: Any, first: cp.Expression) -> cp.Expression | None:
        def summed(entries: cp.Expression) -> cp.Expression:
            return cp.sum(entries, axis=node.axis, keepdims=node.keepdims)

        if type(node) in _ENTRYWISE:
            return self._stand_in(_ENTRYWISE[type(node)], first)
        if _is_square(node):
            return self._stand_in("square", first)
        if isinstance(node, cp.entr):
            # Only a bound lets the solver scale down the huge cost of a masked logit.
            self.implied += [first >= 0] * isinstance(first, cp.Variable)
            return -self._stand_in("entropy", first)
        if isinstance(node, cp.log):
            return -self._stand_in("log", 1 + first if isinstance(node, cp.log1p) else first)
        if isinstance(node, cp.HuberAtom) and is_fixed(node.M) and node.M.value > 0:
            return self._stand_in("huber", first, detail=float(node.M.value))
        if isinstance(node, cp.norm1):
            return summed(self._stand_in("abs", first))
        if isinstance(node, cp.quad_over_lin) and is_fixed(node.args[1]):
            return summed(self._stand_in("square", first)) / node.args[1]
        if isinstance(node, cp.maximum | cp.minimum) and len(node.args) == 2:
            # max(a, b) = b + max(a - b, 0), and min(a, b) = b - max(b - a, 0).
            a, b = sorted(node.args, key=lambda argument: not argument.variables())
            if isinstance(node, cp.maximum):
                return b + self._stand_in("positive", a - b)
            return b - self._stand_in("positive", b - a)
        return None

    def _of_vectors(self, node: Any, first: cp.Expression) -> cp.Expression | None:
        if isinstance(node, cp.QuadForm) and first.variables():
            sign = 1 if node.is_atom_convex() else -1
            form = self._stand_in("form", first, (), sign * node.args[1], first.size)
            return _shaped(sign * form, node)
        kind = next((kind for atom, kind in _OF_GROUPS.items() if isinstance(node, atom)), None)
        if kind is None or (kind == "norm" and not _is_euclidean(node)):
            return None
        if (groups := _by_groups(node)) is None:
            return None
        sign, (count, size) = -1 if isinstance(node, cp.min) else 1, groups.shape
        return _shaped(sign * self._stand_in(kind, sign * groups, (count,), detail=size), node)

    def _of_matrices(self, node: Any, first: cp.Expression) -> cp.Expression | None:
        if first.ndim != 2:
            return None
        if isinstance(node, cp.normNuc) and self._has_room("nuclear"):
            return self._stand_in("nuclear", first, (), detail=first.shape)
        if isinstance(node, cp.log_det) and self._has_room("log_det"):
            # CVXPY's atom reads only the symmetric part.
            return -self._stand_in("log_det", (first + first.T) / 2, ())
        return None

    def constraint(self, constraint: cp.Constraint) -> list[cp.Constraint]:
        if not isinstance(constraint, cp.constraints.Inequality):
            return [constraint]
        return self._at_most(*constraint.args)

    def _at_most(self, left: Any, right: Any) -> list[cp.Constraint]:
        """The side without the atom must be affine, or each copy of it would get variables."""
        if isinstance(right, cp.minimum) and is_affine(left):
            return [c for part in right.args for c in self._at_most(left, part)]
        if isinstance(right, cp.min) and right.size == left.size == 1 and is_affine(left):
            return [cp.sum(left) <= right.args[0]]
        if not (has_arguments(left) and left.variables() and is_affine(right)):
            return [left <= right]
        if isinstance(left, cp.maximum):
            return [c for part in left.args for c in self._at_most(part, right)]
        if not all(map(is_affine, left.args)):
            return [left <= right]
        if isinstance(left, cp.abs):
            return [left.args[0] <= right, -left.args[0] <= right]
        if left.size == right.size == 1 and not right.variables() and self._kept_ball(left, right):
            return []
        is_grouped = isinstance(left, cp.norm_inf | cp.max) or _is_euclidean(left)
        is_grouped &= right.size == 1 or right.shape == left.shape
        if not is_grouped or (groups := _by_groups(left)) is None:
            return [left <= right]
        bounds = cp.reshape(right, (right.size, 1), order="C") + np.zeros((left.size, 1))
        if _is_euclidean(left):
            return [cp.SOC(bounds[:, 0], groups, axis=1)]
        return [groups <= bounds] + [-groups <= bounds] * isinstance(left, cp.norm_inf)

    def _kept_ball(self, atom: Any, bound: cp.Expression) -> bool:
        argument = atom.args[0]
        if _is_euclidean(atom) or isinstance(atom, cp.norm1):
            kind = "ball" if _is_euclidean(atom) else "l1_ball"
        elif isinstance(atom, cp.quad_over_lin) and is_fixed(atom.args[1]):
            kind, bound = "squared_ball", bound * atom.args[1]
        elif isinstance(atom, cp.QuadForm) and is_fixed(atom.args[1]):
            values, vectors = np.linalg.eigh(constant_value(atom.args[1]))
            root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
            kind, argument = "squared_ball", root @ cp.vec(argument, order="C")
        else:
            return False
        if has_room := self._has_room(kind):
            self.kept.append(Kept(kind, argument, None, bound))
        return has_room
