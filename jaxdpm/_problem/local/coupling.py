"""Joins the processes' parts of a coupling. A budget's matrix is data; its bounds are shared."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._network.homes import Homes, homes_of
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.coupling import Budget, Coupling, GivenCoupling, Shared, by_kind
from jaxdpm._problem.local.outlines import Variables
from jaxdpm._processes.owners import Held, Known
from jaxdpm._terms.base import agreed_length, map_terms


def _check_keys(variables: Variables) -> None:
    names, outlines = variables.shared or variables.listed, variables.budgets
    homes = homes_of(variables.counts)
    for key in (key for outline in outlines for key in outline.keys):
        holders = names.holders.get(key) if names else None
        if holders and key not in outlines[home := homes[next(iter(holders))]].keys:
            raise ValueError(
                f"Budget.a: the variable {key!r} counts at its first holder, so process {home} "
                "must give its column"
            )


def _whole_matrix(a: Any, sizes: list[int], own: slice, rows: int) -> Any:
    """Returns `a` for all the agents, with zeros for the others' if it covers only the own."""
    if not sizes[own] or (a is not None and not jax.tree.leaves(a)):
        return np.zeros((rows, max(sizes)))
    if a is None or isinstance(a, dict):
        return a
    if not isinstance(a, list) and np.ndim(a) < 3:
        if set(sizes[own]) != {np.shape(a)[-1]}:
            return a
        a = [a] * len(sizes[own])
    if len(a) == len(sizes):
        return a
    if len(a) != len(sizes[own]):
        raise ValueError(
            f"Budget.a has matrices for {len(a)} agents; expected this process's "
            f"{len(sizes[own])}, or all {len(sizes)}"
        )
    xp = np if is_concrete(a) else jnp
    matrices = [np.zeros((rows, size)) for size in sizes]
    matrices[own] = map(xp.atleast_2d, a)
    return matrices


def whole_coupling(coupling: Any, variables: Variables, me: int) -> Any:
    """Returns the `GivenCoupling` of all the agents, or None if they must agree."""
    given = by_kind(coupling)
    if variables.shared:
        given[Shared] = Shared(variables.shared)
    if budget := given.get(Budget):
        _check_keys(variables)
        outlines = enumerate(variables.budgets)
        claims = [("k", x.rows, f"Budget.a of process {p}") for p, x in outlines if x.rows]
        rows = agreed_length("k", claims) or variables.n
        matrix = _whole_matrix(budget.a, variables.sizes, variables.agents_of(me), rows)
        given[Budget] = dataclasses.replace(budget, a=matrix)
    found = GivenCoupling.of(list(given.values()), variables.listed, variables.structure)
    if found:
        agreed_length("n", [*found.sizes(), ("n", variables.n, "each agent")])
    return found


def held_coupling(coupling: Coupling, homes: Homes, variables: Variables, me: int) -> Coupling:
    n, dtype = variables.n, variables.dtype
    cost = map_terms(lambda term: term.frozen(n, dtype, True), coupling.cost)
    budget, places = coupling.budget, coupling.places
    if budget:
        shape = (sum(homes.counts), *budget.a.shape[-2:])
        matrices = Held.by_rows(budget.a, shape, dtype, homes.of_agents, me)
        budget = eqx.tree_at(lambda b: b.a, budget, matrices)
    if places is not None:  # padding points to an entry of the agent itself, so that none is sent
        places = Known.of(np.where(coupling.used, places, n * homes.edges.array.T[:, :, None]))
    return dataclasses.replace(coupling, budget=budget, places=places, cost=cost)
