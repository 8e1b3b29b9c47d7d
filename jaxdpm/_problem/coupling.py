"""Defines what ties together agents that have variables of their own."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.graphs import Network, linked
from jaxdpm._numerics.arrays import Faults, Numbers, Points, any_fault, cast, is_concrete
from jaxdpm._numerics.inputs import as_numbers, suggestion
from jaxdpm._problem.agents import Agents, Kind, has_faults
from jaxdpm._problem.names import Names
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.base import agreed_length
from jaxdpm._terms.structure import Structure


def _as_rows(a: Any) -> Any:
    """A dict, or matrices of unequal width, wait until the agents' variables are known."""
    if isinstance(a, Mapping):
        return {name: as_numbers(column) for name, column in a.items()}
    if isinstance(a, list | tuple) and len({np.shape(x) for x in map(as_numbers, a)}) > 1:
        return list(map(as_numbers, a))
    return as_numbers(a)


class Budget(eqx.Module):
    """lower <= Σ A_i x_i <= upper, for resources that the agents use together.

    `Solution.prices` has an entry for each row: the fall in cost for one more unit of the bound.
    It is positive where `upper` binds, and negative where `lower` does.

    Args:
        a: (m, p, n), or (p, n) for all agents alike; omitted, the identity. Agents of different
            sizes take a list of matrices, or {name of a variable: its column}.
        lower: a scalar or (p,); omitted, there is no bound.
        upper: likewise. Equal bounds make an equation.

    Example:
        ```python
        plants = F.SquaredDistance(np.zeros((2, 1)), weight=[1.0, 3])
        demand = jd.coupling.Budget(lower=8)
        solution = jd.solve(jd.Problem(plants, coupling=demand))
        assert np.allclose(solution.x, [[6], [2]], atol=1e-2)
        assert np.allclose(solution.prices, -6, atol=1e-2)
        ```
    """

    a: Any = eqx.field(converter=_as_rows, default=None)
    lower: Numbers = eqx.field(converter=as_numbers, default=None)
    upper: Numbers = eqx.field(converter=as_numbers, default=None)

    def __check_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Budget needs lower= or upper=; its first argument is the matrix")

    def sizes(self) -> Iterator[tuple[str, int, str]]:
        if self.a is not None and not isinstance(self.a, list | dict):
            if not 1 <= len(shape := np.shape(self.a)) <= 3 or 0 in shape:
                raise ValueError(f"Budget.a has shape {shape}; expected (m, p, n) or (p, n)")
            yield from (("mkn"[k], shape[k], "Budget.a") for k in range(-len(shape), 0))

    def _matrix(self, m: int, n: int, names: Names | None) -> Any:
        a, xp = self.a, np if is_concrete(self.a) else jnp
        sizes = [len(row) for row in names.rows] if names else [n] * m
        if isinstance(a, dict):
            holders = names.holders if names else {}
            for name in (name for name in a if name not in holders):
                hint = suggestion(name, map(str, list(holders)[:20]))
                raise ValueError(f"Budget.a: no agent has a variable {name!r}; {hint}")
            columns = xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, a.values())))
            places = np.full((m, n), len(a))  # a shared variable counts once, at its first holder
            for k, name in enumerate(a):
                places[next(iter(holders[name].items()))] = k
            return xp.swapaxes(xp.concatenate([columns, 0 * columns[:1]])[places], 1, 2)
        if isinstance(a, list):
            a = list(map(xp.atleast_2d, a))
            if [x.shape for x in a] != (wanted := [(len(a[0]), size) for size in sizes]):
                raise ValueError(
                    f"Budget.a has shapes {[x.shape for x in a]!s:.80}; expected {wanted!s:.80}"
                )
            return xp.stack([xp.pad(x, [(0, 0), (0, n - x.shape[1])]) for x in a])
        a = np.eye(n) if a is None else xp.atleast_2d(a)
        return a if names is None or min(sizes) == n else a * names.exist()[:, None]

    def built(self, m: int, n: int, names: Names | None, dtype: Any) -> "Budget":
        """Returns it with arrays for all three fields."""
        a, bounds = cast(self._matrix(m, n, names), dtype), []
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            bound = cast(default if getattr(self, name) is None else getattr(self, name), dtype)
            if bound.shape not in ((), (a.shape[-2],)):
                raise ValueError(f"Budget.{name} has shape {bound.shape}, for {a.shape[-2]} rows")
            bounds.append(bound + np.zeros(a.shape[-2], dtype))
        budget = Budget(a, *bounds)
        for bad, message in budget.faults(np) if is_concrete(budget) else ():
            for row in np.flatnonzero(bad)[:1]:
                raise ValueError(f"Budget.{message} (row {row})")
        return budget

    def faults(self, xp: Any) -> Faults:
        finite = xp.all(xp.isfinite(self.a).reshape(-1, *self.a.shape[-2:]), (0, 2))
        yield ~finite, "a holds NaN or infinity"
        ordered = (self.lower <= self.upper) & (self.lower < xp.inf) & (self.upper > -xp.inf)
        yield ~ordered, "lower is not below upper"


class Shared(eqx.Module):
    """Entries of the agents' points that have one name are one variable.

    Without a network, agents that share a variable are neighbours. `Solution.mean` is a dict of
    the variables by name.

    Args:
        names: (m, n) texts or numbers. None marks an entry that is the agent's alone.

    Example:
        ```python
        wishes = F.SquaredDistance([[1.0, 2], [4, 5]])
        names = jd.coupling.Shared([["a", "b"], ["b", "c"]])
        solution = jd.solve(jd.Problem(wishes, coupling=names))
        assert np.allclose([solution.mean[name] for name in "abc"], [1, 3, 5], atol=1e-2)
        ```
    """

    names: Any = eqx.field(
        static=True, converter=lambda x: x if isinstance(x, Names) else Names.of(x)
    )


class EdgeCost(eqx.Module):
    """Adds the edge's weight times g(x_i - x_j), once for each edge (i, j) of `network.edges`.

    Args:
        function: g, from `jaxdpm.functions`. A leading axis of its data counts the edges.

    Example:
        ```python
        fused = jd.coupling.EdgeCost(F.L1(1.0))
        signal = F.SquaredDistance([[0.0], [1], [9]])
        solution = jd.solve(jd.Problem(signal, None, jd.networks.chain(3), coupling=fused))
        assert np.allclose(solution.x, [[1], [1], [8]], atol=1e-2)
        ```
    """

    function: Any

    def __check_init__(self) -> None:
        if not isinstance(self.function, Function):
            raise ValueError(f"EdgeCost takes one of jaxdpm.functions, not {type(self.function)}")


def by_kind(coupling: Any) -> dict[type, Any]:
    given = coupling if isinstance(coupling, list | tuple) else [coupling] * (coupling is not None)
    if not all(isinstance(one, Budget | Shared | EdgeCost) for one in given):
        raise ValueError("coupling must come from jaxdpm.coupling, or be a list of such")
    if len(kinds := {type(one): one for one in given}) < len(given):
        raise ValueError("give one coupling of each kind: stack budgets' rows, and add edge costs")
    return kinds


def shared_names(coupling: Any) -> Names | None:
    shared = by_kind(coupling).get(Shared)
    return shared and shared.names  # type: ignore[no-any-return]


class Coupling(eqx.Module):
    """Holds a problem's couplings as arrays. Each of them may be absent."""

    budget: Budget | None
    places: Numbers  # (2, edges, k): the shared entries at each edge's ends, in the flat points
    used: Numbers  # (edges, k): which of those are not padding
    cost: Any  # the function on the edges; once prepared, `Agents` with one for each edge
    names: Names | None = eqx.field(static=True)
    # Whether the agents were listed one by one, so that their points come back as a list.
    listed: bool = eqx.field(static=True)

    @property
    def has_edge_data(self) -> bool:
        parts = self.cost.parts() if self.cost else ()
        return self.places is not None or any(term.per_agent for term in parts)

    def edge_kind(self, network: Network) -> Kind:
        terms = self.cost.parts() if self.cost else ()
        return Kind(terms, len(network.edges), None, network.lambda_max.dtype)

    def check_edges(self, network: Network) -> None:
        for term in self.edge_kind(network).terms:
            if agreed_length("m", term.sizes()) not in (None, len(network.edges)):
                raise ValueError(
                    f"EdgeCost: {term.name} has data for {agreed_length('m', term.sizes())} edges, "
                    f"but the network has {len(network.edges)}"
                )

    def is_invalid(self, network: Network, n: int) -> Array:
        found = has_faults([self.edge_kind(network)], n)
        return found if self.budget is None else found | any_fault(self.budget.faults(jnp))

    def prepare(self, network: Network, n: int) -> "Coupling":
        cost = self.cost and Agents.of([self.edge_kind(network)], n)
        return jax.tree.map(jnp.asarray, dataclasses.replace(self, cost=cost))

    def with_cost(self, change: Any) -> "Coupling":
        return dataclasses.replace(self, cost=self.cost and change(self.cost))

    def shared_ends(self, x: Points) -> Array:
        return jnp.where(self.used, x.ravel()[self.places], 0)

    def from_shared_ends(self, values: Array, like: Points) -> Points:
        """Applies the transpose of `shared_ends`."""
        total = (
            jnp.zeros(like.size, like.dtype).at[self.places].add(jnp.where(self.used, values, 0))
        )
        return total.reshape(like.shape)

    def disagreements(self, x: Points, network: Network) -> Array:
        """Returns the weighted differences in the shared variables, by edge."""
        if self.places is None:
            return jnp.zeros((1, 1), x.dtype)
        return jnp.sqrt(network.weights)[:, None] * jnp.subtract(*self.shared_ends(x))

    def edge_costs(self, x: Points, network: Network) -> Array:
        if self.cost is None:
            return jnp.zeros((), x.dtype)
        values = self.cost.values(jnp.subtract(*network.ends(x)))
        return jnp.sum(jnp.where(linked(network), network.weights * values, 0))

    def excess(self, x: Points) -> Array:
        """Returns the most by which a row of the budget is broken."""
        if (budget := self.budget) is None:
            return jnp.zeros((), x.dtype)
        total = jnp.sum(use(budget.a, x), 0)
        return jnp.max(jnp.abs(total - jnp.clip(total, budget.lower, budget.upper)))


class GivenCoupling(NamedTuple):
    """Holds the couplings as a user gave them, while their problem is built."""

    budget: Budget | None
    cost: Any
    names: Names | None
    listed: bool

    @classmethod
    def of(cls, coupling: Any, listed: Names | None, structure: Structure | None) -> Any:
        """Returns None if the agents must agree."""
        if not (given := by_kind(coupling)) and listed is None:
            return None
        if Shared in given and listed and listed.holders:
            raise ValueError("name the variables in each Agent or in Shared, not in both")
        names = given[Shared].names if Shared in given else listed
        if listed and names and list(map(len, names.rows)) != list(map(len, listed.rows)):
            raise ValueError("Shared needs a name, or None, for each variable of each agent")
        is_ragged = names is not None and not names.exist().all()
        if is_ragged and (not listed or EdgeCost in given):
            cause = "EdgeCost needs agents of one size" if listed else "use Problem.from_agents"
            raise ValueError(f"the agents differ in their numbers of variables: {cause}")
        if structure and Budget in given and given[Budget].a is not None:
            structure.warn_of_order("Budget.a")
        cost = given[EdgeCost].function if EdgeCost in given else None
        cost = cost and cost.map_parts(lambda term: term.flattened(structure).for_all_agents())
        as_list = listed is not None and (is_ragged or bool(listed.holders))
        as_list |= names is not None and names.are_arrays
        return cls(given.get(Budget), cost, names, as_list)

    def sizes(self) -> list[tuple[str, int, str]]:
        claims = [
            claim for claim in (self.budget.sizes() if self.budget else ()) if claim[0] != "k"
        ]
        for term in self.cost.parts() if self.cost else ():
            agreed_length("k", term.sizes())
            claims += [claim for claim in term.sizes() if claim[0] == "n"]
        if names := self.names:
            claims += [("m", len(names.rows), "the list"), ("n", names.width, "the names")]
        return claims

    def network(self) -> Network | None:
        if not (self.names and self.names.are_shared):
            return None
        if self.cost:
            raise ValueError("with both shared variables and an EdgeCost, give the network")
        return self.names.network()

    def built(self, network: Network, n: int | None) -> Coupling:
        if n is None:
            raise ValueError("the number of variables is unknown: pass Problem(..., n=)")
        names, dtype = self.names, network.lambda_max.dtype
        links: Any = names.links(network) if names and names.are_shared else (None, None)
        cost = self.cost if self.cost and len(network.edges) else None
        cost = cost and cost.map_parts(lambda term: term.with_dtype(dtype).with_dimension(n, dtype))
        budget = self.budget and self.budget.built(network.size, n, names, dtype)
        names = names if self.listed or (names and names.holders) else None
        coupling = Coupling(budget, links[0], links[1], cost, names, self.listed)
        coupling.check_edges(network)
        return coupling


def use(a: Array, x: Points) -> Array:
    """Returns each agent's A_i x_i."""
    return x @ a.T if a.ndim == 2 else jnp.einsum("ipn,in->ip", a, x)


def charges(a: Array, prices: Array) -> Points:
    """Applies the transpose of `use`."""
    return prices @ a if a.ndim == 2 else jnp.einsum("ipn,ip->in", a, prices)
