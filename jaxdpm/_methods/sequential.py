"""Sequential projection, the paper's SQP (section 7.1)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.gpm import Points
from jaxdpm._model.round import Round
from jaxdpm._model.setup import Setup


class SequentialProjection(FixedGraphMethod):
    """One point visits agents 0, 1, ... in turn, and each projects it onto its own set.

    A step is one projection. Row i of `x` is the last point that agent i passed on.
    """

    takes_objective: ClassVar[bool] = False
    needs: ClassVar[str] = "a point handed round the agents in order"

    def init(self, x: Array, setup: Setup) -> Points:
        return Points(x)

    def step(self, state: Points, agents: Round) -> Points:
        x, m = state.x, len(state.x)
        point = x[jnp.maximum(agents.step - 1, 0) % m]
        active = jnp.arange(m) == agents.step % m
        agents._count(rounds=1, numbers=jnp.asarray(x.shape[1]))  # the point is handed on
        return Points(agents.prox(jnp.broadcast_to(point, x.shape), jnp.zeros((), x.dtype), active))
