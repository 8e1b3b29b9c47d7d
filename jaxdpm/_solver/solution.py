"""What a run returns."""

import enum
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxdpm._model.round import Memory


class Status(enum.IntEnum):
    """How a run ended. Each member has a line of `advice`."""

    CONVERGED = 0
    INCONSISTENT = 1
    MAX_STEPS = 2
    LAST_STAGE = 3
    STALLED = 4
    DIVERGED = 5
    INVALID = 6

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "Every agent is within about tol of a solution.",
    Status.INCONSISTENT: (
        "The sets do not meet. The agents agree as far as their sets allow, and minimize the "
        "objective among such points; `conflict` shows which edges carry the gap."
    ),
    Status.MAX_STEPS: (
        "Convergence was not shown in the steps allowed. Raise max_steps, loosen tol, put the "
        "variables on one scale, or use MultiplierDPM; also check that a minimum exists."
    ),
    Status.LAST_STAGE: "The next sigma would be under sigma_min. Lower sigma_min to go on.",
    Status.STALLED: (
        "No more progress is possible short of tol, or the precision cannot tell. Put the "
        "variables on one scale, and centre columns that have a large offset; use float64 or a "
        "looser tol; check that the parameters are admissible."
    ),
    Status.DIVERGED: "The iterates blew up. Take smaller steps, and check the problem is convex.",
    Status.INVALID: (
        "The data or a parameter is meaningless. Build the same problem and method outside "
        "jit or vmap for a message that names it."
    ),
}

RUNNING = -1  # the status of a run that has not ended


class State(eqx.Module):
    """All that a run needs to go on. Its layout is private."""

    method: Any
    memory: Memory
    steps: Array

    @property
    def x(self) -> Array:
        return self.method.x


class Solution(eqx.Module):
    """The result of `solve`; from `solve_batch`, every field has a leading batch axis.

    Attributes:
        x: each agent's point.
        mean: their average (7.4).
        objective: the sum of the f_i at `mean`.
        disagreement: Delta_p, the root of the weighted sum of squared gaps along the edges.
        violation: the largest distance from `mean` to an X_i.
        conflict: for an `INCONSISTENT` run, the gap along each of `network.edges`; else 0.
        error: the largest distance from an agent to `reference`, if one was given.
        steps: iterations, counting those before a `state` that was continued.
        rounds: the paper's basic steps.
        status: a `Status`, as an integer array.
        admissible: whether the parameters meet the method's convergence conditions.
        history: on request, each metric by name; entry 0 is the start, NaN follows the end.
        state: pass it to `solve` to continue.
    """

    x: Float[Array, "m n"]
    mean: Float[Array, " n"]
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

    @property
    def converged(self) -> Bool[Array, ""]:
        """True for `CONVERGED` and `INCONSISTENT` alone."""
        return self.status <= int(Status.INCONSISTENT)
