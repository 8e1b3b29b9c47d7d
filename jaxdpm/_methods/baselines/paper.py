"""Defines the three methods that the paper's section 7 compares DPM with."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.penalty.gpm import PlainState
from jaxdpm._methods.round import Round
from jaxdpm._network.costs import width_of
from jaxdpm._numerics.arrays import Flag, Numbers, Points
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
        agents.count(rounds=2 * len(x) + 1)  # the paper's price for that average
        return ADMState(x, z, state.u + x - z)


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
        w = state.w + self.beta * agents.differences(2 * x - state.x)
        return PDMState(x, w, agents.tell_heads(w, state.heard))


class SequentialProjection(FixedGraphMethod):
    """One point visits agents 0, 1, ... in turn, and each projects it onto its own set.

        v <- the projection of v on X_i,     i = k mod m at step k

    A step is one projection. Row i of `x` is the last point that agent i passed on.
    """

    takes_objective: ClassVar[bool] = False
    needs: ClassVar[str] = "a point handed round the agents in order"

    def init(self, x: Points, setup: Setup) -> PlainState:
        return PlainState(x)

    def step(self, state: PlainState, agents: Round) -> PlainState:
        x, m = state.x, len(state.x)
        has_it = jnp.arange(m) == jnp.maximum(agents.step - 1, 0) % m
        point = jnp.sum(jnp.where(has_it[:, None], x, 0), 0)  # an index would pool the rows
        active = jnp.arange(m) == agents.step % m
        # The point is handed on.
        agents.count(
            rounds=1, numbers=jnp.asarray(len(point)), bits_sent=len(point) * width_of(x.dtype)
        )
        return PlainState(
            agents.prox(jnp.broadcast_to(point, x.shape), jnp.zeros((), x.dtype), active)
        )
