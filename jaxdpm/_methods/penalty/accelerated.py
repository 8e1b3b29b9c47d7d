"""Defines DPM with Nesterov's momentum and gradient restarts inside each stage."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.penalty.stages import Stage, StagedMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Points
from jaxdpm._problem.setup import Setup


class AcceleratedState(NamedTuple):
    x: Points
    ahead: Points  # x plus momentum: the point that agents send
    age: Array  # steps since the last restart
    stage: Stage


class AcceleratedDPM(StagedMethod):
    """DPM with momentum. It takes DPM's arguments but `protocol`.

        x' = DPM's step from w,     w' = x' + (x' - x) k / (k + 3)

    k counts the steps since the stage began or a step went uphill. Admissible as `DPM` is, if also
    alpha lambda_max <= tau. Omitted, alpha is min(1, tau) / lambda_max.

    A stage ends when the plain step (4.2), taken from the extrapolated point, meets (4.4).
    That is all the proof of Theorem 4.1 (ii) asks of the stage's last point.
    """

    relative_tol: ClassVar[float] = 1e-3
    default_step: ClassVar[float] = 1.0

    @property
    def has_small_tau(self) -> Flag:
        return self.tau < self.default_step

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        holds = self.alpha <= self.tau / setup.network.lambda_max
        return super().conditions(setup) | {"alpha <= tau / lambda_max, for momentum": holds}

    def init(self, x: Points, setup: Setup) -> AcceleratedState:
        return AcceleratedState(x, x, jnp.zeros((), x.dtype), self.first_stage(()))

    def step(self, state: AcceleratedState, agents: Round) -> AcceleratedState:
        x = agents.prox(self.descend(state.ahead, agents), self.alpha * state.stage.sigma)
        ends = jnp.sqrt(agents.sum(jnp.sum((x - state.ahead) ** 2, 1))) <= state.stage.theta
        uphill = agents.sum(jnp.sum((state.ahead - x) * (x - state.x), 1)) > 0
        age = jnp.where(ends | uphill, 0, state.age + 1)
        ahead = x + age / (age + 3) * (x - state.x)
        return AcceleratedState(x, ahead, age, self.next_stage(state.stage, ends))
