"""Defines what a run returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpm._methods.round import Memory
from jaxdpm._network.costs import Tally
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.names import Names
from jaxdpm._problem.problem import Problem
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import Iterate

_MOST_LINES = 20  # of variables in a report


class Origin(NamedTuple):
    """Describes the run that a state came from."""

    fingerprint: Array  # of its problem
    status: Array
    began: Array  # the step at which the method's state was last made by `init`


class State(eqx.Module):
    """Holds all that a run needs to go on. Its layout is private."""

    method: Any
    memory: Memory
    steps: Array
    spent: dict[str, Array]  # the work that differed from step to step
    each: Tally = eqx.field(static=True)
    origin: Origin | None = None  # None inside the loop

    @property
    def x(self) -> Array:
        return self.method.x

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.steps, self.x, self.memory.v, self.memory.t)


class Solution(eqx.Module):
    """The result of `solve`; from `solve_batch`, every field has a leading batch axis.

    Attributes:
        x: each agent's point. With `like`, it and `mean` have that structure.
        mean: their average (7.4).
        objective: the sum of the f_i at `mean`.
        disagreement: Δp = √(Σ w_ij |x_i - x_j|²), over the edges.
        violation: the largest distance from `mean` to an X_i.
        conflict: for an `INCONSISTENT` run, the gap along each of `network.edges`; else 0.
        error: the largest distance from an agent to `reference`, if one was given.
        steps: iterations, counting those before a `state` that was continued.
        rounds: exchanges between neighbours, the paper's basic steps.
        work: totals over all agents: "gradients", "proxes", "numbers" sent between neighbours,
            "sums" over the whole network, and the "bits_sent" in both of those ways.
        status: a `Status`, as an integer array.
        admissible: whether the parameters meet the method's convergence conditions.
        history: on request, each metric by name; entry 0 is the start, NaN follows the end.
        state: pass it to `solve` to continue, or to start warm on new data. It is for the
            running program, and is not a stored format.
        prices: with a `Budget`, the fall in cost for one more unit of each row's bound. In an
            `INFEASIBLE` run it is infinite for the rows that cannot be met, and 0 for the others.

    With a coupling the agents need not agree. `objective` and `violation` are then taken at `x`,
    and include the edge costs and the budget. `disagreement` covers the shared variables alone.

    For a problem `from_local_agents`, `x` has only this process's agents. With a coupling `mean`
    is then taken over those alone.
    """

    x: Float[Array, "m n"] | PyTree
    mean: Float[Array, " n"] | PyTree
    objective: Float[Array, ""]
    disagreement: Float[Array, ""]
    violation: Float[Array, ""]
    conflict: Float[Array, " edges"]
    error: Float[Array, ""] | None
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    status: Int[Array, ""]
    admissible: Bool[Array, ""]
    history: dict[str, Array] | None
    state: State
    work: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    prices: Float[Array, " p"] | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """True for `CONVERGED` and `INCONSISTENT` alone."""
        return self.status <= int(Status.INCONSISTENT)

    @property
    def local_x(self) -> list[Any]:
        """A list with the point of each of this process's agents."""
        if isinstance(self.x, list) and not isinstance(self.mean, list):  # they were listed
            return self.x
        arrays, rest = eqx.partition(self.x, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        rows = zip(*(_rows_here(leaf, np.ndim(self.status)) for leaf in leaves), strict=True)
        return [eqx.combine(jax.tree.unflatten(structure, row), rest) for row in rows]

    def __str__(self) -> str:
        """Returns a short report; of a batch, how many runs ended in each way."""
        if not is_concrete((self.status, self.mean)):
            return repr(self)
        if np.ndim(self.status):
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            lines = (f"{n:,} {Status(s).name}: {Status(s).advice}" for s, n in counts)
            steps = f"{np.min(self.steps):,} to {np.max(self.steps):,} steps"
            return "\n".join([f"{np.size(self.status):,} runs, of {steps}", *lines])
        status = Status(int(self.status))
        arrays = jax.tree.leaves_with_path(eqx.filter(self.mean, eqx.is_array))
        mean = "\n".join(
            f"mean{jax.tree_util.keystr(path)} "
            + np.array2string(np.asarray(array), precision=6, threshold=12, max_line_width=90)
            for path, array in arrays[:_MOST_LINES]
        )
        mean += f"\nand {len(arrays) - _MOST_LINES:,} more" * (len(arrays) > _MOST_LINES)
        if self.prices is not None and status == Status.INFEASIBLE:
            rows = np.flatnonzero(np.isinf(self.prices)).tolist()
            mean += f"\nrows of the budget that cannot be met: {rows}" * bool(rows)
        elif self.prices is not None:
            mean += f"\nprices {np.array2string(np.asarray(self.prices), 90, 6, threshold=12)}"
        return (
            f"{status.name} after {int(self.steps):,} steps, {int(self.rounds):,} rounds\n"
            f"{status.advice}\n"
            f"objective {float(self.objective):.10g}, disagreement {float(self.disagreement):.3g}, "
            f"violation {float(self.violation):.3g}\n"
            f"{mean}"
        )


def _rows_here(x: Array, axis: int) -> list[Array]:
    """Returns the slices along the agents' axis, of those agents that this process holds."""
    if isinstance(x, jax.core.Tracer) or getattr(x, "is_fully_addressable", True):
        return list((np if is_concrete(x) else jnp).moveaxis(x, axis, 0))
    shards = {shard.index[axis].start or 0: shard.data for shard in x.addressable_shards}
    return [row for start in sorted(shards) for row in _rows_here(shards[start], axis)]


def in_structure(solution: Solution, problem: Problem, names: Names | None = None) -> Solution:
    """Returns the solution with its points as the user's pytree, or by their names.

    `names` are given if it has only some agents' points.
    """
    coupling, structure = problem.coupling, problem.structure
    if coupling and (names := names or coupling.names) and not structure:
        x = names.by_agent(solution.x) if coupling.listed else solution.x
        mean = names.by_name(solution.x) if names.holders else solution.mean
        return dataclasses.replace(solution, x=x, mean=mean)
    if structure is None:
        return solution
    history = solution.history and {
        name: structure.unflatten(values) if name in ("x", "mean") else values
        for name, values in solution.history.items()
    }
    x, mean = map(structure.unflatten, (solution.x, solution.mean))
    return dataclasses.replace(solution, x=x, mean=mean, history=history)
