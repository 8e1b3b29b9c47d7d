"""Compares a sharded problem between its processes, which would hang if their programs differed."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import is_concrete, is_under_jit
from jaxdpm._problem.problem import Problem, frozen
from jaxdpm._problem.shares import map_agent_rows
from jaxdpm._processes.agreement import check_alike, check_values, gathered
from jaxdpm._processes.descriptions import described
from jaxdpm._processes.wire import Wire, wire_between
from jaxdpm._terms.base import Term, map_terms
from jaxdpm._terms.digests import digest_of


def wire_of(mesh: Mesh) -> Wire | None:
    processes = sorted({device.process_index for device in mesh.devices.flat})
    is_shared = len(processes) > 1 and jax.process_index() in processes
    return wire_between(tuple(processes)) if is_shared else None


def _differs(wire: Wire, tree: Any) -> bool:
    """Traced values count as different."""
    digests = gathered(wire, "shard", list(map(digest_of, jax.tree.leaves(tree))))
    return any(own != digests[0] or "traced" in own for own in digests)


def _as_own_data(wire: Wire, problem: Problem) -> Problem:
    """Gives an agent axis to what lacks one but differs by process, so that it is split too."""
    xp = np if is_concrete(problem) else jnp

    def own(term: Term) -> Term:
        common = map_agent_rows(lambda rows: np.zeros((0, *rows.shape[1:])), term)
        is_own = problem.n is not None and _differs(wire, common)
        return term.expanded((problem.m,), problem.n or 0, xp) if is_own else term

    terms = map_terms(own, (problem.objective, problem.constraint))
    problem = eqx.tree_at(
        lambda p: (p.objective, p.constraint), problem, terms, is_leaf=lambda x: x is None
    )
    budget = problem.coupling and problem.coupling.budget
    if budget and budget.a.ndim == 2 and _differs(wire, budget.a):
        matrices = xp.broadcast_to(budget.a, (problem.m, *budget.a.shape))
        problem = eqx.tree_at(lambda p: p.coupling.budget.a, problem, matrices)
    return problem


def compared(wire: Wire, problem: Problem, whole: Network) -> Problem:
    """Returns the problem, once all processes' have the same kinds, shapes and common values."""
    traced = frozen(problem, read_again=False) if problem.n else problem
    check_alike(wire, "shard", {"problem": described(traced), "network": described(whole)})
    if whole.size == problem.m:
        check_values(wire, "shard", {"problem": problem, "network": whole})
        return problem
    budget, cost = (getattr(problem.coupling, name, None) for name in ("budget", "cost"))
    bounds = budget and {"lower": budget.lower, "upper": budget.upper}
    check_values(wire, "shard", {"network": whole, "Budget": bounds, "EdgeCost": cost})
    return _as_own_data(wire, problem)


@contextlib.contextmanager
def comparing_solves(problem: Any) -> Iterator[Callable[..., None]]:
    """Gives a function that raises in all processes of a sharded problem, if its arguments differ.

    An error in the block is raised in all of them too. Under `jit` nothing is compared, since one
    process may trace a call alone.
    """
    mesh = getattr(getattr(problem, "network", None), "mesh", None)
    if mesh is None or (wire := wire_of(mesh)) is None or is_under_jit():
        yield lambda **_: None
        return

    def compare(options: Any, **others: Any) -> None:
        parts = others | {"options": options}
        check_alike(wire, "solve", {name: described(part) for name, part in parts.items()})
        # In an array with a row for each agent, a process may have filled in only its own.
        skipped = ("state", *(x for x in ("x0", "reference") if np.ndim(getattr(options, x)) == 2))
        common = {name: x for name, x in vars(options).items() if name not in skipped}
        check_values(wire, "solve", {"options": common})

    with wire.reporting():
        yield compare
