"""Sends the agents' messages through the channels, and counts them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._network.graphs import Mixing, Network, Varying, linked, metropolis
from jaxdpm._numerics.arrays import Flag, Points, column

GENERATOR = "threefry2x32"  # whatever JAX's default, so that a seed always gives the same run
WORK = ("gradients", "proxes", "numbers", "sums")


class Tally(NamedTuple):
    """Counts what every step of a run costs alike, found by tracing one."""

    rounds: int = 0
    gradients: int = 0
    proxes: int = 0
    numbers: int = 0  # for each edge
    sums: int = 0


class Links(NamedTuple):
    """Holds all that stands between the agents."""

    network: Network
    mixing: Mixing | None
    channels: tuple[Channel, ...]
    key: Array | None
    kept: tuple[Any, ...] | None  # what the channels held after the last step
    rounds: int  # in a step
    clock: Array  # the steps so far, on any data; it picks the graph and the random draws


class Exchanges:
    """This is the half of `Round` that talks."""

    step: Array
    """How many steps the method's state has been through."""

    def __init__(self, links: Links, x: Array, step: Array) -> None:
        self.step, self._links, self.network, self._x = step, links, links.network, x
        self._trace, self._draws = get_opaque_trace_state(), 0
        self._tally, self._in_transit = Tally(), list[Any]()
        self._spent: dict[str, Array] = {}  # the costs that differ from step to step
        self._key: Any = None
        if links.key is not None:
            key = jax.random.wrap_key_data(links.key, impl=GENERATOR)
            self._key = jax.random.fold_in(key, links.clock)
        self.awake: Array | None = None
        for channel in links.channels:
            if (awake := channel.awake(len(x), self._next_key())) is not None:
                self.awake = awake if self.awake is None else self.awake & awake

    def _next_key(self) -> Any:
        self._draws += 1
        return None if self._key is None else jax.random.fold_in(self._key, self._draws)

    def _count(self, **costs: Any) -> None:
        if get_opaque_trace_state() != self._trace:
            raise ValueError(
                "a step used `agents` inside a JAX loop, branch or transformation, where its "
                "costs cannot be counted; use a Python loop, or jnp.where"
            )
        for name, cost in costs.items():
            if isinstance(cost, int):
                self._tally = self._tally._replace(**{name: getattr(self._tally, name) + cost})
            else:
                self._spent[name] = self._spent.get(name, 0) + jnp.asarray(cost, self._x.dtype)

    def _begin_round(self, one_way: bool = False) -> Array:
        """Returns the edges' weights in this round."""
        network, links = self.network, self._links
        number = links.clock * links.rounds + self._tally.rounds
        if network.form == "directed" and not one_way:
            raise ValueError(
                "this method needs links that work both ways, and the network is directed; "
                "use PushPull, or `agents.pull_push` in a method of your own"
            )
        self._count(rounds=1)
        if isinstance(network, Varying):
            return jnp.asarray(network.turns)[number % len(network.turns)]
        return network.weights

    def _open(self, weights: Array) -> Array:
        """Returns the edges whose agents try to talk."""
        edges = linked(self.network, weights) > 0
        awake = self.awake
        return edges if awake is None else edges & jnp.logical_and(*self.network.ends(awake))

    def _count_numbers(self, each: Any, weights: Array) -> None:
        """A message that is lost was still sent."""
        if isinstance(each, int) and self.awake is None and not isinstance(self.network, Varying):
            self._count(numbers=each)
        else:
            self._count(numbers=each * jnp.sum(self._open(weights), dtype=self._x.dtype))

    def _length(self, n: int) -> Any:
        """Returns the length of a message of n numbers, once it is compressed."""
        lengths = [c.length(n) for c in self._links.channels if c.compresses]
        lengths = [length for length in lengths if length is not n]
        return jnp.min(jnp.array(lengths, self._x.dtype)) if lengths else n

    @property
    def share_sent(self) -> Array | float:
        """This is the share of a message's entries that compression keeps, for x's rows."""
        n = self._x.shape[1]
        kept = [c.entries(n) for c in self._links.channels if c.compresses]
        return jnp.min(jnp.array(kept, self._x.dtype)) / n if kept else 1.0

    def _earlier(self) -> Any:
        """Returns what the last step kept in the place that comes next."""
        return None if self._links.kept is None else self._links.kept[len(self._in_transit)]

    def _send(
        self, value: Array, ends: list[int], weights: Array, compressed: bool = False
    ) -> tuple[Array, Array]:
        """Pass values sent from these ends of the edges (0: tail) through the channels."""
        self._count_numbers(len(ends) * self._length(value.shape[-1]), weights)
        edges = jnp.asarray(self.network.edges)
        senders = jnp.stack([edges[:, end] for end in ends])
        messages = Messages(value, senders, self._open(weights))
        for channel in self._links.channels:
            if not (compressed and channel.compresses):
                messages, kept = channel.transmit(messages, self._earlier(), self._next_key())
                self._in_transit.append(kept)
        return messages.value, messages.delivered[:, None]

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
        compressed: bool = False,
    ) -> Array:
        """`same` is a network with these weights, which has a faster way if nothing is lost."""
        if same is not None and not self._links.channels:
            self._count_numbers(2 * x.shape[1], weights)
            return same.laplacian(x)
        tails, heads = self.network.ends(x)
        heard, delivered = self._send(jnp.stack([tails, heads]), [0, 1], weights, compressed)
        if remember is not None:
            earlier = self._earlier()
            heard = jnp.where(delivered, heard, 0 if earlier is None else earlier)
            self._in_transit.append(heard)
            delivered |= remember
        weights = jnp.where(delivered, weights[:, None], 0)
        return self.network.collect(weights * (tails - heard[1]), weights * (heads - heard[0]))

    def laplacian(self, x: Points, remember: Flag | None = None) -> Points:
        """Takes one round, and returns Lx: each agent's weighted differences from its neighbours.

        While `remember` holds, a neighbour that is not heard counts with its last message.
        """
        same = None if isinstance(self.network, Varying) else self.network
        return self._laplacian(self._rows(x), self._begin_round(), same, remember).reshape(x.shape)

    def _mixed(self, x: Array, weights: Array, compressed: bool = False) -> Array:
        rows, mixing = self._rows(x), self._links.mixing
        if isinstance(self.network, Varying) or mixing is None:
            shares, same, scale = metropolis(self.network, weights), None, 1.0
        else:
            shares, same, scale = mixing.network.weights, mixing.network, mixing.scale
        return x - scale * self._laplacian(rows, shares, same, None, compressed).reshape(x.shape)

    def mix(self, x: Any) -> Any:
        """Takes one round, and returns Wx, for an array with a row for each agent or a pytree of
        them.

        W has Metropolis weights, unless the network came `from_mixing`. An agent that does not
        hear a neighbour puts its own row in that place.
        """
        weights = self._begin_round()
        return jax.tree.map(lambda leaf: self._mixed(leaf, weights), x)

    def broadcast(self, x: Points) -> tuple[Points, Points]:
        """Takes one round, and returns q, which is x as the channels compress it, and Wq."""
        weights, q = self._begin_round(), self._rows(x)
        for channel in self._links.channels:
            if channel.compresses:
                q = channel.compress(q, jnp.arange(len(q)), self._next_key())
        return q.reshape(x.shape), self._mixed(q, weights, compressed=True).reshape(x.shape)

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
        senders, receivers = network.collect(0 * links, links), network.collect(links, 0 * links)
        (x_tails, x_heads), rows = network.ends(self._rows(x)), self._rows(y)
        parts = network.ends(rows / column(1 + receivers))[0]
        heard, delivered = self._send(x_tails[None], [0], weights)
        pulled = jnp.where(delivered, heard[0] - x_heads, 0)
        pulled = network.collect(jnp.zeros_like(pulled), pulled) / column(1 + senders)
        heard, delivered = self._send(parts[None], [0], weights)
        pushed = network.collect(jnp.where(delivered, -parts, 0), jnp.where(delivered, heard[0], 0))
        return x + pulled.reshape(x.shape), y + pushed.reshape(y.shape)

    def ends(self, x: Array) -> Array:
        """Returns the rows of x at each edge's two ends, as (2, edges, ...). Nothing is sent."""
        return jnp.stack(self.network.ends(x))

    def swap(self, values: Array) -> tuple[Array, Array]:
        """In one round the two ends of each edge exchange `values`, of shape (2, edges, k).

        Returns what each end heard, and (edges, 1) flags for the edges that delivered.
        """
        heard, delivered = self._send(values, [0, 1], self._begin_round())
        return jnp.stack([heard[1], heard[0]]), delivered

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """Each agent sums what it holds at its ends of the edges. Nothing is sent."""
        return self.network.collect(at_tails, at_heads)

    def sum(self, values: Array) -> Array:
        """Returns the sum of all agents' rows, which no channel touches. It is not a round."""
        self._count(sums=1)
        return jnp.sum(values, 0)

    def _differences(self, x: Array) -> Array:
        """In one round heads report to tails, which get each edge's weighted difference."""
        (tails, heads), weights = self.network.ends(x), self._begin_round()
        if not self._links.channels:
            self._count_numbers(x.shape[1], weights)
            return weights[:, None] * (tails - heads)
        heard, delivered = self._send(heads[None], [1], weights)
        return jnp.where(delivered, weights[:, None], 0) * (tails - heard[0])

    def _tell_heads(self, values: Array, last_heard: Array) -> Array:
        """In one round tails report a value per edge. A head that hears nothing keeps the last."""
        weights = self._begin_round()
        if not self._links.channels:
            self._count_numbers(values.shape[1], weights)
            return values
        heard, delivered = self._send(values[None], [0], weights)
        return jnp.where(delivered, heard[0], last_heard)

    def _signal(self, values: Array) -> Array:
        """Returns the largest value within one hop. It rides with a round, and is never lost."""
        self._count(numbers=2 * values.size // len(values))
        return self.network.nearby_max(values)
