"""Writes the optimality conditions of the pooled problem, with its terms split.

They are the stationary points of the augmented Lagrangian, over a shift of the common point and
the multipliers. Both are whitened, so the Jacobian is symmetric and has a norm of about 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import Splits, image, prox, subgradient
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece


class Unknowns(NamedTuple):
    shift: Array
    multipliers: Any  # the change in each, over the root of its penalty


class Point(NamedTuple):
    x: Array
    splits: Any


def common(state: AdaptiveState) -> Array:
    """Returns the nearest points that agree, or that keep the gaps which were measured."""
    mean = jnp.broadcast_to(jnp.mean(state.aligned(state.x), 0), state.x.shape)
    return mean if state.conflict is None else mean + state.conflict.offsets


def no_change(agents: Agents, state: AdaptiveState) -> Unknowns:
    def zeros(piece: Piece, split: Any) -> Array | None:
        return jnp.zeros_like(split.u) if piece.form == "prox" else None

    return Unknowns(jnp.zeros_like(state.x[0]), agents.each_piece(zeros, [], state.splits))


def images(agents: Agents, splits: Any, x: Array) -> Any:
    def of_piece(piece: Piece, split: Any, x: Array) -> Array | None:
        return image(piece, split, x) if piece.form == "prox" else None

    return agents.each_piece(of_piece, [x], splits)


def residual(
    agents: Agents, state: AdaptiveState, base: Array, fixed: Any, unknowns: Unknowns
) -> tuple[Unknowns, Point]:
    """`fixed` holds the `images` of `base`, at which each split's u stands as the run left it."""
    root = len(base) ** 0.5  # the metric is the mean of the curvatures, and this is their sum
    x = base + state.metric.unwhitened(unknowns.shift) / root

    def per_agent(pieces: list[Piece], x: Array, splits: Splits, changes: Any, fixed: Any) -> Any:
        splits, gaps = list(splits), [None] * len(pieces)
        for i, (piece, split) in enumerate(zip(pieces, splits, strict=True)):
            if piece.form == "prox":
                scale, now = jnp.sqrt(split.penalty), image(piece, split, x)
                u = split.u + ((now - fixed[i]) + changes[i] / scale)
                splits[i] = split._replace(u=u, z=prox(piece, split, u))
                gaps[i] = scale * (now - splits[i].z)
        return subgradient(pieces, splits, x, None), (gaps, splits)

    gradients, kept = agents.each(per_agent, [x], state.splits, unknowns.multipliers, fixed)
    gaps, splits = zip(*kept, strict=True)
    return Unknowns(state.metric.whitened(jnp.sum(gradients, 0)) / root, gaps), Point(x, splits)
