"""The points of a run of AdaptiveDPM, as a function of the data."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import Splits
from jaxdpm._methods.adaptive.state import APART, AdaptiveState
from jaxdpm._model.agents import Agents
from jaxdpm._model.arrays import select
from jaxdpm._model.pieces import Piece
from jaxdpm._solver.kernel import Sizes, as_kernel, is_tuned
from jaxdpm._solver.split import conditions
from jaxdpm._solver.split.certificate import change_to_root


def _pressed(agents: Agents, state: AdaptiveState) -> tuple[Array, Array]:
    """Whether the other sets press on a curved one, and whether on one that pins the points."""

    def own(pieces: list[Piece], splits: Splits) -> Any:
        curved = pins = jnp.asarray(False)
        for piece, split in zip(pieces, splits, strict=True):
            if split is not None and split.tilt is not None:
                curved |= (pressed := jnp.any(split.tilt != 0))
                pins |= pressed & (piece.matrix is None and piece.outer.strictly_convex)
        return (curved, pins), None

    (curved, pins), _ = agents.each(own, [], state.splits)
    return jnp.any(curved), jnp.any(pins)


def points(
    live: Agents,
    fixed: Agents,
    state: AdaptiveState,
    root: Callable[[Any, Any], Any],
    least_disagreement: Callable[[Array], Array],
) -> Array:
    """`root` differentiates a root implicitly; `least_disagreement` a minimizer of the penalty."""
    base = conditions.common(state)
    images = conditions.images(fixed, state.splits, base)
    # Under a stiff penalty, a row that binds can look slack at a point well within `tol`.
    sizes = Sizes(len(base), base.shape[1], plain_steps=False)
    start = as_kernel(lambda: change_to_root(fixed, state), is_tuned(), sizes)
    if state.conflict is not None:
        apart = state.conflict.phase == APART
        gaps = lax.cond(apart, lambda: least_disagreement(apart), lambda: base)
        base += gaps - lax.stop_gradient(gaps)
    curved, pins = _pressed(fixed, state)

    def residual(unknowns: conditions.Unknowns) -> Any:
        return select(curved, unknowns, conditions.residual(live, state, base, images, unknowns)[0])

    x = base + state.metric.unwhitened(root(residual, start).shift) / len(base) ** 0.5
    # A curved set that leaves some shifts free has no multipliers to differentiate.
    return x * jnp.where(curved & ~pins, jnp.nan, 1)
