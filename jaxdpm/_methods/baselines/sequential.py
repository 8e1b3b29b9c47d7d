"""Sequential projection, the paper's SQP (section 7.1)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.penalty.gpm import PlainState
from jaxdpm._methods.round import Round
from jaxdpm._numerics.axes import Points
from jaxdpm._problem.setup import Setup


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
        point = x[jnp.maximum(agents.step - 1, 0) % m]
        active = jnp.arange(m) == agents.step % m
        agents._count(rounds=1, numbers=jnp.asarray(x.shape[1]))  # the point is handed on
        return PlainState(
            agents.prox(jnp.broadcast_to(point, x.shape), jnp.zeros((), x.dtype), active)
        )
