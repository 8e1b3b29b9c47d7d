"""Shortens an agent's Newton step on a user's smooth function, whose Hessian H is out of date.

A step d has the modelled curvature E = d . (C + M) d, of which the proximal term F is what
stands in for what H misses. The share s of the step is accepted if

    (∇f(x + s d) - ∇f(x) - s H d) . d  <=  s F + (1 - s + s / 4) E + rounding

and if f has a value at x + s d.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Vector, divide, epsilon
from jaxdpm._terms.pieces import Piece

# The share of a step's modelled curvature by which the true one may exceed it. Consensus is
# stable up to a half.
_MARGIN = 0.25
_MOST_TRIALS = 60  # each at least halves the step
_DEEPEST_CUT, _LEAST_CUT = 0.1, 0.5  # the usual safeguards of a backtracking search
# A point is on the edge of f's domain if this share of a step leaves it. Where the gradient stays
# finite across the edge, as that of x - 0 log x does, x must cross it for a set to act.
EDGE = 1e-6
_ROUNDINGS = 8  # in the difference of two gradients


class Model(NamedTuple):
    """Says how a step took a smooth piece to curve."""

    piece: Piece
    hessian: Any  # H, or None for 0
    weights: Any  # of the proximal term

    def missed(self, x: Vector, move: Vector) -> Vector:
        """Returns the change in the gradient that H does not foresee."""
        change = self.piece.slopes(x + move) - self.piece.slopes(x)
        return change if self.hessian is None else change - self.hessian @ move


def safe_share(models: list[Model], x: Vector, move: Vector, energy: Array, scale: Array) -> Array:
    """Returns s. `energy` is E, over the square of `scale`."""
    models, x, move, energy = lax.stop_gradient((models, x, move, energy))
    along = move / scale
    proximal = sum(model.weights * along for model in models) @ along
    sizes = sum(jnp.abs(model.piece.slopes(x)) for model in models)
    noise = _ROUNDINGS * epsilon(x) * (sizes / scale) @ jnp.abs(along)

    def has_value(share: Array | float) -> Array:
        return jnp.isfinite(sum(model.piece.outer.value(x + share * move) for model in models))

    on_edge = ~has_value(EDGE)

    def excess(share: Array) -> Array:
        """Exceeds 1 if the step is too long. Shortening it by a factor adds that curvature."""
        allowed = share * proximal + (1 - share + _MARGIN * share) * energy + noise
        extra = (sum(model.missed(x, share * move) for model in models) / scale) @ along
        # Across a pole the gradient changes the wrong way, which must not pass for flatness.
        extra = jnp.where(has_value(share), extra, jnp.where(on_edge, jnp.abs(extra), jnp.inf))
        return divide(extra, allowed)

    def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, count = carry
        over = excess(share)
        cut = jnp.clip(1 / over, _DEEPEST_CUT, _LEAST_CUT)
        cut = jnp.where(jnp.isfinite(over), cut, _DEEPEST_CUT)
        return jnp.where(over <= 1, share, share * cut), over <= 1, count + 1

    first = jnp.ones_like(energy), jnp.asarray(False), jnp.int32(0)
    share, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_TRIALS), trial, first)
    return jnp.where(found, share, 0)
