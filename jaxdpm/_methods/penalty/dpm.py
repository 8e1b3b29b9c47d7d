"""Defines Konnov's decentralized penalty method, as published (sections 4 and 5)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.penalty.stages import Stage, StagedMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Points, norm
from jaxdpm._problem.setup import Setup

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
    when = when.at[own, own, parity].max(jnp.where(news, agents.step + 1, 0))
    ends = jnp.min(settled, 1) > lists.left
    began = jnp.where(ends, agents.step + 1, lists.began)
    return ends, False, _Lists(lists.left + ends, began, settled, when)


def _skip(move: Array, theta: Array, lists: _Lists, agents: Round) -> Decision:
    """Works as `_relay`, with l(s) = 2 for an agent that most others took over twice as long as."""
    ends, _, heard = _relay(move, theta, lists, agents)
    own = jnp.arange(len(move))
    took = heard.when[own, :, lists.left % 2] - lists.began[:, None]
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


class DPMState(NamedTuple):
    x: Points
    stage: Stage
    signals: Any


class DPM(StagedMethod):
    """The decentralized penalty method (Konnov, arXiv:2008.04206).

        x <- prox of alpha sigma f at  x - (alpha / tau) Lx                  (5.2)
        if |x' - x| <= theta:   theta <- q1 theta,   sigma <- q2 sigma       (4.4)

    Admissible if alpha lambda_max < 2 tau, q1 < q2 < 1, and the protocol keeps to (3.7).

    Args:
        alpha: the step; omitted, 1.6 / lambda_max, which is 0.4 on the cycle.
        tau: the scale of the penalty (3.4).
        q1: theta's factor from stage to stage.
        q2: sigma's factor from stage to stage.
        theta0: the length of step (4.4) that ends the first stage.
        sigma0: the first stage's weight on the objective; a scalar, or one per agent (3.5).
        sigma_min: the run ends as `LAST_STAGE` when the next sigma would be under this.
        schedule: `schedule(s) -> (theta, sigma)` for s = 0, 1, ..., a JAX function that
            replaces q1, q2, theta0 and sigma0.
        protocol: how stages end: "global" (4.4), "all" (every agent meets (5.4) at once),
            "alone", "neighbours", "relay" or "skip".
    """

    protocol: str = eqx.field(static=True, default="global")

    def __check_init__(self) -> None:
        if self.protocol not in PROTOCOLS:
            raise ValueError(
                f"DPM.protocol must be one of {list(PROTOCOLS)}, not {self.protocol!r}"
            )

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        together = self.protocol in ("global", "all", "relay")
        in_step = {"a protocol that keeps the agents in one stage, as (3.7) needs": together}
        return super().conditions(setup) | in_step  # type: ignore[return-value]

    def init(self, x: Points, setup: Setup) -> DPMState:
        protocol, m = PROTOCOLS[self.protocol], len(x)
        stage = self.first_stage((m,) if protocol.per_agent else ())
        return DPMState(x, stage, protocol.first_signals(m))

    def step(self, state: DPMState, agents: Round) -> DPMState:
        x = agents.prox(self.descend(state.x, agents), self.alpha * state.stage.sigma)  # (5.2)
        ends, skips, signals = PROTOCOLS[self.protocol].decide(
            lax.stop_gradient(x - state.x), state.stage.theta, state.signals, agents
        )
        return DPMState(x, self.next_stage(state.stage, ends, skips), signals)
