"""NIDS (Li, Shi and Yan, 2019)."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxdpm._methods.baselines.extra import MixingMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.axes import Points
from jaxdpm._problem.setup import Setup


class NIDSState(NamedTuple):
    x: Points
    y: Points  # the sum of what mixing has taken away
    forward: Points  # the previous gradient step


class NIDS(MixingMethod):
    """NIDS (Li, Shi and Yan, 2019), with mixing matrix (I + W) / 2 for W = I - L / tau.

        g' = x - alpha ∇f(x),     y' = y + (I - W)(x + g' - g) / 2,     x' = prox(g' - y')

    The first step leaves y at 0. Admissible if lambda_max < 2 tau and alpha K < 2.

    Args:
        alpha: the step, whose bound does not depend on the network; omitted, a safe one.
        tau: omitted, lambda_max.
    """

    def step_bound(self, setup: Setup) -> float:
        return 2.0

    def init(self, x: Points, setup: Setup) -> NIDSState:
        return NIDSState(x, jnp.zeros_like(x), x)

    def step(self, state: NIDSState, agents: Round) -> NIDSState:
        forward = state.x - self.alpha * agents.gradient(state.x)
        pull = agents.laplacian(state.x + forward - state.forward) / (2 * self.tau)
        y = state.y + jnp.where(agents.step > 0, pull, 0)  # the first step does not mix
        return NIDSState(agents.prox(forward - y, self.alpha), y, forward)
