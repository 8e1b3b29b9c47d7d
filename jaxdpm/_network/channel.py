"""Defines what a channel acts on, and what it must provide."""

from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxdpm._numerics.parameters import Parameters


class Messages(NamedTuple):
    """Holds a round's traffic: `value` is (directions, edges, n), `sender` (directions, edges)."""

    value: Array
    sender: Array
    delivered: Array  # (edges,): a link works both ways or not at all


class Channel(Parameters):
    """Changes what neighbours receive. An agent's own value is never changed."""

    random: ClassVar[bool] = True
    compresses: ClassVar[bool] = False  # the sender makes the change, and so knows of it

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars()

    def sized_for(self, name: str, values: Any) -> Self:
        """This channel, with room for every value of a swept field."""
        return self

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        """`memory` is what the previous step returned; None when only its shape is wanted."""
        if self.compresses:
            return messages._replace(value=self.compress(messages.value, messages.sender, key)), ()
        return messages, ()

    def compress(self, value: Array, sender: Array, key: Array) -> Array:
        raise NotImplementedError

    def entries(self, n: int) -> Any:
        """Returns how many of a message's n entries `compress` keeps."""
        return n

    def length(self, n: int) -> Any:
        """Returns how many numbers it then takes to send it."""
        return self.entries(n)

    def awake(self, m: int, key: Array) -> Array | None:
        """Returns which agents take part in this step, if not all."""
        return None
