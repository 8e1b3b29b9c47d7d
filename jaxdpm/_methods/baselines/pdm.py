"""The primal-dual method of section 7.2."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Numbers
from jaxdpm._numerics.axes import Flag, Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup


class PDMState(NamedTuple):
    x: Points
    w: Array  # a multiplier per edge, kept by the edge's tail
    heard: Array  # the same, as it reached the edge's head


class PDM(FixedGraphMethod):
    """The Chambolle-Pock primal-dual method of the paper's section 7.2, two rounds a step.

    With B the graph's incidence matrix, D its weights, and a multiplier w for each edge,

        x' = prox of alpha f at x - alpha Bᵀw,     w' = w + beta DB(2x' - x)

    Admissible if alpha beta lambda_max < 1.

    Args:
        alpha: the primal step.
        beta: the dual step; omitted, 1 / lambda_max, which is 0.25 on the cycle.
    """

    alpha: Numbers = parameter(default=0.5)
    beta: Numbers = parameter(default=None)

    def resolve(self, setup: Setup) -> Self:
        return self.with_defaults(beta=1 / setup.network.lambda_max)

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        return {"alpha beta lambda_max < 1": self.alpha * self.beta * setup.network.lambda_max < 1}

    def init(self, x: Points, setup: Setup) -> PDMState:
        w = jnp.zeros((len(setup.network.edges), x.shape[1]), x.dtype)
        return PDMState(x, w, w)

    def step(self, state: PDMState, agents: Round) -> PDMState:
        x = agents.prox(state.x - self.alpha * agents.collect(state.w, -state.heard), self.alpha)
        w = state.w + self.beta * agents._differences(2 * x - state.x)
        return PDMState(x, w, agents._tell_heads(w, state.heard))
