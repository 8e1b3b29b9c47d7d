"""Defines Konnov's decentralized penalty method, as published (sections 4 and 5)."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import lax

from jaxdpm._methods.penalty.protocols import PROTOCOLS
from jaxdpm._methods.penalty.stages import Stage, StagedMethod
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Points
from jaxdpm._problem.setup import Setup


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
        alpha: the step; omitted, 1.6 / lambda_max (0.4 on the cycle), times tau if tau <= 0.8.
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

    def step(self, state: DPMState, agents: Round) -> DPMState:
        v = state.x - self.alpha / self.tau * agents.laplacian(state.x)  # x - alpha g, by (5.3)
        x = agents.prox(v, self.alpha * state.stage.sigma)  # (5.2)
        move = lax.stop_gradient(x - state.x)
        decide = PROTOCOLS[self.protocol].decide  # by default rule (4.4)
        ends, skips, signals = decide(move, state.stage.theta, state.signals, agents)
        return DPMState(x, self.next_stage(state.stage, ends, skips), signals)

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
