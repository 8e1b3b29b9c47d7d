"""Takes blocks of steps, and checks the run after each.

It only decides what happens when. `stepping` takes a step, `histories` records it, and `statuses`
says how the run stands.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdpm._backend import STEPS
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import Count, Flag, Points, branch, changed_if, select
from jaxdpm._solver import statuses
from jaxdpm._solver.records import histories
from jaxdpm._solver.records.histories import Buffers
from jaxdpm._solver.solution import Solution, State
from jaxdpm._solver.stepping import Stepper, rounds_after, work_after
from jaxdpm._termination.status import RUNNING, Status
from jaxdpm._termination.stopping import Gate, TerminationState

# The steps in a block. A check costs time, so it is rare unless it may end the run early or
# change the method.
_SHORT_BLOCK, _LONG_BLOCK = 16, 128


# (step, carry, length) -> the carry after that many steps
Repeat = Callable[[Callable[[Any], Any], Any, int], Any]


class Run(NamedTuple):
    state: State
    history: Buffers
    termination: TerminationState | None  # None if the stopping test is off
    status: Count
    end: Count  # the step at which this block ends


def block_length(method: Method, tests: bool) -> int:
    """Blocks end at multiples of this, so that a continued run repeats a whole one."""
    return _SHORT_BLOCK if tests or method.adapts else _LONG_BLOCK


class Loop(Stepper):
    """Runs one request on one problem. `begin`, `advance` until the status is set, `finish`."""

    @property
    def block(self) -> int:
        return block_length(self.method, self.request.tests)

    def first_state(self) -> State:
        if (given := self.request.state) is None:
            return self.fresh_state(self.start())
        given = dataclasses.replace(given, origin=None)
        statuses.refuse_unlike(given, self.fresh_state(self.setup.start))
        return given

    def begin(self) -> Run:
        state = self.first_state()
        history = histories.opened(self, state)
        invalid = statuses.is_invalid(self.setup, self.request)
        status = jnp.where(invalid, Status.INVALID.value, RUNNING).astype(jnp.int32)
        termination = TerminationState.at(state.iterate) if self.request.tests else None
        return Run(state, history, termination, status, self._block_end(state))

    def _block_end(self, state: State) -> Count:
        return (state.steps // self.block + 1) * self.block

    def adapted(self, state: State, gate: Gate, wanted: Flag | bool = True) -> State:
        """Applies the method's `adapt`, if a block has just ended and it is due."""
        if not self.method.adapts:
            return state

        def adapt(own: Any) -> Any:
            return self.method.adapt(own, state.memory, self.age(state), self.setup)

        due = wanted & (state.steps % self.block == 0) & (state.steps > self.first_step)
        own_due: Any = self.method.is_due(state.method, self.age(state))
        if own_due is None:
            own_due = self.method.pools(state.method, self.age(state))
            method = select(due, adapt(state.method), state.method)
        elif not gate.admits(due & own_due):
            return state
        elif self.exact:
            method = branch(due & own_due, lambda: adapt(state.method), state.method)
        else:
            method = changed_if(due & own_due, adapt, state.method)
        costs: dict[str, Any] = {"sums": 1, "bits_sent": self.refit_bits(state.method)}
        spent = state.spent | {
            name: state.spent[name] + jnp.where(due & own_due, cost, 0)
            for name, cost in costs.items()
        }
        return dataclasses.replace(state, method=method, spent=spent)

    def goes_on(self, run: Run) -> Flag:
        """Returns whether the block has another step."""
        return (run.status == RUNNING) & (run.state.steps < run.end) & self.may_step(run.state)

    def take_steps(self, run: Run, repeat: Repeat | None = None) -> Run:
        """Takes one block. With `repeat` its length is fixed, and a run that ends stands still."""

        def step(carry: tuple[State, Buffers, Flag]) -> tuple[State, Buffers, Flag]:
            state, history, goes_on = carry
            state = select(goes_on, self.step(state), state) if repeat else self.step(state)
            history = histories.record(self, state, history)
            pauses = self.method.ends_block(state.method)
            return state, history, self.goes_on(run._replace(state=state)) & jnp.logical_not(pauses)

        first = run.state, run.history, self.goes_on(run)
        with jax.named_scope(STEPS):
            if repeat:
                state, history, _ = repeat(step, first, self.block)
            else:
                state, history, _ = lax.while_loop(lambda carry: carry[2], step, first)
        if (pauses := self.method.ends_block(state.method)) is not False:
            run = run._replace(end=jnp.where(pauses, state.steps, run.end))
        return run._replace(state=state, history=history)

    def advance(self, run: Run) -> Run:
        return self.end_block(self.take_steps(run), run.state.x, Gate())

    def end_block(self, run: Run, before: Points, gate: Gate) -> Run:
        """Ends a block that began at the points `before`, and opens the next."""
        termination, status, state = statuses.after_block(
            self, run.state, run.termination, run.status, before, gate
        )
        goes_on = run.status == RUNNING
        if not self.method.adapts_after_ending:
            goes_on &= (status == RUNNING) | (status == Status.MAX_STEPS.value)
        state = self.adapted(state, gate, goes_on)
        return Run(state, run.history, termination, status, self._block_end(state))

    def finish(self, run: Run) -> Solution:
        state, status = run.state, statuses.final_status(self, run.state, run.status)
        x = jnp.where(status == Status.INVALID.value, jnp.nan, state.x)
        summary: Any = self.view(state)._replace(x=x).summary(status == Status.INCONSISTENT.value)
        history = histories.closed(self, state, run.history)
        return Solution(
            **summary,
            steps=state.steps,
            rounds=rounds_after(state.steps, state.each, state.spent),
            work=work_after(state.steps, state.each, state.spent, self.setup.network),
            status=status,
            admissible=self.method.admissible(self.setup),
            history=history,
            state=state,
            prices=self.method.budget_prices(state.method, self.setup, status),
        )
