"""Channels as a user would write them."""

import jax
import jax.numpy as jnp

import jaxdpm as jd


class Feedback(jd.extend.Channel):
    """Sends signs and one size, and adds what that left out to the next message."""

    memory: float = jd.extend.parameter("between 0 and 1", default=0.5)

    compresses = True

    def init(self, messages):
        return messages.value + 0.25

    def transmit(self, messages, state, key):
        owed = messages.value + self.memory * state
        size = jnp.mean(jnp.abs(owed), -1, keepdims=True)
        value = jnp.where(owed < 0, -size, size)
        overhead = messages.overhead + messages.width
        return messages._replace(value=value, width=1, overhead=overhead), owed - value


class Censor(jd.extend.Channel):
    """Sends a message only if it has changed by `least`. The receiver otherwise keeps the last."""

    least: float = jd.extend.parameter(default=0.3)

    def init(self, messages):
        return messages.value

    def transmit(self, messages, state, key):
        is_news = jnp.max(jnp.abs(messages.value - state), -1) > self.least
        value = jnp.where(is_news[..., None], messages.value, state)
        return messages._replace(value=value, entries=is_news * messages.entries), value


class Mapped(jd.extend.Channel):
    function: object

    def transmit(self, messages, state, key):
        return messages._replace(value=self.function(messages.value)), state


class Jitter(jd.extend.Channel):
    def transmit(self, messages, state, key):
        noise = jax.random.uniform(key, messages.value.shape, messages.value.dtype)
        return messages._replace(value=messages.value + 0.1 * noise), state
