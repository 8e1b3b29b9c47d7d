"""A user's smooth function: a Newton step with the last refit's Hessian, shortened if need be.

A step d has the modelled curvature E = d . (C + M) d, of which the friction F is the part that
stands in for what the Hessian H misses. The share s of the step is accepted if

    (∇f(x + s d) - ∇f(x) - s H d) . d  <=  s F + (1 - s + s / 4) E + rounding

and if f has a value at x + s d.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import Splits, counted
from jaxdpm._numerics.arrays import divide, epsilon
from jaxdpm._terms.pieces import Piece

# The share of a step's modelled curvature by which the true one may exceed it. Consensus is
# stable up to a half.
_MARGIN = 0.25
_MOST_TRIALS = 60  # each at least halves the step
_DEEPEST_CUT, _LEAST_CUT = 0.1, 0.5  # the usual safeguards of a backtracking search
# A point is on the edge of f's domain if this share of a step leaves it. Where the gradient stays
# finite across the edge, as that of x - 0 log x does, x must cross it for a set to push back.
_EDGE = 1e-6
_ROUNDINGS = 8  # in the difference of two gradients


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
    noise = _ROUNDINGS * epsilon(x) * sum(map(jnp.abs, slopes)) @ jnp.abs(move)

    def has_value(share: Array | float) -> Array:
        values = [
            counted(pieces[i], pieces[i].outer.value(x + share * move), objective) for i in smooth
        ]
        return jnp.isfinite(lax.stop_gradient(sum(values)))

    on_edge = ~has_value(_EDGE)

    def excess(share: Array) -> Array:
        """Over 1 if the step is too long. Shortening it by a factor adds that much curvature."""
        allowed = share * friction + (1 - share + _MARGIN * share) * energy + noise
        extra = sum(missed(share * move)) @ move
        # Across a pole the gradient changes the wrong way, which must not pass for flatness.
        extra = jnp.where(has_value(share), extra, jnp.where(on_edge, jnp.abs(extra), jnp.inf))
        return divide(extra, allowed)

    def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, count = carry
        over = lax.stop_gradient(excess(share))
        cut = jnp.clip(1 / over, _DEEPEST_CUT, _LEAST_CUT)
        cut = jnp.where(jnp.isfinite(over), cut, _DEEPEST_CUT)
        return jnp.where(over <= 1, share, share * cut), over <= 1, count + 1

    first = jnp.ones_like(energy), jnp.asarray(False), jnp.int32(0)
    share, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_TRIALS), trial, first)
    move, splits = jnp.where(found, share, 0) * move, list(splits)
    for place, change in zip(smooth, missed(move), strict=True):
        split = splits[place]
        splits[place] = split._replace(moved=split.moved + move**2, turned=split.turned + change**2)
    return move, splits
