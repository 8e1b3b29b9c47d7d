"""Defines the pooled solver: its start, its stopping test and its derivative."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._jax.shapes import Shapes
from jaxdpm._methods.base import Method
from jaxdpm._methods.centralized import active_set, step, system
from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.centralized.penalties import Penalties
from jaxdpm._methods.centralized.step import PooledState, Search
from jaxdpm._methods.round import Round
from jaxdpm._methods.splitting import span
from jaxdpm._methods.splitting.equilibration import equilibrate
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Count, Flag, Points, changed_if
from jaxdpm._optimality.certificates import Infeasibility, is_unbounded
from jaxdpm._optimality.convergence import has_converged, solution_nearby
from jaxdpm._optimality.curvature import has_faces
from jaxdpm._optimality.derivative import Guess, KKTRule
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.program import Point, Program
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

_TRIED_STARTS = 8  # agents' own, if their mean lies outside a function's domain


def _candidate(state: PooledState) -> Candidate:
    return Candidate(Point(state.x, state.z, state.y), state.r, state.units, state.discounts)


class _PooledRule(KKTRule):
    def candidate(self, setup: Setup) -> Candidate:
        return _candidate(self.state)


def _ends_at_root(program: Program) -> bool:
    """Steps drift along a cone's face, and seldom resolve the tiny entries of a softmax."""
    return has_faces(program) or program.any_piece(lambda piece: piece.outer.steep)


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
    channel, and counts no rounds. It takes couplings. Sets that do not meet end it as
    `INFEASIBLE`.

    Example:
        ```python
        problem = jd.Problem(F.SquaredDistance([[2.0, 0], [0, 1]]), S.Simplex())
        assert np.allclose(jd.solve(problem, jd.Centralized()).mean, [0.75, 0.25], atol=1e-4)
        ```
    """

    part: ClassVar[Scope] = "none"
    pools_data: ClassVar[bool] = True
    needs: ClassVar[str | None] = "all the data in one place"
    takes_prox_of_terms: ClassVar[bool] = False
    takes_empty_sets: ClassVar[bool] = True

    def init(self, x: Points, setup: Setup) -> PooledState:
        fixed = lax.stop_gradient(setup)
        program = Program.of(fixed)
        scaling = equilibrate(fixed, system.is_full(program))
        x = scaling.first_points(x, setup)
        x = x if setup.coupling else _common_start(x, setup)
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)

        def opened(_: Piece, first: Array) -> Penalties:
            r = system.pace_for(program).first * first
            return Penalties(r, first, first + jnp.inf, 0 * first, first < 0, first < 0)

        z = Program.of(setup).image(x)
        unknown = Infeasibility(no, trees.zeros(z).ties.get("budget"))
        search = Search(no, count, count + const.PATIENCE, unknown)
        metric, constant = system.first_metric(program, scaling.start, scaling)
        return PooledState(
            x=x,
            z=z,
            y=trees.zeros(z),
            penalties=program.map_split(opened, [], program.tied(scaling.penalties)),
            metric=metric,
            constant=constant,
            units=scaling.units,
            curved=scaling.curved,
            discounts=scaling.discounts,
            offset=jnp.zeros_like(scaling.units),
            weight=zero + const.FIRST_PROXIMAL,
            shift=zero,
            least=zero + jnp.inf,
            inner=count,
            fruitless=count,
            quiet=count,
            search=search if program.any_piece(is_set) else None,
        )

    def resume(
        self, state: PooledState, setup: Setup, steps: Count, converged: Flag
    ) -> PooledState:
        """Keeps the point and the multipliers."""
        return self.init(state.x, setup)._replace(y=state.y)

    def may_guess(self, problem: Problem) -> bool:
        found: list[bool] = []

        def look(problem: Problem) -> None:
            program = Program.of(Setup.unmeasured(problem, factorizes=False))
            found.append(active_set.suits(program, problem.dtype))

        jax.eval_shape(look, problem)
        return found[0]

    def guess(self, setup: Setup, earlier: Any, tol: Array | None) -> Guess:
        # A state that does not fit is refused when the loop begins.
        rows = Shapes.of(Program.of(setup).image(setup.start)).strong()
        fits = isinstance(earlier, PooledState) and Shapes.of(earlier.z).strong() == rows
        point = _candidate(earlier).point if fits else None
        return active_set.guess(setup, point, tol, self.relative_tol)

    def with_point(self, state: PooledState, point: Point) -> PooledState:
        return state._replace(**point._asdict())

    def step(self, state: PooledState, agents: Round) -> PooledState:
        setup = agents.by_pieces(state.discounts)
        fixed = lax.stop_gradient(setup).guarded()
        return step.advanced(Program.of(setup), Program.of(fixed), state)

    def ends_block(self, state: PooledState) -> Array:
        return state.is_at_rest

    def reduced_problem(self, problem: Problem) -> tuple[Any, Problem] | None:
        return span.reduced(problem)

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        own, tol, no = end.state, end.tol, jnp.asarray(False)
        on = end.is_tested
        apart = no if own.search is None else on & own.search.result.is_shown
        stalled = on & ((own.quiet >= const.QUIET) | (own.fruitless >= const.FRUITLESS))
        due = own.is_at_rest | stalled | end.is_last | (end.now.steps >= earlier.next_test)
        wanted = on & due & own.objective

        setup, candidate = end.setup, _candidate(own)
        moves = end.may_move and _ends_at_root(Program.of(setup))

        def test(_: Any) -> tuple[Flag, Flag, Point | None]:
            tolerance = Tolerance.of(setup, own.units, tol, self.relative_tol)
            has_ray = is_unbounded(Program.of(setup), own.x, [end.before, setup.start], own.units)
            if moves:
                return has_ray, *solution_nearby(setup, candidate, tolerance)
            return has_ray, has_converged(setup, candidate, tolerance, own.x), None

        found = no, no, candidate.point if moves else None
        unbounded, converged, point = (
            changed_if(wanted, test, found) if gate.admits(wanted) else found
        )
        if point is not None:
            earlier = earlier._replace(moved=self.with_point(own, point))
        return earlier.after(wanted, end), {
            Status.STALLED: stalled,
            Status.CONVERGED: converged,
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: apart,
        }

    def budget_prices(self, state: PooledState, setup: Setup, status: Array) -> Array | None:
        return state.search and state.search.result.reported(state.y.ties.get("budget"), status)

    def derivative_rule(self, state: PooledState) -> KKTRule:
        return _PooledRule(state)
