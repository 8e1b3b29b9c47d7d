"""Joins the processes' parts of a coupling. A budget's matrix is data; its bounds are shared."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._network.homes import Homes
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.coupling import Budget, Coupling, GivenCoupling, Shared, by_kind
from jaxdpm._problem.names import Names
from jaxdpm._processes.owners import Held, Known, Owners
from jaxdpm._terms.base import agreed_length
from jaxdpm._terms.structure import Structure


class BudgetOutline(NamedTuple):
    rows: int | None  # unless its matrix does not show them
    keys: tuple[Any, ...]  # of a matrix that is given by name


def budget_outline(coupling: Any) -> BudgetOutline:
    budget = by_kind(coupling).get(Budget)
    if budget is None or budget.a is None or not jax.tree.leaves(budget.a):
        return BudgetOutline(None, ())
    if isinstance(a := budget.a, dict):
        return BudgetOutline(max(map(np.size, a.values())), tuple(a))
    shape = np.shape(a[0] if isinstance(a, list) else a)
    return BudgetOutline(shape[-2] if len(shape) > 1 else 1, ())


def _check_keys(outlines: list[BudgetOutline], counts: list[int], names: Names | None) -> None:
    homes = np.repeat(np.arange(len(counts)), counts)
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
            f"Budget.a has matrices for {len(a)} agents; expected this process's {len(sizes[own])}, "
            f"or all {len(sizes)}"
        )
    xp = np if is_concrete(a) else jnp
    matrices = [np.zeros((rows, size)) for size in sizes]
    matrices[own] = map(xp.atleast_2d, a)
    return matrices


def whole_coupling(
    coupling: Any,
    counts: list[int],
    me: int,
    budgets: list[BudgetOutline],
    listed: Names | None,
    shared: Names | None,
    structure: Structure | None,
    n: int,
) -> Any:
    """Returns the `GivenCoupling` of all the agents, or None if they must agree."""
    given, m = by_kind(coupling), sum(counts)
    if shared:
        given[Shared] = Shared(shared)
    if budget := given.get(Budget):
        list(budget.sizes())  # refuses what is no matrix
        claims = [
            ("k", x.rows, f"Budget.a of process {p}") for p, x in enumerate(budgets) if x.rows
        ]
        _check_keys(budgets, counts, shared or listed)
        sizes = list(map(len, listed.rows)) if listed else [n] * m
        own = slice(sum(counts[:me]), sum(counts[: me + 1]))
        matrix = _whole_matrix(budget.a, sizes, own, agreed_length("k", claims) or n)
        given[Budget] = dataclasses.replace(budget, a=matrix)
    found = GivenCoupling.of(list(given.values()), listed, structure)
    if found:
        agreed_length("n", [*found.sizes(), ("n", n, "each agent")])
    return found


def held_coupling(coupling: Coupling, homes: Homes, me: int, n: int, dtype: Any) -> Coupling:
    cost = coupling.cost and coupling.cost.map_parts(lambda term: term.frozen(n, dtype, True))
    budget, places = coupling.budget, coupling.places
    if budget:
        shape, owners = (
            (sum(homes.counts), *budget.a.shape[-2:]),
            Owners.by_rows(homes.of_agents, 3),
        )
        xp = np if is_concrete(budget.a) else jnp
        own = xp.broadcast_to(budget.a, shape) if owners.is_held_by(me) else None
        budget = eqx.tree_at(lambda b: b.a, budget, Held(own, shape, dtype, owners))
    if places is not None:  # padding points to an entry of the agent itself, so that none is sent
        places = Known.of(np.where(coupling.used, places, n * homes.edges.array.T[:, :, None]))
    return dataclasses.replace(coupling, budget=budget, places=places, cost=cost)
