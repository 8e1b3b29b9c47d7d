"""Consensus ADMM, the paper's ADM (section 7.1)."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Numbers
from jaxdpm._numerics.axes import Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup


class ADMState(NamedTuple):
    x: Points
    z: Array
    u: Array


class ADM(FixedGraphMethod):
    """The alternating direction method with a central average, 2m + 1 rounds a step.

        x <- prox of f / rho at z - u,     z <- mean(x + u),     u <- u + x - z

    This is consensus ADMM, the comparison of the paper's section 7.1. Any rho is admissible.

    Args:
        rho: the weight of the augmented term; omitted, the curvature of the objective.
    """

    rho: Numbers = parameter(default=None)

    needs: ClassVar[str] = "a central average"

    def resolve(self, setup: Setup) -> Self:
        return self.with_defaults(rho=1 / setup.step)

    def init(self, x: Points, setup: Setup) -> ADMState:
        return ADMState(x, jnp.mean(x, 0), jnp.zeros_like(x))

    def step(self, state: ADMState, agents: Round) -> ADMState:
        x = agents.prox(state.z - state.u, 1 / self.rho)
        z = agents.sum(x + state.u) / len(x)
        agents._count(rounds=2 * len(x) + 1)  # the paper's price for that average
        return ADMState(x, z, state.u + x - z)
