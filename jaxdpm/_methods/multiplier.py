"""The penalty method with multipliers: P-EXTRA (Shi, Ling, Wu and Yin, 2015)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._model.arrays import Numbers, divide, epsilon, norm, select
from jaxdpm._model.parameters import parameter
from jaxdpm._model.round import Memory, Round
from jaxdpm._model.setup import Setup

_RANGE = 1e5
_WARM_RANGE = 100


class _Checkpoint(NamedTuple):
    x: Array
    subgradients: Array
    due: Array  # the step of the next one
    gain: Array  # the share of the last correction that was made, with its sign


class MultiplierState(NamedTuple):
    x: Array
    y: Array
    sigma: Array
    checkpoint: _Checkpoint | None


class MultiplierDPM(FixedGraphMethod):
    """x <- prox(x - alpha (Lx + y)), y <- y + beta Lx: exact at a fixed sigma.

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

    def conditions(self, setup: Setup) -> dict[str, Array]:
        load = self.alpha * setup.network.lambda_max * (1 + self.beta)
        return {"alpha (1 + beta) lambda_max < 2": load < 2, "beta <= 1": self.beta <= 1}

    def _best_damping(self, setup: Setup) -> Array:
        """alpha * sigma * curvature at which the network's slowest mode dies out fastest."""
        return 1.6 * jnp.sqrt(self.alpha * self.beta * setup.network.lambda_2)

    def _first_sigma(self, setup: Setup) -> Array:
        return self._best_damping(setup) * setup.step / self.alpha

    def fixed(self, setup: Setup) -> Self:
        return self.with_defaults(sigma=self._first_sigma(setup))

    def init(self, x: Array, setup: Setup) -> MultiplierState:
        zeros = jnp.zeros_like(x)
        if not self.adapts:
            return MultiplierState(x, zeros, self.sigma, None)
        checkpoint = _Checkpoint(x, zeros, jnp.int32(0), jnp.zeros((), x.dtype))
        return MultiplierState(x, zeros, self._first_sigma(setup), checkpoint)

    def warm_start(self, state: MultiplierState, setup: Setup) -> MultiplierState:
        fresh = self.init(state.x, setup)
        if not self.adapts:
            return fresh._replace(y=state.y)
        # A run at rest fits sigma to rounding, so over many calls it could wander off.
        sigma = jnp.clip(state.sigma, fresh.sigma / _WARM_RANGE, fresh.sigma * _WARM_RANGE)
        return fresh._replace(y=state.y * (sigma / state.sigma), sigma=sigma)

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

    def pools(self, state: MultiplierState, steps: Array) -> Array:
        assert state.checkpoint is not None
        return steps >= state.checkpoint.due

    def adapt(
        self, state: MultiplierState, memory: Memory, steps: Array, setup: Setup
    ) -> MultiplierState:
        """Fit sigma to the curvature along the way travelled since the last checkpoint."""
        before, subgradients = state.checkpoint, memory.subgradients(state.x)
        assert before is not None
        moved, turned = state.x - before.x, subgradients - before.subgradients
        distance = norm(moved, None)
        # At a constraint or a kink the subgradient turns without a move. Only the first
        # estimate ignores that, so sigma changes only when both agree that it should.
        bent = setup.agents.smooth_gradient(state.x) - setup.agents.smooth_gradient(before.x)
        least = jnp.maximum(divide(jnp.sum(turned * moved), distance), norm(bent, None))
        least, most = divide(least, distance), divide(norm(turned, None), distance)
        best = self._best_damping(setup) / (self.alpha * state.sigma)
        excess = jnp.clip(jnp.clip(best, least, most) / best, 1 / 64, 16)
        # Ill-conditioned data shows its steep and its flat directions in turn. Halving the
        # gain at each reversal settles between them.
        sign, gain = jnp.sign(1 - excess), jnp.abs(before.gain)
        gain = jnp.where(sign * before.gain < 0, gain / 2, jnp.minimum(1.2 * gain, 0.5))
        gain = jnp.where(gain == 0, 0.5, jnp.maximum(gain, 0.05))
        ratio, gain = excess**-gain, jnp.where(sign == 0, before.gain, sign * gain)
        # Without a limit, a problem with no minimum would run on until its slope rounds to 0.
        first = self._first_sigma(setup) / state.sigma
        ratio = jnp.clip(ratio, first / _RANGE, first * _RANGE)
        clear = (distance > 100 * epsilon(state.x) * norm(memory.v, None)) & (before.due > 0)
        ratio, gain = jnp.where(clear, ratio, 1), jnp.where(clear, gain, before.gain)
        # Rounding and imperfect links let the sum of y drift from 0, which moves the answer.
        y = ratio * (state.y - jnp.mean(state.y, 0))
        checkpoint = _Checkpoint(state.x, subgradients, steps + steps // 4, gain)
        fitted = MultiplierState(state.x, y, ratio * state.sigma, checkpoint)
        return select(self.pools(state, steps), fitted, state)

    def records(self, state: MultiplierState) -> dict[str, Array]:
        return {"sigma": state.sigma}
