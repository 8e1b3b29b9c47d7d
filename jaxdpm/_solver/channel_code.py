"""Traces a user's channels by themselves, so that compiled code and stored sweeps know them."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._jax.shapes import Shapes
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._network.sending import Owner, key_of_step
from jaxdpm._network.transit import Stream, awake_under, bits_of, first_state, transmitted
from jaxdpm._numerics.arrays import is_traced
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.dry_run import streams_of
from jaxdpm._terms.programs import TracedCode, trace

# A channel may change its ways late in a run, so a trial has steps of every size.
_TRIAL_STEPS = np.array([0, 1, 2, 10, 100, 1000, 10_000], np.int32)
_ANY_KEY = np.zeros(2, np.uint32)


class _StandIn(Channel):
    """It gets the messages that a channel with these flags would, and runs none of its code."""

    compresses: bool = eqx.field(static=True)  # type: ignore[misc]
    cuts_links: bool = eqx.field(static=True)  # type: ignore[misc]


class ChannelCode(NamedTuple):
    """This is a trial of a user's channel on the messages that the method sends."""

    program: TracedCode
    edges: int  # how many the network has
    draws: bool

    def values(self, channel: Channel, m: int) -> Array:
        """Returns a few numbers that show what it does, for where traces cannot be compared."""
        tails = np.arange(self.edges, dtype=np.int32) % m
        edges = np.stack([tails, (tails + 1) % m], 1)
        return _run(self.program, channel, edges, _ANY_KEY if self.draws else None)  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=0)
def _run(program: TracedCode, *arguments: Any) -> Any:
    return program((), *arguments)


def _checksum(values: Any) -> Array:
    """The weights are positive and differ, so that nothing cancels and each place counts."""
    values = jnp.ravel(jnp.asarray(values, jnp.float32))
    return jnp.sum(jnp.abs(values) * (2 + jnp.cos(jnp.arange(values.size, dtype=jnp.float32))))


def _trial(streams: tuple[Stream, ...], m: int, channel: Channel, edges: Array, key: Any) -> Array:
    def one_step(states: list[Any], step: Array) -> tuple[list[Any], Array]:
        own = key_of_step(key, step)
        awake = awake_under(channel, m, step, own)
        seen, after = [0 if awake is None else awake], []
        for stream, state in zip(streams, states, strict=True):
            sent = stream.messages(m, edges, step)
            ramp = jnp.arange(sent.value.size, dtype=jnp.int32).reshape(sent.value.shape) + step
            sent = sent._replace(value=jnp.sin(ramp.astype(jnp.float32)).astype(stream.dtype))
            arrived, state = transmitted(channel, sent, state, own)
            changes = arrived.value, arrived.value > sent.value, arrived.delivered
            seen += [*changes, bits_of(arrived, jnp.float32), channel.numbers(stream.length)]
            after.append(state)
        return after, jnp.stack(list(map(_checksum, seen)))

    first = [first_state(channel, stream.messages(m, edges, jnp.int32(0))) for stream in streams]
    return lax.scan(one_step, first, jnp.asarray(_TRIAL_STEPS))[1]


def _code_of(channel: Channel, streams: tuple[Stream, ...], problem: Problem, key: Any) -> Any:
    edges = jax.ShapeDtypeStruct((len(problem.network.edges), 2), np.int32)

    def traced(key: Any) -> Any:
        examples = Shapes.of((channel, edges, key)).tree()
        trial = functools.partial(_trial, streams, problem.m)
        program, captured, _ = trace(trial, examples, is_traced, type(channel))
        # Traced values hold for this call alone, so no later one may take it for the same.
        return object() if captured else ChannelCode(program, edges.shape[0], key is not None)

    try:
        return traced(None)
    except (TypeError, AttributeError):  # it used the key, unless it fails again with one
        code = traced(_ANY_KEY)
    if key is None:
        raise ValueError(f"the channel {channel.name} is random: pass key=, a seed or a JAX key")
    return code


@functools.lru_cache(64)
def _known_streams(shapes: Shapes) -> list[Owner]:
    return streams_of(*shapes.tree())


def codes_of(
    method: Method, problem: Problem, channels: tuple[Channel, ...], key: Any
) -> tuple[ChannelCode | object | None, ...]:
    """Returns each of a user's channels as traced now, and None for each built-in one."""
    if all(channel.is_built_in for channel in channels):
        return (None,) * len(channels)
    stand_ins = tuple(_StandIn(bool(one.compresses), bool(one.cuts_links)) for one in channels)
    shapes = Shapes.of((method, problem, stand_ins, _ANY_KEY))
    # A user's method may have changed since the last call, and so may what it sends.
    streams = _known_streams(shapes) if method.is_built_in else streams_of(*shapes.tree())

    def code(place: int, channel: Channel) -> Any:
        own = dict.fromkeys(stream for at, stream in streams if at == place)
        return None if channel.is_built_in else _code_of(channel, tuple(own), problem, key)

    return tuple(code(*pair) for pair in enumerate(channels))
