"""Describes agents one by one, and stacks those of a kind."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._numerics.arrays import cast, is_concrete, is_float
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._problem.names import Names
from jaxdpm._terms.algebra import Composed, Function, Set
from jaxdpm._terms.base import Term, agreed_length
from jaxdpm._terms.structure import Structure
from jaxdpm._terms.user_code import UserTerm


def precision_of(tree: Any, structure: Structure | None = None) -> Any:
    """Arrays decide; without any, the variable's example does, and then the scalars."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf) and hasattr(leaf, "dtype")]
    dtypes = [leaf.dtype for leaf in floats if leaf.ndim] or list(getattr(structure, "dtypes", ()))
    dtypes = dtypes or [leaf.dtype for leaf in floats]
    widest = np.float64 if not dtypes or np.float64 in dtypes else np.float32
    return jax.dtypes.canonicalize_dtype(widest)


def terms_of(objective: Any, constraint: Any) -> tuple[Term, ...]:
    if not isinstance(objective, Function | None):
        raise ValueError(f"objective must come from jaxdpm.functions, not {type(objective)}")
    if not isinstance(constraint, Set | None):
        raise ValueError(f"constraint must come from jaxdpm.sets, not {type(constraint)}")
    return tuple(part for term in (objective, constraint) if term for part in term.parts())


def _as_names(names: Any) -> tuple[Any, ...] | None:
    if isinstance(names, str):
        raise ValueError(f"variables must be a list of names, such as [{names!r}]")
    return None if names is None else tuple(names.tolist() if hasattr(names, "tolist") else names)


class Agent(eqx.Module):
    """One agent's objective and set, without an agent axis, for `Problem.from_agents`.

    Args:
        variables: the names of its own variables. Agents may then differ in size, and those that
            give one name share that variable.

    Example:
        ```python
        agents = [jd.Agent(F.SquaredDistance([2.0, 0])), jd.Agent(constraint=S.Simplex())]
        assert np.allclose(jd.solve(jd.Problem.from_agents(agents)).mean, [1, 0], atol=1e-3)
        ```
    """

    objective: Function | None = None
    constraint: Set | None = None
    variables: Any = eqx.field(static=True, default=None, converter=_as_names)


def size_of(i: int, agent: Agent, structure: Structure | None = None) -> int | None:
    """Returns the number of variables that an agent's data or names show."""
    claims = _check_one_agent(i, _flattened(agent, structure))
    if agent.variables is not None:
        claims.append(("n", len(agent.variables), f"the list of names of agent {i}"))
    return agreed_length("n", claims)


def are_listed(variables: list[Any], coupling: Any, structure: Structure | None) -> bool:
    """Returns whether agents with these names have variables of their own, of any sizes."""
    are_named = any(names is not None for names in variables)
    if are_named and structure:
        raise ValueError("agents that name their variables take no `like`")
    return are_named or bool(coupling and not structure)


def own_names(
    variables: list[Any], sizes: list[int | None], n: int | None, shared: Names | None
) -> Names:
    """Returns the variables of agents that need not agree, from their names or their sizes."""
    rows = []
    for i, (names, size) in enumerate(zip(variables, sizes, strict=True)):
        listed = len(shared.rows[i]) if shared and i < len(shared.rows) else None
        if (size := size or n or listed) is None:
            raise ValueError(f"the number of variables of agent {i} is unknown: name them")
        rows.append(names or (None,) * size)
    return Names.of(rows)


def widened(agent: Agent, size: int, n: int) -> Agent:
    """Returns an agent of `size` variables as one of n, of which it ignores the rest."""

    def wider(axes: str, value: Any) -> Any:
        if isinstance(value, Sparse):
            return Sparse(value.values, value.rows, value.columns, (value.size[0], n))
        if "n" not in axes:
            return value
        xp = np if is_concrete(value) else jnp
        value = value if np.ndim(value) else xp.full(size, value)
        return xp.pad(value, [(0, n - size if axis == "n" else 0) for axis in axes])

    def change(term: Any) -> Term:
        if not term.pads_variables:
            return term.of(np.eye(size, n, dtype=np.int8))
        return term.map_fields(wider)

    terms: Any = agent.objective, agent.constraint
    return Agent(*(term and (term if size == n else term.map_parts(change)) for term in terms))


def stack_kinds(
    agents: list[Agent], n: int | None, structure: Structure | None, dtype: Any = None
) -> tuple[list[Agent], tuple[np.ndarray, ...], int | None]:
    """Returns for each kind its stacked terms and its members, and the number of variables."""
    claims = [] if n is None else [("n", n, "the argument n")]
    claims += [("n", structure.size, "like")] if structure else []
    agents = [_flattened(agent, structure) for agent in agents]
    by_kind: dict[Any, list[int]] = {}
    for i, agent in enumerate(agents):
        claims += _check_one_agent(i, agent)
        by_kind.setdefault(_kind_of(agent), []).append(i)
    n, dtype = agreed_length("n", claims), dtype or precision_of(agents, structure)
    stacks = [_stack([agents[i] for i in kind], n, dtype) for kind in by_kind.values()]
    return stacks, tuple(np.asarray(kind, np.int32) for kind in by_kind.values()), n


def _flattened(agent: Agent, structure: Structure | None) -> Agent:
    def flat(node: Any) -> Any:
        return node.flattened(structure) if isinstance(node, Term) else node

    return jax.tree.map(flat, agent, is_leaf=_is_single_term)


def _check_one_agent(i: int, agent: Agent) -> list[tuple[str, int, str]]:
    claims = []
    try:
        for term in terms_of(agent.objective, agent.constraint):
            # One agent's `data` has no agent axis, and says nothing of the other axes.
            sizes = [claim for claim in term.sizes() if not claim[2].endswith(".data")]
            agreed_length("k", sizes)
            if any(axis == "m" for axis, _, _ in sizes):
                raise ValueError(f"{term.name} has an agent axis, but describes one agent")
            claims += [(axis, size, f"{at} of agent {i}") for axis, size, at in sizes]
    except ValueError as error:
        raise ValueError(f"{error} (agent {i})") from None
    return claims


def _kind_of(agent: Agent) -> Any:
    def shapes(term: Term) -> Any:
        if isinstance(term, Composed):
            return term.rows, isinstance(term.a, Sparse), shapes(term.inner)
        if isinstance(term, UserTerm):
            return tuple(map(np.shape, jax.tree.leaves(term)))
        return tuple(isinstance(value, Sparse) for _, _, value in term.fields())

    structure = jax.tree.structure(agent, is_leaf=_is_sparse)
    return structure, tuple(map(shapes, terms_of(agent.objective, agent.constraint)))


def _is_sparse(node: Any) -> bool:
    return isinstance(node, Sparse)


def _stack(agents: list[Agent], n: int | None, dtype: Any) -> Agent:
    xp = np if is_concrete(agents) else jnp

    def stack_field(*values: Any) -> Any:
        return Sparse.stack(values, xp) if _is_sparse(values[0]) else xp.stack(values)

    def stack(*terms: Any, n: Any = n) -> Any:
        first = terms[0]
        if isinstance(first, UserTerm):
            data = jax.tree.map(lambda *leaves: xp.stack(leaves), *(t.data for t in terms))
            return eqx.tree_at(lambda t: t.data, first, data, is_leaf=lambda x: x is None)
        if isinstance(first, Composed):
            inner = stack(*(term.inner for term in terms), n=first.rows)
            a = stack_field(*(cast(term.a, dtype) for term in terms))
            b = xp.stack([xp.broadcast_to(cast(term.b, dtype), (first.rows,)) for term in terms])
            return type(first)(inner, a, b)
        if n is None and any("n" in axes for _, axes, _ in first.fields()):
            raise ValueError("the number of variables is unknown: pass n")
        rows = max(agreed_length("k", term.sizes()) or 0 for term in terms)
        padded = [term.with_dtype(dtype).expanded((), n, xp, rows) for term in terms]
        return jax.tree.map(stack_field, *padded, is_leaf=_is_sparse)

    structure = jax.tree.structure(agents[0], is_leaf=_is_single_term)
    each = [jax.tree.leaves(agent, is_leaf=_is_single_term) for agent in agents]
    return jax.tree.unflatten(structure, [stack(*terms) for terms in zip(*each, strict=True)])


def _is_single_term(node: Any) -> bool:
    return isinstance(node, Term) and node.parts()[0] is node
