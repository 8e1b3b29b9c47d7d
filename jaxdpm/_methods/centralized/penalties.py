"""Changes the penalties after an outer iteration.

A penalty r rises if its row's gap falls slowly. But y = r (u - z) has the rounding r eps |Kx|, so r
may only rise while y keeps four digits. A run that came to rest and failed its test is stuck. Its
penalties then move toward those at which neither y nor z drowns the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.centralized import constants as const
from jaxdpm._numerics.arrays import Flag, divide, epsilon
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece


class Penalties(NamedTuple):
    """Holds those of one piece."""

    r: Array
    first: Array  # the equilibrated ones
    ceiling: Array  # on those that have been softened
    gaps: Array  # |Kx - b - z| at the last outer iteration
    rose: Array
    lasts: Array  # whether a set's violation outlasts the largest penalty


class Outer(NamedTuple):
    """Says how an outer iteration ended."""

    pace: const.Pace
    level: Array  # the share of the first penalties that suits the size to which x has grown
    is_still: Flag
    is_stuck: Flag

    def changed(
        self,
        piece: Piece,
        old: Penalties,
        y: Array,
        gaps: Array,
        noise: Array,
        binds: Array,
        x: Array,
    ) -> Penalties:
        r, eps, growth = old.r, epsilon(x), self.pace.growth
        force, size = piece.tied(jnp.abs(y)), piece.tied(piece.absolute().at(jnp.abs(x)))
        secant = jnp.where(force > 0, divide(force, size, jnp.inf), 0)
        usual = self.level * old.first if piece.outer.separable else old.first
        range_ = (const.MOST_PENALTY if piece.outer.separable else const.MOST_ROUND_PENALTY) / eps
        of_secant = jnp.minimum(range_ * secant, const.MOST_WITH_SECANT * old.first)
        most = jnp.maximum(range_ * usual, is_set(piece) * of_secant)

        is_slow = (gaps > self.pace.slow * old.gaps) & (gaps > const.CLEAR * piece.tied(noise))
        is_slow &= ~self.is_still | self.is_stuck
        is_kink = piece.outer.separable & (binds > 0.5)
        rises = is_slow | (self.is_stuck & is_kink & (r < secant))
        least = jnp.where(is_kink, jnp.maximum(eps**-0.5 * secant, usual), secant)
        softens = self.is_stuck & ~rises & (r > growth**0.5 * least)
        ceiling = jnp.where(softens, r / growth, old.ceiling)
        new = jnp.minimum(jnp.where(rises, growth * r, r), jnp.clip(most, r / growth, ceiling))

        is_largest = 2 * r > jnp.minimum(range_ * usual, ceiling)
        lasts = is_set(piece) & is_slow & is_largest & (2 * gaps > old.gaps)
        return Penalties(new, old.first, ceiling, gaps, new > 2 * r, lasts)
