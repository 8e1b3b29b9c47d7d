"""Factorizes the Hessian of each agent's augmented Lagrangian, in its points and its flows.

A flow appears only in its own link, with penalty s, and in its agent's row of the budget, with
penalty r. So the flows can be eliminated. The row then acts on x with the penalty
1 / (1 / r + Σ 1 / s), and what is left is n x n for each agent, however many neighbours it has.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.coupled.system import System, SystemRows, Variables
from jaxdpm._numerics.arrays import Points, epsilon
from jaxdpm._optimality.curvature import are_few, curvature_diagonals, has_separable_agents
from jaxdpm._optimality.whitening import Layout, LowRank, Whitening, whitening
from jaxdpm._problem.coupling import charges, use
from jaxdpm._terms.pieces import Piece


class LocalMetric(NamedTuple):
    """Holds a matrix B with B'HB = I."""

    roots: Whitening | LowRank  # its part for x
    smooth: Any  # the Hessians of the smooth pieces, as H holds them
    # The next three are None without a budget.
    scales: Any  # 1 / √s
    series: Any  # (m, p): the penalty of the budget's row once the flows are eliminated
    spread: Any  # (m, p): the factor on the rank-one part of the flows' root

    @classmethod
    def fit(cls, system: System, x: Points, r: SystemRows, units: Array) -> "LocalMetric":
        own, budget = system.own, system.coupling.budget
        smooth = own.map(lambda piece, x: piece.hessian(x) if piece.form == "smooth" else None, [x])
        of_rows, of_hessians = curvature_diagonals(own, x, r.own)
        of_links = system.from_links(r.links, x)
        scales: Any = None
        series = spread = scales
        if budget:
            scales = lax.rsqrt(r.links.flows)
            root = jnp.sqrt(1 + r.budget * system.total(1 / r.links.flows))
            series = r.budget / root**2
            spread = r.budget / (root * (root + 1))
            if has_separable_agents(own) and are_few(len(budget.lower), x.shape[1]):
                rest, rows = of_rows + of_links, jnp.sqrt(series)[:, :, None] * budget.a
                # A variable that only the budget bends gets a diagonal too, to damp its rounding.
                least = epsilon(x) ** 0.5 * (units + charges(budget.a**2, series))
                low_rank = LowRank.of(jnp.where(rest > 0, rest, least), rows)
                return cls(low_rank, smooth.own, scales, series, spread)
            of_rows += charges(budget.a**2, series)

        def pull(piece: Piece, r: Any, hessian: Any, x: Array, d: Array) -> Any:
            if piece.form in ("quadratic", "smooth"):
                return (piece.hessian(x) if hessian is None else hessian) @ d
            weights = piece.outer.weight if piece.form == "square" else r
            return None if weights is None else weights * piece.linear(d)

        def curvature(d: Points) -> Points:
            total = own.adjoint(own.map(pull, [x, d], r.own, smooth), d) + of_links * d
            return total + charges(budget.a, series * use(budget.a, d)) if budget else total

        diagonal = of_rows + of_hessians + of_links
        layout: Layout = "diagonal" if has_separable_agents(own) and not budget else "blocks"
        roots = whitening(curvature, layout, diagonal, of_hessians, units)
        return cls(roots, smooth.own, scales, series, spread)

    def unwhitened(self, system: System, y: Variables) -> Variables:
        """Returns By."""
        x = self.roots.unwhitened(y.x)
        if not (budget := system.coupling.budget):
            return Variables(x, None)
        flows = self.scales * y.flows
        pull = self.spread * system.total(flows) + self.series * use(budget.a, x)
        return Variables(x, flows - self.scales**2 * system.at_ends(pull))

    def whitened(self, system: System, g: Variables) -> Variables:
        """Returns B'g."""
        x, flows = g
        if budget := system.coupling.budget:
            pull = system.total(self.scales**2 * flows)
            x -= charges(budget.a, self.series * pull)
            flows = self.scales * (flows - system.at_ends(self.spread * pull))
        return Variables(self.roots.whitened(x), flows)
