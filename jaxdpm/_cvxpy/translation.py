"""Turns a model into terms whose data are functions of its parameters' values."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdpm._cvxpy.atoms import Kept, Splitter, without_cumulative_sums
from jaxdpm._cvxpy.canonical import Conic, conic_form
from jaxdpm._cvxpy.constraints import constraint_of
from jaxdpm._cvxpy.maps import AffineMap, Values, picking
from jaxdpm._cvxpy.objective import objective_of
from jaxdpm._problem.kinds import Agent


@dataclasses.dataclass(frozen=True)
class Translation:
    """CVXPY's work is done once, in `of`. What is left for each set of values is `agent`."""

    conic: Conic
    kept: list[Kept]
    outputs: list[AffineMap]  # the expressions that were asked for

    @classmethod
    def of(
        cls,
        model: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Sequence[cp.Expression],
        **options: Any,
    ) -> "Translation":
        """A model that maximizes becomes one that minimizes the negative."""
        splitter, cost = Splitter(), without_cumulative_sums(model.objective.expr)
        cost = splitter.objective(-cost if isinstance(model.objective, cp.Maximize) else cost)
        constraints = map(without_cumulative_sums, model.constraints)
        rest = [part for constraint in constraints for part in splitter.constraint(constraint)]
        rest += splitter.implied
        wanted = [part for atom in splitter.kept for part in atom[1:4] if part is not None]
        wanted += map(without_cumulative_sums, outputs)
        conic, maps = conic_form(cp.Problem(cp.Minimize(cost), rest), parameters, wanted, **options)

        kept, found, is_real = [], iter(maps), np.ones(conic.rows.n, bool)
        for atom in splitter.kept:
            argument, weights, data = (None if part is None else next(found) for part in atom[1:4])
            if weights is not None:
                stand_ins = weights.selection()[0]
                is_real[stand_ins] = False
                weights = conic.costs[stand_ins]
            kept.append(Kept(atom.kind, argument, weights, data, atom.detail))
        whole = cls(conic, kept, list(found))
        return whole.with_columns(np.where(is_real, np.cumsum(is_real) - 1, -1), int(is_real.sum()))

    @property
    def n(self) -> int:
        return self.conic.rows.n

    def with_columns(self, new: np.ndarray, n: int) -> "Translation":
        """Moves variable j to the place `new[j]` of n. One that takes no part may have -1."""

        def moved(rows: Any) -> Any:
            return None if rows is None else rows.with_columns(new, n)

        def reordered(rows: AffineMap, places: np.ndarray, count: int) -> AffineMap:
            return rows[np.flatnonzero(places >= 0)].mixed(picking(places[places >= 0], count).T)

        hessian, costs, rows, cones = self.conic
        hessian, costs = reordered(hessian, new, n), reordered(costs, np.append(new, n), n + 1)
        kept = [Kept(atom.kind, *map(moved, atom[1:4]), atom.detail) for atom in self.kept]  # type: ignore[call-arg]
        conic = Conic(moved(hessian), moved(costs), moved(rows), cones)
        return Translation(conic, kept, list(map(moved, self.outputs)))

    def with_equations(self, equations: AffineMap) -> "Translation":
        rows, cones = AffineMap.stacked([equations, self.conic.rows]), self.conic.cones
        cones = cones._replace(zero=cones.zero + len(equations))
        return dataclasses.replace(self, conic=self.conic._replace(rows=rows, cones=cones))

    def agent(self, values: Values) -> Agent:
        functions = [atom for atom in self.kept if atom.weights is not None]
        balls = [atom for atom in self.kept if atom.weights is None]
        objective = objective_of(self.conic, functions, values)
        return Agent(objective, constraint_of(self.conic, balls, values))
