"""When to run the stopping test, and when to give up."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.arrays import epsilon, farthest
from jaxdpm._model.setup import Setup
from jaxdpm._solver.certificate import held_apart, spread
from jaxdpm._solver.gate import Gate
from jaxdpm._solver.solution import State


class Window(NamedTuple):
    """The run as it stood when the current window of steps opened."""

    steps: Array
    x: Array
    v: Array
    t: Array

    @classmethod
    def at(cls, state: State) -> "Window":
        return cls(state.steps, state.x, state.memory.v, state.memory.t)

    def is_over(self, state: State) -> Array:
        return state.steps - self.steps >= jnp.maximum(max(64, len(self.x)), self.steps // 4)

    def stalled(self, state: State, setup: Setup) -> Array:
        """Whether the run has moved by less than one rounding error a step."""
        x, v, t = state.x, state.memory.v, state.memory.t
        reach = (state.steps - self.steps).astype(x.dtype) * epsilon(x) * _largest(v)
        # While the prox's step or input still changes, x may yet leave a kink. Where the
        # sets do not meet, though, multipliers grow for ever.
        steady = jnp.all((t == self.t) | (t <= epsilon(x) * setup.step))
        inputs = (_largest(v - self.v) <= reach) & steady | held_apart(setup, x)
        return (_largest(x - self.x) <= reach) & inputs


def _largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


class Watch(NamedTuple):
    window: Window
    next_test: Array

    def look(
        self,
        before: Array,
        state: State,
        setup: Setup,
        tol: Array,
        last: Array,
        test: Callable[[Array], tuple[Array, Array]],
        gate: Gate,
    ) -> tuple["Watch", Array, Array, Array]:
        """After a block of steps from `before`: converged? inconsistent? stalled?"""
        no = jnp.asarray(False)
        window, stalled = gate.either(
            self.window.is_over(state) & (tol > 0),
            lambda: (Window.at(state), self.window.stalled(state, setup)),
            (self.window, no),
        )
        # The test costs many steps, so it waits for cheap signs, and backs off on failure.
        likely = (farthest(state.x - before) <= 8 * tol) & (state.steps >= self.next_test)
        if not setup.agents.has_sets:
            likely &= spread(state.x) <= tol
        wanted = (likely | stalled | last) & (tol > 0)
        converged = apart = no
        if gate.admits(wanted):
            converged, apart = lax.cond(wanted, test, lambda _: (no, no), wanted)
        next_test = jnp.where(wanted, state.steps + state.steps // 32, self.next_test)
        return Watch(window, next_test), converged, apart, stalled


def overflowing(x: Array) -> Array:
    """Whether squares of x are about to be infinite, or x is NaN."""
    return ~(jnp.sum(x * x) < 1e-4 * jnp.finfo(x.dtype).max)


def blown_up(x: Array, start: Array, setup: Setup) -> Array:
    """Whether the agents have flown apart, though not yet to overflow."""
    scale = farthest(start) + farthest(setup.start) + setup.length
    return spread(x) > 1e6 * scale


def default_tol(setup: Setup, relative: float) -> Array:
    eps = epsilon(setup.start)
    return max(relative, 1e3 * eps) * setup.length + 100 * eps * farthest(setup.start)
