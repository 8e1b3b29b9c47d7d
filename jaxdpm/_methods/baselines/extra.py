"""Defines PG-EXTRA (Shi, Ling, Wu and Yin, 2015) and NIDS (Li, Shi and Yan, 2019)."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Numbers, Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.setup import Setup


class MixingMethod(FixedGraphMethod):
    """Mixes with W = I - L / tau; gradient steps on smooth terms, prox steps on the rest."""

    alpha: Numbers = parameter(default=None)
    tau: Numbers = parameter(default=None)

    part: ClassVar[Scope] = "nonsmooth"

    def step_bound(self, setup: Setup) -> Array | float:
        """Returns the supremum of alpha times the Lipschitz constant of the gradients."""
        raise NotImplementedError

    def resolve(self, setup: Setup) -> Self:
        method = self.with_defaults(tau=setup.network.lambda_max)
        # Longer steps than this are stable, but leave the network's slowest mode behind.
        useful = 1.2 * setup.step * jnp.sqrt(setup.network.lambda_2 / method.tau)
        stable = 0.9 * jnp.maximum(method.step_bound(setup), 0.1)
        load = useful * setup.lipschitz()
        return method.with_defaults(alpha=useful * stable / jnp.maximum(load, stable))

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        load = self.alpha * setup.lipschitz()
        return {
            "tau > lambda_max / 2": 2 * self.tau > setup.network.lambda_max,
            "alpha is under the bound set by the gradients' Lipschitz constant": (
                load < self.step_bound(setup)
            ),
        }


class ExtraState(NamedTuple):
    x: Points
    y: Points  # the sum of (I - W) x / 2 over earlier steps


class PGExtra(MixingMethod):
    """PG-EXTRA (Shi, Ling, Wu and Yin, 2015), with W = I - L / tau and (I + W) / 2.

        x' = prox(Wx - y - alpha ∇f(x)),     y' = y + (I - W) x / 2

    Admissible if lambda_max < 2 tau and alpha K < 2 - lambda_max / tau.

    Args:
        alpha: the step; omitted, a safe one from the data and the graph.
        tau: omitted, lambda_max.
    """

    def step_bound(self, setup: Setup) -> Array:
        return 2 - setup.network.lambda_max / self.tau

    def init(self, x: Points, setup: Setup) -> ExtraState:
        return ExtraState(x, jnp.zeros_like(x))

    def step(self, state: ExtraState, agents: Round) -> ExtraState:
        consensus = agents.laplacian(state.x) / self.tau
        v = state.x - consensus - state.y - self.alpha * agents.gradient(state.x)
        return ExtraState(agents.prox(v, self.alpha), state.y + consensus / 2)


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
        consensus = agents.laplacian(state.x + forward - state.forward) / (2 * self.tau)
        y = state.y + jnp.where(agents.step > 0, consensus, 0)  # the first step does not mix
        return NIDSState(agents.prox(forward - y, self.alpha), y, forward)
