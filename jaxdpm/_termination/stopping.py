"""When to run the stopping test, and when to give up.

The test costs many steps. It runs after a block of steps from x' to x only if

    max_i |x_i - x'_i| <= 8 tol,   and, without sets,   max_i |x_i - mean| <= tol

or if the run is about to end. A run has stalled if, over a window of k steps, neither x nor the
prox's input v moved by more than k eps max|v|: one rounding error a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxdpm._model.arrays import epsilon, farthest
from jaxdpm._model.axes import Count, Flag, PerAgent, Points, Scalar
from jaxdpm._model.setup import Setup
from jaxdpm._solver.solution import State
from jaxdpm._termination.estimate import Certificate, held_apart, spread
from jaxdpm._termination.gate import Gate

# Times tol. A block that moved further than this has seldom ended within tol of a solution.
_LAST_MOVE = 8
# After a test, the next waits until the run is 1/32 longer. So a run makes a logarithmic number
# of tests, and takes at most 3% more steps than it needed.
_BACKOFF = 32
# A window lasts for a few blocks at least, for m steps so that news can cross any network, and
# for a quarter of the run so far, since a run slows down as it goes.
_SHORTEST_WINDOW, _WINDOWS_IN_RUN = 64, 4
_HEADROOM = 1e-4  # of the largest number; the summary still has to add up squares of x
_FLOWN = 1e6  # times the data's size; no stable method overshoots that far
# The default tol is at least so many rounding errors: in the data's spread, which a slow network
# amplifies, and in its distance from 0, which it does not.
_SPREAD_ROUNDINGS, _OFFSET_ROUNDINGS = 1e3, 100


class Window(NamedTuple):
    """The run as it stood when the current window of steps opened."""

    steps: Count
    x: Points
    v: Points  # the last prox's input
    t: PerAgent  # and its step

    @classmethod
    def at(cls, state: State) -> "Window":
        return cls(state.steps, state.x, state.memory.v, state.memory.t)

    def is_over(self, state: State, first: Count) -> Flag:
        shortest, so_far = max(_SHORTEST_WINDOW, len(self.x)), self.steps - first
        return state.steps - self.steps >= jnp.maximum(shortest, so_far // _WINDOWS_IN_RUN)

    def stalled(self, state: State, setup: Setup) -> Flag:
        """Whether the run has moved by less than one rounding error a step."""
        x, v, t = state.x, state.memory.v, state.memory.t
        rounding = (state.steps - self.steps).astype(x.dtype) * epsilon(x) * _largest(v)
        # While the prox's step or input still changes, x may yet leave a kink. Where the
        # sets do not meet, though, multipliers grow for ever.
        steady = jnp.all((t == self.t) | (t <= epsilon(x) * setup.step))
        inputs_rest = (_largest(v - self.v) <= rounding) & steady | held_apart(setup, x)
        return (_largest(x - self.x) <= rounding) & inputs_rest


def _largest(x: Points) -> Scalar:
    return jnp.max(jnp.abs(x))


class Watch(NamedTuple):
    """What the stopping rules remember from block to block."""

    window: Window
    first: Count  # the step at which this call began
    next_test: Count  # the first step at which the test may run again

    @classmethod
    def at(cls, state: State) -> "Watch":
        return cls(Window.at(state), state.steps, state.steps)

    def after(self, tested: Flag, steps: Count) -> "Watch":
        later = steps + (steps - self.first) // _BACKOFF
        return self._replace(next_test=jnp.where(tested, later, self.next_test))

    def look(
        self,
        before: Points,
        state: State,
        setup: Setup,
        tol: Scalar,
        last: Flag,
        test: Callable[[Flag], Certificate],
        gate: Gate,
    ) -> tuple["Watch", Certificate, Flag]:
        """After a block of steps from `before`: the test's result, and whether the run stalled."""
        no = jnp.asarray(False)
        window, stalled = gate.either(
            self.window.is_over(state, self.first) & (tol > 0),
            lambda: (Window.at(state), self.window.stalled(state, setup)),
            (self.window, no),
        )
        likely = (farthest(state.x - before) <= _LAST_MOVE * tol) & (state.steps >= self.next_test)
        if not setup.agents.has_sets:
            likely &= spread(state.x) <= tol
        wanted = (likely | stalled | last) & (tol > 0)
        result = untested = Certificate(no, no)
        if gate.admits(wanted):
            result = lax.cond(wanted, test, lambda _: untested, wanted)
        return self.after(wanted, state.steps)._replace(window=window), result, stalled


def overflowing(x: Points) -> Flag:
    """Whether squares of x are about to be infinite, or x is NaN."""
    return ~(jnp.sum(x * x) < _HEADROOM * jnp.finfo(x.dtype).max)


def blown_up(x: Points, start: Points, setup: Setup) -> Flag:
    """Whether the agents have flown apart, though not yet to overflow."""
    scale = farthest(start) + farthest(setup.start) + setup.length
    return spread(x) > _FLOWN * scale


def default_tol(setup: Setup, relative: float) -> Scalar:
    """A share of the data's spread, but no less than the precision can show."""
    eps = epsilon(setup.start)
    of_spread = max(relative, _SPREAD_ROUNDINGS * eps) * setup.length
    return of_spread + _OFFSET_ROUNDINGS * eps * farthest(setup.start)
