"""Measures the agents' points, for a solution and for its history."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import farthest, norm
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.coupling import Coupling


class View(NamedTuple):
    """Holds the agents' points, with what it takes to judge them."""

    x: Array
    agents: Agents
    network: Network
    reference: Array | None = None
    coupling: Coupling | None = None

    def mean(self) -> Array:
        return jnp.mean(self.x, 0)

    def _answer(self) -> Array:
        """Returns the answer: the agents' mean, or their own points if they need not agree."""
        return self.x if self.coupling else jnp.broadcast_to(self.mean(), self.x.shape)

    def objective(self) -> Array:
        total = jnp.sum(self.agents.values(self._answer()))
        return total + self.coupling.edge_costs(self.x, self.network) if self.coupling else total

    def disagreement(self) -> Array:
        if self.coupling:
            return norm(self.coupling.disagreements(self.x, self.network), None)
        return self.network.disagreement(self.x)

    def violation(self) -> Array:
        z = self._answer()
        distance = farthest(z - self.agents.project(z))
        return jnp.maximum(distance, self.coupling.excess(z)) if self.coupling else distance

    def delta_s(self) -> Array:
        return self.agents.excess(self._answer())

    def delta_d(self) -> Array:
        """Returns the length of a GPM step at the paper's alpha / tau (7.2), for any method."""
        if self.coupling:
            raise ValueError("delta_d measures consensus, which a coupled problem does not seek")
        v = self.x - 1.6 / self.network.lambda_max * self.network.laplacian(self.x)
        return norm(self.x - self.agents.project(v), None)

    def error(self) -> Array | None:
        return None if self.reference is None else farthest(self.x - self.reference)

    def summary(self, inconsistent: Array) -> dict[str, Array | None]:
        """Returns the fields of `Solution` that are functions of x."""
        names = ("x", "mean", "objective", "disagreement", "violation", "error")
        conflict = jnp.zeros_like(self.network.weights)
        if not self.coupling:
            conflict = jnp.where(inconsistent, self.network.gaps(self.x), 0)
        return {name: METRICS[name](self) for name in names} | {"conflict": conflict}


METRICS: dict[str, Callable[[View], Array | None]] = {
    "x": lambda view: view.x,
    "mean": View.mean,
    "objective": View.objective,
    "disagreement": View.disagreement,
    "violation": View.violation,
    "error": View.error,
    "delta_p": View.disagreement,
    "delta_s": View.delta_s,
    "delta_d": View.delta_d,
}
