"""Defines the two methods that take a coupling."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.coupled import admm, estimate
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.admm import CoupledState
from jaxdpm._methods.coupled.system import Links, System
from jaxdpm._methods.penalty.dpm import DPM, PROTOCOLS
from jaxdpm._methods.penalty.stages import Stage
from jaxdpm._methods.round import Memory, Round
from jaxdpm._numerics.arrays import Count, Flag, Points, changed_if, column, divide, norm, only_if
from jaxdpm._problem.coupling import charges, use
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState

Verdict = tuple[TerminationState, dict[Status, Flag]]


def _reported(prices: Any, state: CoupledState, status: Array) -> Any:
    if prices is None:
        return None
    blamed = jnp.where(state.unmet == 0, 0, jnp.where(state.unmet > 0, jnp.inf, -jnp.inf))
    prices = jnp.where(status == Status.INFEASIBLE.value, blamed, prices)
    return jnp.where(status == Status.INVALID.value, jnp.nan, prices)


def _has_settled(within: estimate.Allowed, x: Points, before: Points) -> Array:
    """The test costs many steps, so it waits for this sign."""
    return within.admits(jnp.abs(x - before))


class CoupledAdaptiveDPM(AdaptiveDPM):
    def resolve(self, setup: Setup) -> Self:
        return self

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        return {}

    def init(self, x: Points, setup: Setup) -> Any:
        return admm.opened(System.of(setup), setup.start, x)

    def resume(self, state: Any, setup: Setup, steps: Count, converged: Flag) -> Any:
        return admm.warmed(System.of(setup), state, self.init(state.x, setup), steps)

    def step(self, state: Any, agents: Round) -> Any:
        agents.by_pieces()  # counts the work
        return admm.advanced(System.of(agents._setup), state, agents)

    def is_due(self, state: Any, steps: Count) -> Array:
        return state.is_due(steps)

    def adapt(self, state: Any, memory: Memory, steps: Count, setup: Setup) -> Any:
        return admm.refitted(System.of(setup), state, steps)

    def check_termination(self, end: BlockEnd, earlier: TerminationState, gate: Gate) -> Verdict:
        own, steps = end.state, end.now.steps
        on = end.is_tested
        within = estimate.allowed(own, end.setup.start, end.tol, self.relative_tol)
        stalled = on & (own.quiet >= const.QUIET_REFITS)
        due = stalled | end.is_last | (steps >= earlier.next_test)
        wanted = converged = on & due & _has_settled(within, own.x, end.before)
        if gate.admits(wanted):
            converged = only_if(
                wanted, lambda: estimate.is_near_solution(System.of(end.setup), own, within)
            )
        return earlier.after(wanted, steps), {
            Status.STALLED: stalled,
            Status.CONVERGED: converged & gate.is_open,
            Status.INFEASIBLE: on & own.is_infeasible,
        }

    def budget_prices(self, state: Any, status: Array) -> Array | None:
        return _reported(estimate.prices_of(state.multipliers), state, status)

    def derivative_rule(self, state: Any) -> Any:
        return estimate.CoupledRule(state, None)


def _solved(setup: Setup) -> tuple[CoupledState, Array]:
    """Returns the end of a run of AdaptiveDPM over exact links, and whether it converged."""
    system = System.of(setup)

    def interval(carry: Any) -> Any:
        state, steps, _ = carry
        end = steps + state.length.astype(steps.dtype)
        new = lax.fori_loop(steps, end, lambda _, own: admm.advanced(system, own), state)
        within = estimate.allowed(new, setup.start, None, AdaptiveDPM.relative_tol)
        settled = _has_settled(within, new.x, state.x)
        solved = only_if(settled, lambda: estimate.is_near_solution(system, new, within))
        return changed_if(~solved, lambda own: admm.refitted(system, own, end), new), end, solved

    def goes_on(carry: Any) -> Array:
        state, steps, solved = carry
        hopeless = state.is_infeasible | (state.quiet >= const.QUIET_REFITS) | setup.invalid
        return ~solved & ~hopeless & (steps < const.EXACT_STEPS)

    first = admm.opened(system, setup.start, setup.start), jnp.int32(0), jnp.asarray(False)
    state, _, solved = lax.while_loop(goes_on, interval, first)
    return state, solved


class PenaltyState(NamedTuple):
    x: Points
    stage: Stage
    signals: Any
    borrowed: Any  # (m, p): the sum of each agent's loans, or None
    prices: Any  # (m, p): each agent's estimate, or None
    scales: Any  # (p,): the factors that give each A_i a norm of at most 1, or None
    exact: CoupledState  # no step reads this or the next. They serve the test and the derivative
    is_solved: Array


def _row_scales(a: Array) -> Array:
    a = jnp.abs(a.reshape(-1, *a.shape[-2:]))
    scales = divide(1.0, jnp.max(norm(a), 0), 1.0)
    a *= scales[:, None]
    # The largest row sum of |A| |A|' bounds the squared norm.
    bound = jnp.max(jnp.einsum("ipn,in->ip", a, jnp.sum(a, 1)))
    return scales * lax.rsqrt(jnp.maximum(bound, 1))


class CoupledDPM(DPM):
    """The penalty (3.4) has a square for each shared entry of an edge, and for each agent's excess
    over its share of the budget and its loans.

    They are weighted so that the penalty's curvature is at most lambda_max, as it is for consensus.
    """

    def init(self, x: Points, setup: Setup) -> Any:
        _, stage, signals = super().init(x, setup)
        budget = System.of(setup).coupling.budget
        zeros = budget and jnp.zeros((len(x), len(budget.lower)), x.dtype)
        scales = budget and _row_scales(lax.stop_gradient(budget.a))
        return PenaltyState(
            x, stage, signals, zeros, zeros, scales, *_solved(lax.stop_gradient(setup))
        )

    def step(self, state: Any, agents: Round) -> Any:
        system, x, step = System.of(agents._setup), state.x, self.penalty_step()
        coupling, network, borrowed, prices = system.coupling, system.network, None, None
        budget, is_shared = coupling.budget, coupling.places is not None
        step /= 2 if budget and is_shared else 1
        sent, v = Links(shared=coupling.shared_ends(x) if is_shared else None), x
        if budget:
            total = use(budget.a, x) + state.borrowed
            excess = state.scales * (total - system.share().project(total))
            pull = step * network.lambda_max / 2 * state.scales * excess
            sent, v = sent._replace(loans=agents.ends(excess)), v - charges(budget.a, pull)
            prices = pull / column(self.alpha * state.stage.sigma)
        if budget or is_shared:
            heard, delivered = agents._swap_parts(
                sent, jnp.sum(~coupling.used, 1) if is_shared else None
            )
            weights = step * jnp.where(delivered, network.weights[:, None], 0)
            flows = jax.tree.map(lambda own, theirs: weights * (own - theirs), sent, heard)
            v -= system.from_links(flows, x)
        x = agents.prox(v, self.alpha * state.stage.sigma)
        move = x - state.x
        if budget:
            lent = system.total(flows.loans) / 2
            borrowed, move = state.borrowed - lent / state.scales, jnp.concatenate([move, lent], 1)
        ends, skips, signals = PROTOCOLS[self.protocol].decide(
            lax.stop_gradient(move), state.stage.theta, state.signals, agents
        )
        stage = self.next_stage(state.stage, ends, skips)
        return state._replace(x=x, stage=stage, signals=signals, borrowed=borrowed, prices=prices)

    def check_termination(self, end: BlockEnd, earlier: TerminationState, gate: Gate) -> Verdict:
        own, start = end.state, end.setup.start
        on = end.is_tested
        errors = jnp.abs(own.x - own.exact.x)
        errors += estimate.allowed(own.exact, start, None, AdaptiveDPM.relative_tol).errors
        near = estimate.allowed(own.exact, start, end.tol, self.relative_tol).admits(errors)
        return earlier, {
            Status.CONVERGED: on & own.is_solved & near,
            Status.INFEASIBLE: on & own.exact.is_infeasible,
        }

    def budget_prices(self, state: Any, status: Array) -> Array | None:
        return _reported(jax.tree.map(lambda x: jnp.mean(x, 0), state.prices), state.exact, status)

    def derivative_rule(self, state: Any) -> Any:
        return estimate.CoupledRule(state.exact, state.is_solved)
