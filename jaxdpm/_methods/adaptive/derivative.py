"""Gives the points of a run of AdaptiveDPM, as a function of the data."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._methods import implicit
from jaxdpm._methods.adaptive import conditions
from jaxdpm._methods.adaptive.estimate import change_to_root
from jaxdpm._methods.adaptive.splits import Splits, subgradient
from jaxdpm._methods.adaptive.state import APART, AdaptiveState
from jaxdpm._numerics.arrays import branch, select
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece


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


def _change(fixed: Agents, state: AdaptiveState) -> tuple[conditions.Unknowns, Array]:
    """Under a stiff penalty, a row that binds can look slack at a point well within `tol`."""
    return natively(lambda: change_to_root(fixed, state), is_enabled())


def solution(agents: Agents, state: AdaptiveState) -> tuple[Array, Array, Array]:
    """Returns the points and subgradients that Newton's method finds, and whether it found them."""
    base, (change, found) = conditions.common(state), _change(agents, state)
    images = conditions.images(agents, state.splits, base)
    x, splits = conditions.residual(agents, state, base, images, change)[1]

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        return subgradient(pieces, splits, x, None), None

    return x, agents.each(per_agent, [x], splits)[0], found


class SplitRule(implicit.Rule):
    """These conditions are in the run's own metric, so the data's units do not matter."""

    state: AdaptiveState

    def split_state(self, fixed: Agents) -> AdaptiveState:
        return self.state

    def points(self, limit: int, setup: Setup, answer: implicit.Answer) -> tuple[Array, Array]:
        live, fixed = setup.agents, answer.setup.agents
        state = self.split_state(fixed)
        if state.discounts is not None:  # the solution is the same, and so is its derivative
            live, fixed = (agents.discounted(state.discounts) for agents in (live, fixed))
        base = conditions.common(state)
        images = conditions.images(fixed, state.splits, base)
        start, found = _change(fixed, state)
        if state.conflict is not None:
            apart = state.conflict.phase == APART
            measured = answer._replace(at_root=apart)  # so they need no search
            gaps = branch(apart, lambda: implicit.penalized(limit, setup, measured, apart)[0], base)
            base += gaps - lax.stop_gradient(gaps)
        curved, pins = _pressed(fixed, state)

        def residual(unknowns: conditions.Unknowns) -> Any:
            return select(
                curved, unknowns, conditions.residual(live, state, base, images, unknowns)[0]
            )

        shift = implicit.as_root(limit, residual, start).shift
        x = base + state.metric.unwhitened(shift) / len(base) ** 0.5
        found &= True if state.objective is None else state.objective
        # A curved set that leaves some shifts free has no multipliers to differentiate.
        return x, (~curved | pins) & (found | ~answer.in_doubt)
