"""Gives the form that a method takes on a coupled problem. That of AdaptiveDPM is ADMM."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.base import Method
from jaxdpm._methods.centralized.method import Centralized
from jaxdpm._methods.coupled import admm
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.dpm import CoupledDPM
from jaxdpm._methods.coupled.system import System
from jaxdpm._methods.penalty.dpm import DPM
from jaxdpm._methods.round import Memory, Round
from jaxdpm._network.costs import Traffic
from jaxdpm._numerics.arrays import Count, Flag, Points, only_if
from jaxdpm._optimality.derivative import KKTRule
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.coupling import Coupling
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState


class _CoupledRule(KKTRule):
    def candidate(self, setup: Setup) -> Candidate:
        return self.state.candidate(System.of(setup))


class CoupledAdaptiveDPM(AdaptiveDPM):
    def resolve(self, setup: Setup) -> Self:
        return self

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        return {}

    def init(self, x: Points, setup: Setup) -> Any:
        return admm.opened(setup, x)

    def resume(self, state: Any, setup: Setup, steps: Count, converged: Flag) -> Any:
        return admm.warmed(System.of(setup), state, self.init(state.x, setup), steps)

    def step(self, state: Any, agents: Round) -> Any:
        return admm.advanced(System.of(agents.by_pieces(state.discounts)), state, agents)

    def is_due(self, state: Any, steps: Count) -> Array:
        return state.is_due(steps)

    def adapt(self, state: Any, memory: Memory, steps: Count, setup: Setup) -> Any:
        return admm.refitted(setup, state, steps)

    def refit_traffic(self, state: Any) -> Traffic:
        return admm.traffic(state)

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        own, setup, steps, on = end.state, end.setup, end.now.steps, end.is_tested
        tolerance = Tolerance.of(setup, own.units, end.tol, self.relative_tol)
        stalled = on & (own.quiet >= const.QUIET_REFITS)
        is_due = on & own.is_due(end.age)
        wanted = admm.has_settled(own, end.before, tolerance) | (is_due & own.is_still)
        wanted = stalled | (on & wanted & (end.is_last | (steps >= earlier.next_test)))
        looks = is_due | (on & end.is_last)
        unbounded = converged = jnp.asarray(False)
        if gate.admits(wanted | looks):
            unbounded = only_if(looks, lambda: admm.has_ray(setup, own, end.before))
            converged = only_if(wanted, lambda: admm.passes(setup, own, tolerance))
        return earlier.after(wanted, end), {
            Status.STALLED: stalled,
            Status.CONVERGED: converged,
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: on & own.infeasibility.is_shown,
        }

    def budget_prices(self, state: Any, setup: Setup, status: Array) -> Array | None:
        prices = jax.tree.map(lambda y: jnp.mean(y, 0), state.multipliers.budget)
        return state.infeasibility.reported(prices, status)

    def derivative_rule(self, state: Any) -> KKTRule:
        return _CoupledRule(state)


_FORMS: dict[type, Any] = {
    AdaptiveDPM: CoupledAdaptiveDPM,
    DPM: CoupledDPM,
    Centralized: Centralized,
}


def check_takes(method: Method, coupling: Coupling) -> None:
    if type(method) not in _FORMS:
        raise ValueError(
            f"{method.name} makes all the agents agree, and cannot take a coupling; use "
            "AdaptiveDPM, the default, or DPM or Centralized"
        )
    if isinstance(method, DPM) and coupling.cost is not None:
        raise ValueError("DPM takes budgets and shared variables, but no EdgeCost; use AdaptiveDPM")
    if isinstance(method, AdaptiveDPM) and method.alpha is not None:
        raise ValueError("AdaptiveDPM.alpha is a step toward consensus, so a coupling takes none")


def for_coupling(method: Method) -> Method:
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return _FORMS[type(method)](**fields)  # type: ignore[no-any-return]
