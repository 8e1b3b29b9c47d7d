"""Decides whether a run has converged.

`kkt.polish` finds a solution x* from the run's own point. Rounding in the data leaves x* in doubt
by |J^-1 e|, for the Jacobian J and samples e of the rounding in the residual. The run passes if, in
every variable of every agent,

    |x - x*| + doubt  <=  what `tolerance` allows

Beside a huge cost that must be paid, an ordinary cost may lie below rounding. The run then passes
only if no such cost could move x*: it has no part along a flat direction, and no row that binds
is within rounding of letting go.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, divide, epsilon, norm, only_if, select, signs
from jaxdpm._numerics.minres import least_squares
from jaxdpm._optimality import kkt, rounding
from jaxdpm._optimality.discounts import are_exact
from jaxdpm._optimality.kkt import Candidate, Linearization, Root
from jaxdpm._optimality.program import Program, each
from jaxdpm._optimality.rounding import ROOT_ROUNDINGS, Point, Residual, Sizes
from jaxdpm._optimality.tolerance import Allowed, Surroundings, Tolerance, rough_lengths
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

_SAMPLES = 2  # one is 100 times too small once in 100 draws, and two are once in 10,000
_ACCURACY = 1e-3  # of these linear solves, which only estimate sizes
_VISIBLE = 10  # times the residual that counts as zero; a smaller cost is below rounding
_PRICES = 3  # times the change in a price that would move its row as far as the points may err
_OWN_PRICE = 10  # and this many times more than that, as a share of the price itself
_VANISHES = 1e-3  # terms that shrink this much on the way to x* are 0 there
_STRAYS = 30  # times the guess of the allowed error; after such a move the run cannot pass


class Solution(NamedTuple):
    """Holds what is known of the solution near a root."""

    point: Point
    doubt: Point  # how far rounding may have moved it
    allowed: Allowed
    is_sound: Flag


def _holds_firmly(here: Linearization, doubt: Point) -> Flag:
    """Returns whether every row stays on its bound, if its multiplier moves by what is in doubt."""
    program, (_, z, y), r = here.program, here.point, here.penalties

    def slips(piece: Piece, z: Array, y: Array, r: Array, binds: Array, dy: Array) -> Any:
        if not piece.outer.separable:
            return None
        ends = [piece.prox(z + (y + side * ROOT_ROUNDINGS * dy) / r, r) for side in (-1, 1)]
        return jnp.where(binds == 1, ends[1] - ends[0], 0)

    return trees.largest(program.map_split(slips, [], z, y, r, here.binding, doubt.y)) == 0


def _surroundings(candidate: Candidate, here: Linearization, sizes: Sizes) -> Surroundings:
    program, point, r = here.program, here.point, here.penalties

    def nearness(piece: Piece, z: Array, binds: Array) -> Array | None:
        if not (is_set(piece) and piece.outer.separable):
            return None
        lower, upper = (piece.outer.project(z + end) for end in (-jnp.inf, jnp.inf))
        slack = jnp.minimum(z - lower, upper - z)
        return (
            divide(1.0, slack) * (binds == 0) * (slack > ROOT_ROUNDINGS * epsilon(z) * jnp.abs(z))
        )

    near = program.adjoint(program.map_split(nearness, [], point.z, here.binding), point.x, jnp.abs)
    terms = sizes.total(program)
    at_first = rounding.sizes(program, candidate.point, r, here.binding, 0.0).total(program)
    counts = True if candidate.discounts is None else candidate.discounts == 1  # no huge cost does
    return Surroundings(
        counts * program.mean(sizes.forces),
        counts * terms / program.sharers,
        kkt.smooth_curvatures(program, point, r)[2],
        divide(1.0, program.mean(near)),
        jnp.all(terms <= _VANISHES * at_first),
    )


def examine(program: Program, candidate: Candidate, root: Root, tolerance: Tolerance) -> Solution:
    """Solves J d = e for what is left of the residual, for samples of rounding, and for the costs
    that are below rounding.
    """
    here, units, basis = (
        Linearization.at(program, root.point, root.penalties),
        candidate.units,
        root.basis,
    )
    sizes, eps = here.sizes(0.0), epsilon(units)
    rough = here.sizes(rough_lengths(program, candidate.point, units))
    costs = program.pooled(rough.costs)
    limits = sizes._replace(costs=rough.costs).limits(program, units, here.accuracy)
    is_hidden = (costs > 0) & (costs < _VISIBLE * limits.stationarity)
    hidden = Residual(is_hidden * jnp.sqrt(units) * signs(units, 0), trees.zeros(here.point.z))

    def solve(count: Array, carry: Any) -> Any:
        point, doubt, is_sound = carry
        stationarity, gaps = sizes.sample(program, 11 * count.astype(units.dtype))
        sample = Residual(stationarity, each(lambda e, b: e * (b > 0), gaps, here.binding))
        is_first, is_last = count == 0, count > _SAMPLES
        right = here.whitened(
            basis, select(is_first, here.residual, select(is_last, hidden, sample))
        )
        solved = least_squares(here.jacobian(basis), right, _ACCURACY, kkt.MOST_ITERATIONS)
        change = here.change(basis, solved.x)
        larger = each(lambda old, new: jnp.maximum(old, jnp.abs(new)), doubt, change)
        return (
            select(is_first, trees.add(point, change, -1), point),
            select(is_first | is_last, doubt, larger),
            is_sound & solved.is_done & (~is_last | (solved.left <= _ACCURACY)),
        )

    count = jnp.where(root.is_found, 1 + _SAMPLES + jnp.any(is_hidden), 0).astype(jnp.int32)
    nothing = trees.zeros(here.point._replace(x=units))
    first = here.point, nothing, root.is_found & ~basis.is_unresolved
    point, doubt, is_sound = lax.fori_loop(jnp.int32(0), count, solve, first)
    is_sound &= ~jnp.any(is_hidden) | _holds_firmly(here, doubt)

    x, roots = program.mean(point.x), tolerance.roots
    # A value under the error of the Newton steps is not known to differ from 0.
    corrected = trees.largest(roots * program.mean(point.x - here.point.x))
    polished = trees.largest(roots * program.mean(point.x - candidate.point.x))
    unsure = doubt.x + (_ACCURACY * corrected + eps * polished) / roots
    allowed = tolerance.allowed(x, unsure, _surroundings(candidate, here, sizes))

    def unmet(piece: Piece, z: Any, size: Any, binds: Any, x: Array, errors: Array) -> Array:
        """The limits of the search came from the largest variables, and may hide a gap in a small one."""
        room = ROOT_ROUNDINGS * eps * size + piece.absolute().linear(errors)
        is_apart = jnp.abs(piece.at(x) - z) > room
        if is_set(piece) and piece.outer.separable:  # a solution that only looks like 0 is lost
            is_apart |= allowed.is_zero & (binds > 0) & (jnp.abs(piece.at(0 * x) - z) > eps * size)
        if piece.tilt is not None:  # z must be where the other sets press
            is_apart |= norm(piece.prox(z, jnp.ones_like(z)) - z) > norm(room)
        return is_apart.astype(x.dtype)

    apart = program.map_split(unmet, [point.x, allowed.errors], point.z, sizes.rows, here.binding)
    return Solution(
        point,
        doubt,
        allowed,
        is_sound & (trees.largest(apart) == 0) & are_exact(program, here.point.z),
    )


def _has_its_prices(program: Program, candidate: Candidate, found: Solution, share: float) -> Flag:
    prices, right, doubt = (p.y.ties["budget"] for p in (candidate.point, found.point, found.doubt))
    moved = program.linear(found.allowed.goal, jnp.abs).ties["budget"]
    curvature = program.row_curvatures(candidate.units).ties["budget"]
    allowed = _PRICES * (_OWN_PRICE * share * jnp.abs(right) + curvature * moved + doubt)
    return jnp.all(jnp.abs(prices - right) <= allowed)


def has_converged(
    setup: Setup, candidate: Candidate, tolerance: Tolerance, x: Points, off: Array | float = 0.0
) -> Flag:
    """Returns whether the points x, which may be `off` by that much more, are near a solution."""
    program = candidate.program(setup.guarded())
    lengths = rough_lengths(program, candidate.point, candidate.units)
    reach = _STRAYS * (tolerance.guess(program.mean(x)) + tolerance.share * lengths)
    root = kkt.polish(program, candidate, lambda move: jnp.all(move <= reach))

    def is_near() -> Flag:
        found = examine(program, candidate, root, tolerance)
        errors = jnp.abs(x - found.point.x) + found.doubt.x + off
        passes = found.is_sound & tolerance.admits(errors, found.allowed.errors)
        if "budget" in program.ties:
            passes &= _has_its_prices(program, candidate, found, tolerance.share)
        return passes

    return only_if(root.is_found, is_near)
