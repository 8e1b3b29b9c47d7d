"""Defines what a channel acts on, and what it must provide."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jaxdpm._terms.options import WithOptions


class Messages(NamedTuple):
    """The messages of one exchange. A channel returns them changed, by `_replace`.

    The first axis is the direction, of length 1 or 2, and the second is the edge. A message costs
    `entries * width + overhead` bits. Each of the three is a number, or has the shape of `sender`.

    Attributes:
        value: what the receivers get, of shape (directions, edges, n).
        delivered: (edges,) flags. A link works both ways or not at all.
        entries: how many values of a message travel; at first n.
        width: the bits of each of those; at first 32 or 64.
        overhead: the further bits of a message, for places and scales; at first 0.
        sender: the agent that sends each message, of shape (directions, edges).
        receiver: the agent that it goes to. It is the sender itself in `Round.broadcast`, where a
            channel that `compresses` gets each agent's message once, in the shape (1, m, n).
        step: the number of this step, from 0. A warm start does not restart it.
        agents: the number m of agents.
    """

    value: Array
    delivered: Array
    entries: Array | int
    width: Array | int
    overhead: Array | int
    sender: Array
    receiver: Array
    step: Array
    agents: int


class Channel(WithOptions):
    """Subclass it with `transmit`, to change what neighbours receive or what that costs.

    An agent's own value is never changed. Fields are as in `Method`: those made by `parameter` can
    be swept and differentiated, and any other is part of the program.

    Attributes:
        compresses: set it to True if the sender makes the change, and so knows of it.
            `Round.broadcast` then gives the sender its own message as it was changed.
        cuts_links: set it to True if the channel only decides which links work. `transmit` is then
            called once in each round, with one state for all rounds, and sees no values: n is 0.

    Example:
        ```python
        class Signs(jd.extend.Channel):  # one bit for each entry, and their mean size
            compresses = True

            def transmit(self, messages, state, key):
                size = jnp.mean(jnp.abs(messages.value), -1, keepdims=True)
                value = jnp.where(messages.value < 0, -size, size)
                overhead = messages.overhead + messages.width
                return messages._replace(value=value, width=1, overhead=overhead), state


        problem = jd.Problem(F.SquaredDistance(np.eye(8)))
        run = jd.solve(problem, jd.Choco(), channel=Signs(), tol=0, max_steps=10)
        assert run.work["bits_sent"] == 10 * 16 * (8 + 32)  # 16 messages a step, in float32
        ```
    """

    compresses: ClassVar[bool] = False
    cuts_links: ClassVar[bool] = False

    def init(self, messages: Messages) -> Any:
        """The first state: any pytree of arrays. The values of `messages` are all 0.

        A method that sends several messages in a step has a state for each.
        """
        return ()

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        """The messages as they arrive, and the next state. `key` is new at each call."""
        return messages, state

    def awake(self, m: int, step: Array, key: Array) -> Array | None:
        """A flag for each agent that moves and talks in this step, or None if all do."""
        return None

    def kept(self, n: int) -> Array | int:
        """How many of n entries a channel that `compresses` keeps, for `Round.share_sent`."""
        return n

    def numbers(self, n: int) -> Array | int:
        """Returns how many numbers it takes to send those entries."""
        return self.kept(n)

    @property
    def may_draw(self) -> bool:
        """A user's channel shows whether it needs a key only once it is traced."""
        return True

    def check_shapes(self, m: int, n: int) -> None:
        if self.is_built_in:
            self.check_scalars()

    def swept(self, values: Mapping[str, np.ndarray]) -> Self:
        """Returns the channel with room for these values of its fields, or refuses them.

        Their leading axes broadcast against one another, to give every run of a sweep.
        """
        return self
