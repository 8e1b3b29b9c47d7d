"""Gives a method its access to messages, and to each agent's own data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._network.exchanges import Exchanges
from jaxdpm._network.sending import Links
from jaxdpm._numerics.arrays import Count, Flag, PerAgent, Points, Scalar, column, divide, norm
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.setup import Setup

# An inner solver may err by this share of its agent's last move.
_INNER_ACCURACY = 1e-3


class Memory(NamedTuple):
    """Holds what a step leaves behind besides the method's own state."""

    v: Points  # the last prox's input and step: (v - x) / t is a subgradient at x
    t: PerAgent
    warm: tuple[Any, ...]
    accuracy: PerAgent  # what to ask of the inner solvers next
    solved: Flag  # whether every inner solver reached its accuracy
    in_transit: tuple[Any, ...] | None

    def subgradients(self, x: Points) -> Points:
        return divide(self.v - x, self.t[:, None])


class Round(Exchanges):
    """One step's access to the neighbours and the private data. Arrays have a row for each agent.

    It lives only while a step is traced. It applies the channels, keeps the inner solvers' warm
    starts and counts the costs, so that a method carries none of that.

    Attributes:
        step (Count): the number of this step, from 0. A warm start restarts it only where it
            loses the method's state.
    """

    def __init__(
        self,
        setup: Setup,
        links: Links,
        x: Points,
        step: Count,
        memory: Memory,
        part: Scope,
        exact: bool,
    ) -> None:
        super().__init__(links, x, step)
        self.setup, self._memory, self._part, self._exact = setup, memory, part, exact

    def key(self) -> Array:
        """A new JAX key at each call, from the run's `key`."""
        if self._key is None:
            raise ValueError("the method is random: pass key=, a seed or a JAX key")
        return self._next_key()

    def _count_work(self, name: str) -> None:
        self.count(**{name: len(self._x) if self.awake is None else jnp.sum(self.awake)})

    def by_pieces(self, discounts: Array | None = None) -> Setup:
        """Returns the problem, for a step that takes one gradient and prox of each piece."""
        for work in ("gradients", "proxes"):
            self._count_work(work)
        return self.setup.discounted(discounts)

    def gradient(self, x: Points, batch: int | None = None, rows: Any = None) -> Points:
        """The gradient of each agent's smooth terms, or of a part of them.

        Args:
            batch: estimate it without bias from so many rows of data, drawn with replacement.
            rows: whole numbers below `setup.rows`, of shape (m,) or (m, k). Only these rows of each
                agent's data count, each with an equal share of the terms that have no rows. So the
                gradients of all the rows add up to the whole.
        """
        self._count_work("gradients")
        if rows is not None and batch is not None:
            raise ValueError("gradient takes a batch to draw, or the rows to use, not both")
        if rows is not None:
            return self.setup.agents.gradient_of_rows(x, rows)
        if batch is None:
            return self.setup.agents.smooth_gradient(x)
        draws = jax.random.uniform(self.key(), (len(x), batch), x.dtype)
        return self.setup.agents.sampled_gradient(x, draws)

    def prox(self, v: Points, t: PerAgent | Scalar | float, active: Array | None = None) -> Points:
        """For each agent, the minimizer over X_i of t f_i(x) + |x - v_i|^2 / 2: step (5.2).

        In a step that also calls `gradient`, f_i leaves out the smooth terms. `t` is a scalar or
        has a value for each agent. Agents asleep or not `active` stay where they are.
        """
        before, (v, t) = self._memory, (jnp.asarray(given, self._x.dtype) for given in (v, t))
        x, warm, solved, inner = self.setup.agents.prox(
            v, t, before.warm, before.accuracy, self._part
        )
        if active is not None:
            self.count(proxes=jnp.sum(active))
        elif self._part == "all" or self.setup.agents.nonsmooth_terms():
            self._count_work("proxes")
        self.count(**inner or {})
        accuracy = before.accuracy
        if jax.tree.leaves(warm) and not self._exact:
            accuracy = _INNER_ACCURACY * norm(x - self._x)
        for moving in (self.awake, active):
            if moving is not None:
                x, v = (jnp.where(column(moving), *pair) for pair in ((x, self._x), (v, before.v)))
                t = jnp.where(moving, t, before.t)
        t = jnp.broadcast_to(t, before.t.shape)
        self._memory = Memory(v, t, warm, accuracy, jnp.asarray(solved), before.in_transit)
        return x
