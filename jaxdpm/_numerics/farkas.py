"""Applies Farkas's lemma, which shows that constraints Kx - b ∈ C have no common point.

Let y be normal to C at z. Then y . (Kq - b - z) <= 0 for every feasible q, so for any x

    K'y . (x - q)  >=  y . (Kx - b - z),   which is called the gap.

If K'y = 0 and the gap is positive, there is no such q.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, divide, epsilon

_CLEAR = 30  # rounding errors; a gap this large is real, and a K'y this small is 0
# K'y also counts as 0 if changing K by eps to this power would make it so. That is 4e-10, or 7e-5
# in float32.
_CANCELS = 0.6
_REACH = 30  # whatever is left of K'y must keep every q this many times the data's size from x


class Farkas(NamedTuple):
    gap: Array
    gap_rounding: Array
    left: Array  # K'y
    sizes: Array  # |K|'|y|
    left_rounding: Array  # what the rounding in y makes of K'y
    weights: Array  # |K|' √r over the rows with y ≠ 0, for their penalties r

    @property
    def is_real(self) -> Flag:
        return self.gap > _CLEAR * self.gap_rounding

    def is_certificate(self, x: Array, roots: Array) -> Flag:
        """The variables are compared in the units `roots` * x."""
        eps, sizes = epsilon(x), trees.length(self.sizes / roots)
        # A multiplier under the rounding of the others counts as 0, unlike a small coefficient.
        negligible = eps * sizes * jnp.minimum(roots, self.weights)
        # Each entry must cancel by itself: a variable in small units may yet close the gap.
        room = eps**_CANCELS * self.sizes + _CLEAR * (self.left_rounding + negligible)
        cancels = jnp.all(jnp.abs(self.left) <= room)
        lengths = jnp.abs(x) + divide(self.gap, sizes) / roots
        is_far = self.gap >= _REACH * jnp.sum(jnp.abs(self.left) * lengths)
        return self.is_real & cancels & is_far
