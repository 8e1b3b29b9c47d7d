"""A run's status after a block of steps.

`stopping` says when to test and when to give up, and `certificate` is the test. `AdaptiveDPM` has
its own of both in `split/`.
"""

import jax.numpy as jnp

from jaxdpm._methods.adaptive import termination
from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._model.axes import Count, Flag, Points
from jaxdpm._model.domains import has_left_domains
from jaxdpm._solver.solution import State
from jaxdpm._solver.stepping import Stepper
from jaxdpm._termination import stopping
from jaxdpm._termination.estimate import Certificate, certify
from jaxdpm._termination.gate import Gate
from jaxdpm._termination.status import RUNNING, Status
from jaxdpm._termination.stopping import Watch

# Of the verdicts that hold, the last in this order is the status.
_PRECEDENCE = (
    Status.MAX_STEPS,
    Status.STALLED,
    Status.LAST_STAGE,
    Status.CONVERGED,
    Status.INCONSISTENT,
    Status.DIVERGED,
    Status.UNBOUNDED,
)


def _tested(
    stepper: Stepper, state: State, watch: Watch, before: Points, last: Flag, gate: Gate
) -> tuple[Watch, dict[Status, Flag]]:
    setup, method, tol = stepper.setup, stepper.method, stepper.request.tol
    if isinstance(method, AdaptiveDPM):
        return termination.judge(stepper, state, watch, before, last, gate)
    tol = stopping.default_tol(setup, method.relative_tol) if tol is None else tol

    def test(wanted: Flag) -> Certificate:
        same_prox = stepper.habits.part == "all"
        warm = state.memory.warm if same_prox else setup.agents.cold_start(state.x)
        return certify(setup, state.x, stepper.subgradients(state), warm, tol, wanted)

    watch, result, stalled = watch.look(before, state, setup, tol, last, test, gate)
    return watch, {
        Status.STALLED: ~state.memory.solved | stalled,
        Status.CONVERGED: result.passed,
        Status.INCONSISTENT: result.passed & result.apart,
    }


def judge(
    stepper: Stepper, state: State, watch: Watch | None, status: Count, before: Points, gate: Gate
) -> tuple[Watch | None, Count]:
    """After a block that began at the points `before`. Without a `watch` there is no test."""
    inner_solver_failed = ~state.memory.solved
    # A lane that has ended stays until it is refilled, and must not ask for more tests.
    last = (~stepper.may_step(state) | inner_solver_failed) & (status == RUNNING)
    verdicts = {
        Status.MAX_STEPS: last,
        Status.STALLED: inner_solver_failed,
        Status.LAST_STAGE: stepper.method.halted(state.method),
    }
    if watch is not None:
        watch, of_the_test = _tested(stepper, state, watch, before, last, gate)
        verdicts |= of_the_test
    verdicts[Status.DIVERGED] = stopping.overflowing(state.x)
    new = jnp.int32(RUNNING)
    for name in filter(verdicts.__contains__, _PRECEDENCE):
        new = jnp.where(verdicts[name], name.value, new)
    return watch, jnp.where(status == RUNNING, new, status)


def final_status(stepper: Stepper, state: State, status: Count) -> Count:
    """A run has diverged if it gave up with its agents far apart, or ended outside a domain."""
    gave_up = (status >= Status.MAX_STEPS.value) & (status <= Status.STALLED.value)
    flown = gave_up & stopping.blown_up(state.x, stepper.start(), stepper.setup)
    if (setup := stepper.setup).inside is not None:
        outside = has_left_domains(
            setup.agents, state.x, jnp.where(setup.inside, setup.start, stepper.start())
        )
        flown |= outside & (status != RUNNING) & (status <= Status.STALLED.value)
    return jnp.where(flown, Status.DIVERGED.value, status)
