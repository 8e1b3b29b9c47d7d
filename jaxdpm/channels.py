"""Imperfect links, for `solve(..., channel=, key=)`. A list of channels acts in order."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._numerics.arrays import Faults, Numbers, divide, is_concrete
from jaxdpm._numerics.parameters import parameter

__all__ = ["Bias", "Delay", "Drop", "Noise", "Quantize", "RandK", "Sleep", "TopK"]


class Bias(Channel):
    """Adds `offset[i]` to all that agent i sends, as in Example 4. Also a scalar or (n,)."""

    offset: Numbers = parameter("finite")

    random: ClassVar[bool] = False

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(offset=[(n,), (m, n)])

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        if self.offset.ndim and self.offset.shape[-1] != (sent := messages.value.shape[-1]):
            raise ValueError(f"Bias.offset must be a scalar, as this method sends {sent} numbers")
        offset = self.offset[messages.sender] if self.offset.ndim == 2 else self.offset
        return messages._replace(value=messages.value + offset), ()


class Noise(Channel):
    """Adds independent Gaussian noise of standard deviation `scale` to every number sent."""

    scale: Numbers = parameter("finite and not negative")

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        noise = jax.random.normal(key, messages.value.shape, messages.value.dtype)
        return messages._replace(value=messages.value + self.scale * noise), ()


def _spared(probability: Array, count: int, key: Array) -> Array:
    return jax.random.uniform(key, (count,), probability.dtype) >= probability


class Drop(Channel):
    """Each link fails, both ways, with this `probability` in each round.

    Its agents then step as if the edge were absent.
    """

    probability: Numbers = parameter("between 0 and 1")

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        works = _spared(self.probability, len(messages.delivered), key)
        return messages._replace(delivered=messages.delivered & works), ()


class Quantize(Channel):
    """Rounds every number sent to a multiple of `step`; 0 leaves it exact."""

    step: Numbers = parameter("finite and not negative")

    random: ClassVar[bool] = False
    compresses: ClassVar[bool] = True

    def compress(self, value: Array, sender: Array, key: Array) -> Array:
        return jnp.where(self.step > 0, self.step * jnp.round(divide(value, self.step)), value)


class _Sparsifier(Channel):
    k: Numbers = parameter("a whole number, at least 1")

    compresses: ClassVar[bool] = True

    def entries(self, n: int) -> Array:
        return jnp.minimum(self.k, n)

    def _keep_highest(self, value: Array, scores: Array) -> Array:
        ranks = jnp.argsort(jnp.argsort(-scores, axis=-1), axis=-1)  # k may differ by lane
        return jnp.where(ranks.astype(self.k.dtype) < self.k, value, 0)


class TopK(_Sparsifier):
    """Keeps the `k` largest entries of each message, and sends their places with them."""

    random: ClassVar[bool] = False

    def length(self, n: int) -> Array:
        return jnp.minimum(2 * self.k, n)

    def compress(self, value: Array, sender: Array, key: Array) -> Array:
        return self._keep_highest(value, jnp.where(jnp.isnan(value), jnp.inf, jnp.abs(value)))


class RandK(_Sparsifier):
    """Keeps `k` entries, unscaled, that each sender draws anew. The key gives their places."""

    def compress(self, value: Array, sender: Array, key: Array) -> Array:
        def scores(agent: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(key, agent), value.shape[-1:], value.dtype)

        return self._keep_highest(value, jax.vmap(scores)(sender.ravel()).reshape(value.shape))


class Delay(Channel):
    """Each message is the one sent between 0 and `steps` steps ago, uniformly at random.

    `capacity` is how many past messages are kept. It grows to fit a concrete `steps`; set
    it above the largest value when `steps` is traced.
    """

    steps: Numbers = parameter("a whole number, not negative")
    capacity: int = eqx.field(static=True, default=8)

    def __post_init__(self) -> None:
        if is_concrete(self.steps) and np.all(np.isfinite(self.steps)):
            self.capacity = max(self.capacity, 1 << int(np.max(self.steps)).bit_length())

    def sized_for(self, name: str, values: Any) -> Self:
        return dataclasses.replace(self, capacity=Delay(values, self.capacity).capacity)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.steps >= self.capacity, "steps"

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        value = messages.value
        past, sent = memory or (jnp.zeros((self.capacity, *value.shape), value.dtype), jnp.int32(0))
        past = past.at[sent % self.capacity].set(value)
        longest = self.steps.astype(jnp.int32)
        age = jax.random.randint(key, messages.sender.shape, 0, longest + 1, jnp.int32)
        slot = jnp.maximum(sent - age, 0) % self.capacity
        heard = jnp.take_along_axis(past, slot[None, ..., None], 0)[0]
        return messages._replace(value=heard), (past, sent + 1)


class Sleep(Channel):
    """Each agent sits out a step with this `probability`: it neither moves nor talks."""

    probability: Numbers = parameter("between 0 and 1")

    def awake(self, m: int, key: Array) -> Array:
        return _spared(self.probability, m, key)
