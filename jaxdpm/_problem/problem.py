"""A problem says who holds which data, and who talks to whom."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._jax.settings import own_settings
from jaxdpm._network.graphs import Cycle, Network
from jaxdpm._numerics.arrays import cast_floats, is_concrete
from jaxdpm._problem.agents import Agents, Kind
from jaxdpm._problem.coupling import Coupling, GivenCoupling, shared_names
from jaxdpm._problem.kinds import (
    Agent,
    are_listed,
    own_names,
    precision_of,
    size_of,
    stack_kinds,
    terms_of,
    widened,
)
from jaxdpm._problem.local.assembly import from_local_agents
from jaxdpm._problem.names import Names
from jaxdpm._processes.owners import is_stand_in
from jaxdpm._terms.algebra import Function, Set
from jaxdpm._terms.base import Term, agreed_length, map_terms
from jaxdpm._terms.emptiness import domains, may_be_empty
from jaxdpm._terms.structure import Structure
from jaxdpm._terms.user_code import UserTerm


class Problem(eqx.Module):
    """Minimize the sum of the agents' objectives over the intersection of their sets.

        minimize Σ f_i(v)   over v in X_1 ∩ ... ∩ X_m

    If no field has an agent axis and there is no network, there is one agent. A problem has the
    attributes `m`, `n`, `dtype` and `network`.

    Args:
        objective: from `jaxdpm.functions`; omitted, every f_i is 0.
        constraint: from `jaxdpm.sets`; omitted, every X_i is the whole space.
        network: from `jaxdpm.networks`; omitted, the cycle.
        n: the number of variables, if neither the data nor `x0` shows it.
        like: an example of the variable, if that is a matrix or any pytree of arrays. Your own
            functions then receive that structure, points may be given in it, and the solution
            comes back in it. Only its shapes are used. A matrix's columns follow a dict's keys in
            sorted order, and an `OrderedDict`'s as written.
        coupling: from `jaxdpm.coupling`, or a list of such. Each agent then has variables of its
            own, and they minimize Σ f_i(x_i) over x_i in X_i, tied only by this.

    Example:
        ```python
        points = np.array([[0.0, 0], [4, 0], [0, 3]])  # one for each agent
        problem = jd.Problem(F.Distance(points), S.Box(lower=1), jd.networks.chain(3))
        assert np.allclose(jd.solve(problem).mean, 1, atol=1e-3)
        ```
    """

    objective: Any
    constraint: Any
    network: Network
    # With several kinds of agent: who is of each kind. The terms are then tuples, by kind.
    members: tuple[Array, ...] | None
    n: int | None = eqx.field(static=True)
    structure: Structure | None = eqx.field(static=True)
    coupling: Coupling | None

    def __init__(
        self,
        objective: Function | None = None,
        constraint: Set | None = None,
        network: Network | None = None,
        *,
        n: int | None = None,
        like: Any = None,
        coupling: Any = None,
        _names: Names | None = None,  # of agents that were listed
        _members: Any = None,
        _structure: Structure | None = None,  # of terms that are already flat
        _dtype: Any = None,  # of a larger problem that this is a part of
    ) -> None:
        if not isinstance(network, Network | None):
            raise ValueError(f"network must come from jaxdpm.networks, not {type(network)}")
        self.objective, self.constraint, self.members = objective, constraint, _members
        self._terms()  # refuses what is not a term
        self.structure = structure = _structure if like is None else Structure.of(like)
        if _structure is None:
            data = map_terms(lambda term: term.flattened(structure), (objective, constraint))
            objective, constraint = data
        objective, constraint = map_terms(lambda t: t.for_all_agents(), (objective, constraint))
        self.objective, self.constraint = objective, constraint
        terms = [term for parts in self._terms() for term in parts]
        for term in terms:
            agreed_length("k", term.sizes())
        claims = [claim for term in terms for claim in term.sizes()]
        claims += [("n", structure.size, "like")] if structure else []
        given = GivenCoupling.of(coupling, _names, structure)
        claims += given.sizes() if given else []
        self.n = n = agreed_length(
            "n", claims + ([] if n is None else [("n", n, "the argument n")])
        )
        if shares := getattr(network, "shares", None):
            claims = [claim for claim in claims if claim[:2] != ("m", shares.rows)]
        if _members:
            claims = [("m", sum(map(len, _members)), "the list of agents")]
        m = agreed_length("m", claims + ([("m", network.size, "the network")] if network else []))
        dtype = _dtype or precision_of((terms, given and (given.budget, given.cost)), structure)
        network = network or (given and given.network()) or Cycle.of(m or 1)
        self.network = cast_floats(network, dtype)
        self.coupling = given and given.built(self.network, n)
        data = map_terms(lambda term: term.with_dtype(dtype), (objective, constraint))
        if n is not None:
            data = map_terms(lambda term: term.with_dimension(n, dtype), data)
        self.objective, self.constraint = data

    def __check_init__(self) -> None:
        if getattr(self.network, "shares", None):  # it was checked before it was split
            return
        kinds = self.kinds()
        for kind in kinds:
            for term in filter(is_concrete, kind.terms):
                _raise_faults(term, kind, self.n or 1)
        if self.coupling:
            edges = self.coupling.edge_kind(self.network)
            for term in filter(is_concrete, edges.terms):
                _raise_faults(term, edges, self.n or 1, "edge")
        if self.n and is_concrete(self) and any(may_be_empty(kind.terms) for kind in kinds):
            with jax.ensure_compile_time_eval():
                empty = np.flatnonzero(_empty_sets(frozen(self, read_again=False)))
            if empty.size:
                raise ValueError(
                    f"constraint: the set of agent {empty[0]} is empty"
                    + ", within its objective's domain" * any(domains(k.terms) != () for k in kinds)
                )

    @classmethod
    def from_agents(
        cls,
        agents: Sequence[Agent],
        network: Network | None = None,
        *,
        n: int | None = None,
        like: Any = None,
        coupling: Any = None,
    ) -> "Problem":
        """A problem whose agents differ in kind, or in their number of rows of data.

        Agents of one kind are stacked and padded, so each kind compiles once.

        With a `coupling`, or if they name their `variables`, they may differ in size too. If they
        do either, `Solution.x` is a list, with each agent's array or its dict by name, and
        `Solution.mean` is a dict of all the named variables.
        """
        agents, names = list(agents), None
        if not agents or not all(isinstance(agent, Agent) for agent in agents):
            raise ValueError("agents must be a non-empty list of jaxdpm.Agent")
        structure = None if like is None else Structure.of(like)
        if are_listed(variables := [agent.variables for agent in agents], coupling, structure):
            shown = [size_of(i, agent) for i, agent in enumerate(agents)]
            names = own_names(variables, shown, n, shared_names(coupling))
            n, sizes = names.width, list(map(len, names.rows))
            agents = [widened(agent, size, n) for agent, size in zip(agents, sizes, strict=True)]
        stacks, members, n = stack_kinds(agents, n, structure)
        terms: Any = [
            tuple(getattr(s, part) for s in stacks) for part in ("objective", "constraint")
        ]
        rest: Any = {"n": n, "coupling": coupling, "_names": names, "_structure": structure}
        if len(stacks) > 1:
            return cls(terms[0], terms[1], network, _members=members, **rest)
        if names is None:
            network = network or Cycle.of(len(agents))
            agreed_length("m", [("m", len(agents), "the list"), ("m", network.size, "the network")])
        return cls(terms[0][0], terms[1][0], network, **rest)

    @classmethod
    def from_local_agents(
        cls,
        agents: Sequence[Agent],
        network: Network | None = None,
        coupling: Any = None,
        *,
        n: int | None = None,
        like: Any = None,
    ) -> "Problem":
        """A problem whose agents' data stays in the processes that hold it.

        Every process of `jax.distributed` calls this with its own agents, and then makes the same
        calls of `solve`. The agents are numbered in the processes' order. In a single process it
        is `from_agents`.

        Args:
            agents: this process's own, of any kinds and sizes. There may be none.
            network: of all the agents, and the same in every process.
            coupling: a `Budget`'s matrix and the names of `Shared` need cover only the own agents.
                The rest of it is the same in every process.

        Raises:
            ValueError: in every process, if any has invalid data or they differ in what they share.
            ConnectionError: if another process has died or ended.
        """
        if jax.process_count() == 1:
            return cls.from_agents(agents, network, n=n, like=like, coupling=coupling)
        return from_local_agents(cls, agents, network, n, like, coupling)

    @property
    def m(self) -> int:
        """The number of agents."""
        return self.network.size

    @property
    def dtype(self) -> Any:
        """The precision in which the problem is solved."""
        return self.network.lambda_max.dtype

    def _terms(self) -> list[tuple[Term, ...]]:
        if self.members is None:
            return [terms_of(self.objective, self.constraint)]
        return [terms_of(*pair) for pair in zip(self.objective, self.constraint, strict=True)]

    def kinds(self) -> list[Kind]:
        if any(map(is_stand_in, self.members or ())):
            raise ValueError("a problem whose agents live in several processes is for solve alone")
        if self.members is None:
            kinds = [Kind(self._terms()[0], self.m, None, self.dtype)]
        else:
            pairs = zip(self._terms(), self.members, strict=True)
            kinds = [Kind(terms, own.shape[-1], own, self.dtype) for terms, own in pairs]
        if homes := self.network.homes:
            routes = map(homes.home, homes.of_kinds)
            return [kind._replace(route=home) for kind, home in zip(kinds, routes, strict=True)]
        shares = getattr(self.network, "shares", None)
        return shares.unpadded(kinds) if shares else kinds

    def with_dimension(self, n: int) -> "Problem":
        return Problem(self.objective, self.constraint, self.network, n=n, _members=self.members)


def is_in_processes(problem: Any) -> bool:
    return isinstance(problem, Problem) and bool(problem.network.homes) and jax.process_count() > 1


def at_homes(problem: Problem) -> Problem:
    """Returns it with each kind's arrays in that kind's process, if its agents are in several."""
    if not (homes := problem.network.homes):
        return problem
    kinds = zip(homes.of_kinds, problem.objective, problem.constraint, strict=True)
    terms = zip(*(homes.home(process).kept(terms) for process, *terms in kinds), strict=True)
    return eqx.tree_at(lambda p: (p.objective, p.constraint), problem, tuple(terms))  # type: ignore[no-any-return]


def _data(problem: Problem) -> tuple[Any, ...]:
    return problem.objective, problem.constraint, problem.coupling


def frozen(problem: Problem, read_again: bool = True) -> Problem:
    """Returns `problem` with its user code traced, at the values that the code reads now."""
    n, terms = problem.n, _data(problem)
    assert n is not None
    nodes = jax.tree.leaves(terms, is_leaf=lambda node: isinstance(node, UserTerm))
    if not any(isinstance(node, UserTerm) for node in nodes):
        return problem
    # A `jit` that takes the problem as an argument knows it by the code as it was built.
    read_again = read_again and is_concrete(problem.network)
    terms = map_terms(lambda term: term.frozen(n, problem.dtype, read_again), terms)
    return eqx.tree_at(_data, problem, terms, is_leaf=lambda x: x is None)


def has_objective(problem: Problem) -> bool:
    return any(isinstance(term, Function) for terms in problem._terms() for term in terms)


def _raise_faults(term: Term, kind: Kind, n: int, owner: str = "agent") -> None:
    each = term.per_agent
    host = jax.tree.map(np.asarray, term).expanded((kind.size if each else 1,), n, np)
    for bad, message in host.faults(np):
        if bad.any():
            agent = int(np.argwhere(bad)[0, 0])
            if kind.members is not None and is_concrete(kind.members):
                agent = int(kind.members[agent])
            whose = f"{owner} {agent}" if each else f"every {owner}"
            raise ValueError(f"{term.name}.{message} ({whose})")


@jax.jit
def _empty_sets(problem: Problem) -> Array:
    assert problem.n is not None
    with own_settings():
        agents = Agents.of(problem.kinds(), problem.n)
        return agents.own_points(jnp.zeros((problem.m, problem.n), problem.dtype))[1]
