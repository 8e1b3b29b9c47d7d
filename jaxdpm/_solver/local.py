"""Solves a problem whose agents live in several processes, and gives each its own part."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._jax.settings import own_settings
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.names import Names
from jaxdpm._problem.problem import Problem
from jaxdpm._processes.owners import SHARED, Held, Known, Owners, is_stand_in, placed
from jaxdpm._processes.together import together
from jaxdpm._processes.wire import wire_between_all
from jaxdpm._solver import warm
from jaxdpm._solver.adjoints import Conditions, Implicit, Unrolled, checked_adjoint
from jaxdpm._solver.request import (
    Request,
    check_history_fits,
    check_method,
    is_listed,
    make_request,
)
from jaxdpm._solver.solution import Solution, in_structure
from jaxdpm._terms.structure import flat_point

_OWN_FIELDS = ("x", "history", "state")  # all processes learn the others
_fingerprint = jax.jit(warm.fingerprint)


class _Adjoint(eqx.Module):
    kind: Implicit | Unrolled
    steps: tuple[int, ...] = eqx.field(static=True)


@own_settings()
def _solved(problem: Problem, options: Request, adjoint: _Adjoint) -> tuple[Solution, Conditions]:
    solution, conditions = adjoint.kind.solve(problem, options, *adjoint.steps)
    if problem.coupling:  # it would show all the agents' own variables
        solution = dataclasses.replace(solution, mean=None)

    def shared(tree: Any) -> Any:
        return jax.tree.map(lambda x: placed(jnp.asarray(x), SHARED), tree)

    names = [field.name for field in dataclasses.fields(solution) if field.name not in _OWN_FIELDS]
    fields = {name: shared(getattr(solution, name)) for name in names}
    x = problem.network.at_agents(solution.x)
    return dataclasses.replace(solution, x=x, **fields), shared(conditions)


def _abstract(problem: Problem) -> Problem:
    def leaf(node: Any) -> Any:
        if isinstance(node, Held):
            return jax.ShapeDtypeStruct(node.shape, node.dtype)
        return node.constant.array if isinstance(node, Known) else node

    return jax.tree.map(leaf, problem, is_leaf=is_stand_in)  # type: ignore[no-any-return]


def _own_names(problem: Problem, own: slice) -> Names | None:
    names = problem.coupling and problem.coupling.names
    return Names(names.rows[own]) if names and not problem.structure else None


def _all_points(problem: Problem, own: slice, name: str, value: Any) -> Any:
    """Returns points for all the agents, if they are given for this process's alone."""
    if value is None or own.start == own.stop:
        return value if value is None else 0.0
    if (names := _own_names(problem, own)) and is_listed(value):
        lists_all = not isinstance(value, Mapping) and len(value) == problem.m
        value = names.padded(name, value[own] if lists_all else value)
        missing = (problem.n or 0) - names.width
    else:
        value, missing = flat_point(problem.structure, name, value), 0
    if np.ndim(value) != 2 or len(value) != own.stop - own.start:
        return value
    xp = np if is_concrete(value) else jnp
    return xp.pad(value, [(own.start, problem.m - own.stop), (0, missing)])


def _held_points(problem: Problem, me: int, value: Any) -> Held | None:
    shape, homes = (problem.m, problem.n or 0), problem.network.homes.of_agents
    return None if value is None else Held.by_rows(value, shape, problem.dtype, homes, me)


def _with_fingerprints(problem: Problem) -> Problem:
    count = len(problem.network.homes.counts)
    own = jnp.full(count, _fingerprint(problem))
    held = Held(own, own.shape, own.dtype, Owners(np.arange(count)))
    return eqx.tree_at(lambda p: p.network.fingerprints, problem, held, is_leaf=lambda x: x is None)  # type: ignore[no-any-return]


def _own_part(solution: Solution, problem: Problem, me: int) -> Solution:
    own = problem.network.homes.agents_of(me)

    def visible(array: Any) -> Any:
        return array.visible(me) if isinstance(array, Held) else array

    x, history = visible(solution.x)[own], solution.history
    if history:
        history = {name: visible(values) for name, values in history.items()}
        history |= {"x": history["x"][:, own]} if "x" in history else {}
    mean = jnp.mean(x, 0) if problem.coupling else solution.mean
    solution = dataclasses.replace(solution, x=x, mean=mean, history=history)
    return in_structure(solution, problem, _own_names(problem, own))


def solve(
    problem: Problem, method: Method, adjoint: Any, options: dict[str, Any]
) -> tuple[Solution, Conditions]:
    wire, homes = wire_between_all(), problem.network.homes
    with wire.reporting():
        check_method(method)
        if method.pools_data:
            raise ValueError(f"{method.name} needs {method.needs}, and these agents keep theirs")
        points = {
            name: _all_points(problem, homes.agents_of(wire.me), name, options[name])
            for name in ("x0", "reference")
        }
        request = make_request(_abstract(problem), method, **options | points)
        check_history_fits(problem, request)
        held: Any = {
            name: _held_points(problem, wire.me, getattr(request, name)) for name in points
        }
        solution, conditions = together(
            wire,
            frozenset(homes.neighbours),
            _solved,
            problem=_with_fingerprints(problem),
            options=dataclasses.replace(request, native=False, lockstep=False, **held),
            adjoint=_Adjoint(*checked_adjoint(adjoint, options["max_steps"])),
        )
    return _own_part(solution, problem, wire.me), conditions
