"""Factorizes the Hessian of each agent's augmented Lagrangian, in its points and its loans.

A loan appears only in its own link, with penalty s, and in its agent's row of the budget, with
penalty r. So the loans can be eliminated. The row then acts on x with the penalty
1 / (1 / r + Σ 1 / s), and what is left is n x n for each agent, however many neighbours it has.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import hessian
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.system import Rows, System, Variables
from jaxdpm._numerics.arrays import Points
from jaxdpm._numerics.cholesky import inverse_root
from jaxdpm._numerics.sparse import dense
from jaxdpm._problem.coupling import charges, use
from jaxdpm._terms.pieces import Piece


def own_hessians(system: System, x: Points, penalties: Any) -> tuple[Array, Any]:
    """Returns the (m, n, n) curvature of the agents' own pieces, and that of each smooth one."""

    def per_agent(pieces: list[Piece], x: Array, penalties: Any) -> Any:
        total, smooth = jnp.zeros((len(x), len(x)), x.dtype), []
        for piece, penalty in zip(pieces, penalties, strict=True):
            matrix = hessian(piece, x) if piece.form in ("quadratic", "smooth") else None
            smooth.append(matrix if piece.form == "smooth" else None)
            weights = piece.outer.weight if piece.form == "square" else penalty
            if weights is not None and piece.matrix is None:
                matrix = jnp.diag(weights + jnp.zeros_like(x))
            elif weights is not None:
                matrix = (dense(piece.matrix).T * weights) @ dense(piece.matrix)
            total += 0 if matrix is None else matrix
        return total, smooth

    return system.agents.each(per_agent, [x], penalties)


class Metric(NamedTuple):
    """Holds a matrix B with B'HB = I."""

    roots: Array  # (m, n, n): its part for x
    smooth: Any  # the Hessians of the smooth pieces, as H holds them
    # The next three are None without a budget.
    scales: Any  # 1 / √s
    series: Any  # (m, p): the penalty of the budget's row once the loans are eliminated
    spread: Any  # (m, p): the factor on the rank-one part of the loans' root

    @classmethod
    def fit(cls, system: System, x: Points, r: Rows, units: Array) -> "Metric":
        matrices, smooth = own_hessians(system, x, r.own)
        diagonal = const.PROXIMAL * units + system.from_links(r.links, x)
        scales = series = spread = None
        if budget := system.coupling.budget:
            scales, give = lax.rsqrt(r.links.loans), system.total(1 / r.links.loans)
            root = jnp.sqrt(1 + r.budget * give)
            series, spread = r.budget / root**2, r.budget / (root * (root + 1))
            a = jnp.broadcast_to(budget.a, (len(x), *budget.a.shape[-2:]))
            matrices += jnp.einsum("ipj,ipk->ijk", series[..., None] * a, a)
        roots = jax.vmap(lambda h, d: inverse_root(h + jnp.diag(d)))(matrices, diagonal)
        return cls(roots, smooth, scales, series, spread)

    def unwhitened(self, system: System, y: Variables) -> Variables:
        """Returns By."""
        x = jnp.einsum("ijk,ik->ij", self.roots, y.x)
        if not (budget := system.coupling.budget):
            return Variables(x, None)
        loans = self.scales * y.loans
        pull = self.spread * system.total(loans) + self.series * use(budget.a, x)
        return Variables(x, loans - self.scales**2 * system.at_ends(pull))

    def whitened(self, system: System, g: Variables) -> Variables:
        """Returns B'g."""
        x, loans = g
        if budget := system.coupling.budget:
            pull = system.total(self.scales**2 * loans)
            x -= charges(budget.a, self.series * pull)
            loans = self.scales * (loans - system.at_ends(self.spread * pull))
        return Variables(jnp.einsum("ijk,ij->ik", self.roots, x), loans)
