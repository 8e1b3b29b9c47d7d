"""The penalty method with multipliers: P-EXTRA (Shi, Ling, Wu and Yin, 2015)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.penalty.damping import Checkpoint, best_damping, correction
from jaxdpm._methods.round import Memory, Round
from jaxdpm._numerics.arrays import Numbers, select
from jaxdpm._numerics.axes import Count, Flag, Points, Scalar
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup

_WARM_RANGE = 100  # from sigma's first value, at a warm start


class MultiplierState(NamedTuple):
    x: Points
    y: Points  # the multipliers of consensus
    sigma: Scalar
    checkpoint: Checkpoint | None  # None if sigma is fixed


class MultiplierDPM(FixedGraphMethod):
    """The penalty method with multipliers, which is exact at a fixed sigma.

        x <- prox of alpha sigma f at x - alpha (Lx + y),     y <- y + beta Lx

    This is P-EXTRA (Shi, Ling, Wu and Yin, 2015). Admissible if alpha (1 + beta) lambda_max < 2 and
    beta <= 1.

    Args:
        alpha: the step; omitted, 0.99 / lambda_max.
        beta: the step of the multipliers y, at most 1.
        sigma: the weight on the objective. Omitted, it is chosen from the graph and the data,
            and corrected at ever longer intervals by a few sums over the network.
    """

    alpha: Numbers = parameter(default=None)
    beta: Numbers = parameter(default=1.0)
    sigma: Numbers = parameter(default=None)

    def resolve(self, setup: Setup) -> Self:
        return self.with_defaults(alpha=0.99 / setup.network.lambda_max)

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        load = self.alpha * setup.network.lambda_max * (1 + self.beta)
        return {"alpha (1 + beta) lambda_max < 2": load < 2, "beta <= 1": self.beta <= 1}

    def _first_sigma(self, setup: Setup) -> Scalar:
        return best_damping(self.alpha * self.beta, setup.network) * setup.step / self.alpha

    def fixed(self, setup: Setup) -> Self:
        return self.with_defaults(sigma=self._first_sigma(setup))

    def init(self, x: Points, setup: Setup) -> MultiplierState:
        zeros = jnp.zeros_like(x)
        if not self.adapts:
            return MultiplierState(x, zeros, self.sigma, None)
        return MultiplierState(x, zeros, self._first_sigma(setup), Checkpoint.at(x, jnp.int32(0)))

    def resume(
        self, state: MultiplierState, setup: Setup, steps: Count, converged: Flag
    ) -> MultiplierState:
        fresh = self.init(state.x, setup)
        if state.checkpoint is None:
            return fresh._replace(y=state.y)
        # A run at rest fits sigma to rounding, so over many calls it could wander off.
        sigma = jnp.clip(state.sigma, fresh.sigma / _WARM_RANGE, fresh.sigma * _WARM_RANGE)
        # A secant across a change of data measures no curvature, so the checkpoints begin anew.
        checkpoint = Checkpoint.at(state.x, steps)
        return MultiplierState(state.x, state.y * (sigma / state.sigma), sigma, checkpoint)

    def step(self, state: MultiplierState, agents: Round) -> MultiplierState:
        # The previous step's update of y waits for this round, so that one round serves both.
        pull = agents.laplacian(state.x)
        y = state.y + jnp.where(agents.step > 0, self.beta, 0) * pull
        sigma = state.sigma if self.adapts else self.sigma
        x = agents.prox(state.x - self.alpha * (pull + y), self.alpha * sigma)
        return state._replace(x=x, y=y)

    @property
    def adapts(self) -> bool:
        return self.sigma is None

    def pools(self, state: MultiplierState, steps: Count) -> Array:
        assert state.checkpoint is not None
        return steps >= state.checkpoint.due

    def adapt(
        self, state: MultiplierState, memory: Memory, steps: Count, setup: Setup
    ) -> MultiplierState:
        """Fit sigma to the curvature along the way travelled since the last checkpoint."""
        assert state.checkpoint is not None
        suited = best_damping(self.alpha * self.beta, setup.network) / (self.alpha * state.sigma)
        to_first = self._first_sigma(setup) / state.sigma
        factor, checkpoint = correction(
            state.checkpoint, state.x, memory, steps, setup, suited, to_first
        )
        # Rounding and imperfect links let the sum of y drift from 0, which moves the answer.
        y = factor * (state.y - jnp.mean(state.y, 0))
        fitted = MultiplierState(state.x, y, factor * state.sigma, checkpoint)
        return select(self.pools(state, steps), fitted, state)

    def records(self, state: MultiplierState) -> dict[str, Array]:
        return {"sigma": state.sigma}
