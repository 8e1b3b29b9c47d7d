"""`solve` runs one method on one problem."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxdpm._backend import interrupts
from jaxdpm._jax.executables import make_room_for_code
from jaxdpm._jax.meshes import on_any_mesh
from jaxdpm._jax.serialization import make_serializable
from jaxdpm._jax.settings import own_settings
from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._numerics.arrays import Numbers, is_concrete
from jaxdpm._problem.problem import Problem, is_in_processes
from jaxdpm._problem.shard_checks import comparing_solves
from jaxdpm._solver import local
from jaxdpm._solver.adjoints import Conditions, Implicit, Unrolled, checked_adjoint
from jaxdpm._solver.records.recording import History
from jaxdpm._solver.request import (
    DEFAULT_MAX_STEPS,
    Request,
    check_history_fits,
    make_request,
    ready,
)
from jaxdpm._solver.solution import Solution, State, in_structure

# JAX would keep thousands of traces, of up to 30 MB each. After so many, `solve` drops its own.
_MOST_PROGRAMS, _traces = 100, itertools.count(1)


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    x0: Numbers = None,
    tol: Numbers = None,
    max_steps: Numbers = DEFAULT_MAX_STEPS,
    channel: Channel | Sequence[Channel] | None = None,
    key: Any = None,
    history: History = False,
    history_every: int = 1,
    reference: Numbers = None,
    state: State | None = None,
    adjoint: Implicit | Unrolled | None = None,
    target_error: Numbers = None,
    max_rounds: Numbers = None,
) -> Solution:
    """Run `method` on `problem`. It works under `jit`, `vmap` and `grad`.

    Args:
        method: omitted, `AdaptiveDPM()`.
        x0: the start, used as given: a scalar, (n,) or (m, n), or with the structure of `like`.
            Omitted, each agent starts from its own data.
        tol: converged means every agent is within about this distance of a solution. 0 turns
            the test off; omitted, it follows the method, the precision and the data's spread.
            `AdaptiveDPM` then holds each variable to its own size.
        max_steps: the most iterations that this call takes; omitted, 50,000.
        channel: imperfect links, one or a list from `jaxdpm.channels`.
        key: a seed or a JAX key, for random channels and minibatches.
        history: True, or a list of the metrics to record: names, functions of the agents' points,
            or {name: function}. A field of your own method's state is a name too.
        history_every: how many steps apart the records are.
        reference: a known solution, from which to measure `error`.
        state: the `state` of an earlier solution, to continue from. If the data has changed
            since, the run starts warm from it.
        adjoint: how derivatives are taken; omitted, `Implicit()`.
        target_error: end as `TARGET_REACHED` at the first step whose `error` is at most this. It
            needs a `reference`, and turns the stopping test off unless `tol` is given.
        max_rounds: end as `MAX_STEPS` before a step that could take this call past so many rounds.

    Raises:
        ValueError: for meaningless input. Under tracing the status is `INVALID` instead.
    """
    method = or_default(method)
    options = {
        "x0": x0,
        "tol": tol,
        "max_steps": max_steps,
        "channel": channel,
        "key": key,
        "history": history,
        "history_every": history_every,
        "reference": reference,
        "state": state,
        "target_error": target_error,
        "max_rounds": max_rounds,
    }
    run = local.solve if is_in_processes(problem) else _in_one_program
    solution, conditions = run(problem, method, adjoint, options)
    warn_of_unmet(method, conditions)
    return solution


def _in_one_program(
    problem: Problem, method: Method, adjoint: Any, options: dict[str, Any]
) -> tuple[Solution, Conditions]:
    state = options["state"]
    with comparing_solves(problem) as compare:
        problem = ready(problem, state.x if isinstance(state, State) else options["x0"])
        request = make_request(problem, method, **options)
        adjoint, steps = checked_adjoint(adjoint, options["max_steps"])
        check_history_fits(problem, request)
        compare(problem=problem, options=request, adjoint=adjoint)
    if steps:
        solution, conditions = _unrolled(problem, request, adjoint, *steps)
    else:
        request = dataclasses.replace(request, interrupted=interrupts.flag())
        solution, conditions = _implicit(problem, request, adjoint)
    return in_structure(solution, problem), conditions


def or_default(method: Method | None) -> Method:
    return AdaptiveDPM() if method is None else method


def warn_of_unmet(method: Method, conditions: dict[str, Array]) -> None:
    if is_concrete(conditions) and (unmet := [text for text, ok in conditions.items() if not ok]):
        warnings.warn(
            f"{method.name} is run outside its convergence theory, which needs: {'; '.join(unmet)}",
            stacklevel=3,
        )


def _solve(
    problem: Problem, request: Request, adjoint: Any, *steps: int
) -> tuple[Solution, dict[str, Array]]:
    make_room_for_code()  # this runs only when a new program is traced
    if next(_traces) % _MOST_PROGRAMS == 0:
        _implicit.clear_cache()  # type: ignore[attr-defined]

    @own_settings()
    def run(problem: Problem, request: Request) -> tuple[Solution, dict[str, Array]]:
        return adjoint.solve(problem, request, *steps)  # type: ignore[no-any-return]

    solution, conditions = on_any_mesh(run, problem, request)
    make_serializable(solution)
    return solution, conditions


_implicit, _unrolled = jax.jit(_solve), jax.jit(_solve, static_argnums=3)
