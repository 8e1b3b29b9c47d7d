"""Decides when to run the stopping test, and when to give up.

The test costs many steps. It runs after a block of steps from x' to x only if

    max_i |x_i - x'_i| <= 8 tol,   and, without sets,   max_i |x_i - mean| <= tol

or if the run is about to end. A run has stalled if, over a window of k steps, neither x nor the
prox's input v moved by more than k eps max|v|: one rounding error a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import (
    Count,
    Flag,
    PerAgent,
    Points,
    Scalar,
    T,
    epsilon,
    farthest,
    norm,
    select,
)
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import constants as const
from jaxdpm._termination.estimate import Estimate, estimate_error, held_apart, spread
from jaxdpm._termination.status import Status


class Gate:
    """Can put off the stopping test and a refit. It lives while a block's end is traced."""

    def __init__(self, is_open: bool = True) -> None:
        self.is_open = is_open
        self.wanted: Array | None = None  # whether work that it turned away was due

    def admits(self, wanted: Array) -> bool:
        """Returns whether to trace the work, which must itself do nothing unless it is `wanted`."""
        if not self.is_open:
            self.wanted = wanted if self.wanted is None else self.wanted | wanted
        return self.is_open

    def either(self, wanted: Array, work: Callable[[], T], otherwise: T) -> T:
        """Does work that costs less than a wait for the device, even if the gate is closed."""
        if self.is_open:
            return lax.cond(wanted, work, lambda: otherwise)
        return select(wanted, work(), otherwise)


class Iterate(NamedTuple):
    """This is a run at one step. The test for a stall compares two of these."""

    steps: Count
    x: Points
    v: Points  # the last prox's input
    t: PerAgent  # and its step

    def is_window_over(self, now: "Iterate", first: Count) -> Flag:
        shortest, so_far = max(const.SHORTEST_WINDOW, len(self.x)), self.steps - first
        return now.steps - self.steps >= jnp.maximum(shortest, so_far // const.WINDOWS_IN_RUN)

    def has_stalled(self, now: "Iterate", setup: Setup) -> Flag:
        """Returns whether the run has since moved by less than one rounding error a step."""
        steps, x, v, t = now
        rounding = (steps - self.steps).astype(x.dtype) * epsilon(x) * _largest(v)
        # While the prox's step or input still changes, x may yet leave a kink. Where the
        # sets do not meet, though, multipliers grow for ever.
        steady = jnp.all((t == self.t) | (t <= epsilon(x) * setup.step))
        inputs_rest = (_largest(v - self.v) <= rounding) & steady | held_apart(setup, x)
        return (_largest(x - self.x) <= rounding) & inputs_rest


def _largest(x: Points) -> Scalar:
    return jnp.max(jnp.abs(x))


class BlockEnd(NamedTuple):
    """A stopping test reads this of a run that has just taken a block of steps."""

    setup: Setup
    now: Iterate
    state: Any  # the method's own
    age: Count  # the steps that this state has been through
    before: Points  # where the block began
    is_last: Flag  # whether the run ends here in any case
    tol: Scalar | None
    subgradients: Callable[[], Points]  # of each f_i plus the indicator of X_i
    warm: Any  # starts for the inner solvers of a prox of all terms, or None
    may_move: bool = False  # whether the run may end elsewhere than at its last iterate

    @property
    def is_tested(self) -> Flag:
        """A `tol` of 0 turns the test off."""
        return jnp.asarray(True) if self.tol is None else self.tol > 0


class TerminationState(NamedTuple):
    """A stopping test remembers this from block to block."""

    window: Iterate  # where the current window of steps opened
    first: Count  # the step at which this call began
    next_test: Count  # the first step at which the test may run again
    moved: Any = None  # just after a test that `may_move` the run: the method's new state

    @classmethod
    def at(cls, start: Iterate) -> "TerminationState":
        return cls(start, start.steps, start.steps)

    def after(self, tested: Flag, end: BlockEnd) -> "TerminationState":
        backoff = const.PRIVATE_BACKOFF if end.setup.agents.are_private else const.BACKOFF
        later = end.now.steps + (end.now.steps - self.first) // backoff
        return self._replace(next_test=jnp.where(tested, later, self.next_test))


def check(
    end: BlockEnd, earlier: TerminationState, gate: Gate, relative_tol: float
) -> tuple[TerminationState, dict[Status, Flag]]:
    """Runs the test if it is due, and returns whether each status that it can give holds."""
    setup, now, no = end.setup, end.now, jnp.asarray(False)
    tol = default_tol(setup, relative_tol, now.x) if end.tol is None else end.tol
    window, stalled = gate.either(
        earlier.window.is_window_over(now, earlier.first) & (tol > 0),
        lambda: (now, earlier.window.has_stalled(now, setup)),
        (earlier.window, no),
    )
    likely = (farthest(now.x - end.before) <= const.LAST_MOVE * tol) & (
        now.steps >= earlier.next_test
    )
    if not setup.agents.has_sets:
        likely &= spread(now.x) <= tol
    wanted = (likely | stalled | end.is_last) & (tol * tol > 0)  # the test squares distances

    def test(wanted: Flag) -> Estimate:
        warm = setup.agents.cold_start(now.x) if end.warm is None else end.warm
        return estimate_error(setup, now.x, end.subgradients(), warm, tol, wanted)

    result = untested = Estimate(no, no)
    if gate.admits(wanted):
        result = lax.cond(wanted, test, lambda _: untested, wanted)
    return earlier.after(wanted, end)._replace(window=window), {
        Status.STALLED: stalled,
        Status.CONVERGED: result.passed,
        Status.INCONSISTENT: result.passed & result.apart,
    }


def overflowing(x: Points) -> Flag:
    """Returns whether squares of x are about to be infinite, or x is NaN."""
    return ~(jnp.sum(x * x) < const.HEADROOM * jnp.finfo(x.dtype).max)


def blown_up(x: Points, start: Points, setup: Setup) -> Flag:
    """Returns whether the agents are far further apart than the data, short of overflow."""
    scale = farthest(start) + farthest(setup.start) + setup.length
    return spread(x) > const.BLOWN_UP * scale


def default_tol(setup: Setup, relative: float, x: Points) -> Scalar:
    """Returns a share of the data's spread, but no less than the precision can show."""
    eps, length = epsilon(setup.start), setup.length
    if setup.own_points is not None:
        # A start in decades cannot tell an offset from a spread. The distances to x can.
        distance = jnp.maximum(jnp.mean(norm(x - setup.own_points)), eps**0.5 * length)
        length = jnp.where(farthest(setup.start) > 0, jnp.minimum(length, distance), length)
    of_spread = max(relative, const.SPREAD_ROUNDINGS * eps) * length
    return of_spread + const.OFFSET_ROUNDINGS * eps * farthest(setup.start)
