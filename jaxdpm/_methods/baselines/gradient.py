"""These methods mix and take gradient steps. They use nothing but what `jaxdpm.extend` offers."""

import numbers
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import Method
from jaxdpm._methods.penalty.gpm import PlainState
from jaxdpm._methods.round import Round
from jaxdpm._network.graphs import TakesTurns
from jaxdpm._numerics.arrays import Flag, Numbers, Points
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup

_MARGIN = 0.8  # a default step is this share of the longest that is stable


class GradientMethod(Method):
    alpha: Numbers = parameter(default=None)
    batch: int | None = None

    def __check_init__(self) -> None:
        if not (
            self.batch is None or (isinstance(self.batch, numbers.Integral) and self.batch > 0)
        ):
            raise ValueError(f"{self.name}.batch must be a count of rows, not {self.batch!r}")

    def warm_start(self, state: Any, setup: Setup) -> Any:
        return state

    def step_bound(self, top: Array) -> Array:
        """Returns the bound on alpha times the Lipschitz constant, for `top` the norm of I - W."""
        raise NotImplementedError

    def safe_load(self, setup: Setup) -> Array:
        gap, top = setup.mixing_spectrum()
        if setup.network.form == "directed":  # what keeps a one-way ring stable, the worst case
            return gap**1.5 / 4
        return (
            jnp.sqrt(gap) / 4
            if isinstance(setup.network, TakesTurns)
            else _MARGIN * self.step_bound(top)
        )

    def resolve(self, setup: Setup) -> Self:
        if self.alpha is not None:
            return self
        # Longer steps than this may be stable, but leave the network's slowest mode behind.
        useful, safe = setup.step * jnp.sqrt(setup.mixing_spectrum()[0]), self.safe_load(setup)
        return self.with_defaults(
            alpha=useful * safe / jnp.maximum(useful * setup.lipschitz(), safe)
        )

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        if setup.network.form == "directed" or isinstance(setup.network, TakesTurns):
            return {}  # the known bounds are too small to be of use
        holds = self.alpha * setup.lipschitz() < self.step_bound(setup.mixing_spectrum()[1])
        return {"alpha is under the bound set by W and the gradients' Lipschitz constant": holds}


class DGD(GradientMethod):
    """Decentralized gradient descent (Nedić and Ozdaglar, 2009).

        x <- prox(Wx - a ∇f(x)),     a = alpha / (k + 1)^decay at step k

    A fixed step leaves an error in proportion to it. Admissible if alpha K < 2 - μ.

    Args:
        alpha: the step; omitted, a safe one.
        batch: how many of its rows an agent draws for a gradient; omitted, it takes all.
        decay: from 0, a fixed step, to 1. With more than 0 the error goes to 0, slowly.
    """

    decay: Numbers = parameter("between 0 and 1", default=0.0)

    def step_bound(self, top: Array) -> Array:
        return 2 - top

    def length(self, agents: Round) -> Array:
        return self.alpha / (agents.step + 1).astype(self.alpha.dtype) ** self.decay

    def init(self, x: Points, setup: Setup) -> PlainState:
        return PlainState(x)

    def step(self, state: PlainState, agents: Round) -> PlainState:
        alpha = self.length(agents)
        v = agents.mix(state.x) - alpha * agents.gradient(state.x, self.batch)
        return PlainState(agents.prox(v, alpha))


class ChocoState(NamedTuple):
    x: Points
    public: Array  # the copy of x that neighbours can build from what was sent
    pull: Array  # (W - I) times that


class Choco(DGD):
    """CHOCO-SGD (Koloskova, Stich and Jaggi, 2019), for smooth problems and compressed messages.

        v = x - a ∇f(x),     p <- p + Q(v - p),     x <- v + gamma (W - I) p

    Q is the run's `TopK`, `RandK` or `Quantize`. `alpha`, `batch`, `decay` and a are as in `DGD`.

    Admissible if alpha K < 1; `gamma` is not checked.

    Args:
        gamma: the step towards the neighbours; omitted, half the share of a message that is sent.
    """

    gamma: Numbers = parameter(default=None)

    takes_varying: ClassVar[bool] = False  # a neighbour that misses a message loses track of p

    def step_bound(self, top: Array) -> Array:
        return jnp.ones_like(top)

    def init(self, x: Points, setup: Setup) -> ChocoState:  # type: ignore[override]
        return ChocoState(x, jnp.zeros_like(x), jnp.zeros_like(x))

    def step(self, state: ChocoState, agents: Round) -> ChocoState:  # type: ignore[override]
        v = state.x - self.length(agents) * agents.gradient(state.x, self.batch)
        q, mixed = agents.broadcast(v - state.public)
        pull = state.pull + (mixed - q)
        gamma = agents.share_sent / 2 if self.gamma is None else self.gamma
        return ChocoState(v + gamma * pull, state.public + q, pull)


class TrackingState(NamedTuple):
    x: Points
    lag: Array  # y, the estimate of the mean gradient, less the agent's own gradient


class GradientTracking(GradientMethod):
    """DIGing (Nedić, Olshevsky and Shi, 2017), for smooth problems. y starts at ∇f(x).

        x' = Wx - alpha y,       y' = Wy + ∇f(x') - ∇f(x)        one round
        x' = W(x - alpha y),     y' = W(y + ∇f(x') - ∇f(x))      two, with `adapt_first`

    Admissible if alpha K < (2 - μ)² / 2; with `adapt_first`, that over (μ - 1)², up to 1.

    Args:
        alpha: the step; omitted, a safe one.
        batch: as in `DGD`.
        adapt_first: take the adapt-then-combine form, which allows longer steps.
    """

    adapt_first: bool = False

    def step_bound(self, top: Array) -> Array:
        bound = (2 - top) ** 2 / 2
        return (
            bound / jnp.maximum(jnp.maximum(top - 1, 0) ** 2, bound) if self.adapt_first else bound
        )

    def init(self, x: Points, setup: Setup) -> TrackingState:
        return TrackingState(x, jnp.zeros_like(x))

    def step(self, state: TrackingState, agents: Round) -> TrackingState:
        gradient = agents.gradient(state.x, self.batch)
        y = state.lag + gradient
        if self.adapt_first:
            y = jnp.where(agents.step > 0, agents.mix(y), y)
            return TrackingState(agents.mix(state.x - self.alpha * y), y - gradient)
        x, mixed = agents.mix((state.x, y))
        return TrackingState(x - self.alpha * y, mixed - gradient)


class PushPull(GradientMethod):
    """Push-Pull (Pu, Shi, Xu and Nedić, 2021), for smooth problems on any network.

        x' = R(x - alpha y),     y' = Cy + ∇f(x') - ∇f(x)

    R and C are those of `Round.pull_push`, and y starts at ∇f(x).

    Admissible if alpha K < (2 - μ)² / 2, and < 1/2.

    Args:
        alpha: the step; omitted, a safe one, which is cautious on a directed network.
        batch: as in `DGD`.
    """

    def step_bound(self, top: Array) -> Array:
        return jnp.minimum((2 - top) ** 2 / 2, 0.5)

    def init(self, x: Points, setup: Setup) -> TrackingState:
        return TrackingState(x, jnp.zeros_like(x))

    def step(self, state: TrackingState, agents: Round) -> TrackingState:
        gradient = agents.gradient(state.x, self.batch)
        y = state.lag + gradient
        x, pushed = agents.pull_push(state.x - self.alpha * y, y)
        return TrackingState(x, pushed - gradient)
