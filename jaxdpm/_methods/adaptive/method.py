"""Defines the penalty method with multipliers, in a metric that the agents fit to their data.

The step is P-EXTRA (Shi, Ling, Wu and Yin, 2015), with each prox replaced by one step of ADMM.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import optimality
from jaxdpm._methods.adaptive import splits as each_split
from jaxdpm._methods.adaptive.conflict import no_conflict
from jaxdpm._methods.adaptive.metric import Dense, kind_for
from jaxdpm._methods.adaptive.refit import refitted, traffic, warmed
from jaxdpm._methods.adaptive.splits import Splits, shortened
from jaxdpm._methods.adaptive.state import AdaptiveState, Interval
from jaxdpm._methods.base import FixedGraphMethod
from jaxdpm._methods.penalty.multiplier import best_damping
from jaxdpm._methods.round import Memory, Round
from jaxdpm._methods.splitting import span
from jaxdpm._methods.splitting.equilibration import equilibrate
from jaxdpm._network.costs import Traffic
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import Count, Flag, Numbers, Points, select
from jaxdpm._numerics.parameters import parameter
from jaxdpm._optimality.implicit import Rule
from jaxdpm._optimality.program import Program
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.pieces import Piece

_PERIOD = 10  # the period of the network's slowest mode is about this many steps, over the damping


class AdaptiveDPM(FixedGraphMethod):
    """The default method. It needs no tuning, and does not depend on the data's units.

    Each term is written g(Kx - b), and split off by ADMM with a penalty for each row. With C_i
    the curvature of agent i's augmented Lagrangian φ_i, and M a multiple of their mean,

        y <- y + alpha M Lx,     x <- x - (C_i + M)^-1 (∇φ_i(x) + y + alpha M Lx)

    and then each g takes one prox. A step is one round. Every few dozen steps the penalties and
    M are refitted, by sums of n x n numbers over the whole network.

    Admissible if alpha lambda_max <= 1.

    Args:
        alpha: the step; omitted, 0.99 / lambda_max.
    """

    alpha: Numbers = parameter(default=None)

    part: ClassVar[Scope] = "none"
    adapts_after_ending: ClassVar[bool] = False
    fits_at_start: ClassVar[bool] = True

    def resolve(self, setup: Setup) -> Self:
        return self.with_defaults(alpha=0.99 / setup.network.lambda_max)

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        return {"alpha lambda_max <= 1": self.alpha * setup.network.lambda_max <= 1}

    def damping(self, network: Network) -> Array:
        """Returns the ratio of curvature to M at which the slowest mode dies out fastest."""
        return lax.stop_gradient(best_damping(self.alpha, network))

    def init(self, x: Points, setup: Setup) -> AdaptiveState:
        fixed, damping = lax.stop_gradient(setup), self.damping(setup.network)
        kind = kind_for(Program.of(fixed))
        dense = kind is Dense
        scaling = equilibrate(fixed, dense)

        def opened(piece: Piece, penalty: Any, x: Array) -> Any:
            if penalty is None:
                return None
            split = each_split.opened(piece, piece.tied(penalty), x)
            return split._replace(hessian=piece.hessian(x) if dense and split.u is None else None)

        def start(piece: Piece, split: Any, x: Array) -> Any:
            if piece.form != "prox":
                return split
            return split._replace(u=(u := piece.at(x)), z=each_split.prox(piece, split, u))

        x, own = scaling.first_points(x, setup), scaling.start
        splits = fixed.agents.each_piece(opened, [own], scaling.penalties.own)
        return AdaptiveState(
            x,
            jnp.zeros_like(x),
            setup.agents.each_piece(start, [x], splits),
            kind.fit(fixed.agents, splits, own, None, damping),
            scaling.units[0],
            Interval.at(jnp.int32(0), _PERIOD / damping, x, scaling.scale_at(x)),
            jnp.int32(0),
            jnp.full_like(x[0], jnp.inf),
            no_conflict(x) if setup.agents.has_sets else None,
            scaling.discounts,
        )

    def resume(
        self, state: AdaptiveState, setup: Setup, steps: Count, converged: Flag
    ) -> AdaptiveState:
        fresh = self.init(state.x, setup)
        return warmed(setup, state, fresh, self.damping(setup.network), steps, converged)

    def step(self, state: AdaptiveState, agents: Round) -> AdaptiveState:
        interval, objective = state.interval, state.objective
        private = agents.by_pieces(state.discounts).agents
        x = jnp.where(agents.step == interval.began, interval.start, state.x)
        consensus = self.alpha * agents.laplacian(
            state.aligned(x), None if objective is None else ~objective
        )
        if state.conflict is not None:  # with a leak, y settles at a multiple of that term
            consensus -= state.conflict.leak * state.y
        consensus = state.metric.times(consensus) / self.damping(agents.network)
        y = state.y + consensus

        def gradient(pieces: list[Piece], x: Array, splits: Splits) -> Any:
            return each_split.gradient(pieces, splits, x, objective), None

        lagrangian_gradient = private.each(gradient, [x], state.splits)[0] + y + consensus
        move = -state.metric.solve(private, lagrangian_gradient)

        def per_agent(
            pieces: list[Piece], x: Array, move: Array, lagrangian_gradient: Array, *rest: Any
        ) -> Any:
            *awake, old = rest
            scale = interval.scale
            downhill = -lagrangian_gradient / scale
            move, splits = shortened(
                pieces, old, x, move, downhill @ (move / scale), objective, scale
            )
            move = jnp.where(awake[0], move, 0) if awake else move
            splits = [
                each_split.advanced(piece, split, x + move, scale)
                if piece.form == "prox"
                else split
                for piece, split in zip(pieces, splits, strict=True)
            ]
            if awake:
                splits = select(awake[0], splits, list(map(_rested, old)))
            return (x + move, downhill @ (move / scale)), splits

        awake = [] if agents.awake is None else [agents.awake]
        (x, energy), splits = private.each(
            per_agent, [x, move, lagrangian_gradient, *awake], state.splits
        )
        interval = interval._replace(
            x_sum=interval.x_sum + (x - interval.start),
            energy=interval.energy + energy,
            latest=energy,
        )
        return state._replace(x=x, y=y, splits=splits, interval=interval)

    @property
    def adapts(self) -> bool:
        return True

    def is_due(self, state: AdaptiveState, steps: Count) -> Array:
        return state.interval.is_over(steps)

    def adapt(
        self, state: AdaptiveState, memory: Memory, steps: Count, setup: Setup
    ) -> AdaptiveState:
        return refitted(setup, state, steps, self.damping(setup.network))

    def refit_traffic(self, state: AdaptiveState) -> Traffic:
        return traffic(state)

    def reduced_problem(self, problem: Problem) -> tuple[Any, Problem] | None:
        return span.reduced(problem)

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        return optimality.check(end, earlier, gate, self.relative_tol)

    def derivative_rule(self, state: AdaptiveState) -> Rule:
        return optimality.AdaptiveRule(state)


def _rested(split: Any) -> Any:
    """Returns the split after a step that its agent slept through."""
    return (
        split if split is None or split.u is None else split._replace(u_sum=split.u_sum + split.u)
    )
