"""A user's smooth function: a Newton step with the last refit's Hessian, shortened if need be."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import Splits, counted
from jaxdpm._model.arrays import divide, epsilon
from jaxdpm._model.pieces import Piece

# The share of a step's modelled curvature by which the true one may exceed it. Consensus is
# stable up to a half.
_MARGIN = 0.25
_MOST_TRIALS = 60  # each at least halves the step


def shortened(
    pieces: list[Piece], splits: Splits, x: Array, move: Array, energy: Array, objective: Any
) -> tuple[Array, Splits]:
    """The part of `move` that is safe, and the splits with what their Hessians missed in it.

    `energy` is the modelled curvature along `move`.
    """
    smooth = [place for place, piece in enumerate(pieces) if piece.form == "smooth"]
    if not smooth:
        return move, splits
    slopes = [jax.grad(pieces[place].outer.value)(x) for place in smooth]

    def missed(move: Array) -> list[Array]:
        changes = []
        for place, before in zip(smooth, slopes, strict=True):
            piece, hessian = pieces[place], splits[place].hessian
            change = jax.grad(piece.outer.value)(x + move) - before
            change -= 0 if hessian is None else hessian @ move
            changes.append(counted(piece, change, objective))
        return changes

    friction = sum(splits[place].penalty for place in smooth) @ move**2
    noise = 8 * epsilon(x) * sum(map(jnp.abs, slopes)) @ jnp.abs(move)

    def excess(share: Array) -> Array:
        """Over 1 if the step is too long. Shortening it by a factor adds that much curvature."""
        allowed = share * friction + (1 - share + _MARGIN * share) * energy + noise
        return divide(sum(missed(share * move)) @ move, allowed)

    def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, count = carry
        over = lax.stop_gradient(excess(share))
        cut = jnp.where(jnp.isfinite(over), jnp.clip(1 / over, 0.1, 0.5), 0.1)
        return jnp.where(over <= 1, share, share * cut), over <= 1, count + 1

    first = jnp.ones_like(energy), jnp.asarray(False), jnp.int32(0)
    share, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_TRIALS), trial, first)
    move, splits = jnp.where(found, share, 0) * move, list(splits)
    for place, change in zip(smooth, missed(move), strict=True):
        split = splits[place]
        splits[place] = split._replace(moved=split.moved + move**2, turned=split.turned + change**2)
    return move, splits
