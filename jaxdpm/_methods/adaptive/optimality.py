"""Puts a run of AdaptiveDPM to the stopping test and the derivative of `_optimality`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Splits, as_candidate
from jaxdpm._methods.adaptive.state import APART, AdaptiveState
from jaxdpm._numerics.arrays import Flag, branch, only_if
from jaxdpm._optimality import implicit
from jaxdpm._optimality.certificates import is_unbounded
from jaxdpm._optimality.convergence import has_converged
from jaxdpm._optimality.derivative import KKTRule, differentiable
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.program import Program
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Gate, TerminationState
from jaxdpm._terms.pieces import Piece


def _common(state: AdaptiveState) -> Array:
    """Returns the nearest points that agree, or that keep the gaps which were measured."""
    mean = jnp.broadcast_to(jnp.mean(state.aligned(state.x), 0), state.x.shape)
    return mean if state.conflict is None else mean + state.conflict.offsets


def _candidate(setup: Setup, state: AdaptiveState) -> Candidate:
    candidate = as_candidate(setup.agents, state, _common(state))
    if state.conflict is None:
        return candidate
    # The gaps were measured in the plain metric, so the noise in one variable reaches all others.
    bound = state.conflict.error_bound
    return candidate._replace(doubt=bound + const.SPREAD * jnp.max(bound))


def check(
    end: BlockEnd, earlier: TerminationState, gate: Gate, relative_tol: float
) -> tuple[TerminationState, dict[Status, Flag]]:
    """Runs the test if it is due, and returns whether each status that it can give holds."""
    setup, own, steps, on = end.setup, end.state, end.now.steps, end.is_tested
    units = own.units[None]
    tolerance = Tolerance.of(setup, units, end.tol, relative_tol)
    guess = tolerance.guess(jnp.mean(own.x, 0, keepdims=True))
    stalled = on & (own.quiet >= const.QUIET_REFITS)
    # The test costs many steps, so it waits for cheap signs, and backs off on failure.
    off_mean = jnp.abs(own.x - _common(own))
    signs = jnp.maximum(off_mean, jnp.abs(own.x - end.before) / const.LAST_BLOCK)
    is_due = own.interval.is_over(end.age)
    likely = tolerance.admits(signs, guess) | (is_due & (own.quiet > 0))
    likely &= steps >= earlier.next_test
    # Agents near one point are near their mean. Far from it, Newton's method would take long.
    possible = tolerance.admits(off_mean / 2, guess)
    wanted = on & (likely | stalled | (possible & end.is_last))
    if own.objective is not None:
        wanted &= own.objective
    looks = wanted | (on & is_due)

    def has_ray() -> Flag:
        return is_unbounded(Program.of(setup), own.x, [own.interval.start, setup.start], units)

    unbounded = converged = no = jnp.asarray(False)
    if gate.admits(looks):
        unbounded = lax.cond(looks, has_ray, lambda: no)
        converged = only_if(
            wanted & ~unbounded,
            lambda: has_converged(setup, _candidate(setup, own), tolerance, own.x),
        )
    apart = own.conflict is not None and own.conflict.phase == APART
    return earlier.after(wanted, end), {
        Status.STALLED: stalled,
        Status.CONVERGED: converged,
        Status.INCONSISTENT: converged & apart,
        Status.UNBOUNDED: unbounded,
    }


def _pressed(agents: Agents, state: AdaptiveState) -> tuple[Array, Array]:
    """Returns whether other sets press on a curved one, and whether that pins the points."""

    def per_agent(pieces: list[Piece], splits: Splits) -> Any:
        curved = pins = jnp.asarray(False)
        for piece, split in zip(pieces, splits, strict=True):
            if split is not None and split.tilt is not None:
                curved |= (pressed := jnp.any(split.tilt != 0))
                pins |= pressed & (piece.matrix is None and piece.outer.strictly_convex)
        return (curved, pins), None

    (curved, pins), _ = agents.each(per_agent, [], state.splits)
    return jnp.any(curved), jnp.any(pins)


class AdaptiveRule(KKTRule):
    """Where the sets do not meet, the gaps between the agents move with the data too."""

    def candidate(self, setup: Setup) -> Candidate:
        return _candidate(setup, self.state)

    def points_and_prices(self, limit: int, live: Setup, answer: implicit.Answer) -> Any:
        state = self.state
        if state.conflict is None:
            return super().points_and_prices(limit, live, answer)
        candidate, root = self.root(answer)
        apart = state.conflict.phase == APART
        measured = answer._replace(at_root=apart)  # so they need no search
        gaps = branch(apart, lambda: implicit.penalized(limit, live, measured, apart)[0], state.x)
        base = root.point.x + (gaps - lax.stop_gradient(gaps))
        x = differentiable(limit, candidate.program(live), root, base).x
        # A curved set that leaves some shifts free has no multipliers to differentiate.
        curved, pins = _pressed(answer.setup.agents, state)
        return (jnp.where(curved, base, x), None), (
            ~curved | pins
        ) & root.is_found & state.objective
