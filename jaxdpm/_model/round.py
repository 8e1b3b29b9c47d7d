"""The seam between a method and the world: messages, and each agent's own data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._model.agents import Part
from jaxdpm._model.arrays import column, divide, norm
from jaxdpm._model.channel import Channel, Messages
from jaxdpm._model.setup import Setup

# An inner solver may err by this share of its agent's last move.
_INNER_ACCURACY = 1e-3
GENERATOR = "threefry2x32"  # whatever JAX's default, so that a seed always gives the same run


class Memory(NamedTuple):
    """What a step leaves behind besides the method's own state."""

    v: Array  # the last prox's input and step: (v - x) / t is a subgradient at x
    t: Array
    warm: tuple[Any, ...]
    accuracy: Array  # what to ask of the inner solvers next
    solved: Array  # whether every inner solver reached its accuracy
    in_transit: tuple[Any, ...] | None

    def subgradients(self, x: Array) -> Array:
        return divide(self.v - x, self.t[:, None])


class Round:
    """One step's access to the neighbours and the private data.

    It lives only while a step is traced, and notes in `memory` what the next one needs, so
    that methods carry no channel or inner-solver state of their own.
    """

    def __init__(
        self,
        setup: Setup,
        x: Array,
        step: Array,
        memory: Memory,
        channels: tuple[Channel, ...],
        key: Array | None,
        part: Part,
        exact: bool,
    ) -> None:
        self.step = step
        self.setup, self._network, self._x = setup, setup.network, x
        self._channels, self._part, self._exact = channels, part, exact
        self._kept, self._draws = memory.in_transit, 0
        self._key: Any = None
        if key is not None:
            self._key = jax.random.fold_in(jax.random.wrap_key_data(key, impl=GENERATOR), step)
        self.memory = memory._replace(in_transit=())
        self._awake: Array | None = None
        for channel in channels:
            if (awake := channel.awake(len(x), self._next_key())) is not None:
                self._awake = awake if self._awake is None else self._awake & awake

    def _next_key(self) -> Any:
        self._draws += 1
        return None if self._key is None else jax.random.fold_in(self._key, self._draws)

    def _send(self, value: Array, ends: list[int]) -> tuple[Array, Array]:
        """Pass values sent from these ends of the edges (0: tail) through the channels."""
        edges = jnp.asarray(self._network.edges)
        delivered = edges[:, 0] != edges[:, 1]
        if self._awake is not None:
            delivered &= jnp.logical_and(*self._network.ends(self._awake))
        messages = Messages(value, jnp.stack([edges[:, end] for end in ends]), delivered, self.step)
        for channel in self._channels:
            sent = self.memory.in_transit or ()
            kept = None if self._kept is None else self._kept[len(sent)]
            messages, kept = channel.transmit(messages, kept, self._next_key())
            self.memory = self.memory._replace(in_transit=(*sent, kept))
        return messages.value, messages.delivered[:, None]

    @property
    def awake(self) -> Array | None:
        """Which agents take part in this step, if not all."""
        return self._awake

    def laplacian(self, x: Array, remember: Array | None = None) -> Array:
        """One round: each agent's weighted sum of differences from its neighbours.

        While `remember` holds, a neighbour that is not heard counts with its last message.
        """
        if not self._channels:
            return self._network.laplacian(x)
        tails, heads = self._network.ends(x)
        heard, delivered = self._send(jnp.stack([tails, heads]), [0, 1])
        if remember is not None:
            sent = self.memory.in_transit or ()
            heard = jnp.where(delivered, heard, 0 if self._kept is None else self._kept[len(sent)])
            self.memory = self.memory._replace(in_transit=(*sent, heard))
            delivered |= remember
        from_tails, from_heads = heard[0], heard[1]  # a TPU kernel cannot unpack an array
        weights = jnp.where(delivered, self._network.weights[:, None], 0)
        return self._network.collect(weights * (tails - from_heads), weights * (heads - from_tails))

    def differences(self, x: Array) -> Array:
        """One round: heads report to tails, which get each edge's weighted difference."""
        tails, heads = self._network.ends(x)
        weights = self._network.weights[:, None]
        if self._channels:
            (heads,), delivered = self._send(heads[None], [1])
            weights = jnp.where(delivered, weights, 0)
        return weights * (tails - heads)

    def tell_heads(self, values: Array, last_heard: Array) -> Array:
        """One round: tails report a value per edge. A head that hears nothing keeps the last."""
        if not self._channels:
            return values
        (heard,), delivered = self._send(values[None], [0])
        return jnp.where(delivered, heard, last_heard)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """Each agent sums what it holds for its edges; nothing is sent."""
        return self._network.collect(at_tails, at_heads)

    def signal(self, values: Array) -> Array:
        """The largest value within one hop. Signals ride with a round, and are never lost."""
        return self._network.nearby_max(values)

    def gradient(self, x: Array) -> Array:
        """The gradient of each agent's smooth terms."""
        return self.setup.agents.smooth_gradient(x)

    def prox(self, v: Array, t: Array, active: Array | None = None) -> Array:
        """Step (5.2), with step `t`. Agents asleep or not `active` stay where they are."""
        before = self.memory
        x, warm, solved = self.setup.agents.prox(v, t, before.warm, before.accuracy, self._part)
        accuracy = before.accuracy
        if jax.tree.leaves(warm) and not self._exact:
            accuracy = _INNER_ACCURACY * norm(x - self._x)
        for moving in (self._awake, active):
            if moving is not None:
                x, v = (jnp.where(column(moving), *pair) for pair in ((x, self._x), (v, before.v)))
                t = jnp.where(moving, t, before.t)
        t = jnp.broadcast_to(t, before.t.shape)
        self.memory = Memory(v, t, warm, accuracy, jnp.asarray(solved), before.in_transit)
        return x
