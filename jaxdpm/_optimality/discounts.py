"""Scales down huge linear costs, which people use to forbid things or to mask logits.

Beside a huge cost the ordinary ones are lost in rounding. If it drives its variable toward a
bound, the run discounts it to a size that only just dominates. A minimizer that has the variable
on that bound is then also a minimizer at the full cost, as with any exact penalty. While the
variable stays off its bound, each refit takes back some of the discount.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, divide, epsilon, ordinary
from jaxdpm._optimality.program import Program, Rows
from jaxdpm._terms.algebra import is_bound, is_set
from jaxdpm._terms.pieces import Piece

_DOMINANT = 30  # times the largest ordinary gradient, which few bounds' multipliers exceed
_RISE = 10  # of a cost in one refit, which is as fast as the penalties can follow


def _has_costs(piece: Piece) -> bool:
    return piece.outer.has_costs and piece.matrix is None


def _costs(program: Program, like: Array) -> Points:
    """Returns each agent's own."""

    def of_piece(piece: Piece, zeros: Array) -> Array | None:
        return zeros + piece.outer.costs() if _has_costs(piece) else None

    rows = program.map(of_piece, [jnp.zeros_like(like)])
    return lax.stop_gradient(program.adjoint(rows, like))


def _nearness(program: Program, costs: Array, z: Rows | None = None) -> Array:
    """Returns about 1 / |b|, for the least bound b that each variable's cost drives it to.

    The row must bound that variable alone, and the result is 0 without one.
    With `z`, only the bounds count that have been reached.
    """

    def of_rows(piece: Piece, *arguments: Any) -> Array | None:
        *at, costs = arguments
        if not is_bound(piece):
            return None
        counts = piece.mapped(lambda a: (a != 0).astype(a.dtype)).linear(jnp.ones_like(costs))
        falls = piece.linear(-jnp.sign(costs))
        ends = piece.outer.project(jnp.where(falls > 0, jnp.inf, -jnp.inf).astype(costs.dtype))
        is_alone = (counts == 1) & (falls != 0) & (at[0] == ends if at else True)
        bounds = jnp.abs(ends - piece.at(jnp.zeros_like(costs)))
        return is_alone / (bounds + jnp.finfo(costs.dtype).tiny ** 0.7)

    rows = program.map(of_rows, [costs], *([] if z is None else [z]))
    return program.over_copies(program.adjoint_sizes(rows, costs))


def _other_forces(program: Program, start: Points, penalties: Rows, curved: Array) -> Array:
    """Returns the gradients that the costs must be compared with. No huge cost may enter them.

    A curved function pulls as hard as the constraints keep x from 0. `curved` is its share of D.
    """
    zeros, free = jnp.zeros_like(start), program.agents.discounted(jnp.zeros_like(curved))
    at_zero, at_start = (jnp.abs(jnp.nan_to_num(free.subgradients(x))) for x in (zeros, start))

    def pull(piece: Piece, r: Any, x: Array) -> Array | None:
        return r * jnp.abs(piece.at(x) - piece.prox(piece.at(x), r)) if is_set(piece) else None

    pulls = program.adjoint_sizes(program.map(pull, [zeros], penalties), start)
    # A norm has no gradient at 0, but a huge cost may have moved the start of a curved function.
    return program.over_copies(at_zero + jnp.where(curved > 0, curved * pulls, at_start))


def first_discounts(
    program: Program, start: Points, penalties: Rows, diagonal: Array, known: Array
) -> tuple[Array | None, Points]:
    """Returns the factors, and the start without the entries that a huge cost has thrown far off.

    Variables are in units of 1 / √diagonal, which the `penalties` suit, and have `known` curvature.
    """
    if not (program.any_piece(is_bound) and program.any_piece(_has_costs)):
        return None, start
    diagonal, known = (program.over_copies(v + jnp.zeros_like(start)) for v in (diagonal, known))
    roots = jnp.sqrt(diagonal)
    costs = program.over_copies(shares := _costs(program, diagonal))
    own, sizes = jnp.abs(costs) / roots, program.over_copies(jnp.abs(shares)) / roots
    other = jnp.max(_other_forces(program, start, penalties, known / diagonal) / roots)
    # If every variable has a cost, none is huge beside weaker forces that the precision can hold.
    least = jnp.min(sizes)
    other = jnp.where(other > epsilon(other) ** 0.5 * least, jnp.maximum(other, least), other)
    sizes = jnp.where(sizes > 0, jnp.maximum(sizes, other), 0).ravel()
    level = _DOMINANT * ordinary(jnp.concatenate([sizes, jnp.stack([other, other])])[None])
    nearness = _nearness(program, costs)
    most = level + _DOMINANT * divide(known / roots, nearness)  # enough to reach the bound
    is_huge = (own > most) & (nearness > 0)
    is_thrown = jnp.any(is_huge) & (known / roots * jnp.abs(start) > level)
    return jnp.where(is_huge, divide(most, own), 1), jnp.where(is_thrown, 0, start)


def _are_off_their_bounds(program: Program, z: Rows, factors: Array) -> Array:
    program = program._replace(agents=program.agents.discounted(None))
    return (factors < 1) & (
        _nearness(program, program.over_copies(_costs(program, factors)), z) == 0
    )


def next_discounts(program: Program, x: Points, z: Rows, units: Array) -> tuple[Array, Array]:
    """Returns the new factors, and the growth of the forces, which the penalties must follow."""
    factors, roots = program.agents.factors, jnp.sqrt(units)
    assert factors is not None
    raised = jnp.minimum(_RISE * factors, 1)
    raised = jnp.where(_are_off_their_bounds(program, z, factors), raised, factors)
    before, after = (
        trees.length(
            [_costs(program._replace(agents=program.agents.discounted(f)), x) / roots, roots * x]
        )
        for f in (factors, raised)
    )
    return raised, jnp.where(jnp.any(raised > factors), divide(after, before, 1.0), 1)


def are_exact(program: Program, z: Rows) -> Flag | bool:
    """Returns whether a minimizer at the program's discounted costs is one at the full costs."""
    factors = program.agents.factors
    return factors is None or ~jnp.any(_are_off_their_bounds(program, z, factors))
