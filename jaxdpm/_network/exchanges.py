"""Sends the agents' messages through the channels, and counts them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._network.graphs import Mixing, Network, TakesTurns, linked, metropolis
from jaxdpm._numerics.arrays import Flag, Points, T, column, select

GENERATOR = "threefry2x32"  # whatever JAX's default, so that a seed always gives the same run
WORK = ("gradients", "proxes", "numbers", "sums")


class Tally(NamedTuple):
    """Counts what every step of a run costs alike, found by tracing one."""

    rounds: int = 0
    gradients: int = 0
    proxes: int = 0
    numbers: int = 0  # for each edge
    sums: int = 0
    optional: int = 0  # further rounds, which a step takes only if their flag is set


class Links(NamedTuple):
    """Holds all that stands between the agents."""

    network: Network
    mixing: Mixing | None
    channels: tuple[Channel, ...]
    key: Array | None
    kept: tuple[Any, ...] | None  # what the channels held after the last step
    rounds: int  # in a step
    clock: Array  # the steps so far, on any data; it picks the graph and the random draws
    optional_rounds: Array | int  # how many of those were taken so far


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
        self._when: Array | None = None  # the flag of the exchange under way, if it has one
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

    def count(self, **costs: Any) -> None:
        if get_opaque_trace_state() != self._trace:
            raise ValueError(
                "a step used `agents` inside a JAX loop, branch or transformation, where its "
                "costs cannot be counted; use a Python loop, or jnp.where"
            )
        for name, cost in costs.items():
            if isinstance(cost, int) and self._when is None:
                self._tally = self._tally._replace(**{name: getattr(self._tally, name) + cost})
                continue
            cost = jnp.asarray(cost, jnp.int32 if name == "rounds" else self._x.dtype)
            cost = cost if self._when is None else jnp.where(self._when, cost, 0)
            self._spent[name] = self._spent.get(name, 0) + cost

    def _only_when(self, when: Any, exchange: Callable[[], T], otherwise: T) -> T:
        """Without the flag, one round's `exchange` costs nothing and leaves the channels alone."""
        if when is None or isinstance(when, bool):
            return otherwise if when is False else exchange()
        if jnp.shape(when) or jnp.result_type(when).kind != "b":
            raise ValueError(
                "when must be one boolean, which all agents share, not "
                f"{jnp.result_type(when)}{list(jnp.shape(when))}"
            )
        self._when, first = when, len(self._in_transit)
        result, self._when = exchange(), None
        self.count(optional=1)
        if self._links.kept is not None:
            before = list(self._links.kept[first : len(self._in_transit)])
            self._in_transit[first:] = select(when, self._in_transit[first:], before)
        return select(when, result, otherwise)

    def _begin_round(self, one_way: bool = False) -> Array:
        """Returns the edges' weights in this round."""
        network, links = self.network, self._links
        number = links.clock * links.rounds + self._tally.rounds
        number += links.optional_rounds + self._spent.get("rounds", 0)
        if network.form == "directed" and not one_way:
            raise ValueError(
                "this method needs links that work both ways, and the network is directed; "
                "use PushPull, or `agents.push` or `pull_push` in a method of your own"
            )
        self.count(rounds=1)
        if isinstance(network, TakesTurns):
            return jnp.asarray(network.turns)[number % len(network.turns)]
        return network.weights

    def _open(self, weights: Array) -> Array:
        """Returns the edges whose agents try to talk."""
        edges = linked(self.network, weights) > 0
        awake = self.awake
        return edges if awake is None else edges & jnp.logical_and(*self.network.ends(awake))

    def _count_numbers(self, each: Any, weights: Array) -> None:
        """A message that is lost was still sent."""
        always = (
            self.awake is None and self._when is None and not isinstance(self.network, TakesTurns)
        )
        if isinstance(each, int) and always:
            self.count(numbers=each)
        else:
            self.count(numbers=each * jnp.sum(self._open(weights), dtype=self._x.dtype))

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
        same = None if isinstance(self.network, TakesTurns) else self.network
        return self._laplacian(self._rows(x), self._begin_round(), same, remember).reshape(x.shape)

    def _mixed(self, x: Array, weights: Array, compressed: bool = False) -> Array:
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
        weights, ends = self._begin_round(one_way=True), [0] if directed else [0, 1]
        heard, delivered = self._send(jnp.stack(network.ends(rows)[: len(ends)]), ends, weights)
        at_ends = jnp.concatenate([heard[-1], heard[0], rows[:1]])
        arrived = jnp.concatenate([delivered & (not directed), delivered, np.zeros((1, 1), bool)])
        slots = network.edge_slots()
        values = jnp.where(arrived[slots], network.at_agents(at_ends[slots]), rows[:, None])
        return values.reshape(*slots.shape, *x.shape[1:]), arrived[slots][..., 0]

    def _pushed(self, rows: Array, weights: Array) -> Array:
        network, links = self.network, linked(self.network)
        parts = network.ends(rows / column(1 + network.collect(links, 0 * links)))[0]
        heard, delivered = self._send(parts[None], [0], weights)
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
        senders, (x_tails, x_heads) = network.collect(0 * links, links), network.ends(self._rows(x))
        heard, delivered = self._send(x_tails[None], [0], weights)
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
        heard, delivered = self._send(values, [0, 1], self._begin_round())
        return self.network.at_ends(jnp.stack([heard[1], heard[0]])), delivered

    @property
    def has_channels(self) -> bool:
        return bool(self._links.channels)

    def swap_parts(self, parts: Any, unused: Array | None) -> tuple[Any, Array]:
        """Works as `swap` for a pytree, in one message. `unused` counts each edge's padding."""
        leaves, structure = jax.tree.flatten(parts)
        heard, delivered = self.swap(jnp.concatenate(leaves, -1))
        if unused is not None and not any(c.compresses for c in self._links.channels):
            self.count(numbers=-2 * jnp.sum(unused * self._open(self.network.weights)))
        ends = np.cumsum([leaf.shape[-1] for leaf in leaves[:-1]], dtype=int)
        return jax.tree.unflatten(structure, jnp.split(heard, ends, -1)), delivered

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """Each agent sums what it holds at its ends of the edges. Nothing is sent."""
        return self.network.collect(at_tails, at_heads)

    def sum(self, values: Array) -> Array:
        """Returns the sum of all agents' rows, which no channel touches. It is not a round."""
        self.count(sums=1)
        return jnp.sum(values, 0)

    def differences(self, x: Array) -> Array:
        """In one round heads report to tails, which get each edge's weighted difference."""
        (tails, heads), weights = self.network.ends(x), self._begin_round()
        if not self._links.channels:
            self._count_numbers(x.shape[1], weights)
            return weights[:, None] * (tails - heads)
        heard, delivered = self._send(heads[None], [1], weights)
        return jnp.where(delivered, weights[:, None], 0) * (tails - heard[0])

    def tell_heads(self, values: Array, last_heard: Array) -> Array:
        """In one round tails report a value per edge. A head that hears nothing keeps the last."""
        weights = self._begin_round()
        if not self._links.channels:
            self._count_numbers(values.shape[1], weights)
            return values
        heard, delivered = self._send(values[None], [0], weights)
        return jnp.where(delivered, heard[0], last_heard)

    def signal(self, values: Array) -> Array:
        """Returns the largest value within one hop. It rides with a round, and is never lost."""
        self.count(numbers=2 * values.size // len(values))
        return self.network.nearby_max(values)
