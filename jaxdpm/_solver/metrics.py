"""Measures the agents' points, for a solution and for its history."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import farthest, norm
from jaxdpm._problem.agents import Agents


class View(NamedTuple):
    """Holds the agents' points, with what it takes to judge them."""

    x: Array
    agents: Agents
    network: Network
    reference: Array | None = None

    def mean(self) -> Array:
        return jnp.mean(self.x, 0)

    def _all_at_mean(self) -> Array:
        return jnp.broadcast_to(self.mean(), self.x.shape)

    def objective(self) -> Array:
        return jnp.sum(self.agents.values(self._all_at_mean()))

    def disagreement(self) -> Array:
        return self.network.disagreement(self.x)

    def violation(self) -> Array:
        z = self._all_at_mean()
        return farthest(z - self.agents.project(z))

    def delta_s(self) -> Array:
        return self.agents.excess(self._all_at_mean())

    def delta_d(self) -> Array:
        """Returns the length of a GPM step at the paper's alpha / tau (7.2), for any method."""
        v = self.x - 1.6 / self.network.lambda_max * self.network.laplacian(self.x)
        return norm(self.x - self.agents.project(v), None)

    def error(self) -> Array | None:
        return None if self.reference is None else farthest(self.x - self.reference)

    def summary(self, inconsistent: Array) -> dict[str, Array | None]:
        """Returns the fields of `Solution` that are functions of x."""
        names = ("x", "mean", "objective", "disagreement", "violation", "error")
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
