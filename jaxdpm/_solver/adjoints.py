"""Defines the two ways to differentiate a run."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxdpm._backend.native import natively
from jaxdpm._jax.settings import own_settings
from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled.methods import for_coupling
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import (
    Count,
    Flag,
    Points,
    branch,
    for_any_lane,
    is_concrete,
    is_float,
    select,
)
from jaxdpm._optimality import implicit
from jaxdpm._optimality.derivative import GuessRule
from jaxdpm._optimality.implicit import Answer
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.coupling import Coupling
from jaxdpm._problem.problem import Problem, at_homes
from jaxdpm._solver import guesses, statuses
from jaxdpm._solver.pipeline import Pipeline, postsolve, presolve
from jaxdpm._solver.records import histories
from jaxdpm._solver.records.metrics import View
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Solution, State
from jaxdpm._termination.status import RUNNING, Status, has_failed
from jaxdpm._termination.stopping import Gate

Conditions = dict[str, Any]  # those of the method's theory, and whether each is met
_POINTS = ("x", "mean", "prices")
_METRICS = ("objective", "disagreement", "violation", "error", "conflict")


class Implicit(eqx.Module):
    """Differentiate the optimality conditions at the solution, in constant memory.

        r(x, data) = 0,   so   dx = -(∂r/∂x)^-1 (∂r/∂data) ddata

    For `DPM` and `AcceleratedDPM` those of the last stage's penalized problem, whose
    derivative is O(sigma) from the true one. The start, the method's parameters and the
    history get no derivative, and asking for one by a parameter warns. From a run that did not
    converge, Newton's method first looks for a solution. If it finds none, or the linear solve
    fails, the derivative is NaN.

    Args:
        max_iterations: the limit for the linear solve.
    """

    max_iterations: int = eqx.field(static=True, default=10_000)

    def solve(self, problem: Problem, request: Request) -> tuple[Solution, Conditions]:
        request = dataclasses.replace(request, method=_held_fixed(request.method))
        whole, wanted = lax.stop_gradient((problem, request))
        # Presolve stays outside native code, since XLA multiplies wide matrices faster.
        span, fixed, there = presolve(whole, wanted)
        is_guessed = span is None and guesses.are_tried(fixed, there)
        is_used = None
        if is_guessed:
            guess, summary = natively(lambda: guesses.measured(fixed, there), request.native)
            is_used = ~guess.passed
        # As a program of its own, this costs nothing in a batch whose guesses all pass.
        run = functools.partial(_run, fixed, there, is_guessed)
        solution, answer, conditions = natively(run, request.native, is_used)
        solution = postsolve(span, solution, wanted.reference)
        method = for_coupling(request.method) if problem.coupling else request.method
        answer = answer._replace(
            summary={name: getattr(solution, name) for name in _POINTS},
            rule=method.derivative_rule(solution.state.method),
            is_used=is_used,
        )
        solution = dataclasses.replace(solution, **_points(self, problem, answer, span))
        if is_guessed:
            answer = guesses.as_answer(fixed, guess, {name: summary[name] for name in _POINTS})
            summary |= _points(self, problem, answer, None)
            solution = guesses.in_place_of(solution, guess, summary, answer.setup, there)
        values = {name: getattr(solution, name) for name in _METRICS}
        values = _metrics((solution.x, problem, request.reference), values, solution.status)
        return dataclasses.replace(solution, **values), conditions


@jax.custom_jvp
def _held_fixed(method: Method) -> Method:
    """Its rule only runs if something is differentiated by the method's parameters."""
    return method


@functools.partial(_held_fixed.defjvp, symbolic_zeros=True)
def _warn_of_zeros(primals: Any, tangents: Any) -> Any:
    (method,), (moves,) = primals, tangents
    names = [
        name
        for name in method.numeric_fields()
        if not isinstance(getattr(moves, name), SymbolicZero | None)
    ]
    if names:
        warnings.warn(
            f"the derivative by {method.name}'s {' and '.join(names)} is 0, since by default only "
            "the solution is differentiated, and only by the problem's data. To differentiate the "
            "steps pass adjoint=jaxdpm.Unrolled(); if 0 is meant, use jax.lax.stop_gradient",
            stacklevel=1,
        )
    return method, moves


def _run(
    problem: Problem, request: Request, was_guessed: bool
) -> tuple[Solution, Answer, Conditions]:
    """Returns also what a derivative needs beside the solution. Without one, that is dead code."""
    pipeline = Pipeline.of(problem, request)
    loop, setup = pipeline.loop, pipeline.loop.setup
    solution = pipeline.solve(loop.begin() if was_guessed else None)
    state, step = solution.state, loop.method.penalty_step()
    weights = None if step is None else state.memory.t / step
    answer = Answer({}, setup, loop.subgradients(state), weights, solution.status, None)
    return solution, answer, loop.method.conditions(setup)


def _shielded(failed: Flag, tangents: Any) -> Any:
    """A failed lane must not send NaN into data that it shares with other lanes."""
    return jax.tree.map(lambda t: jnp.where(failed, 0, t) if is_float(t) else t, tangents)


def _on_a_mesh() -> bool:
    """JAX cannot move the batch axis of a residual that leaves automatic axes for explicit ones."""
    return not jax.sharding.get_abstract_mesh().empty


def _prepared(problem: Problem, network: Network) -> tuple[Agents, Network, Coupling | None]:
    assert problem.n is not None
    coupling = problem.coupling and problem.coupling.prepare(network, problem.n)
    return Agents.of(problem.kinds(), problem.n), network.prepare(), coupling


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _points(adjoint: Implicit, problem: Problem, answer: Answer, span: Any) -> Any:
    """A rule of its own keeps a run that is not differentiated from tracing any of this."""
    return answer.summary


@_points.defjvp
@own_settings()
def _differentiate_points(adjoint: Implicit, primals: Any, tangents: Any) -> Any:
    problem, answer, span = primals
    failed = has_failed(answer.status)
    if answer.is_used is not None:
        failed |= ~answer.is_used
    answer = answer if span is None else span.lifted_answer(answer)

    def points(problem: Problem) -> Any:
        # lambda_max only scales the equations, so it is held fixed.
        held = answer.setup.network.lambda_max
        network = eqx.tree_at(lambda n: n.lambda_max, problem.network, held)
        agents, network, coupling = _prepared(problem, network)
        coupling = coupling and coupling.with_cost(Agents.checked)
        live = dataclasses.replace(
            answer.setup, agents=agents.checked(), network=network, coupling=coupling
        )
        roots, trusted = answer.rule.points_and_prices(adjoint.max_iterations, live, answer)

        def moving(value: Any, root: Any) -> Any:
            data = problem.objective, problem.constraint, problem.coupling
            root = implicit.nan_unless(trusted, root, data)
            return value + (root - lax.stop_gradient(root))

        x, prices = jax.tree.map(moving, (answer.summary["x"], answer.summary["prices"]), roots)
        return {"x": x, "mean": jnp.mean(x, 0), "prices": prices}

    def after_failed_guesses(problem: Problem) -> Any:
        """It keeps no residuals, since a branch that is not taken would fill them with zeros."""
        work = functools.partial(jax.checkpoint(points), problem)
        return for_any_lane(answer.is_used, work, answer.summary)

    function = jax.checkpoint(points) if _on_a_mesh() else points
    if answer.is_used is not None and not isinstance(answer.rule, GuessRule):
        function = after_failed_guesses
    moves = jax.jvp(function, (problem,), _shielded(failed, (at_homes(tangents[0]),)))[1]
    return _points(adjoint, *primals), moves


@jax.custom_jvp
def _metrics(inputs: tuple[Points, Problem, Any], values: Any, status: Count) -> Any:
    """Returns the `values`, as functions of x, the problem and the reference.

    JAX keeps all the inputs of a rule if any output is read. These have a rule apart from the
    points', so that a caller who reads only those does not pay for a projection.
    """
    return values


@_metrics.defjvp
@own_settings()
def _differentiate_metrics(primals: Any, tangents: Any) -> Any:
    inputs, _, status = primals

    def values(x: Points, problem: Problem, reference: Any) -> Any:
        agents, network, coupling = _prepared(problem, problem.network)
        view = View(x, agents, network, reference, coupling)
        summary = view.summary(status == Status.INCONSISTENT.value)
        return {name: summary[name] for name in _METRICS}

    function = jax.checkpoint(values) if _on_a_mesh() else values
    of_x, of_problem, of_reference = tangents[0]
    moves = of_x, *_shielded(has_failed(status), (at_homes(of_problem), of_reference))
    return _metrics(*primals), jax.jvp(function, inputs, moves)[1]


class Unrolled(eqx.Module):
    """Differentiate exactly `max_steps` steps, by the data, the start and the parameters.

    The run does not stop early, except at `sigma_min`, `target_error` or `max_rounds`; the stopping
    test only sets the final status. Reverse mode keeps about 2 sqrt(max_steps) states.
    """

    def solve(self, problem: Problem, request: Request, steps: int) -> tuple[Solution, Conditions]:
        pipeline = Pipeline.of(problem, request, exact=True)
        loop, setup = pipeline.loop, pipeline.loop.setup
        checked = eqx.tree_at(lambda loop: loop.setup.agents, loop, setup.agents.checked())
        first, recording = loop.begin(), request.recording

        @jax.checkpoint
        def step(state: State, _: None) -> tuple[State, Any]:
            moves = loop.may_step(state) & (first.status == RUNNING)
            new = checked.step(state)
            measured = histories.measure(loop, new)
            entry = {name: jnp.where(moves, x, jnp.nan) for name, x in measured.items()}
            if loop.method.adapts:
                new = branch(
                    new.steps % loop.block == 0, functools.partial(loop.adapted, new, Gate()), new
                )
            return select(moves, new, state), entry

        inner = math.isqrt(steps) + 1
        stretch = jax.checkpoint(lambda state, _: lax.scan(step, state, length=inner))
        state, entries = lax.scan(stretch, first.state, length=-(-steps // inner))

        history = first.history
        if recording and history is not None:
            kept = slice(recording.every - 1, steps, recording.every)
            history = {
                name: values.at[1:-1].set(entries[name].reshape(-1, *values.shape[1:])[kept])
                for name, values in history.items()
            }
        seen = lax.stop_gradient((loop, state, first.termination, first.status, first.state.x))
        last = first._replace(
            state=state, history=history, status=statuses.after_block(*seen, Gate())[1]
        )
        return pipeline.finish(last), loop.method.conditions(setup)


def checked_adjoint(adjoint: Any, max_steps: Any) -> tuple[Implicit | Unrolled, tuple[int, ...]]:
    """Returns it, and the further arguments of its `solve`."""
    if not isinstance(adjoint, Implicit | Unrolled | None):
        raise ValueError(f"adjoint must be jaxdpm.Implicit() or jaxdpm.Unrolled(), not {adjoint!r}")
    if not isinstance(adjoint, Unrolled):
        return adjoint or Implicit(), ()
    if not is_concrete(max_steps):
        raise ValueError("Unrolled() needs max_steps to be known before tracing")
    return adjoint, (int(max_steps),)
