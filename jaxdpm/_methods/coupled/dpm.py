"""Defines DPM on a coupled problem, and the reference that its test and derivative rest on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled import admm
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.admm import CoupledState
from jaxdpm._methods.coupled.system import LinkRows, System
from jaxdpm._methods.penalty.dpm import DPM
from jaxdpm._methods.penalty.protocols import PROTOCOLS
from jaxdpm._methods.penalty.stages import Stage
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Flag, Points, changed_if, column, divide, norm, only_if
from jaxdpm._optimality.certificates import Infeasibility
from jaxdpm._optimality.derivative import KKTRule
from jaxdpm._optimality.implicit import Answer
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.coupling import charges, use
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState


class Reference(NamedTuple):
    """This is the end of a run of ADMM over exact links. No step of DPM reads it."""

    state: CoupledState
    is_solved: Flag
    is_unbounded: Flag


def _solved(setup: Setup) -> Reference:
    def interval(carry: tuple[Reference, Array]) -> tuple[Reference, Array]:
        (state, _, _), steps = carry
        system = System.of(setup.discounted(state.discounts))
        end = steps + state.length.astype(steps.dtype)
        new = lax.fori_loop(steps, end, lambda _, own: admm.advanced(system, own), state)
        tolerance = Tolerance.of(setup, new.units, None, Method.relative_tol)
        is_settled = admm.has_settled(new, state.x, tolerance) | new.is_still
        is_solved = only_if(is_settled, lambda: admm.passes(setup, new, tolerance))
        has_ray = admm.has_ray(setup, new, state.x)
        new = changed_if(~is_solved, lambda own: admm.refitted(setup, own, end), new)
        return Reference(new, is_solved, has_ray), end

    def goes_on(carry: tuple[Reference, Array]) -> Flag:
        (state, is_solved, has_ray), steps = carry
        is_hopeless = state.infeasibility.is_shown | has_ray | (state.quiet >= const.QUIET_REFITS)
        return (
            ~is_solved
            & ~is_hopeless
            & ~(setup.invalid | setup.is_empty)
            & (steps < const.REFERENCE_STEPS)
        )

    no = jnp.asarray(False)
    first = Reference(admm.opened(setup, setup.start), no, no), jnp.int32(0)
    return lax.while_loop(goes_on, interval, first)[0]


class _ReferenceRule(KKTRule):
    def candidate(self, setup: Setup) -> Candidate:
        return (setup.reference or _solved(setup)).state.candidate(System.of(setup))

    def is_in_doubt(self, answer: Answer) -> Flag:
        reference = answer.setup.reference
        return jnp.asarray(True) if reference is None else ~reference.is_solved


class PenaltyState(NamedTuple):
    x: Points
    stage: Stage
    signals: Any
    inflow: Any  # (m, p): the sum of each agent's flows, or None
    prices: Any  # (m, p): each agent's estimate, or None
    scales: Any  # (p,): the factors that give each A_i a norm of at most 1, or None


def _row_scales(a: Array) -> Array:
    a = jnp.abs(a.reshape(-1, *a.shape[-2:]))
    scales = divide(1.0, jnp.max(norm(a), 0), 1.0)
    a *= scales[:, None]
    # The largest row sum of |A| |A|' bounds the squared norm.
    bound = jnp.max(jnp.einsum("ipn,in->ip", a, jnp.sum(a, 1)))
    return scales * lax.rsqrt(jnp.maximum(bound, 1))


class CoupledDPM(DPM):
    """The penalty (3.4) has a square for each shared entry of an edge, and for each agent's excess
    over its share of the budget and its flows.

    They are weighted so that the penalty's curvature is at most lambda_max, as it is for consensus.
    """

    def for_test(self, setup: Setup) -> Setup:
        if setup.reference is not None:
            return setup
        return dataclasses.replace(setup, reference=_solved(lax.stop_gradient(setup)))

    def init(self, x: Points, setup: Setup) -> Any:
        _, stage, signals = super().init(x, setup)
        budget = System.of(setup).coupling.budget
        zeros = budget and jnp.zeros((len(x), len(budget.lower)), x.dtype)
        scales = budget and _row_scales(lax.stop_gradient(budget.a))
        return PenaltyState(x, stage, signals, zeros, zeros, scales)

    def step(self, state: Any, agents: Round) -> Any:
        system, x, step = System.of(agents.setup), state.x, self.penalty_step()
        coupling, network, inflow, prices = system.coupling, system.network, None, None
        budget, is_shared = coupling.budget, coupling.places is not None
        step /= 2 if budget and is_shared else 1
        sent, v = LinkRows(shared=coupling.shared_ends(x) if is_shared else None), x
        if budget:
            total = use(budget.a, x) + state.inflow
            excess = state.scales * (total - system.share().project(total))
            pull = step * network.lambda_max / 2 * state.scales * excess
            sent, v = sent._replace(flows=agents.ends(excess)), v - charges(budget.a, pull)
            prices = pull / column(self.alpha * state.stage.sigma)
        if budget or is_shared:
            heard, delivered = agents.swap_parts(
                sent, jnp.sum(~coupling.used, 1) if is_shared else None
            )
            weights = step * jnp.where(delivered, network.weights[:, None], 0)
            flows = jax.tree.map(lambda own, theirs: weights * (own - theirs), sent, heard)
            v -= system.from_links(flows, x)
        x = agents.prox(v, self.alpha * state.stage.sigma)
        move = x - state.x
        if budget:
            outflow = system.total(flows.flows) / 2
            inflow, move = (
                state.inflow - outflow / state.scales,
                jnp.concatenate([move, outflow], 1),
            )
        ends, skips, signals = PROTOCOLS[self.protocol].decide(
            lax.stop_gradient(move), state.stage.theta, state.signals, agents
        )
        stage = self.next_stage(state.stage, ends, skips)
        return state._replace(x=x, stage=stage, signals=signals, inflow=inflow, prices=prices)

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        (best, is_solved, has_ray), on = end.setup.reference, end.is_tested
        tolerance = Tolerance.of(end.setup, best.units, end.tol, self.relative_tol)
        off = tolerance._replace(tol=None, relative=Method.relative_tol).guess(best.x)
        is_near = tolerance.admits(jnp.abs(end.state.x - best.x) + off, tolerance.guess(best.x))
        return earlier, {
            Status.CONVERGED: on & is_solved & is_near,
            Status.UNBOUNDED: on & has_ray,
            Status.INFEASIBLE: on & best.infeasibility.is_shown,
        }

    def budget_prices(self, state: Any, setup: Setup, status: Array) -> Array | None:
        prices = jax.tree.map(lambda x: jnp.mean(x, 0), state.prices)
        unknown = Infeasibility(jnp.asarray(False), prices)
        found = unknown if setup.reference is None else setup.reference.state.infeasibility
        return found.reported(prices, status)

    def derivative_rule(self, state: Any) -> KKTRule:
        return _ReferenceRule(None)
