"""Defines the penalty method with multipliers, which is P-EXTRA (Shi, Ling, Wu and Yin, 2015).

It fits its weight sigma to the objective's curvature.
On a quadratic of curvature K, the network's slowest mode is an oscillator with damping
alpha sigma K and stiffness alpha beta λ₂. It dies out fastest near critical damping,

    alpha sigma K = 1.6 √(alpha beta λ₂)

K is unknown, so at each checkpoint it is estimated by secants along the way travelled. Then

    sigma <- sigma / excess^gain,     excess = K / (the K that sigma suits)
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.round import Memory, Round
from jaxdpm._network.costs import Traffic
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import (
    Count,
    Flag,
    Numbers,
    Points,
    Scalar,
    divide,
    epsilon,
    norm,
    select,
)
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup

# Critical damping has 2. A little less is faster, as for any oscillator that may overshoot once.
_NEAR_CRITICAL = 1.6
_INTERVALS_IN_RUN = 4  # the next checkpoint is a quarter of the run away, so sigma settles
# One estimate is believed only this far: at the usual gain, sigma may rise 8 times or fall 4.
_LEAST_EXCESS, _MOST_EXCESS = 1 / 64, 16
_USUAL_GAIN = 0.5  # half way, in logarithms, since the next interval may show another curvature
_LEAST_GAIN = 0.05  # so that sigma can always recover
_GAIN_GROWTH = 1.2  # while the corrections keep their direction; a reversal halves the gain
# From sigma's first value. Without a limit, a problem with no minimum would run on until its
# gradient rounds to 0.
_RANGE = 1e5
_MEASURABLE = 100  # rounding errors; the secant over a shorter way is noise


class Checkpoint(NamedTuple):
    x: Points
    subgradients: Points
    due: Count  # the step of the next one; 0 before the first
    origin: Count  # the step at which the data last changed
    gain: Scalar  # the share of the last correction that was made, with its sign

    @classmethod
    def at(cls, x: Points, steps: Count) -> "Checkpoint":
        return cls(x, jnp.zeros_like(x), jnp.int32(0), steps, jnp.zeros((), x.dtype))


def best_damping(step: Scalar, network: Network) -> Scalar:
    """Returns the damping at which the slowest mode dies out fastest, for this dual `step`."""
    return _NEAR_CRITICAL * jnp.sqrt(step * network.lambda_2)


def _curvature_range(
    before: Checkpoint, x: Points, subgradients: Points, distance: Scalar, setup: Setup
) -> tuple[Scalar, Scalar]:
    """Returns a low and a high secant: Δg . Δx / |Δx|^2, and |Δg| / |Δx|.

    At a constraint or a kink the subgradient g turns without a move. Only the first ignores that.
    """
    turned = subgradients - before.subgradients
    bent = setup.agents.smooth_gradient(x) - setup.agents.smooth_gradient(before.x)
    least = jnp.maximum(divide(jnp.sum(turned * (x - before.x)), distance), norm(bent, None))
    return divide(least, distance), divide(norm(turned, None), distance)


def _gain(last: Scalar, direction: Scalar) -> Scalar:
    """Ill-conditioned data shows steep and flat directions in turn. This settles between them."""
    size = jnp.abs(last)
    gain = jnp.where(direction * last < 0, size / 2, jnp.minimum(_GAIN_GROWTH * size, _USUAL_GAIN))
    return jnp.where(gain == 0, _USUAL_GAIN, jnp.maximum(gain, _LEAST_GAIN))


def correction(
    before: Checkpoint,
    x: Points,
    memory: Memory,
    steps: Count,
    setup: Setup,
    suited: Scalar,
    to_first: Scalar,
) -> tuple[Scalar, Checkpoint]:
    """Returns the factor on sigma, and the new checkpoint.

    Sigma is now `suited` to that curvature, and the factor `to_first` would restore its start.
    """
    subgradients, distance = memory.subgradients(x), norm(x - before.x, None)
    least, most = _curvature_range(before, x, subgradients, distance, setup)
    # Sigma changes only if both secants agree that it should.
    excess = jnp.clip(jnp.clip(suited, least, most) / suited, _LEAST_EXCESS, _MOST_EXCESS)
    direction = jnp.sign(1 - excess)
    gain = _gain(before.gain, direction)
    factor = jnp.clip(excess**-gain, to_first / _RANGE, to_first * _RANGE)
    measured = (distance > _MEASURABLE * epsilon(x) * norm(memory.v, None)) & (before.due > 0)
    gain = jnp.where(measured & (direction != 0), direction * gain, before.gain)
    due = steps + (steps - before.origin) // _INTERVALS_IN_RUN
    return jnp.where(measured, factor, 1), Checkpoint(x, subgradients, due, before.origin, gain)


_SCALARS = 5  # that `correction` sums: four norms and an inner product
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
        consensus = agents.laplacian(state.x)
        y = state.y + jnp.where(agents.step > 0, self.beta, 0) * consensus
        sigma = state.sigma if self.adapts else self.sigma
        x = agents.prox(state.x - self.alpha * (consensus + y), self.alpha * sigma)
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
        """Fits sigma to the curvature along the way travelled since the last checkpoint."""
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

    def refit_traffic(self, state: MultiplierState) -> Traffic:
        return Traffic(state.x.shape[1] + _SCALARS)  # the mean of y, and the secants

    def records(self, state: MultiplierState) -> dict[str, Array]:
        return {"sigma": state.sigma}
