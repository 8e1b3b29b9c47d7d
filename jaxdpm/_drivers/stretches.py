"""One run, a fraction of a second at a time, so that the host can report on it or end it."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdpm._drivers.jobs import begin, finish, prepare
from jaxdpm._methods.base import Method
from jaxdpm._model.arrays import select
from jaxdpm._model.problem import Problem
from jaxdpm._model.settings import own_settings
from jaxdpm._model.setup import Setup
from jaxdpm._solver.executables import executable
from jaxdpm._solver.kernel import as_kernel
from jaxdpm._solver.loop import Loop, Run
from jaxdpm._solver.request import Request, make_request, ready
from jaxdpm._solver.solution import RUNNING, Solution
from jaxdpm._solver.solve import check_history_fits, warn_of_unmet

_STRETCH_SECONDS = 0.25
_MOST_GROWTH = 4  # from one stretch to the next, since a step's cost can change


@functools.partial(jax.jit, keep_unused=True)
def _stretch(setup: Setup, request: Request, run: Run, fresh: Array, until: Array) -> Any:
    with own_settings():
        loop = Loop.of(setup, request)
        first = select(fresh, begin(loop), run)
        run = as_kernel(lambda: loop.run(first, until), request.tuned, loop.sizes)
        return run, finish(loop, run), loop.method.conditions(setup)


def solve_in_stretches(problem: Problem, method: Method, **options: Any) -> Iterator[Solution]:
    """The run as it stands after each stretch. The last is what `solve` gives."""
    problem = ready(problem, options.get("x0"))
    request = make_request(problem, method, **options)
    check_history_fits(problem, request)
    setup = prepare(problem)
    with own_settings():
        shapes = jax.eval_shape(lambda *both: begin(Loop.of(*both)), setup, request)
    run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    first = setup, request, run, np.True_, np.int32(1)
    stretch = executable(_stretch, *first, device=jax.local_devices()[0], tuned=request.tuned).run
    run, solution, conditions = stretch(*first)
    warn_of_unmet(method, conditions)
    length = int(solution.steps)
    while int(run.status) == RUNNING:
        yield solution
        began, until = time.perf_counter(), np.int32(min(int(solution.steps) + length, 2**30))
        run, solution, _ = jax.block_until_ready(stretch(setup, request, run, np.False_, until))
        growth = min(_STRETCH_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
        length = max(int(length * growth), 1)
    yield solution
