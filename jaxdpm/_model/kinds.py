"""Describing agents one by one, and stacking those of a kind."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._model.arrays import as_numbers, is_concrete
from jaxdpm._model.shapes import agreed_length, precision_of, terms_of
from jaxdpm._model.terms import Function, Set, Term
from jaxdpm._model.user_code import UserTerm


class Agent(eqx.Module):
    """One agent's objective and set, without an agent axis, for `Problem.from_agents`."""

    objective: Function | None = None
    constraint: Set | None = None


def split_rows(agents: int | Sequence[int], *arrays: Any) -> list[tuple[Any, ...]]:
    """Deal out the rows of `arrays` in order; returns one tuple of pieces per agent.

    `agents` is how many share them as evenly as possible, or the number of rows of each.
    """
    arrays = tuple(map(as_numbers, arrays))
    counts = {np.shape(array)[:1] for array in arrays}
    if len(counts) != 1 or counts == {()}:
        raise ValueError(
            f"the arrays need equal numbers of rows, not {list(map(np.shape, arrays))}"
        )
    rows, sizes = len(arrays[0]), np.asarray(agents)
    if sizes.dtype.kind in "iu" and sizes.ndim == 0 and 1 <= sizes <= rows:
        sizes = rows // sizes + (np.arange(int(sizes)) < rows % sizes)
    if sizes.dtype.kind not in "iu" or sizes.ndim != 1 or sizes.sum() != rows or sizes.min() < 1:
        raise ValueError(f"agents={agents} cannot share {rows} rows, each getting at least one")
    ends = np.cumsum(sizes)
    return [
        tuple(a[end - size : end] for a in arrays) for size, end in zip(sizes, ends, strict=True)
    ]


def stack_kinds(
    agents: list[Agent], n: int | None
) -> tuple[list[Agent], tuple[np.ndarray, ...], int | None]:
    """For each kind its stacked terms and its members, and the number of variables."""
    if not agents or not all(isinstance(agent, Agent) for agent in agents):
        raise ValueError("agents must be a non-empty list of jaxdpm.Agent")
    claims = [] if n is None else [("n", n, "the argument n")]
    by_kind: dict[Any, list[int]] = {}
    for i, agent in enumerate(agents):
        claims += _check_one_agent(i, agent)
        by_kind.setdefault(_kind_of(agent), []).append(i)
    n, dtype = agreed_length("n", claims), precision_of(agents)
    stacks = [_stack([agents[i] for i in kind], n, dtype) for kind in by_kind.values()]
    return stacks, tuple(np.asarray(kind, np.int32) for kind in by_kind.values()), n


def _check_one_agent(i: int, agent: Agent) -> list[tuple[str, int, str]]:
    claims = []
    try:
        for term in terms_of(agent.objective, agent.constraint):
            if isinstance(term, UserTerm):
                continue
            agreed_length("k", term.sizes())
            if term.per_agent:
                raise ValueError(f"{term.name} has an agent axis, but describes one agent")
            claims += [(axis, size, f"{at} of agent {i}") for axis, size, at in term.sizes()]
    except ValueError as error:
        raise ValueError(f"{error} (agent {i})") from None
    return claims


def _kind_of(agent: Agent) -> Any:
    # A user's data cannot be padded, since zero rows need not be neutral to their code.
    own = [t for t in terms_of(agent.objective, agent.constraint) if isinstance(t, UserTerm)]
    return jax.tree.structure(agent), tuple(map(np.shape, jax.tree.leaves(own)))


def _stack(agents: list[Agent], n: int | None, dtype: Any) -> Agent:
    xp = np if is_concrete(agents) else jnp

    def stack(*terms: Any) -> Any:
        first = terms[0]
        if isinstance(first, UserTerm):
            data = jax.tree.map(lambda *leaves: xp.stack(leaves), *(t.data for t in terms))
            return eqx.tree_at(lambda t: t.data, first, data, is_leaf=lambda x: x is None)
        if n is None and any("n" in axes for _, axes, _ in first.fields()):
            raise ValueError("the number of variables is unknown: pass n")
        rows = max(agreed_length("k", term.sizes()) or 0 for term in terms)
        padded = [term.with_dtype(dtype).expanded((), n, xp, rows) for term in terms]
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *padded)

    return jax.tree.map(stack, *agents, is_leaf=lambda x: isinstance(x, Term) and x.parts()[0] is x)
