"""Imperfect links, for `solve(..., channel=, key=)`. A list of channels acts in order."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.channel import Channel, Messages
from jaxdpm._network.costs import width_of
from jaxdpm._numerics.arrays import Faults, Numbers, divide, is_concrete
from jaxdpm._numerics.parameters import parameter

__all__ = ["Bias", "Delay", "Drop", "Noise", "Quantize", "RandK", "Sleep", "TopK"]

_BITS_OF_A_WIDTH = 8  # one byte tells the receiver how wide the whole numbers that follow are


def _of_senders(values: Array, messages: Messages) -> Array:
    """Returns each message's value of a field that is a scalar, or has one for each agent."""
    return jnp.asarray(values)[messages.sender] if jnp.ndim(values) else jnp.asarray(values)


def _drawn_by_senders(draw: Any, messages: Messages, key: Array) -> Array:
    """Returns a random number for each entry, the same in all of one sender's messages."""
    value = messages.value
    return draw(key, (messages.agents, value.shape[-1]), value.dtype)[messages.sender]  # type: ignore[no-any-return]


class Bias(Channel):
    """Adds `offset[i]` to all that agent i sends, as in Example 4. Also a scalar or (n,)."""

    offset: Numbers = parameter("finite")

    may_draw: ClassVar[bool] = False

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(offset=[(n,), (m, n)])

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        if self.offset.ndim and self.offset.shape[-1] != (sent := messages.value.shape[-1]):
            raise ValueError(f"Bias.offset must be a scalar, as this method sends {sent} numbers")
        offset = self.offset[messages.sender] if self.offset.ndim == 2 else self.offset
        return messages._replace(value=messages.value + offset), state


class Noise(Channel):
    """Adds Gaussian noise to every number sent.

    Args:
        scale: its standard deviation; a scalar, or (m,) with a value for each sender.
        per: "link" draws anew for each link and direction. With "sender" all of an agent's
            neighbours hear the same draw.
        fade: the standard deviation at step k is scale * fade^k.
    """

    scale: Numbers = parameter("finite and not negative")
    per: str = eqx.field(static=True, default="link")
    fade: Numbers = parameter("between 0 and 1", default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.per, str) or self.per not in ("link", "sender"):
            raise ValueError(f"Noise.per must be 'link' or 'sender', not {self.per!r}")

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(scale=[(m,)])

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        value, scale = messages.value, _of_senders(self.scale, messages)
        if self.per == "sender":
            noise = _drawn_by_senders(jax.random.normal, messages, key)
        else:
            noise = jax.random.normal(key, value.shape, value.dtype)
        if self.fade is not None:
            # The derivative of fade^0 would be NaN at a fade of 0.
            power = self.fade ** jnp.maximum(messages.step, 1).astype(scale.dtype)
            scale *= jnp.where(messages.step > 0, power, 1)
        return messages._replace(value=value + scale[..., None] * noise), state


def _spared(probability: Array, count: int, key: Array) -> Array:
    return jax.random.uniform(key, (count,), probability.dtype) >= probability


def _is_too_short(probability: Any, burst: Any) -> Any:
    """A link works for a round at least between two outages, so they cannot take a larger share.

    The slack lets a pair such as 0.8 and 4 pass, though it is rounded to float32.
    """
    return probability > (1 + 1e-6) * burst / (1 + burst)


def _refuse_short_bursts(probability: Any, burst: Any) -> None:
    probability, burst = np.broadcast_arrays(probability, burst)
    if (short := _is_too_short(probability, burst)).any():
        raise ValueError(
            "Drop.burst must be at least probability / (1 - probability), or the outages cannot "
            f"add up to that share; it is {burst[short][0]:g} at {probability[short][0]:g}"
        )


class Drop(Channel):
    """Each link fails, both ways, with this `probability` in each round.

    Its agents then step as if the edge were absent.

    Args:
        burst: the mean length of an outage, in rounds. The same share p of the rounds is lost: a
            failed link recovers with probability 1 / burst, and a working one fails with
            p / ((1 - p) burst). Omitted, each message is lost independently.
    """

    probability: Numbers = parameter("between 0 and 1")
    burst: Numbers = parameter("finite and at least 1", default=None)

    def __check_init__(self) -> None:
        if self.burst is not None and is_concrete((self.probability, self.burst)):
            _refuse_short_bursts(self.probability, self.burst)

    def swept(self, values: Mapping[str, np.ndarray]) -> Self:
        if (burst := values.get("burst", self.burst)) is not None:
            _refuse_short_bursts(values.get("probability", self.probability), burst)
        return self

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        if self.burst is not None:
            yield _is_too_short(self.probability, self.burst), "burst"

    @property
    def cuts_links(self) -> bool:  # type: ignore[override]
        return self.burst is not None

    def init(self, messages: Messages) -> Any:
        """With bursts, the state is each link's probability of being down in the next round."""
        return jnp.full(messages.delivered.shape, self.probability) if self.cuts_links else ()

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        chance = state if self.cuts_links else self.probability
        works = _spared(chance, len(messages.delivered), key)
        if self.cuts_links:
            fails = divide(self.probability, (1 - self.probability) * self.burst, 1.0)
            state = jnp.where(works, fails, 1 - 1 / self.burst)
        return messages._replace(delivered=messages.delivered & works), state


def _signed_width(largest: Array) -> Array:
    """Returns ⌈log₂(2K + 1)⌉ for whole numbers K. That is 2 more than the exponent of a K >= 1.

    Reading the exponent takes a fraction of the time of a logarithm.
    """
    kind = jnp.finfo(largest.dtype)
    words = jax.lax.bitcast_convert_type(largest, f"int{kind.bits}")
    biased = jax.lax.shift_right_logical(words, jnp.asarray(kind.nmant, words.dtype))
    exponents = biased.astype(jnp.int32) - (kind.maxexp - 1)
    return jnp.maximum(exponents + 2, 0)


class Quantize(Channel):
    """Rounds every number sent, to a multiple of `step` or to so many `bits`. Give one of the two.

    Args:
        step: rounds to the nearest multiple; 0 leaves it exact. A message whose largest multiple
            is K costs ⌈log₂(2K + 1)⌉ bits for each entry, and a byte that says so.
        bits: rounds up or down at random, without bias, to 2^bits - 1 even levels from -s to s,
            or for one bit to ±s. s is the message's largest magnitude, which is sent too. All of
            an agent's neighbours hear the same draw.
    """

    step: Numbers = parameter("finite and not negative", default=None)
    bits: Numbers = parameter("a whole number, at least 1", default=None)

    compresses: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if (self.step is None) == (self.bits is None):
            raise ValueError("Quantize takes either a step or a number of bits, and one of them")

    @property
    def may_draw(self) -> bool:
        return self.bits is not None

    def _to_step(self, messages: Messages) -> Messages:
        multiples = jnp.round(divide(messages.value, self.step))
        largest = jnp.max(jnp.abs(messages.value), -1)
        width = _signed_width(jax.lax.stop_gradient(jnp.round(largest / self.step)))
        saves = (self.step > 0) & (width < messages.width)
        return messages._replace(
            value=jnp.where(self.step > 0, self.step * multiples, messages.value),
            width=jnp.where(saves, width, messages.width),
            overhead=messages.overhead + jnp.where(saves, _BITS_OF_A_WIDTH, 0),
        )

    def _to_bits(self, messages: Messages, key: Array) -> Messages:
        value, whole = messages.value, width_of(messages.value.dtype)
        bits = jnp.minimum(jax.lax.stop_gradient(self.bits), whole)
        # In units of the spacing the levels are -top, ..., top. One bit has -1/2 and 1/2.
        top = jnp.maximum(2 ** (bits - 1) - 1, 0.5)
        shift = jnp.where(bits == 1, 0.5, 0)
        scale = jnp.max(jnp.abs(value), -1, keepdims=True)
        place = divide(value, scale) * top + shift
        below = jnp.floor(place)
        goes_up = _drawn_by_senders(jax.random.uniform, messages, key) < place - below
        rounded = scale * ((below + goes_up - shift) / top)
        # One bit has no level at 0, and an entry that an earlier channel left out must stay out.
        is_sparse = jnp.asarray(messages.entries < value.shape[-1])[..., None]
        saves = jnp.asarray(bits < messages.width)
        return messages._replace(
            value=jnp.where(saves[..., None] & ~(is_sparse & (value == 0)), rounded, value),
            width=jnp.where(saves, bits, messages.width),
            overhead=messages.overhead + jnp.where(saves, whole, 0),
        )

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        return self._to_step(messages) if self.bits is None else self._to_bits(messages, key), state


class _Sparsifier(Channel):
    k: Numbers = parameter("a whole number, at least 1")

    compresses: ClassVar[bool] = True

    def kept(self, n: int) -> Array:
        return jnp.minimum(self.k, n)

    def _keep_highest(self, messages: Messages, scores: Array) -> Messages:
        ranks = jnp.argsort(jnp.argsort(-scores, axis=-1), axis=-1)  # k may differ by lane
        value = jnp.where(ranks.astype(self.k.dtype) < self.k, messages.value, 0)
        return messages._replace(value=value, entries=jnp.minimum(self.k, messages.entries))


class TopK(_Sparsifier):
    """Keeps the `k` largest entries of each message, and sends their places with them.

    A place among n costs ⌈log₂ n⌉ bits.
    """

    may_draw: ClassVar[bool] = False

    def numbers(self, n: int) -> Array:
        return jnp.minimum(2 * self.k, n)

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        value = messages.value
        of_a_place = (value.shape[-1] - 1).bit_length()
        places = jnp.where(self.k < messages.entries, self.k * of_a_place, 0)
        kept = self._keep_highest(messages, jnp.where(jnp.isnan(value), jnp.inf, jnp.abs(value)))
        return kept._replace(overhead=messages.overhead + places), state


class RandK(_Sparsifier):
    """Keeps `k` entries, unscaled, that each sender draws anew. The key gives their places."""

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        value = messages.value

        def of_agent(agent: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(key, agent), value.shape[-1:], value.dtype)

        scores = jax.vmap(of_agent)(messages.sender.ravel()).reshape(value.shape)
        return self._keep_highest(messages, scores), state


class Delay(Channel):
    """Each message is the one sent between 0 and `steps` steps ago, uniformly at random.

    Args:
        steps: a scalar, or (m,) with a value for each sender.
        capacity: how many past messages are kept. It grows to fit a concrete `steps`; set it above
            the largest value when `steps` is traced.
    """

    steps: Numbers = parameter("a whole number, not negative")
    capacity: int = eqx.field(static=True, default=8)

    def __post_init__(self) -> None:
        if is_concrete(self.steps) and np.size(self.steps) and np.all(np.isfinite(self.steps)):
            self.capacity = max(self.capacity, 1 << int(np.max(self.steps)).bit_length())

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(steps=[(m,)])

    def swept(self, values: Mapping[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, capacity=Delay(values["steps"], self.capacity).capacity)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.steps >= self.capacity, "steps"

    def init(self, messages: Messages) -> tuple[Array, Array]:
        """The state is a ring of past messages, and the count of all that were sent."""
        value = messages.value
        return jnp.zeros((self.capacity, *value.shape), value.dtype), jnp.int32(0)

    def transmit(self, messages: Messages, state: Any, key: Array) -> tuple[Messages, Any]:
        past, sent = state
        past = past.at[sent % self.capacity].set(messages.value)
        longest = _of_senders(self.steps, messages).astype(jnp.int32)
        age = jax.random.randint(key, messages.sender.shape, 0, longest + 1, jnp.int32)
        slot = jnp.maximum(sent - age, 0) % self.capacity
        heard = jnp.take_along_axis(past, slot[None, ..., None], 0)[0]
        return messages._replace(value=heard), (past, sent + 1)


class Sleep(Channel):
    """Each agent sits out a step with this `probability`: it neither moves nor talks.

    It is a scalar, or (m,) with a value for each agent.
    """

    probability: Numbers = parameter("between 0 and 1")

    def check_shapes(self, m: int, n: int) -> None:
        self.check_scalars(probability=[(m,)])

    def awake(self, m: int, step: Array, key: Array) -> Array:
        return _spared(self.probability, m, key)
