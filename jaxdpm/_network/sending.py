"""Sends the agents' messages through the channels, and counts them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._network.costs import Tally, width_of
from jaxdpm._network.graphs import Mixing, Network, TakesTurns, linked
from jaxdpm._network.transit import (
    BOTH_ENDS,
    Stream,
    awake_under,
    bits_of,
    first_state,
    onto_edges,
    transmitted,
)
from jaxdpm._numerics.arrays import T, select

GENERATOR = "threefry2x32"  # whatever JAX's default, so that a seed always gives the same run

Owner = tuple[int, Stream]  # the place of a channel in the list, and the message that it acts on


def key_of_step(key: Array | None, step: Array) -> Any:
    """Returns the key from which this step draws, given the run's as raw integers."""
    if key is None:
        return None
    return jax.random.fold_in(jax.random.wrap_key_data(key, impl=GENERATOR), step)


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


class Sending:
    """Holds the channels' states and the costs while a step is traced."""

    step: Array
    """How many steps the method's state has been through."""

    def __init__(self, links: Links, x: Array, step: Array) -> None:
        self.step, self._links, self.network, self._x = step, links, links.network, x
        self._trace, self._draws = get_opaque_trace_state(), 0
        self._tally, self._in_transit = Tally(), list[Any]()
        self._owners: list[Owner | None] = []  # of each entry of `_in_transit`
        self._spent: dict[str, Array] = {}  # the costs that differ from step to step
        self._key = key_of_step(links.key, links.clock)
        self._when: Array | None = None  # the flag of the exchange under way, if it has one
        self.awake: Array | None = None
        for channel in links.channels:
            if (awake := awake_under(channel, len(x), links.clock, self._next_key())) is not None:
                self.awake = awake if self.awake is None else self.awake & awake
        # Outages last from round to round, so their states come first and serve all rounds.
        self._outages = [k for k, channel in enumerate(links.channels) if channel.cuts_links]
        self._of_links = Stream(BOTH_ENDS, 0, x.dtype)
        self._working: Array | None = None  # the links that they spare in this round
        for place in self._outages:
            self._keep(self._state_of(place, self._of_links), (place, self._of_links))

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
            if name == "rounds":
                cost = jnp.asarray(cost, jnp.int32)
            else:  # a float from the first, since a count of bits may pass what int32 holds
                cost = jnp.asarray(1.0 * cost, self._x.dtype)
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
        before = list(self._in_transit)
        self._when = when
        result = exchange()
        self._when = None
        self.count(optional=1)
        if self._links.kept is not None:
            before += self._links.kept[len(before) : len(self._in_transit)]
            self._in_transit = [
                old if new is old else select(when, new, old)
                for new, old in zip(self._in_transit, before, strict=True)
            ]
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
        self._advance_outages()
        if isinstance(network, TakesTurns):
            return jnp.asarray(network.turns)[number % len(network.turns)]
        return network.weights

    def _open(self, weights: Array) -> Array:
        """Returns the edges whose agents try to talk."""
        edges = linked(self.network, weights) > 0
        awake = self.awake
        return edges if awake is None else edges & jnp.logical_and(*self.network.ends(awake))

    def _count_sent(self, weights: Array, numbers: Array | int, bits: Array | int) -> None:
        """Charges each open edge, since a message that is lost was still sent."""
        always = (
            self.awake is None and self._when is None and not isinstance(self.network, TakesTurns)
        )
        for cost, name, in_all in (
            (numbers, "numbers", "numbers"),
            (bits, "edge_bits", "bits_sent"),
        ):
            if isinstance(cost, int) and always:
                self.count(**{name: cost})
            elif jnp.ndim(cost):
                self.count(**{in_all: jnp.sum(jnp.where(self._open(weights), cost, 0))})
            else:
                edges = jnp.sum(self._open(weights), dtype=self._x.dtype)
                self.count(**{in_all: 1.0 * cost * edges})

    def _count_plain(self, weights: Array, rows: Array, directions: int = 1) -> None:
        """Charges for rows that no channel acts on."""
        numbers = directions * rows.shape[1]
        self._count_sent(weights, numbers, numbers * width_of(rows.dtype))

    def _length(self, n: int) -> Any:
        """Returns the length of a message of n numbers, once it is compressed."""
        lengths = [c.numbers(n) for c in self._links.channels if c.compresses]
        lengths = [length for length in lengths if length is not n]
        return jnp.min(jnp.array(lengths, self._x.dtype)) if lengths else n

    @property
    def share_sent(self) -> Array | float:
        """This is the share of a message's entries that compression keeps, for x's rows."""
        n = self._x.shape[1]
        kept = [c.kept(n) for c in self._links.channels if c.compresses]
        return jnp.min(jnp.array(kept, self._x.dtype)) / n if kept else 1.0

    def _earlier(self) -> Any:
        """Returns what the last step kept in the place that comes next."""
        return None if self._links.kept is None else self._links.kept[len(self._in_transit)]

    def _keep(self, state: Any, owner: Owner | None = None) -> None:
        self._in_transit.append(state)
        self._owners.append(owner)

    def _messages(
        self, stream: Stream, value: Array | None = None, is_open: Any = True
    ) -> Messages:
        edges = jnp.asarray(self.network.edges)
        return stream.messages(len(self._x), edges, self._links.clock, value, is_open)

    def _state_of(self, place: int, stream: Stream) -> Any:
        """Returns the state of the channel at this place, for the message that comes next."""
        if self._links.kept is not None:
            return self._earlier()
        return first_state(self._links.channels[place], self._messages(stream))

    def _advance_outages(self) -> None:
        if not self._outages:
            return
        messages = self._messages(self._of_links)
        for k, place in enumerate(self._outages):
            channel, state = self._links.channels[place], self._in_transit[k]
            messages, self._in_transit[k] = transmitted(channel, messages, state, self._next_key())
        self._working = messages.delivered

    def _through(
        self, messages: Messages, stream: Stream, acts: Callable[[Channel], bool]
    ) -> Messages:
        """Passes the messages through those of the channels for which `acts` holds."""
        for place, channel in enumerate(self._links.channels):
            if acts(channel) and not channel.cuts_links:
                state = self._state_of(place, stream)
                messages, state = transmitted(channel, messages, state, self._next_key())
                self._keep(state, (place, stream))
        return messages

    def _send(
        self,
        value: Array,
        ends: tuple[int, ...],
        weights: Array,
        compressed: Messages | None = None,
        unused: Array | None = None,
    ) -> tuple[Array, Array]:
        """Passes values, sent from these ends of the edges, through the channels.

        `compressed` is given if the senders have already done that. `unused` counts the entries on
        each edge that are only padding.
        """
        n, stream = value.shape[-1], Stream(ends, value.shape[-1], value.dtype)
        is_open = self._open(weights)
        if self._working is not None:
            is_open &= self._working
        messages = self._messages(stream, value, is_open)
        numbers = self._length(n)
        if compressed is not None:
            messages = onto_edges(compressed, messages)
        if unused is not None:
            used = (n - unused).astype(self._x.dtype)
            messages = messages._replace(entries=jnp.broadcast_to(used, messages.sender.shape))
            numbers = jnp.minimum(numbers, used)
        messages = self._through(messages, stream, lambda c: compressed is None or not c.compresses)
        bits = bits_of(messages, self._x.dtype)
        self._count_sent(weights, len(ends) * numbers, bits if jnp.ndim(bits) else len(ends) * bits)
        return messages.value, messages.delivered[:, None]
