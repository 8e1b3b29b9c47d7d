"""Finds the variables of all the agents, from what each process says of its own."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._network.homes import agents_of
from jaxdpm._numerics.arrays import is_float
from jaxdpm._problem import kinds
from jaxdpm._problem.coupling import Budget, by_kind, shared_names
from jaxdpm._problem.kinds import Agent
from jaxdpm._problem.names import Names
from jaxdpm._terms.base import agreed_length
from jaxdpm._terms.structure import Structure


class BudgetOutline(NamedTuple):
    rows: int | None = None  # if its matrix shows them
    keys: tuple[Any, ...] = ()  # of a matrix that is given by name

    @classmethod
    def of(cls, budget: Budget | None) -> "BudgetOutline":
        if budget is None or not jax.tree.leaves(a := budget.a):
            return cls()
        if isinstance(a, dict):
            return cls(max(map(np.size, a.values())), tuple(a))
        shape = np.shape(a[0] if isinstance(a, list) else a)
        return cls(shape[-2] if len(shape) > 1 else 1)


class Outline(NamedTuple):
    """This is what a process first tells the others of its agents."""

    sizes: list[int | None]  # the numbers of variables, where the data or the names show them
    variables: list[Any]
    precisions: list[tuple[str, bool]]  # of its data, and whether that is an array
    shared: Any  # the rows of a `Shared` coupling
    budget: BudgetOutline

    @classmethod
    def of(cls, agents: list[Agent], structure: Structure | None, coupling: Any) -> "Outline":
        leaves = jax.tree.leaves((agents, coupling))
        floats = [x for x in leaves if is_float(x) and hasattr(x, "dtype")]
        shared = shared_names(coupling)
        return cls(
            [kinds.size_of(i, agent, structure) for i, agent in enumerate(agents)],
            [agent.variables for agent in agents],
            sorted({(str(x.dtype), x.ndim > 0) for x in floats}),
            shared and shared.rows,
            BudgetOutline.of(by_kind(coupling).get(Budget)),
        )


def _shared_names(outlines: list[Outline]) -> Names | None:
    """Each process may list its own agents' names, or all the agents'."""
    m, rows = sum(len(outline.sizes) for outline in outlines), list[Any]()
    if all(outline.shared is None for outline in outlines):
        return None
    for process, outline in enumerate(outlines):
        count, given = len(outline.sizes), outline.shared or ()
        if len(given) not in (count, m):
            raise ValueError(
                f"process {process} gives Shared {len(given)} rows of names, for its {count} of "
                f"the {m} agents"
            )
        rows += given if len(given) == count else given[len(rows) :][:count]
    return Names.of(rows)


def _dimension(outlines: list[Outline], n: int | None, structure: Structure | None) -> int:
    sizes = enumerate(size for outline in outlines for size in outline.sizes)
    claims = [("n", size, f"agent {i}") for i, size in sizes if size is not None]
    claims += [("n", n, "the argument n")] if n is not None else []
    claims += [("n", structure.size, "like")] if structure else []
    if (found := agreed_length("n", claims)) is None:
        raise ValueError("the number of variables is unknown: pass n")
    return found


class Variables(NamedTuple):
    """Is the same in all processes."""

    counts: list[int]  # of each process's agents
    n: int
    dtype: Any
    structure: Structure | None
    listed: Names | None  # if the agents have variables of their own
    shared: Names | None  # of a `Shared` coupling
    budgets: list[BudgetOutline]

    @classmethod
    def of(
        cls, outlines: list[Outline], n: int | None, structure: Structure | None, coupling: Any
    ) -> "Variables":
        counts = [len(outline.sizes) for outline in outlines]
        if not sum(counts):
            raise ValueError("no process has an agent")
        precisions = (precision for outline in outlines for precision in outline.precisions)
        examples = [np.zeros([1] * is_array, name) for name, is_array in precisions]
        names = [own for outline in outlines for own in outline.variables]
        shared, listed = _shared_names(outlines), None
        if kinds.are_listed(names, coupling, structure):
            sizes = [size for outline in outlines for size in outline.sizes]
            listed = kinds.own_names(names, sizes, n, shared)
        n = listed.width if listed else _dimension(outlines, n, structure)
        dtype = kinds.precision_of(examples, structure)
        return cls(counts, n, dtype, structure, listed, shared, [x.budget for x in outlines])

    @property
    def sizes(self) -> list[int]:
        """Each agent's number of variables."""
        return list(map(len, self.listed.rows)) if self.listed else [self.n] * sum(self.counts)

    def agents_of(self, process: int) -> slice:
        return agents_of(self.counts, process)
