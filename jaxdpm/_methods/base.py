"""Defines what every method provides."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.round import Memory, Round
from jaxdpm._network.costs import Traffic
from jaxdpm._numerics.arrays import Count, Flag, Points
from jaxdpm._optimality.derivative import Guess
from jaxdpm._optimality.implicit import Rule
from jaxdpm._optimality.program import Point
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import stopping
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.options import WithOptions


class Method(WithOptions):
    """Subclass it with `init` and `step`, over a state that has the agents' points as `x`.

    Fields made by `parameter` are numbers or arrays that can be swept. Any other field is part of
    the program, like a count of local steps, and a new value of it compiles anew. `resolve`,
    `conditions` and `warm_start` are optional.
    """

    # The terms that its prox steps cover. None: found by tracing a step, which is also checked.
    part: ClassVar[Scope | None] = None
    relative_tol: ClassVar[float] = 1e-6  # the default `tol`, as a share of the data's spread
    takes_objective: ClassVar[bool] = True
    takes_varying: ClassVar[bool] = True  # a network that changes from round to round
    adapts_after_ending: ClassVar[bool] = True  # False if the derivative needs the tested state
    fits_at_start: ClassVar[bool] = False  # True if `init` sends as much as a refit does
    takes_prox_of_terms: ClassVar[bool] = True  # False spares the set-up its factorizations
    takes_empty_sets: ClassVar[bool] = False  # True if it ends as INFEASIBLE on an agent's own
    pools_data: ClassVar[bool] = False  # True if it cannot run on agents in several processes
    needs: ClassVar[str | None] = None  # any traffic that is not between neighbours

    def check_shapes(self, m: int) -> None:
        if self.is_built_in:
            self.check_scalars()

    def frozen(self) -> Self:
        """Returns the method with any user code replaced by its traced program."""
        return self

    def resolve(self, setup: Setup) -> Self:
        """This method, with the parameters that were left open chosen for the problem."""
        return self

    def revised_defaults(self) -> list[str]:
        """Returns the parameters left open for which an earlier release chose another value."""
        return []

    def fixed(self, setup: Setup) -> Self:
        """This resolved method, with whatever it would adapt held at its first value."""
        return self

    def with_defaults(self, **defaults: Any) -> Self:
        """This method, with these values for those of its parameters that are None."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset) if unset else self

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        """The convergence conditions in words, and whether each holds."""
        return {}

    def admissible(self, setup: Setup) -> Array:
        return jnp.all(jnp.array([True, *self.conditions(setup).values()]))

    def init(self, x: Points, setup: Setup) -> Any:
        """The state at the start `x`, of shape (m, n): any pytree of arrays with a field `x`."""
        raise ValueError(f"{self.name} needs a method init(self, x, setup)")

    def step(self, state: Any, agents: Round) -> Any:
        """The next state, with the same shapes. All that agents share goes through `agents`."""
        raise ValueError(f"{self.name} needs a method step(self, state, agents)")

    def warm_start(self, state: Any, setup: Setup) -> Any:
        """The state from which to go on after the data changed, or None to `init` from its x.

        Return `state` if it stays sound on new data. `agents.step` then keeps counting.
        """
        return self.init(state.x, setup) if len(jax.tree.leaves(state)) == 1 else None

    def resume(self, state: Any, setup: Setup, steps: Count, converged: Flag) -> Any:
        """Works as `warm_start`, for a method that `adapts` on a schedule, after so many steps."""
        return self.warm_start(state, setup)

    def halted(self, state: Any) -> Array | bool:
        """Returns whether the schedule has run out."""
        return False

    def ends_block(self, state: Any) -> Array | bool:
        """Returns whether the stopping test should run at once, without waiting for the block."""
        return False

    @property
    def adapts(self) -> bool:
        return False

    def is_due(self, state: Any, steps: Count) -> Array | None:
        """Returns whether `adapt` has work after this block; None if it always runs."""
        return None

    def pools(self, state: Any, steps: Count) -> Array | bool:
        """Returns whether an `adapt` that always runs sums over the network this time."""
        return True

    def adapt(self, state: Any, memory: Memory, steps: Count, setup: Setup) -> Any:
        """Runs between blocks of steps if the method `adapts`, and may use global information."""
        return state

    def refit_traffic(self, state: Any) -> Traffic:
        """Returns what one call of `adapt` sends."""
        return Traffic(0)

    def records(self, state: Any) -> dict[str, Array]:
        """Returns the method's own quantities that a history can record."""
        return {}

    def budget_prices(self, state: Any, setup: Setup, status: Array) -> Array | None:
        """Returns the multipliers of the problem's budget, if it has one."""
        return None

    def penalty_step(self) -> Array | None:
        """Returns alpha / tau if the iterates solve a penalized problem, not the problem itself."""
        return None

    def reduced_problem(self, problem: Problem) -> tuple[Any, Problem] | None:
        """Returns a subspace that no step leaves, and the problem in its coordinates, if known."""
        return None

    def may_guess(self, problem: Problem) -> bool:
        """Returns whether it has a `guess` for problems of this kind and shape."""
        return False

    def guess(self, setup: Setup, earlier: Any, tol: Array | None) -> Guess:
        """Tries for the answer without a step, from an `earlier` state if there is one.

        The set-up may be unmeasured.
        """
        raise NotImplementedError

    def with_point(self, state: Any, point: Point) -> Any:
        """Returns the state with a guess's point in it, from which `resume` can go on."""
        raise NotImplementedError

    def for_test(self, setup: Setup) -> Setup:
        """Returns the set-up with what the stopping test needs of the problem alone.

        The runs of a sweep share it, so it must not depend on the method's parameters.
        """
        return setup

    def check_termination(
        self, end: BlockEnd, earlier: TerminationState, gate: Gate
    ) -> tuple[TerminationState, dict[Status, Flag]]:
        """Runs the stopping test after a block, and returns whether each status holds."""
        return stopping.check(end, earlier, gate, self.relative_tol)

    def derivative_rule(self, state: Any) -> Rule:
        """Returns the optimality conditions that `Implicit` differentiates at the last state."""
        return Rule()


class FixedGraphMethod(Method):
    """This method's theory rests on one Laplacian. Its `part` is known, which spares a trace."""

    part: ClassVar[Scope | None] = "all"
    takes_varying: ClassVar[bool] = False

    def warm_start(self, state: Any, setup: Setup) -> Any:
        return state
