"""This is the one way through a solve: presolve, set-up, warm start, loop and finish."""

import dataclasses
from functools import partial  # JAX hashes functions, and a bound module would hash its arrays
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxdpm._backend import BLOCKS
from jaxdpm._numerics.arrays import Count, Flag
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver import guesses, lockstep, warm
from jaxdpm._solver.loop import Loop, Run
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Solution
from jaxdpm._termination.status import RUNNING, Status


def presolve(
    problem: Problem, request: Request, allowed: bool = True
) -> tuple[Any, Problem, Request]:
    """Returns the method's subspace, or None, and then the problem and request in its terms."""
    state = request.state
    is_whole = state is not None and state.x.shape[1] == problem.n
    if is_whole or problem.coupling or not (reduced := request.method.reduced_problem(problem)):
        return None, problem, request
    span, small = reduced
    in_all_variables = request.x0, request.recording, request.target_error, *request.channels
    if allowed and all(option is None for option in in_all_variables):
        return span, small, dataclasses.replace(request, reference=None)
    if state is not None and state.x.shape[1] == small.n:  # only its points can be carried over
        x0 = lax.stop_gradient(span.lifted(state.x))
        request = dataclasses.replace(request, state=None, x0=x0)
    return None, problem, request


def postsolve(span: Any, solution: Solution, reference: Any) -> Solution:
    if span is None:
        return solution
    x, mean = span.lifted(solution.x), span.lifted(solution.mean)
    error = None if reference is None else jnp.max(jnp.linalg.norm(x - reference, axis=1))
    ratio = len(mean) / len(solution.mean)  # the agents would send all the variables
    work = solution.work | {name: ratio * solution.work[name] for name in ("numbers", "bits_sent")}
    return dataclasses.replace(solution, x=x, mean=mean, error=error, work=work)


class Pipeline(eqx.Module):
    """A solve is `of`, then `run` from `begin()`, and then `finish`."""

    loop: Loop
    problem: Problem  # as the loop sees it
    span: Any
    reference: Any

    @classmethod
    def of(
        cls,
        problem: Problem,
        request: Request,
        setup: Setup | None = None,
        exact: bool = False,
        is_warm: bool = False,
    ) -> "Pipeline":
        """Takes the stages before the loop. A `setup`, or a state that `is_warm`, spares one."""
        span, problem, there = presolve(problem, request, allowed=not exact)
        if setup is None or setup.start.shape[1] != problem.n:
            setup = Setup.of(problem, request.method.takes_prox_of_terms)
        there = there if is_warm else warm.resumed(problem, setup, there)
        return cls(Loop.of(setup, there, exact), problem, span, request.reference)

    def begin(self) -> Run:
        """Returns a run that has already ended, if the method's guess passes."""
        run, request = self.loop.begin(), self.loop.request
        if not guesses.are_tried(self.problem, request):
            return run
        guess = guesses.attempt(self.problem, self.loop.setup, request)
        status = jnp.where(guess.passed, Status.CONVERGED.value, run.status)
        return run._replace(state=guesses.accepted(run.state, guess, request), status=status)

    def run(self, first: Run, until: Count | None = None) -> Run:
        """Runs to the end, or to the end of the block that reaches step `until`."""

        def unfinished(run: Run) -> Flag:
            running = run.status == RUNNING
            if (flags := self.loop.request.interrupted) is not None:
                # At a fixed index XLA would read it only once.
                running &= jnp.asarray(flags)[run.state.steps & 1] == 0
            return running if until is None else running & (run.state.steps < until)

        if self.loop.request.lockstep:
            return lockstep.run_while(unfinished, self.loop, first)
        with jax.named_scope(BLOCKS):
            return lax.while_loop(unfinished, partial(self.loop.advance), first)

    def finish(self, run: Run) -> Solution:
        solution = warm.fingerprinted(self.loop.finish(run), self.problem, self.loop.request.state)
        return postsolve(self.span, solution, self.reference)

    def solve(self, first: Run | None = None) -> Solution:
        run = self.run(self.begin() if first is None else first)
        # Only Ctrl-C ends the loop while the run is still going.
        status = jnp.where(run.status == RUNNING, Status.MAX_STEPS.value, run.status)
        return self.finish(run._replace(status=status))
