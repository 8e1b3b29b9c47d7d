"""Lets a method try a direct answer before it takes any step. One that passes counts as a step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdpm._numerics.arrays import select
from jaxdpm._optimality.derivative import Guess, GuessRule
from jaxdpm._optimality.implicit import Answer
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver import statuses, warm
from jaxdpm._solver.records.metrics import View
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Origin, Solution, State
from jaxdpm._solver.stepping import rounds_after, work_after
from jaxdpm._termination.status import Status


def are_tried(problem: Problem, request: Request) -> bool:
    """A history or a target asks for the steps themselves, and only the test can accept a guess."""
    wants_steps = request.recording is not None or request.target_error is not None
    return request.tests and not wants_steps and request.method.may_guess(problem)


def attempt(problem: Problem, setup: Setup, request: Request) -> Guess:
    """The `setup` need not be measured."""
    state = request.state
    guess = request.method.guess(setup, state and state.method, request.tol)
    passed = guess.passed & ~statuses.is_invalid(setup, request) & (request.max_steps > 0)
    if request.tol is not None:
        passed &= request.tol > 0
    if state is not None and state.origin is not None:  # a run that is continued has had its guess
        passed &= (state.origin.fingerprint != warm.fingerprint(problem)) | (state.steps == 0)
    return guess._replace(passed=passed)


def measured(problem: Problem, request: Request) -> tuple[Guess, dict[str, Any]]:
    """Returns also the fields of `Solution` that are functions of the guess."""
    setup = Setup.unmeasured(problem, factorizes=False)
    guess = attempt(problem, setup, request)
    # One that failed must still be finite, since a second derivative multiplies it by 0.
    ones = jax.tree.map(jnp.ones_like, guess)._replace(passed=guess.passed)
    guess = select(guess.passed, guess, ones)
    view = View(guess.point.x, setup.agents, setup.network, request.reference, setup.coupling)
    return guess, view.summary(jnp.asarray(False)) | {"prices": guess.point.y.ties.get("budget")}


def as_answer(problem: Problem, guess: Guess, summary: dict[str, Any]) -> Answer:
    setup, status = Setup.unmeasured(problem, factorizes=False), jnp.int32(Status.CONVERGED.value)
    return Answer(summary, setup, setup.start, None, status, GuessRule(guess), is_used=guess.passed)


def accepted(state: State, guess: Guess, request: Request) -> State:
    """Returns the state with the guess in it, if that passed."""
    own: Any = request.method.with_point(state.method, guess.point)
    steps = jnp.int32(1) + (0 if request.state is None else request.state.steps)
    return select(guess.passed, dataclasses.replace(state, method=own, steps=steps), state)


def in_place_of(
    solution: Solution, guess: Guess, summary: dict[str, Any], setup: Setup, request: Request
) -> Solution:
    """Returns the guess as a solution if it passed. The `solution` then only shows the shapes.

    Its state holds no more than the point, and no problem's fingerprint. So a run from it begins
    with `resume`, as on new data.
    """
    status, blank = jnp.int32(Status.CONVERGED.value), jax.tree.map(jnp.zeros_like, solution.state)
    origin = Origin(blank.origin.fingerprint, status, blank.origin.began)
    state = dataclasses.replace(accepted(blank, guess, request), origin=origin)
    guessed = dataclasses.replace(
        solution,
        **summary,
        steps=state.steps,
        rounds=rounds_after(state.steps, state.each, state.spent),
        work=work_after(state.steps, state.each, state.spent, setup.network),
        status=status,
        admissible=request.method.admissible(setup),
        state=state,
    )
    return select(guess.passed, guessed, solution)
