"""Defines gradient projection (6.2), and the step on the penalty that it shares with DPM."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Numbers, Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup


class PenaltyMethod(FixedGraphMethod):
    """Takes gradient steps on the penalty (3.4), p(x) = x . Lx / (2 tau)."""

    alpha: Numbers = parameter(default=None)
    tau: Numbers = parameter(default=1.0)

    default_step: ClassVar[float] = 1.6  # alpha lambda_max; the paper's alpha is 0.4 on the cycle

    def resolve(self, setup: Setup) -> Self:
        """alpha follows tau only where it must, since stored sweeps rest on its value elsewhere."""
        scale = jnp.where(self.has_small_tau, self.tau, 1)
        return self.with_defaults(alpha=self.default_step * scale / setup.network.lambda_max)

    @property
    def has_small_tau(self) -> Flag:
        """Returns whether alpha = `default_step` / lambda_max would not be admissible."""
        return 2 * self.tau <= self.default_step

    def revised_defaults(self) -> list[str]:
        return ["alpha"] if self.alpha is None and self.has_small_tau else []

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        holds = self.alpha * setup.network.lambda_max < 2 * self.tau
        return {"alpha < 2 tau / lambda_max (tau / 2 on the cycle)": holds}

    def penalty_step(self) -> Array:
        return self.alpha / self.tau

    def descend(self, x: Points, agents: Round) -> Points:
        """Returns x - alpha g, with g from (5.3)."""
        return x - self.penalty_step() * agents.laplacian(x)


class PlainState(NamedTuple):
    x: Points


class GPM(PenaltyMethod):
    """The gradient projection method (6.2), for problems without an objective.

        x <- the projection on X of  x - (alpha / tau) Lx

    Admissible if alpha lambda_max < 2 tau.

    Args:
        alpha: the step; omitted, 1.6 / lambda_max (0.4 on the cycle), times tau if tau <= 0.8.
        tau: the scale of the penalty.
    """

    takes_objective: ClassVar[bool] = False

    def init(self, x: Points, setup: Setup) -> PlainState:
        return PlainState(x)

    def step(self, state: PlainState, agents: Round) -> PlainState:
        return PlainState(agents.prox(self.descend(state.x, agents), jnp.zeros_like(self.alpha)))
