"""Defines the rules by which DPM's agents end a stage (section 5 of the paper)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import norm

Decision = tuple[Array, Array | bool, Any]


class Protocol(NamedTuple):
    decide: Callable[[Array, Array, Any, Round], Decision]
    per_agent: bool = True
    first_signals: Callable[[int], Any] = lambda m: ()


def _settled(move: Array, theta: Array) -> Array:
    """This is test (5.4)."""
    return norm(move) <= theta / len(move) ** 0.5


def _whole_network(move: Array, theta: Array, signals: Any, agents: Round) -> Decision:
    """This is rule (4.4)."""
    return jnp.sqrt(agents.sum(jnp.sum(move * move, 1))) <= theta, False, signals


def _all_agents(move: Array, theta: Array, signals: Any, agents: Round) -> Decision:
    return agents.sum((~_settled(move, theta)).astype(move.dtype)) == 0, False, signals


def _alone(move: Array, theta: Array, signals: Any, agents: Round) -> Decision:
    return _settled(move, theta), False, signals


class _Confirmations(NamedTuple):
    left: Array  # how many stages each agent has left
    settled: Array  # in how many it has met (5.4)


def _neighbours(move: Array, theta: Array, signals: _Confirmations, agents: Round) -> Decision:
    ends = -agents.signal(-signals.settled) > signals.left
    settled = jnp.where(_settled(move, theta), signals.left + 1, signals.settled)
    return ends, False, _Confirmations(signals.left + ends, settled)


class _Lists(NamedTuple):
    """Row i is what agent i has heard of every agent."""

    left: Array
    began: Array  # the step at which each agent's stage began
    settled: Array  # (m, m): in how many stages each has met (5.4)
    when: Array  # (m, m, 2): at which step, for even and for odd stages


def _relay(move: Array, theta: Array, lists: _Lists, agents: Round) -> Decision:
    own, parity = jnp.arange(len(move)), lists.left % 2
    settled, when = agents.signal(lists.settled), agents.signal(lists.when)
    news = _settled(move, theta) & (settled[own, own] <= lists.left)
    settled = settled.at[own, own].add(news.astype(jnp.int32))
    is_now = parity[:, None] == jnp.arange(2)
    when = when.at[own, own].max(jnp.where(news[:, None] & is_now, agents.step + 1, 0))
    ends = jnp.min(settled, 1) > lists.left
    began = jnp.where(ends, agents.step + 1, lists.began)
    return ends, False, _Lists(lists.left + ends, began, settled, when)


def _skip(move: Array, theta: Array, lists: _Lists, agents: Round) -> Decision:
    """Works as `_relay`, with l(s) = 2 for an agent that most others took over twice as long as."""
    ends, _, heard = _relay(move, theta, lists, agents)
    own = jnp.arange(len(move))
    is_odd = lists.left[:, None] % 2 == 1
    took = jnp.where(is_odd, heard.when[..., 1], heard.when[..., 0]) - lists.began[:, None]
    slower = took > 2 * took[own, own][:, None]
    return ends, 2 * jnp.sum(slower, 1) > len(move), heard


def _counts(*shape: int) -> Array:
    return jnp.zeros(shape, jnp.int32)


def _empty_lists(m: int) -> _Lists:
    return _Lists(_counts(m), _counts(m), _counts(m, m), _counts(m, m, 2))


PROTOCOLS = {
    "global": Protocol(_whole_network, per_agent=False),
    "all": Protocol(_all_agents, per_agent=False),
    "alone": Protocol(_alone),
    "neighbours": Protocol(_neighbours, True, lambda m: _Confirmations(_counts(m), _counts(m))),
    "relay": Protocol(_relay, True, _empty_lists),
    "skip": Protocol(_skip, True, _empty_lists),
}
