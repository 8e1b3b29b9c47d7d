"""Defines the pooled solver: its start, its stopping test and its derivative."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._methods import implicit
from jaxdpm._methods.adaptive import estimate, span
from jaxdpm._methods.adaptive.derivative import SplitRule
from jaxdpm._methods.adaptive.discounts import discounted
from jaxdpm._methods.adaptive.equilibration import first_splits
from jaxdpm._methods.adaptive.metric import Dense, diagonals, filled, is_small
from jaxdpm._methods.adaptive.state import AdaptiveState, Interval
from jaxdpm._methods.adaptive.termination import has_no_minimum
from jaxdpm._methods.base import Method
from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.centralized import step, system
from jaxdpm._methods.centralized.step import PooledState, Search
from jaxdpm._methods.round import Round
from jaxdpm._numerics.arrays import Count, Flag, Points, changed_if
from jaxdpm._problem.agents import Agents, Scope
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.pieces import Piece

_TRIED_STARTS = 8  # agents' own, if their mean lies outside a function's domain


def _as_adaptive(agents: Agents, state: PooledState, before: Points) -> AdaptiveState:
    """Returns the state that AdaptiveDPM's test and derivative read."""
    agents, x, zero = agents.discounted(state.discounts), state.x, jnp.int32(0)
    splits = system.with_hessians(agents.guarded(), x, state.splits)
    splits = system.for_test(agents.guarded(), x, splits, state.units)
    metric = system.fitted(agents, splits, x, isinstance(state.metric, Dense))
    interval = Interval.at(zero, state.weight, before)
    return AdaptiveState(
        x, x, splits, metric, state.units, interval, zero, x[0], None, state.discounts
    )


class _PooledRule(SplitRule):
    def split_state(self, fixed: Agents) -> AdaptiveState:
        own: Any = self.state
        return natively(lambda: _as_adaptive(fixed, own, own.x), is_enabled())


def _common_start(x: Points, setup: Setup) -> Points:
    mean = jnp.mean(x, 0, keepdims=True)
    if setup.agents.has_domain:
        tried = jnp.concatenate([mean, x[:_TRIED_STARTS], jnp.max(x, 0, keepdims=True)])
        values = lax.map(
            lambda z: jnp.sum(setup.agents.values(z + 0 * x)), lax.stop_gradient(tried)
        )
        mean = tried[jnp.argmax(jnp.isfinite(values))]
    return jnp.broadcast_to(mean, x.shape)


class Centralized(Method):
    """Solves the problem with all the data in one place. **It is not decentralized.**

    Use it where the agents are only a way to state the problem, as in a layer, and for references.
    It is the proximal method of multipliers, with Newton's steps on

        Σ f_i(x) + Σ (Moreau envelopes of the split terms and sets) + δ |x - centre|^2 / 2

    It needs no tuning, and does not depend on the data's units. It ignores the network, takes no
    channel, and counts no rounds. Sets that do not meet end it as `INFEASIBLE`.

    Example:
        ```python
        problem = jd.Problem(F.SquaredDistance([[2.0, 0], [0, 1]]), S.Simplex())
        assert np.allclose(jd.solve(problem, jd.Centralized()).mean, [0.75, 0.25], atol=1e-4)
        ```
    """

    part: ClassVar[Scope] = "none"
    needs: ClassVar[str | None] = "all the data in one place"
    takes_prox_of_terms: ClassVar[bool] = False

    def init(self, x: Points, setup: Setup) -> PooledState:
        fixed, is_full = lax.stop_gradient(setup), is_small(*x.shape)
        (splits, discounts), x = first_splits(fixed, is_full), _common_start(x, setup)
        metric = system.fitted(fixed.agents, splits, fixed.start, is_full)

        def opened(piece: Piece, split: Any, x: Array) -> Any:
            if piece.form != "prox":
                return split
            penalty, u = system.pace_for(metric).first * split.penalty, piece.at(x)
            return split._replace(penalty=penalty, u=u, z=u, u_sum=None, slack=None, tilt=None)

        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
        return PooledState(
            x,
            setup.agents.each_piece(opened, [x], splits),
            metric,
            system.constant_part(fixed.agents, metric, fixed.start, splits),
            filled(jnp.mean(diagonals(fixed.agents, splits, fixed.start, None)[:, 0], 0)),
            discounts,
            jnp.zeros_like(x[0]),
            zero + const.FIRST_PROXIMAL,
            zero,
            zero + jnp.inf,
            *(count, count, count),
            Search(no, count, count + const.PATIENCE, no) if setup.agents.has_sets else None,
        )

    def resume(
        self, state: PooledState, setup: Setup, steps: Count, converged: Flag
    ) -> PooledState:
        """Keeps the point and the multipliers."""

        def carried(piece: Piece, old: Any, new: Any) -> Any:
            if piece.form != "prox":
                return new
            return new._replace(u=new.u + old.multiplier / new.penalty)

        fresh = self.init(state.x, setup)
        return fresh._replace(
            splits=setup.agents.each_piece(carried, [], state.splits, fresh.splits)
        )

    def step(self, state: PooledState, agents: Round) -> PooledState:
        return step.advanced(agents.by_pieces(state.discounts), state)

    def ends_block(self, state: PooledState) -> Array:
        return state.is_at_rest

    def reduced_problem(self, problem: Problem) -> tuple[Any, Problem] | None:
        return span.reduced(problem)

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        own, tol, no = end.state, end.tol, jnp.asarray(False)
        on = end.is_tested
        apart = no if own.search is None else on & own.search.is_futile
        stalled = on & ((own.quiet >= const.QUIET) | (own.fruitless >= const.FRUITLESS))
        due = own.is_at_rest | stalled | end.is_last | (end.now.steps >= earlier.next_test)
        wanted = on & due & (True if own.objective is None else own.objective)

        def test(_: Any) -> tuple[Array, Array]:
            state, as_run = (
                _as_adaptive(end.setup.agents, own, end.before),
                discounted(end.setup, own.discounts),
            )
            scales = estimate.measure(as_run, state, tol, self.relative_tol)
            return has_no_minimum(end.setup, state), estimate.estimate_error(
                as_run, state, scales, tol
            )

        unbounded, converged = (
            changed_if(wanted, test, (no, no)) if gate.admits(wanted) else (no, no)
        )
        return earlier.after(wanted, end.now.steps), {
            Status.STALLED: stalled,
            Status.CONVERGED: converged,
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: apart,
        }

    def derivative_rule(self, state: Any) -> implicit.Rule:
        return _PooledRule(state)
