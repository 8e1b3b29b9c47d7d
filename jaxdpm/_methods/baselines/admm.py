"""Defines ADMM over the edges of the network."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import Method
from jaxdpm._methods.round import Round
from jaxdpm._network.graphs import linked
from jaxdpm._numerics.arrays import Flag, Numbers, Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup


class ADMMState(NamedTuple):
    x: Points
    z: Array  # (2, edges, n): a variable at each end of each edge
    weights: Array  # (edges, 1): 0 for padding


class DecentralizedADMM(Method):
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato, 2021). It tolerates lost messages.

        x_i <- prox of f_i / (rho d_i) at (Σ_j z_ij) / (rho d_i),     d_i = Σ_j w_ij
        z_ij <- (1 - relaxation) z_ij + relaxation (2 rho w_ij x_j - z_ji),  if i hears j

    z_ij starts at rho w_ij x_i.

    Args:
        rho: the penalty; omitted, chosen from the data and the graph.
        relaxation: under 1. A half is plain ADMM.
    """

    rho: Numbers = parameter(default=None)
    relaxation: Numbers = parameter(default=0.5)

    def resolve(self, setup: Setup) -> Self:
        typical = jnp.sqrt(setup.network.lambda_2 * setup.network.lambda_max)
        return self.with_defaults(rho=2 / (setup.step * typical))

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        return {"relaxation < 1": self.relaxation < 1}

    def init(self, x: Points, setup: Setup) -> ADMMState:
        weights = (setup.network.weights * linked(setup.network))[:, None]
        return ADMMState(x, self.rho * weights * jnp.stack(setup.network.ends(x)), weights)

    def warm_start(self, state: ADMMState, setup: Setup) -> ADMMState:
        return self.init(state.x, setup)._replace(z=state.z)

    def step(self, state: ADMMState, agents: Round) -> ADMMState:
        z, penalties = state.z, self.rho * state.weights
        total = agents.collect(penalties, penalties)
        t = 1 / jnp.where(total > 0, total, self.rho)
        v = jnp.where(total > 0, t * agents.collect(z[0], z[1]), state.x)  # alone, it stays near
        x = agents.prox(v, t[:, 0])
        heard, delivered = agents.swap(2 * penalties * agents.ends(x) - z)
        return state._replace(x=x, z=jnp.where(delivered, z + self.relaxation * (heard - z), z))
