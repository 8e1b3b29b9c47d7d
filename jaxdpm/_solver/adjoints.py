"""The two ways to differentiate a run."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._model.agents import Agents
from jaxdpm._model.arrays import epsilon, is_float, select
from jaxdpm._model.problem import Problem
from jaxdpm._model.setup import Setup
from jaxdpm._solver import trees
from jaxdpm._solver.certificate import averaged, held_apart
from jaxdpm._solver.gate import Gate
from jaxdpm._solver.kernel import Sizes, as_kernel, is_tuned
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.metrics import View
from jaxdpm._solver.minres import minres
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import RUNNING, Solution, State, Status
from jaxdpm._solver.split import derivative


class _Answer(NamedTuple):
    """What the implicit derivative needs of a finished run."""

    summary: dict[str, Any]
    setup: Setup
    subgradients: Array
    weights: Array | None  # for a penalty method: sigma * tau, for each agent
    status: Array
    split: AdaptiveState | None


class Implicit(eqx.Module):
    """Differentiate the optimality conditions at the last point, in constant memory.

    For `DPM` and `AcceleratedDPM` those of the last stage's penalized problem, whose
    derivative is O(sigma) from the true one. The start, the method's parameters and the
    history get no derivative. If the linear solve does not converge the derivative is NaN.

    Args:
        max_iterations: the limit for the linear solve.
    """

    max_iterations: int = eqx.field(static=True, default=10_000)

    def solve(self, problem: Problem, request: Request) -> tuple[Solution, Loop]:
        fixed_problem, fixed_request = lax.stop_gradient((problem, request))
        sizes = Sizes(problem.m, problem.n or 0)
        setup = as_kernel(lambda: Setup.of(fixed_problem), request.tuned, sizes)
        loop = Loop.of(setup, fixed_request)
        solution = loop.solve()
        state, step = solution.state, loop.method.penalty_step()
        names = ("x", "mean", "objective", "disagreement", "violation", "error", "conflict")
        answer = _Answer(
            {name: getattr(solution, name) for name in names},
            loop.setup,
            loop.subgradients(state),
            None if step is None else state.memory.t / step,
            solution.status,
            state.method if isinstance(state.method, AdaptiveState) else None,
        )
        summary = _differentiable(self, problem, request.reference, answer)
        return type(solution)(**(vars(solution) | summary)), loop

    def _root(self, sizes: Sizes, residual: Callable[[Any], Any], point: Any) -> Any:
        """`point`, differentiated as a root of a residual whose Jacobian is symmetric."""
        eps = epsilon(jax.tree.leaves(point)[0])

        def linear_solve(operator: Callable[[Any], Any], b: Any) -> Any:
            size = trees.norm(b)
            # At an inexact point a singular system is slightly inconsistent; `floor` stops
            # the iteration before it tries to resolve that.
            end = minres(
                operator,
                b,
                eps**0.8 * size,
                min(8 * eps**0.5, 2e-4),
                self.max_iterations,
                floor=4 * eps * size,
            )
            # The recurrence can claim more than rounding let it reach.
            reached = (
                trees.norm(trees.add(operator(end.x), b, -1)) <= end.residual + eps**0.4 * size
            )
            finished = end.singular | (end.residual <= eps**0.8 * size)
            return jax.tree.map(lambda x: jnp.where(finished & reached, x, jnp.nan), end.x)

        def in_kernel(operator: Callable[[Any], Any], b: Any) -> Any:
            return as_kernel(lambda: linear_solve(operator, b), is_tuned(), sizes)

        def tangent_solve(operator: Callable[[Any], Any], b: Any) -> Any:
            # JAX cannot transpose a solve unless every part of b depends on the tangents.
            tie = 0 * sum(jnp.sum(part) for part in jax.tree.leaves(b))
            b = jax.tree.map(lambda part: part + tie, b)
            return lax.custom_linear_solve(operator, b, in_kernel, symmetric=True)

        return lax.custom_root(residual, point, lambda _, z: z, tangent_solve)

    def _penalized(self, live: Setup, answer: _Answer, used: Array | bool) -> Array:
        """The minimizer of the penalized problem; of the penalty alone without weights."""
        fixed, x = answer.setup, answer.summary["x"]

        def residual(z: Array) -> Array:
            v = averaged(live, z)
            if answer.weights is None:
                new = live.agents.project(v)
            else:
                t = answer.weights * 0.5 / fixed.network.lambda_max
                new = live.agents.exact_prox(v, t).x
            return jnp.where(used, averaged(fixed, z - new), z - x)

        return self._root(Sizes(*x.shape), residual, x)

    def points(self, live: Setup, answer: _Answer) -> Array:
        """The agents' points as a function of the data in `live`."""
        fixed, x = answer.setup, answer.summary["x"]
        root = functools.partial(self._root, Sizes(*x.shape))
        if answer.split is not None:
            gaps = functools.partial(self._penalized, live, answer)
            return derivative.points(live.agents, fixed.agents, answer.split, root, gaps)
        if answer.weights is not None or not fixed.agents.has_objective:
            return self._penalized(live, answer, True)
        base = x
        if fixed.agents.has_sets:
            apart = held_apart(fixed, x) & (answer.status != Status.CONVERGED.value)
            base = self._penalized(live, answer, apart)

        def prox(v: Array) -> Array:
            return live.agents.exact_prox(v, fixed.step).x

        # Zero exactly when prox(v) is a common shift of `base` and the subgradients sum to 0.
        # The graph does not appear, so a slow ring does not slow the linear solve.
        v = x + fixed.step * answer.subgradients
        return prox(root(lambda v: prox(v) - base - jnp.mean(v - base, 0), v))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(adjoint: Implicit, problem: Problem, reference: Any, answer: _Answer) -> Any:
    """A rule of its own keeps a run that is not differentiated from tracing any of this."""
    return answer.summary


@_differentiable.defjvp
def _differentiate(adjoint: Implicit, primals: Any, tangents: Any) -> Any:
    answer = primals[2]
    failed = answer.status >= Status.DIVERGED.value

    def summary(problem: Problem, reference: Any) -> Any:
        assert problem.n is not None
        agents, fixed = Agents.of(problem.kinds(), problem.n), answer.setup
        # lambda_max only scales the equations, so it is held fixed.
        network = eqx.tree_at(lambda n: n.lambda_max, problem.network, fixed.network.lambda_max)
        live = Setup(
            agents, network.prepare(), fixed.start, fixed.length, fixed.step, fixed.invalid
        )
        points = adjoint.points(live, answer)
        x = answer.summary["x"] + (points - lax.stop_gradient(points))
        view = View(x, agents, live.network, reference)
        return view.summary(answer.status == Status.INCONSISTENT.value)

    # A failed lane must not send NaN into data that it shares with other lanes.
    shielded = jax.tree.map(lambda t: jnp.where(failed, 0, t) if is_float(t) else t, tangents[:2])
    with jax.default_matmul_precision("highest"):
        return _differentiable(adjoint, *primals), jax.jvp(summary, primals[:2], shielded)[1]


class Unrolled(eqx.Module):
    """Differentiate exactly `max_steps` steps, by the data, the start and the parameters.

    The run does not stop early, except at `sigma_min`; the stopping test only sets the final
    status. Reverse mode keeps about 2 sqrt(max_steps) states.
    """

    def solve(self, problem: Problem, request: Request, steps: int) -> tuple[Solution, Loop]:
        loop = Loop.of(Setup.of(problem), request, exact=True)
        first, recording = loop.begin(), request.recording

        @jax.checkpoint
        def step(state: State, _: None) -> tuple[State, Any]:
            moves = loop.may_step(state) & (first.status == RUNNING)
            new = loop.step(state)
            entry = {name: jnp.where(moves, x, jnp.nan) for name, x in loop.measure(new).items()}
            if loop.method.adapts:
                new = lax.cond(
                    new.steps % loop.block == 0, lambda: loop.adapted(new, Gate()), lambda: new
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
        last = first._replace(state=state, history=history)
        _, status = Loop.judge(*lax.stop_gradient((loop, last, first.state.x)), Gate())
        return loop.finish(last._replace(status=status)), loop
