"""Defines the ways in which agents exchange messages, each of which takes one round."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.channel import Messages
from jaxdpm._network.costs import bits_of_sum, width_of
from jaxdpm._network.graphs import Network, TakesTurns, linked, metropolis
from jaxdpm._network.sending import Sending
from jaxdpm._network.transit import (
    BOTH_ENDS,
    EACH_AGENT,
    HEADS,
    TAILS,
    Stream,
)
from jaxdpm._numerics.arrays import Flag, Points, column


class Exchanges(Sending):
    """This is the half of `Round` that talks."""

    def _rows(self, x: Array) -> Array:
        if not jnp.ndim(x) or len(x) != len(self._x):
            raise ValueError(
                f"what agents send needs a row for each of the {len(self._x)}, and has shape "
                f"{jnp.shape(x)}"
            )
        return x.reshape(len(x), -1)

    def _laplacian(
        self,
        x: Array,
        weights: Array,
        same: Network | None,
        remember: Array | None = None,
        compressed: Messages | None = None,
    ) -> Array:
        """`same` is a network with these weights, which has a faster way if nothing is lost."""
        if same is not None and not self._links.channels:
            self._count_plain(weights, x, 2)
            return same.laplacian(x)
        tails, heads = self.network.ends(x)
        heard, delivered = self._send(jnp.stack([tails, heads]), BOTH_ENDS, weights, compressed)
        if remember is not None:
            earlier = self._earlier()
            heard = jnp.where(delivered, heard, 0 if earlier is None else earlier)
            self._keep(heard)
            delivered |= remember
        weights = jnp.where(delivered, weights[:, None], 0)
        return self.network.collect(weights * (tails - heard[1]), weights * (heads - heard[0]))

    def laplacian(self, x: Points, remember: Flag | None = None) -> Points:
        """Takes one round, and returns Lx: each agent's weighted differences from its neighbours.

        While `remember` holds, a neighbour that is not heard counts with its last message.
        """
        same = None if isinstance(self.network, TakesTurns) else self.network
        return self._laplacian(self._rows(x), self._begin_round(), same, remember).reshape(x.shape)

    def _mixed(self, x: Array, weights: Array, compressed: Messages | None = None) -> Array:
        rows, mixing = self._rows(x), self._links.mixing
        if isinstance(self.network, TakesTurns) or mixing is None:
            shares, same, scale = metropolis(self.network, weights), None, 1.0
        else:
            shares, same, scale = mixing.network.weights, mixing.network, mixing.scale
        return x - scale * self._laplacian(rows, shares, same, None, compressed).reshape(x.shape)

    def mix(self, x: Any, when: Flag | None = None) -> Any:
        """Takes one round, and returns Wx, for an array with a row for each agent or a pytree of
        them.

        W has Metropolis weights, unless the network came `from_mixing`. An agent that does not
        hear a neighbour puts its own row in that place. If the flag `when` is given and is not
        set, the result is x, at no cost.
        """

        def mixed() -> Any:
            weights = self._begin_round()
            return jax.tree.map(lambda leaf: self._mixed(leaf, weights), x)

        return self._only_when(when, mixed, x)

    def neighbours(self, x: Points) -> tuple[Array, Array]:
        """Takes one round, and returns each agent's neighbours' rows, and which of them arrived.

        The shapes are (m, d, n) and (m, d), where d is at least the largest degree. An agent's own
        row stands in each place that is empty, or whose message was lost.
        """
        network, rows, directed = self.network, self._rows(x), self.network.form == "directed"
        weights, ends = self._begin_round(one_way=True), TAILS if directed else BOTH_ENDS
        heard, delivered = self._send(jnp.stack(network.ends(rows)[: len(ends)]), ends, weights)
        at_ends = jnp.concatenate([heard[-1], heard[0], rows[:1]])
        arrived = jnp.concatenate([delivered & (not directed), delivered, np.zeros((1, 1), bool)])
        slots = network.edge_slots()
        values = jnp.where(arrived[slots], network.at_agents(at_ends[slots]), rows[:, None])
        return values.reshape(*slots.shape, *x.shape[1:]), arrived[slots][..., 0]

    def _pushed(self, rows: Array, weights: Array) -> Array:
        network, links = self.network, linked(self.network)
        parts = network.ends(rows / column(1 + network.collect(links, 0 * links)))[0]
        heard, delivered = self._send(parts[None], TAILS, weights)
        return rows + network.collect(
            jnp.where(delivered, -parts, 0), jnp.where(delivered, heard[0], 0)
        )

    def push(self, y: Any, when: Flag | None = None) -> Any:
        """Takes one round on any network, and returns Cy, with the C of `pull_push`.

        The arrays of a pytree travel in one message, so they are lost together, and their sender
        then keeps them. `when` is as in `mix`.
        """
        leaves, structure = jax.tree.flatten(y)

        def pushed() -> Any:
            parts, weights = list(map(self._rows, leaves)), self._begin_round(one_way=True)
            exchange = self._pushed if self.network.form == "directed" else self._mixed
            ends = np.cumsum([part.shape[1] for part in parts[:-1]], dtype=int)
            parts = jnp.split(exchange(jnp.concatenate(parts, 1), weights), ends, 1)
            return jax.tree.unflatten(structure, map(jnp.reshape, parts, map(jnp.shape, leaves)))

        return self._only_when(when, pushed, y)

    def broadcast(self, x: Points) -> tuple[Points, Points]:
        """Takes one round, and returns q, which is x as the channels compress it, and Wq.

        A row of q is 0 if a channel that compresses does not deliver it.
        """
        weights, q = self._begin_round(), self._rows(x)
        stream = Stream(EACH_AGENT, q.shape[1], q.dtype)
        compressed = self._through(self._messages(stream, q[None]), stream, lambda c: c.compresses)
        q = jnp.where(column(compressed.delivered), compressed.value[0], 0)
        return q.reshape(x.shape), self._mixed(q, weights, compressed).reshape(x.shape)

    def pull_push(self, x: Points, y: Points) -> tuple[Points, Points]:
        """Takes one round on any network, and returns Rx and Cy; R's rows sum to 1, and C's
        columns.

        On a directed network an agent averages x with those who send to it, and shares y out
        evenly among itself and those it sends to. On any other, R and C are `mix`'s W.
        """
        network = self.network
        if network.form != "directed":
            return self.mix((x, y))
        weights, links = self._begin_round(one_way=True), linked(network)
        senders, (x_tails, x_heads) = network.collect(0 * links, links), network.ends(self._rows(x))
        heard, delivered = self._send(x_tails[None], TAILS, weights)
        pulled = jnp.where(delivered, heard[0] - x_heads, 0)
        pulled = network.collect(jnp.zeros_like(pulled), pulled) / column(1 + senders)
        return x + pulled.reshape(x.shape), self._pushed(self._rows(y), weights).reshape(y.shape)

    def ends(self, x: Array) -> Array:
        """Returns the rows of x at each edge's two ends, as (2, edges, ...). Nothing is sent."""
        return jnp.stack(self.network.ends(x))

    def swap(self, values: Array) -> tuple[Array, Array]:
        """In one round the two ends of each edge exchange `values`, of shape (2, edges, k).

        Returns what each end heard, and (edges, 1) flags for the edges that delivered.
        """
        return self._swapped(values)

    def _swapped(self, values: Array, unused: Array | None = None) -> tuple[Array, Array]:
        heard, delivered = self._send(values, BOTH_ENDS, self._begin_round(), unused=unused)
        return self.network.at_ends(jnp.stack([heard[1], heard[0]])), delivered

    @property
    def has_channels(self) -> bool:
        return bool(self._links.channels)

    def swap_parts(self, parts: Any, unused: Array | None) -> tuple[Any, Array]:
        """Works as `swap` for a pytree, in one message. `unused` counts each edge's padding."""
        leaves, structure = jax.tree.flatten(parts)
        heard, delivered = self._swapped(jnp.concatenate(leaves, -1), unused)
        ends = np.cumsum([leaf.shape[-1] for leaf in leaves[:-1]], dtype=int)
        return jax.tree.unflatten(structure, jnp.split(heard, ends, -1)), delivered

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """Each agent sums what it holds at its ends of the edges. Nothing is sent."""
        return self.network.collect(at_tails, at_heads)

    def sum(self, values: Array) -> Array:
        """Returns the sum of all agents' rows, which no channel touches. It is not a round."""
        total = jnp.sum(values, 0)
        bits = bits_of_sum(len(self._x), total.size * width_of(total.dtype))
        self.count(sums=1, bits_sent=bits)
        return total

    def differences(self, x: Array) -> Array:
        """In one round heads report to tails, which get each edge's weighted difference."""
        (tails, heads), weights = self.network.ends(x), self._begin_round()
        if not self._links.channels:
            self._count_plain(weights, x)
            return weights[:, None] * (tails - heads)
        heard, delivered = self._send(heads[None], HEADS, weights)
        return jnp.where(delivered, weights[:, None], 0) * (tails - heard[0])

    def tell_heads(self, values: Array, last_heard: Array) -> Array:
        """In one round tails report a value per edge. A head that hears nothing keeps the last."""
        weights = self._begin_round()
        if not self._links.channels:
            self._count_plain(weights, values)
            return values
        heard, delivered = self._send(values[None], TAILS, weights)
        return jnp.where(delivered, heard[0], last_heard)

    def signal(self, values: Array) -> Array:
        """Returns the largest value within one hop. It rides with a round, and is never lost."""
        numbers = 2 * values.size // len(values)
        self.count(numbers=numbers, edge_bits=numbers * width_of(values.dtype))
        return self.network.nearby_max(values)
