"""Hands messages to one channel, and checks what a user's own gives back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._network.costs import width_of
from jaxdpm._numerics.trees import as_arrays, as_before

TAILS, HEADS, BOTH_ENDS = (0,), (1,), (0, 1)
EACH_AGENT = ()  # a message is compressed once, before it goes out on any edge
_SIZES = ("entries", "width", "overhead")


class Stream(NamedTuple):
    """This is one of the messages that every step sends."""

    ends: tuple[int, ...]  # of the edges, which send it
    length: int
    dtype: np.dtype

    def messages(
        self, m: int, edges: Array, step: Array, value: Array | None = None, is_open: Any = True
    ) -> Messages:
        """Returns it as it leaves the senders. Without a `value` it holds zeros."""
        if self.ends:
            sender = jnp.stack([edges[:, end] for end in self.ends])
            receiver = jnp.stack([edges[:, 1 - end] for end in self.ends])
        else:
            sender = receiver = jnp.arange(m, dtype=edges.dtype)[None]
        return Messages(
            value=jnp.zeros((*sender.shape, self.length), self.dtype) if value is None else value,
            delivered=jnp.broadcast_to(is_open, sender.shape[1:]),
            entries=self.length,
            width=width_of(self.dtype),
            overhead=0,
            sender=sender,
            receiver=receiver,
            step=step,
            agents=m,
        )


def first_state(channel: Channel, blank: Messages) -> Any:
    """Returns what `init` gives, as the loop can carry it."""
    return as_arrays(channel.init(blank), blank.value.dtype)


def _refuse_shape(channel: Channel, name: str, given: Any, *allowed: tuple[int, ...]) -> None:
    if getattr(given, "shape", () if isinstance(given, int | float) else None) not in allowed:
        shown = f"shape {given.shape}" if hasattr(given, "shape") else f"{given!r:.60}"
        raise ValueError(
            f"{channel.name}.transmit must give messages.{name} the shape "
            f"{' or '.join(map(str, allowed))}, not {shown}"
        )


def _checked(channel: Channel, sent: Messages, arrived: Messages) -> Messages:
    """Takes only the fields that a channel may change."""
    _refuse_shape(channel, "value", arrived.value, sent.value.shape)
    _refuse_shape(channel, "delivered", arrived.delivered, sent.delivered.shape)
    sizes = {name: getattr(arrived, name) for name in _SIZES}
    for name, size in sizes.items():
        _refuse_shape(channel, name, size, (), sent.sender.shape)
        if isinstance(size, int | float | np.number) and not 0 <= size < np.inf:
            raise ValueError(f"{channel.name}.transmit gave messages.{name} the value {size}")
    return sent._replace(
        value=jnp.asarray(arrived.value, sent.value.dtype),
        delivered=jnp.logical_and(sent.delivered, arrived.delivered),  # it cannot mend a link
        **sizes,
    )


def transmitted(channel: Channel, sent: Messages, state: Any, key: Any) -> tuple[Messages, Any]:
    """Returns the messages as they arrive, and the channel's next state."""
    result: Any = channel.transmit(sent, state, key)
    if channel.is_built_in:
        return result  # type: ignore[no-any-return]
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], Messages)):
        raise ValueError(
            f"{channel.name}.transmit must return (messages, state), not a {type(result).__name__}"
        )
    arrived, after = result
    return _checked(channel, sent, arrived), as_before(f"{channel.name}.transmit", state, after)


def awake_under(channel: Channel, m: int, step: Array, key: Any) -> Array | None:
    if (awake := channel.awake(m, step, key)) is None:
        return None
    if jnp.shape(awake) != (m,) or jnp.result_type(awake).kind != "b":
        raise ValueError(
            f"{channel.name}.awake must return None or {m} booleans, not "
            f"{jnp.result_type(awake)}{list(jnp.shape(awake))}"
        )
    return jnp.asarray(awake)


def bits_of(messages: Messages, dtype: Any) -> Array | int:
    """Returns the cost of each message. A plain number stays one, so that no step need count it."""
    sizes = [getattr(messages, name) for name in _SIZES]
    if not all(isinstance(size, int) for size in sizes):
        sizes = [jnp.asarray(size, dtype) for size in sizes]
    entries, width, overhead = sizes
    return entries * width + overhead  # type: ignore[no-any-return]


def onto_edges(compressed: Messages, on_edges: Messages) -> Messages:
    """Gives the messages on the edges the sizes to which their senders compressed them."""
    sizes = {name: getattr(compressed, name) for name in _SIZES}
    each = {name: x[0][on_edges.sender] for name, x in sizes.items() if jnp.ndim(x)}
    return on_edges._replace(**sizes | each)
