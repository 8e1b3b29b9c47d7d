"""How a refit changes the penalties of the splits.

A split g(z), z = Kx - b, has a multiplier λ and a penalty r. ADMM is fastest when r is near g's
curvature, so r moves to the secant over the steps since the last refit, as in spectral ADMM:

    r <- r √((Σ Δλ² / r + floor) / (r Σ Δz² + floor)),     by a factor of at most 10

Both sums are energies. The floor is the energy of rounding and of negligible moves, so that a row
which did nothing keeps its penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import Split, row_rounding
from jaxdpm._numerics.arrays import divide, epsilon
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._terms.pieces import Piece

MOST_CHANGE = 10  # in one refit, since a secant across a kink says little of either side
# A row that makes under this share of the mean movement holds nothing back. Leaving its
# penalty alone keeps a slack constraint stiff enough to stop x when it is reached.
_NEGLIGIBLE = 1e-3
ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise


class Motion(NamedTuple):
    """What all the agents did since the last refit."""

    steps: Array
    drift: Array  # (n,): how far their mean went
    energy: Array  # of their moves, for one agent and one variable
    drowned: Array  # whether the penalties were too high for the objective to move them


def plain(piece: Piece, x: Array) -> Array:
    """Penalties that make each row a unit vector."""
    return divide(1.0, piece.tied(piece.squared().linear(jnp.ones_like(x))), 1.0)


def _most_rise(piece: Piece, split: Split, noise: Array) -> Array:
    """u - z holds the multiplier over the penalty, and must keep a third of the digits."""
    held = jnp.sqrt(
        piece.tied((split.u - split.z) ** 2) + split.turned / split.penalty / split.penalty
    )
    spare = divide(held * epsilon(noise) ** (1 / 3), jnp.sqrt(noise), MOST_CHANGE)
    return jnp.clip(spare, 1, MOST_CHANGE)


def refitted(piece: Piece, split: Split, x: Array, motion: Motion, excess: Array | None) -> Array:
    """The penalty, moved toward the secant curvature |change in multiplier| / |change in z|.

    So it rises where a constraint binds or a kink holds, and falls where they are slack.
    `excess` is that of a diagonal metric, and otherwise None.
    """
    r, noise = split.penalty, piece.tied(row_rounding(piece, split, x) ** 2)
    moved, travel = split.moved, piece.tied(piece.linear(motion.drift) ** 2) / motion.steps
    if excess is not None and piece.matrix is not None:
        # In a diagonal metric, a row also slows the moves that leave its own value alone.
        drag = (1 + excess) * piece.tied(piece.squared().linear(motion.drift**2)) / motion.steps
        bound = (1 + excess) ** 2 if isinstance(piece.matrix, Sparse) else 1
        moved, travel = bound * moved + drag, bound * travel + drag
    floor = _NEGLIGIBLE * motion.energy + r * motion.steps * ROUNDINGS**2 * noise
    factor = jnp.sqrt(divide(split.turned / r + floor, r * moved + floor, 1.0))
    # A lower penalty only helps the agents to travel together. Where they just swing against one
    # another, it would widen the swing.
    least = jnp.sqrt(divide(floor, r * travel + floor, 1.0))
    most = _most_rise(piece, split, noise) if piece.form == "prox" else MOST_CHANGE
    limit = jnp.finfo(x.dtype).max ** 0.8  # leaves room for sums
    new = r * jnp.clip(factor, jnp.maximum(least, 1 / MOST_CHANGE), most)
    new = jnp.where(motion.drowned, r / MOST_CHANGE, new)
    return jnp.where((new > 1 / limit) & (new < limit), new, r)
