"""Lists the ways in which a run can end."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How a run ended. Each member has a line of `advice`."""

    CONVERGED = 0
    INCONSISTENT = 1
    MAX_STEPS = 2
    LAST_STAGE = 3
    STALLED = 4
    DIVERGED = 5
    INVALID = 6
    UNBOUNDED = 7
    TARGET_REACHED = 8
    INFEASIBLE = 9
    NOT_RUN = 10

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
        "Convergence was not shown in the steps allowed. Raise max_steps or max_rounds, or loosen "
        "tol. With a method other than AdaptiveDPM or Centralized, put the variables on one scale, "
        "and check that a minimum exists."
    ),
    Status.LAST_STAGE: "The next sigma would be under sigma_min. Lower sigma_min to go on.",
    Status.STALLED: (
        "No more progress is possible short of tol, or the precision cannot tell. Use float64 or a "
        "looser tol, and centre columns that have a large offset. A huge cost may hide the "
        "ordinary ones in rounding: make it smaller, or forbid with a bound. If a variable has run "
        "far out, no minimum may exist: add a bound or a penalty. With a method other than "
        "AdaptiveDPM or Centralized, put the variables on one scale, and check that the parameters "
        "are admissible."
    ),
    Status.DIVERGED: (
        "The iterates blew up, or left a function's domain. Take smaller steps, start inside the "
        "domain, and check the problem is convex."
    ),
    Status.INVALID: (
        "The data or a parameter is meaningless. Build the same problem and method outside "
        "jit or vmap for a message that names it. If that gives none, no start was found at which "
        "a Smooth function and its gradient are finite: pass one as x0."
    ),
    Status.UNBOUNDED: (
        "No minimum exists: the objective keeps falling along a ray that no set blocks. Add a "
        "bound or a penalty; a logistic fit needs one if a plane separates its classes, and a "
        "Poisson fit if a group has only zero counts."
    ),
    Status.TARGET_REACHED: "Every agent has just come within target_error of the reference.",
    Status.INFEASIBLE: (
        "No point lies in all the sets, and meets the coupling if there is one. The rows of a "
        "budget that are to blame have infinite `prices`. Without a coupling, AdaptiveDPM finds "
        "the paper's compromise, in which each agent keeps to its own set and they disagree least."
    ),
    Status.NOT_RUN: "This cell of a sweep lies outside its method's own grid, and holds no result.",
}
RUNNING = -1  # the status of a run that has not ended


def has_failed(status: Any) -> Any:
    """Returns whether the run's last points mean nothing."""
    return (status >= Status.DIVERGED.value) & (status != Status.TARGET_REACHED.value)
