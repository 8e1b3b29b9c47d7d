"""A median of few points in many dimensions, solved in the span of the points.

The agents start at their centres, and every step combines their points linearly. So m
coordinates in an orthonormal basis describe the whole run, and its state has m x m numbers.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdpm._methods.adaptive import derivative
from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.implicit import Answer
from jaxdpm._model.arrays import divide
from jaxdpm._model.lapack import unstacked
from jaxdpm._model.problem import Problem
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Solution
from jaxdpm.functions._distance import Distance

_LEAST_WIDTH = 1024  # a narrower run is cheap as it is...
_LEAST_RATIO = 8  # ...as is one with under this many variables for each agent


class Span(NamedTuple):
    origin: Float[Array, " n"]
    basis: Float[Array, "m n"]  # orthonormal rows

    def lifted(self, coordinates: Float[Array, "*lead m"]) -> Float[Array, "*lead n"]:
        return self.origin + coordinates @ self.basis


def _is_wide_median(problem: Problem, request: Request) -> bool:
    term, m, n = problem.objective, problem.m, problem.n or 0
    is_median = type(term) is Distance and problem.constraint is None
    plain = type(request.method) is AdaptiveDPM and not hasattr(problem.network, "mesh")
    wide = n >= max(_LEAST_WIDTH, _LEAST_RATIO * m)
    return is_median and plain and wide and jnp.shape(term.center) == (m, n)


def _reduced(problem: Problem) -> tuple[Span, Problem]:
    centres = problem.objective.center
    # The origin is a centre of middling size: an outlier there would round the others away.
    origin = centres[jnp.argsort(jnp.max(jnp.abs(centres), 1))[(problem.m - 1) // 2]]
    sizes = jnp.max(jnp.abs(centres - origin), 1, keepdims=True)
    q, r = unstacked(jnp.linalg.qr, divide(centres - origin, sizes).T)
    median = Distance(sizes * r.T, problem.objective.weight)
    return Span(origin, q.T), Problem(median, None, problem.network)


def narrowed(
    problem: Problem, request: Request, allowed: bool = True
) -> tuple[Span | None, Problem, Request]:
    """The problem in its span if that is possible and pays, and otherwise as it is."""
    state = request.state
    if not _is_wide_median(problem, request) or (state and state.x.shape[1] != problem.m):
        return None, problem, request
    span, small = _reduced(problem)
    needs_all = (request.x0, request.recording, *request.channels)
    if allowed and all(option is None for option in needs_all):
        return span, small, dataclasses.replace(request, reference=None)
    if state is not None:  # only its points can be carried over
        request = dataclasses.replace(
            request, state=None, x0=lax.stop_gradient(span.lifted(state.x))
        )
    return None, problem, request


def widened(span: Span, solution: Solution, reference: Array | None) -> Solution:
    x, (m, n) = span.lifted(solution.x), span.basis.shape
    error = None if reference is None else jnp.max(jnp.linalg.norm(x - reference, axis=1))
    work = solution.work | {"numbers": solution.work["numbers"] * (n / m)}  # as agents send them
    return dataclasses.replace(
        solution, x=x, mean=span.lifted(solution.mean), error=error, work=work
    )


def widened_answer(span: Span, answer: Answer) -> Answer:
    """Data can move out of the span, so the derivative is taken in all the variables."""
    assert answer.split is not None
    x, subgradients, found = derivative.solution(answer.setup.agents, answer.split)
    # Only the sum x + step * subgradients is used, and `summary` holds the run's own x.
    subgradients += (x - answer.split.x) / answer.setup.step
    return answer._replace(subgradients=subgradients @ span.basis, split=None, at_root=found)
