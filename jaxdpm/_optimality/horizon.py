"""Recognizes a run that follows a cone for ever, as in maximizing √x or minimizing exp(x).

No ray shows that such a problem has no solution. Far out, the force that is left lies below the
cone's rounding and the curvature vanishes, so the point looks like one of many solutions. Like a
cost below rounding, such a force must meet no flat direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, epsilon
from jaxdpm._optimality.kkt import Linearization
from jaxdpm._optimality.rounding import ROOT_ROUNDINGS, Sizes
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

# A cone is far out if its |y| |z| is eps to minus this power times the objective's terms: 1,400, or
# 24 in float32. Runs without an end passed for solved from 3e6 on, and from 600 in float32.
_FAR = 0.2
_LOST = 10 * ROOT_ROUNDINGS  # a number under so many rounding errors is not known to differ from 0


class FarOut(NamedTuple):
    variables: Array  # those on which a force may have been lost
    has_lost_data: Flag  # whether such a cone's rows have rounded away their own offset


def _is_cone(piece: Piece) -> bool:
    return is_set(piece) and not (piece.outer.separable or piece.outer.strictly_convex)


def far_out_on_cones(here: Linearization, sizes: Sizes) -> FarOut:
    program, (x, z, y), no = here.program, here.point, jnp.asarray(False)
    if not program.any_piece(_is_cone):
        return FarOut(no, no)
    zeros, eps = jnp.zeros_like(x), epsilon(x)

    def dual_terms(piece: Piece, z: Array, y: Array, zeros: Array) -> Array:
        return jnp.abs(y) @ jnp.abs(piece.at(zeros) - (0 if _is_cone(piece) else z))

    total = trees.total([program.map_split(dual_terms, [zeros], z, y), sizes.costs * jnp.abs(x)])

    def is_far(piece: Piece, z: Array, y: Array) -> Array:
        return eps**_FAR * piece.outer.coupled_length(y) * piece.outer.coupled_length(z) > total

    def may_have_lost_force(piece: Piece, z: Array, y: Array, rounded: Array) -> Array | None:
        if not _is_cone(piece):
            return None
        is_lost = jnp.abs(y) <= _LOST * eps * jnp.maximum(rounded, piece.tied(rounded))
        is_lost &= piece.outer.full_normals(z) & (piece.tied(jnp.abs(y)) > 0)
        return (is_lost | is_far(piece, z, y)).astype(y.dtype)

    def has_lost_offset(piece: Piece, z: Array, y: Array, zeros: Array) -> Array | None:
        if not _is_cone(piece):
            return None
        offset, size = map(piece.outer.coupled_length, (piece.at(zeros), z))
        return (is_far(piece, z, y) & (offset > 0) & (offset < _LOST * eps * size)).astype(y.dtype)

    rows = program.map_split(may_have_lost_force, [], z, y, sizes.in_slopes)
    offsets = program.map_split(has_lost_offset, [zeros], z, y)
    return FarOut(program.pooled(program.adjoint_sizes(rows, x)) > 0, trees.largest(offsets) > 0)
