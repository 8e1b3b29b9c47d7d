"""Imperfect links, for `solve(..., channel=, key=)`. A list of channels acts in order."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._model.arrays import Faults, Numbers, divide, is_concrete
from jaxdpm._model.channel import Channel, Messages
from jaxdpm._model.parameters import parameter

__all__ = ["Bias", "Delay", "Drop", "Noise", "Quantize", "Sleep"]


class Bias(Channel):
    """Adds `offset[i]` to all that agent i sends, as in Example 4. Also a scalar or (n,)."""

    offset: Numbers = parameter("finite")

    random: ClassVar[bool] = False

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(offset=[(n,), (m, n)])

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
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

    def transmit(self, messages: Messages, memory: Any, key: Array) -> tuple[Messages, Any]:
        rounded = self.step * jnp.round(divide(messages.value, self.step))
        return messages._replace(value=jnp.where(self.step > 0, rounded, messages.value)), ()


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
        value, step = messages.value, messages.step
        if memory is None:
            memory = jnp.zeros((self.capacity, *value.shape), value.dtype)
        memory = memory.at[step % self.capacity].set(value)
        longest = self.steps.astype(jnp.int32)
        age = jax.random.randint(key, messages.sender.shape, 0, longest + 1, jnp.int32)
        slot = jnp.maximum(step - age, 0) % self.capacity
        return messages._replace(
            value=jnp.take_along_axis(memory, slot[None, ..., None], 0)[0]
        ), memory


class Sleep(Channel):
    """Each agent sits out a step with this `probability`: it neither moves nor talks."""

    probability: Numbers = parameter("between 0 and 1")

    def awake(self, m: int, key: Array) -> Array:
        return _spared(self.probability, m, key)
