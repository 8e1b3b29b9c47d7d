"""Runs one solve a fraction of a second at a time, so that the host can report or end it."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdpm._drivers.hosted import host_call
from jaxdpm._drivers.pacing import paced
from jaxdpm._methods.base import Method
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.loop import Run
from jaxdpm._solver.pipeline import Pipeline
from jaxdpm._solver.request import Request, check_history_fits, make_request, ready
from jaxdpm._solver.solution import Solution
from jaxdpm._solver.solve import warn_of_unmet
from jaxdpm._termination.status import RUNNING

_STRETCH_SECONDS = 0.25  # longer than a sweep's calls, since each measures the answer too


def _open(problem: Problem, request: Request) -> Any:
    loop = (pipeline := Pipeline.of(problem, request)).loop
    return pipeline, pipeline.begin(), loop.method.conditions(loop.setup)


def _go_on(pipeline: Pipeline, run: Run, until: Array) -> tuple[Run, Solution]:
    run = pipeline.run(run, until)
    return run, pipeline.finish(run)


_opening, _stretch = host_call(_open), host_call(_go_on)


def solve_in_stretches(problem: Problem, method: Method, **options: Any) -> Iterator[Solution]:
    """Yields the run as it stands after each stretch. The last is what `solve` gives."""
    problem = ready(problem, options.get("x0"))
    request = make_request(problem, method, **options)
    check_history_fits(problem, request)
    pipeline, run, conditions = _opening(problem, request)
    warn_of_unmet(method, conditions)
    run, solution = _stretch(pipeline, run, np.int32(1))
    length = int(solution.steps)
    while int(run.status) == RUNNING:
        yield solution
        began, until = time.perf_counter(), np.int32(min(int(solution.steps) + length, 2**30))
        run, solution = jax.block_until_ready(_stretch(pipeline, run, until))
        length = paced(length, began, _STRETCH_SECONDS)
    yield solution
