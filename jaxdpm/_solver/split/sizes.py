"""How large each variable is in its own units, and so how large its error may be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import Splits, curvature, is_set, slope
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._model.arrays import epsilon, norm
from jaxdpm._model.pieces import Piece
from jaxdpm._model.setup import Setup
from jaxdpm._solver.units import ALIKE, ROUNDINGS

_LEAST_DEFAULT = 1e3  # roundings, as in the other methods' default `tol`
_MAGNIFIED = 10  # roundings
_LEAST_SHARE = 1e-4  # a variable that is 0 in an exact fit counts as this share of the others


class Sizes(NamedTuple):
    natural: Array  # about how far the agents would move each variable, if each had its way
    coupled: Array  # the size of the terms that it is added to, in its own units
    share: Array  # the relative error that is allowed
    allowed: Array  # the error that is allowed in each variable


def _typical(values: Array) -> Array:
    """The root of the mean square, which does not overflow."""
    largest = jnp.max(jnp.abs(values))
    return largest * norm(values / jnp.where(largest > 0, largest, 1), None) / values.size**0.5


def measure(setup: Setup, state: AdaptiveState, tol: Array | None, relative: float) -> Sizes:
    def own(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        slopes = beside = jnp.zeros_like(x)
        for piece, split in zip(pieces, splits, strict=True):
            slopes += 0 if is_set(piece) else piece.back(slope(piece, split, x))
            first = split and split._replace(penalty=split.first)
            (weights, matrix), whole = curvature(piece, first, x, None), piece.absolute()
            if weights is not None and piece.matrix is not None:
                beside += whole.back(weights * whole.linear(jnp.abs(x)))
                beside -= piece.squared().back(weights) * jnp.abs(x)
            if piece.outer.blends:
                beside += whole.back(weights * norm(split.u))
            if matrix is not None:
                beside += jnp.abs(matrix - jnp.diag(jnp.diagonal(matrix))) @ jnp.abs(x)
        return (slopes, beside), None

    x, eps, roots = jnp.mean(state.x, 0), epsilon(state.x), jnp.sqrt(state.units)
    centre, spread = jnp.mean(setup.start, 0), setup.spreads()
    # Neither a large offset nor a start far from a small answer may loosen the test.
    own_size = jnp.minimum(jnp.abs(x), jnp.abs(x - centre) + spread)
    (slopes, beside), _ = setup.agents.each(own, [state.x], state.splits)
    coupled = jnp.abs(jnp.mean(beside, 0)) / state.units
    pulls, typical = 2 * _typical(slopes / roots), _typical(roots * (own_size + spread))
    # Bounded slopes can pull much further than any variable is large.
    level = jnp.clip(2 * typical, _LEAST_SHARE * pulls, pulls) + _LEAST_SHARE * typical
    natural = jnp.where(level > 0, level / roots, setup.length)
    if not setup.agents.has_objective:
        natural += spread
    elif setup.agents.has_sets:  # they may confine a variable that nothing else gives a scale
        confined = ALIKE * (spread + jnp.abs(x - centre)) + coupled
        natural = jnp.where(spread > 0, jnp.minimum(natural, confined), natural)
    sizes = jnp.maximum(natural, own_size)
    rounding = ROUNDINGS * eps * (jnp.abs(x) + natural + coupled)
    if tol is not None:
        share = ALIKE * tol / jnp.max(sizes)
        return Sizes(natural, coupled, share, share * sizes + rounding)
    share = jnp.asarray(max(relative, _LEAST_DEFAULT * eps), x.dtype)
    # A quarter, so that a share of 1e-6 gives six whole digits.
    allowed = jnp.maximum(share * natural, max(relative / 4, _LEAST_DEFAULT * eps) * own_size)
    # Columns that nearly depend on one another magnify rounding. Float32's default allows it.
    magnified = _MAGNIFIED * eps * (jnp.abs(x) + coupled) * roots * state.metric.reach()
    rounding = jnp.maximum(rounding, jnp.minimum(magnified, (share > relative) * ALIKE * allowed))
    return Sizes(natural, coupled, share, allowed + rounding)
