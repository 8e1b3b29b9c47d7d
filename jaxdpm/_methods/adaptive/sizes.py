"""How large each variable is in its own units, and so how large its error may be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import Splits, curvature, is_set, slope
from jaxdpm._methods.adaptive.state import AdaptiveState
from jaxdpm._numerics.arrays import epsilon, norm, root_mean_square
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.units import ALIKE, ROUNDINGS
from jaxdpm._terms.pieces import Piece

_LEAST_DEFAULT = 1e3  # roundings, as in the other methods' default `tol`
_MAGNIFIED = 10  # roundings
_OWN_DIGITS = 5e-5  # a variable that is not 0 gets four digits, however small beside the others
_KNOWN = 100  # times its rounding error; a variable this large is not 0
# A solution of 0 has no size of its own. It is held to so many times the least error, which is
# 2e-9 of the data's spread.
_AT_ZERO = 1e4
_LEAST_SHARE = 1e-4  # a variable that is 0 in an exact fit counts as this share of the others


class Sizes(NamedTuple):
    natural: Array  # about how far the agents would move each variable, if each had its way
    coupled: Array  # the size of the terms that it is added to, in its own units
    share: Array  # the relative error that is allowed
    allowed: Array  # the error that is allowed in each variable
    least: Array  # no variable is held to less, since rounding in the data may cost this much

    def at_solution(self, x: Array, rounding: Array, roots: Array) -> "Sizes":
        """With the default `tol` measured at the solution x, which `rounding` may have moved."""
        least = self.least + _MAGNIFIED * rounding
        known = jnp.abs(x) > _KNOWN * least  # not to be 0
        promised = self.share * 2 * root_mean_square(roots * x) / roots
        promised = jnp.where(known, jnp.minimum(promised, _OWN_DIGITS * jnp.abs(x)), promised)
        promised = jnp.maximum(promised, self.share * jnp.abs(x)) + least
        return self._replace(
            allowed=jnp.where(jnp.any(known), jnp.minimum(self.allowed, promised), self.allowed)
        )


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
    pulls, typical = (
        2 * root_mean_square(slopes / roots),
        root_mean_square(roots * (own_size + spread)),
    )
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
        return Sizes(natural, coupled, share, share * sizes + rounding, rounding)
    share = jnp.asarray(max(relative, _LEAST_DEFAULT * eps), x.dtype)
    # A quarter, so that a share of 1e-6 gives six whole digits.
    allowed = jnp.maximum(share * natural, max(relative / 4, _LEAST_DEFAULT * eps) * own_size)
    # Columns that nearly depend on one another magnify rounding. Float32's default allows it.
    magnified = _MAGNIFIED * eps * (jnp.abs(x) + coupled) * roots * state.metric.reach()
    rounding = jnp.maximum(rounding, jnp.minimum(magnified, (share > relative) * ALIKE * allowed))
    # Large residuals and huge costs make `natural` large. The solution's own size caps it.
    mean_size = 2 * root_mean_square(roots * x) / roots
    each = jnp.mean(jnp.abs(slopes), 0) / roots
    gentlest = jnp.min(jnp.where(each > 0, each, pulls))
    data = natural if not setup.agents.has_objective else jnp.maximum(2 * typical, gentlest) / roots
    least = _LEAST_DEFAULT * eps * jnp.minimum(data, natural) + ROUNDINGS * eps * (
        jnp.abs(x) + coupled
    )
    least = jnp.where(pulls + typical > 0, jnp.maximum(least, magnified), allowed + rounding)
    # A point that a constraint holds against a strong pull is rounded at the size of that pull.
    # Another variable's pull reaches it only through the terms that they share.
    reaching = _MAGNIFIED * eps * each / roots + ALIKE * share * coupled
    held = jnp.minimum(jnp.minimum(_MAGNIFIED * eps * pulls / roots, reaching), share * mean_size)
    capped = share * jnp.maximum(mean_size, jnp.abs(x)) + _AT_ZERO * least
    return Sizes(natural, coupled, share, jnp.minimum(allowed + rounding + held, capped), least)
