"""`solve_batch` runs one method on many problems."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._drivers.blocks import run_all
from jaxdpm._drivers.workers.execute import Executor, progress_bar
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._numerics.arrays import Numbers, cast, is_concrete
from jaxdpm._problem.padding import padded_alike, shapes_of
from jaxdpm._problem.problem import Problem, frozen
from jaxdpm._solver.records.recording import History
from jaxdpm._solver.request import DEFAULT_MAX_STEPS, is_raw_key, key_data, make_request
from jaxdpm._solver.solution import Solution, State, in_structure
from jaxdpm._solver.solve import or_default
from jaxdpm._terms.programs import TracedCode
from jaxdpm._terms.structure import flat_point
from jaxdpm._terms.user_code import Closure


def stacked(problems: Problem | Sequence[Problem]) -> tuple[Problem, int]:
    """Returns the problems as NumPy leaves with a leading batch axis, and how many there are."""
    if not is_concrete(problems):
        raise ValueError("a batch runs on the host; under jit or grad use jax.vmap of solve")
    if isinstance(problems, list | tuple) and problems:
        problems = [frozen(p) if isinstance(p, Problem) and p.n else p for p in problems]
        if all(isinstance(p, Problem) for p in problems):
            problems = padded_alike(problems)
        layouts = list(map(shapes_of, problems))
        for i, layout in enumerate(layouts):
            if layout != layouts[0]:
                raise ValueError(
                    f"problems[{i}] differs from problems[0] in kind, in shape or in the code of "
                    "a function; a number that varies can go in `data`"
                )
        problems = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    if not isinstance(problems, Problem):
        raise ValueError("problems must be a list of Problems, or one built under jax.vmap")
    leads = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(problems)}
    if len(leads) != 1 or leads & {(), (0,)}:
        raise ValueError("problems has no batch axis: build it under jax.vmap, or pass a list")
    if problems.n is None:
        raise ValueError("the number of variables is unknown: pass Problem(..., n=)")
    batch, total = jax.tree.map(np.asarray, problems), leads.pop()[0]
    return _with_shared_code_frozen(batch, total), total


def _with_shared_code_frozen(batch: Problem, total: int) -> Problem:
    """Built under `vmap`, a batch may hold functions that close over no traced value."""
    first = instance(batch, 0)
    traced = frozen(first)
    if traced is first:
        return batch

    def spread(own: Any, one: Any) -> Any:
        if not isinstance(own, Closure) or isinstance(own.function, TracedCode):
            return own
        return jax.tree.map(lambda x: np.broadcast_to(x, (total, *np.shape(x))), one)

    return jax.tree.map(spread, batch, traced, is_leaf=lambda x: isinstance(x, Closure))


def instance(batch: Any, i: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[i], batch)


def by_problem(name: str, points: Any, problem: Problem, total: int) -> np.ndarray | None:
    """Returns `points` as (total, m, n), or None if they have no batch axis."""
    points, m, n = flat_point(problem.structure, name, points, 2), problem.m, problem.n
    if np.ndim(points) == 3:
        if len(points) not in (1, total) or points.shape[1:] not in ((1, n), (m, n)):
            raise ValueError(
                f"{name} has shape {points.shape}; one for each problem would be "
                f"({total}, {m} or 1, {n})"
            )
        return np.broadcast_to(cast(np.asarray(points), problem.dtype), (total, m, n or 0))
    if np.shape(points) != (total, n) or (total == m and (points == points[0]).all()):
        return None
    each = f"{name}[:, None] for a point for each problem"
    if total != m:
        raise ValueError(f"{name} has shape {points.shape}; pass {each}")
    message = (
        f"{name} has shape {points.shape}, which can be read two ways, as there are {m} problems "
        f"and {m} agents. Pass {each}, or {name}[None] for a point for each agent"
    )
    if name == "reference":
        raise ValueError(message)
    warnings.warn(f"{message}, which is assumed", stacklevel=4)  # any start leads to a solution
    return None


def _is_one_key(key: Any) -> bool:
    """Four words are four seeds, unless JAX's default generator has keys of that length."""
    return is_raw_key(key) and len(key) in (2, *jax.random.PRNGKey(0).shape)


def _per_instance(problem: Problem, total: int, **options: Any) -> dict[str, Any]:
    """Returns those of the options that have a batch axis."""
    own: dict[str, Any] = {}
    for name in ("x0", "reference"):
        if (points := by_problem(name, options[name], problem, total)) is not None:
            own[name] = points
    key = options["key"]
    if hasattr(key, "shape") and key.shape[:1] == (total,) and not _is_one_key(key):
        own["key"] = np.asarray(jax.vmap(key_data)(jnp.asarray(key)))
    if isinstance(state := options["state"], State):
        if np.shape(state.steps) != (total,):
            raise ValueError(f"state must come from a batch of {total} problems")
        own["state"] = jax.tree.map(np.asarray, state)
    return own


def _host() -> Any:
    """Results stay there, and move to a device only when they are used on it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None


def solve_batch(
    problems: Problem | Sequence[Problem],
    method: Method | None = None,
    *,
    x0: Numbers = None,
    tol: Numbers = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    channel: Channel | Sequence[Channel] | None = None,
    key: Any = None,
    history: History = False,
    history_every: int = 1,
    reference: Numbers = None,
    state: State | None = None,
    devices: int | Sequence[Any] | None = None,
    path: str | None = None,
    progress: bool = False,
    target_error: Numbers = None,
    max_rounds: int | None = None,
) -> Solution:
    """Solve problems of one shape, given as a list or built under `jax.vmap`.

    In a list, the networks may differ, and the agents' numbers of rows: both are padded.

    Returns a `Solution` with a leading batch axis; each entry equals what `solve` gives, to
    rounding, and a problem with bad data is `INVALID`. The arguments are those of `solve` and
    `sweep`.
    `x0` and `reference` differ by problem if they have three axes, (batch or 1, m or 1, n),
    and `key` if it is an array of keys.
    """
    batch, total = stacked(problems)
    first = instance(batch, 0)
    options = {"x0": x0, "reference": reference, "key": key, "state": state}
    own = _per_instance(first, total, **options)
    # Zeros stand in for the first problem's own values, whose faults are that lane's alone.
    options |= jax.tree.map(lambda leaf: np.zeros_like(leaf[0]), own)
    request = make_request(
        first,
        or_default(method),
        tol=tol,
        max_steps=max_steps,
        channel=channel,
        history=history,
        history_every=history_every,
        target_error=target_error,
        max_rounds=max_rounds,
        **options,
    )
    own = {name: value for name, value in own.items() if getattr(request, name) is not None}
    problem_readers, own_readers = jax.tree.map(lambda leaf: leaf.__getitem__, (batch, own))
    if all((leaf == leaf[0]).all() for leaf in jax.tree.leaves(batch.network)):
        problem_readers = eqx.tree_at(lambda p: p.network, problem_readers, first.network)
    readers = (problem_readers, dataclasses.replace(request, **own_readers))
    jobs = Jobs.of((first, request), total, readers)
    executor = Executor(jobs, devices, path, "split the batch, or raise history_every")
    with progress_bar(progress, total) as advance:
        run_all(executor, advance)
    with jax.default_device(_host()):
        return in_structure(jax.device_put(executor.results), batch)
