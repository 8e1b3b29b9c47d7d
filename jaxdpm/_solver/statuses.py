"""Sets a run's status: at its start, after a block of steps, and at its end."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxdpm._jax.shapes import Shapes
from jaxdpm._numerics.arrays import Count, Flag, Points, any_fault, select
from jaxdpm._problem.setup import Setup
from jaxdpm._problem.start import has_left_domains
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import State
from jaxdpm._solver.stepping import Stepper
from jaxdpm._termination import stopping
from jaxdpm._termination.status import RUNNING, Status
from jaxdpm._termination.stopping import Gate, TerminationState


def is_invalid(setup: Setup, request: Request) -> Flag:
    """Returns whether any number of the problem or the request is meaningless."""
    invalid = setup.invalid | (request.max_steps < 0)
    if not request.method.takes_empty_sets:
        invalid |= setup.is_empty
    for parameters in (request.method, *request.channels):
        invalid |= any_fault(parameters.faults(jnp))
    if request.x0 is not None:
        invalid |= ~jnp.all(jnp.isfinite(request.x0))
    elif request.state is None and setup.inside is not None:
        invalid |= ~setup.inside
    for limit in (request.tol, request.target_error, request.max_rounds):
        if limit is not None:
            invalid |= ~(limit >= 0) | jnp.isinf(limit)
    return invalid


def refuse_unlike(given: State, fresh: State) -> None:
    if Shapes.of(given).strong() != Shapes.of(fresh).strong():
        raise ValueError("state comes from another kind of method, problem, channel or precision")


# Of the statuses that hold, the last in this order counts.
_PRECEDENCE = (
    Status.MAX_STEPS,
    Status.STALLED,
    Status.LAST_STAGE,
    Status.CONVERGED,
    Status.INCONSISTENT,
    Status.TARGET_REACHED,
    Status.DIVERGED,
    Status.UNBOUNDED,
    Status.INFEASIBLE,
)


def after_block(
    stepper: Stepper,
    state: State,
    termination: TerminationState | None,
    status: Count,
    before: Points,
    gate: Gate,
) -> tuple[TerminationState | None, Count, State]:
    """Returns the status after a block from `before`. Without `termination` no test runs.

    A run that converges may end at the solution that its test has found, so the state returns too.
    """
    inner_solver_failed = ~state.memory.solved
    # A lane that has ended stays until it is refilled, and must not ask for more tests.
    last = (~stepper.may_step(state) | inner_solver_failed) & (status == RUNNING)
    holds: dict[Status, Any] = {
        Status.MAX_STEPS: last,
        Status.STALLED: inner_solver_failed,
        Status.LAST_STAGE: stepper.method.halted(state.method),
        Status.TARGET_REACHED: stepper.is_on_target(state),
    }
    if termination is not None:
        end = stopping.BlockEnd(
            stepper.setup,
            state.iterate,
            state.method,
            stepper.age(state),
            before,
            last,
            stepper.request.tol,
            lambda: stepper.subgradients(state),
            state.memory.warm if stepper.signature.part == "all" else None,
            may_move=not stepper.exact,
        )
        termination, tested = stepper.method.check_termination(end, termination, gate)
        holds |= {name: x | holds.get(name, False) for name, x in tested.items()}
        if termination.moved is not None:
            method = select(status == RUNNING, termination.moved, state.method)
            state = dataclasses.replace(state, method=method)
            termination = termination._replace(moved=None)
    holds[Status.DIVERGED] = stopping.overflowing(state.x)
    new = jnp.int32(RUNNING)
    for name in filter(holds.__contains__, _PRECEDENCE):
        new = jnp.where(holds[name], name.value, new)
    return termination, jnp.where(status == RUNNING, new, status), state


def final_status(stepper: Stepper, state: State, status: Count) -> Count:
    """A run has diverged if it gave up with its agents far apart, or ended outside a domain."""
    gave_up = (status >= Status.MAX_STEPS.value) & (status <= Status.STALLED.value)
    setup, flown = stepper.setup, jnp.asarray(False)
    if setup.coupling is None:
        flown = gave_up & stopping.blown_up(state.x, stepper.start(), setup)
    if setup.inside is not None:
        outside = has_left_domains(
            setup.agents, state.x, jnp.where(setup.inside, setup.start, stepper.start())
        )
        flown |= outside & (status != RUNNING) & (status <= Status.STALLED.value)
    if setup.agents.any_term(lambda term: term.is_barrier):  # a solution lies inside its domain
        outside = ~jnp.all(jnp.isfinite(setup.agents.values(state.x)))
        status = jnp.where(
            outside & (status == Status.CONVERGED.value), Status.STALLED.value, status
        )
    return jnp.where(flown, Status.DIVERGED.value, status)
