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

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import (
    Flag,
    Points,
    divide,
    epsilon,
    norm,
    only_if,
    ordinary,
    select,
    signs,
)
from jaxdpm._optimality.curvature import has_faces
from jaxdpm._optimality.discounts import are_exact
from jaxdpm._optimality.horizon import far_out_on_cones
from jaxdpm._optimality.kkt import Candidate, Linearization, Root, polish
from jaxdpm._optimality.program import Point, Program
from jaxdpm._optimality.rounding import ROOT_ROUNDINGS, Residual, Sizes, least_sides
from jaxdpm._optimality.tolerance import Allowed, Surroundings, Tolerance, rough_lengths
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_bound
from jaxdpm._terms.pieces import Piece

_SAMPLES = 2  # one is 100 times too small once in 100 draws, and two are once in 10,000
_ACCURACY, _SAMPLE_ACCURACY = 1e-3, 0.02  # of the linear solves; a sample only estimates a size
_VISIBLE = 10  # times the residual that counts as zero; a smaller cost is below rounding
_PRICES = 3  # times the change in a price that would move its row as far as the points may err
_OWN_PRICE = 10  # and this many times more than that, as a share of the price itself
_UNEXPLAINED = 1.5  # times the samples' total length, which rounding alone seldom leaves unsolved
_STRAYS = 30  # times the guess of the allowed error; after such a move the run cannot pass


class Examined(NamedTuple):
    """Holds what is known of the solution near a root."""

    point: Point
    doubt: Point  # how far rounding may have moved it
    allowed: Allowed
    curvature: Array  # in each variable, of the terms that have no kink, or else the run's
    is_sound: Flag


def _holds_firmly(here: Linearization, doubt: Point) -> Flag:
    """Returns whether every row stays on its bound, if its multiplier moves by what is in doubt."""

    def slips(piece: Piece, z: Array, y: Array, r: Array, binds: Array, dy: Array) -> Array:
        low, high = (piece.prox(z + (y + side * ROOT_ROUNDINGS * dy) / r, r) for side in (-1, 1))
        return piece.outer.separable & (binds == 1) & (low != high)

    rows = here.point.z, here.point.y, here.r, here.prox.binding, doubt.y
    return trees.largest(here.program.map_split(slips, [], *rows)) == 0


def _corrected(here: Linearization, root: Root, candidate: Candidate) -> tuple[Point, Point, Flag]:
    """Returns the root after one more step, the doubt in it, and whether that can be trusted.

    It solves with J for the residual, for samples of rounding, and for any costs below rounding.
    """
    program, units, sizes = here.program, candidate.units, here.sizes(0.0)
    costs = here.sizes(rough_lengths(program, candidate.point, units)).costs
    limits = sizes._replace(costs=costs).limits(program, units, here.accuracy)
    costs = program.pooled(costs)
    is_hidden = (costs > 0) & (costs < _VISIBLE * limits.stationarity)
    far_out = far_out_on_cones(here, sizes)
    is_probed = is_hidden | far_out.variables
    hidden = Residual(is_probed * jnp.sqrt(units) * signs(units, 0), trees.zeros(here.point.z))

    def solve(count: Array, carry: Any) -> Any:
        point, doubt, is_sound, unexplained, is_unsolved = carry
        stationarity, gaps = sizes.sample(program, count.astype(units.dtype))
        sample = Residual(stationarity, gaps * here.prox.binding.map(jnp.sign))
        is_first, is_last = count == 0, count > _SAMPLES
        is_sample = ~is_first & ~is_last
        right = select(is_first, here.residual, select(is_last, hidden, sample))
        accuracy = jnp.where(is_sample, _SAMPLE_ACCURACY, jnp.full((), _ACCURACY, units.dtype))
        change, solved = here.solve(root.basis, right, accuracy)
        point = select(is_first, trees.add(point, change, -1), point)
        # Where many rows are redundant, MINRES may run out of iterations before it shows that the
        # rest lies in the null space. A sample's rest is then taken to meet an eigenvalue of √eps,
        # and the residual's rest must be no more than rounding.
        is_cut = ~is_last & ~solved.is_done & (here.layout != "whole")
        is_unsolved |= is_cut & is_first
        change = trees.scaled(1 + is_cut * solved.left / epsilon(units) ** 0.5, change)
        larger = jax.tree.map(lambda old, new: jnp.maximum(old, jnp.abs(new)), doubt, change)
        is_sound &= (solved.is_done | is_cut) & (~is_last | (solved.left <= _ACCURACY))
        of_residual = (solved.left > _ACCURACY) * solved.left * solved.size
        unexplained += jnp.where(is_first, of_residual, is_sample * solved.size * -_UNEXPLAINED)
        return point, select(is_sample, larger, doubt), is_sound, unexplained, is_unsolved

    count = 1 + _SAMPLES + jnp.any(is_probed).astype(jnp.int32)
    first: Any = here.point, trees.zeros(here.point._replace(x=units)), ~root.basis.is_unresolved
    first += (jnp.zeros((), units.dtype), jnp.asarray(False))
    last = lax.fori_loop(jnp.int32(0), count, solve, first)
    point, doubt, is_sound, unexplained, is_unsolved = last
    # In an LP one row too many may bind, and nearly agree with the others far from the true vertex.
    is_lp = not program.any_piece(lambda piece: piece.form != "linear" and not is_bound(piece))
    is_sound &= ~(is_unsolved | is_lp) | (unexplained <= 0)
    is_sound &= ~far_out.has_lost_data
    return point, doubt, is_sound & (~jnp.any(is_hidden) | _holds_firmly(here, doubt))


def _surroundings(
    here: Linearization, sizes: Sizes, candidate: Candidate, moved: Array
) -> Surroundings:
    program, (x, z, _), binding = here.program, here.point, here.prox.binding

    def nearness(piece: Piece, z: Array, binds: Array, size: Array) -> Array | None:
        if not is_bound(piece):
            return None
        lower, upper = (piece.outer.project(z + end) for end in (-jnp.inf, jnp.inf))
        slack = jnp.minimum(z - lower, upper - z)
        is_slack = (binds == 0) & (slack > ROOT_ROUNDINGS * epsilon(z) * size)
        return is_slack * divide(1.0, slack)

    def is_off_zero(piece: Piece, z: Array, binds: Array, zeros: Array) -> Array | None:
        return (binds > 0) & (piece.at(zeros) != z) if is_bound(piece) else None

    off_zero = program.map_split(is_off_zero, [jnp.zeros_like(x)], z, binding)
    near = program.adjoint_sizes(program.map_split(nearness, [], z, binding, sizes.rows), x)
    counts = True if candidate.discounts is None else candidate.discounts == 1  # no huge cost does
    forces = counts * program.mean(sizes.forces)
    if has_faces(program):  # a face that touches another set leaves y in doubt by about √eps
        scaled = forces * lax.rsqrt(candidate.units)
        forces *= scaled > epsilon(x) ** 0.5 * jnp.max(scaled)
    return Surroundings(
        forces,
        counts * sizes.total(program) / program.sharers,
        here.prox.smooth_diagonal(program, x),
        divide(1.0, program.mean(near)),
        moved,
        trees.largest(off_zero) > 0,
    )


def _meets_every_row(here: Linearization, sizes: Sizes, found: Examined) -> Flag:
    """The search took its lengths from the largest variables, and may hide a gap in a small one.

    So a gap must also be small beside the least right side that the row's variables meet anywhere.
    """
    program, (x, z, _), allowed = here.program, found.point, found.allowed

    small = _VISIBLE * ROOT_ROUNDINGS * found.doubt.x + _ACCURACY * least_sides(program, x)
    room = program.linear(jnp.minimum(allowed.errors, small), jnp.abs)
    room += ROOT_ROUNDINGS * epsilon(x) * sizes.rows

    def is_unmet(piece: Piece, z: Array, room: Array, x: Array) -> Array:
        z = piece.outer.project(z) if is_bound(piece) else z  # the last step may have crossed it
        unmet = jnp.abs(piece.at(x) - z) > room
        if piece.tilt is not None:  # z must be where the other sets press
            unmet |= norm(piece.prox(z, jnp.ones_like(z)) - z) > norm(room)
        return unmet

    return trees.largest(program.map_split(is_unmet, [x], z, room)) == 0


def _is_entropy(piece: Piece) -> bool:
    return piece.outer.steep and piece.outer.separable


def _negligible(program: Program, point: Point) -> Array:
    """Returns a rounding error of an entropy's largest entry, for each of its variables.

    Its least entries are known exactly however small they are, but no step can give them digits.
    """

    def nearness(piece: Piece, z: Array) -> Array | None:
        return jnp.zeros_like(z) + divide(1.0, jnp.max(jnp.abs(z))) if _is_entropy(piece) else None

    near = program.adjoint_sizes(program.map_split(nearness, [], point.z), point.x)
    return divide(epsilon(near), program.mean(near))


def examine(program: Program, candidate: Candidate, root: Root, tolerance: Tolerance) -> Examined:
    here = Linearization.at(program, root.point, root.r)
    sizes, roots, eps = here.sizes(0.0), tolerance.roots, epsilon(root.point.x)
    point, doubt, is_sound = _corrected(here, root, candidate)
    x = program.mean(point.x)
    # A value under the error of the Newton steps is not known to differ from 0. Nor is one that
    # no condition decides, which has no doubt, if it is under the rounding of the others.
    moved = trees.largest(roots * (point.x - candidate.point.x))
    undecided = (doubt.x < _ACCURACY * eps * jnp.abs(x)) * trees.largest(roots * x)
    doubt = doubt._replace(x=doubt.x + candidate.doubt)
    last_step = roots * jnp.abs(x - program.mean(here.point.x))
    if here.layout != "whole":  # MINRES then stops at its accuracy, and may err in any entry
        last_step = trees.largest(last_step)
    unsure = doubt.x + (_ACCURACY * last_step + eps * (moved + undecided)) / roots
    near = _surroundings(here, sizes, candidate, moved / roots)
    curvature = jnp.where(near.curvature > 0, near.curvature, candidate.units)
    is_sound &= are_exact(program, here.point.z)
    allowed = tolerance.allowed(x, unsure, near)
    if program.any_piece(_is_entropy):
        allowed = allowed._replace(errors=jnp.maximum(allowed.errors, _negligible(program, point)))
    found = Examined(point, doubt, allowed, curvature, is_sound)
    return found._replace(is_sound=found.is_sound & _meets_every_row(here, sizes, found))


def _has_its_prices(program: Program, candidate: Candidate, found: Examined, share: float) -> Flag:
    prices, right, doubt = (p.y.ties["budget"] for p in (candidate.point, found.point, found.doubt))
    # A linear program's curvatures may follow its huge costs, so the ordinary ones count too.
    roots, goal = jnp.sqrt(found.curvature), found.allowed.goal
    cost = ordinary(jnp.abs(program.gradient(found.point.x, ("linear",))) / roots, skips=False)
    goal = jnp.where(cost > 0, jnp.minimum(goal, _OWN_PRICE * share * cost / roots), goal)
    moved = program.linear(goal, jnp.abs).ties["budget"]
    curvature = program.row_curvatures(found.curvature).ties["budget"]
    allowed = _PRICES * (_OWN_PRICE * share * jnp.abs(right) + curvature * moved + doubt)
    return jnp.all(jnp.abs(prices - right) <= allowed)


def is_near_root(
    program: Program, candidate: Candidate, root: Root, tolerance: Tolerance, x: Points
) -> Flag:
    """Returns whether the root is a solution, and the points x are near it."""
    found = examine(program, candidate, root, tolerance)
    errors = jnp.abs(x - found.point.x) + found.doubt.x
    passes = found.is_sound & tolerance.admits(errors, found.allowed.errors)
    if "budget" in program.ties:
        passes &= _has_its_prices(program, candidate, found, tolerance.share)
    return passes


def has_converged(setup: Setup, candidate: Candidate, tolerance: Tolerance, x: Points) -> Flag:
    """Returns whether the points x are near a solution."""
    program = candidate.program(setup.guarded())
    lengths = rough_lengths(program, candidate.point, candidate.units)
    reach = _STRAYS * (tolerance.guess(program.mean(x)) + tolerance.share * lengths)
    root = polish(program, candidate, reach)
    return only_if(root.is_found, lambda: is_near_root(program, candidate, root, tolerance, x))


def solution_nearby(setup: Setup, candidate: Candidate, tolerance: Tolerance) -> tuple[Flag, Point]:
    """Returns whether the search ends at a solution, and that point or else the candidate's.

    Where the solutions fill a face of a cone, the search slides along it, however near the run is.
    A run that holds all the data can simply end there, as OSQP does after polishing. A search that
    goes farther than the variables' sizes is following rounding.
    """
    program = candidate.program(setup.guarded())
    lengths = rough_lengths(program, candidate.point, candidate.units)
    root = polish(program, candidate, lengths)
    there = candidate._replace(point=root.point)
    passes = only_if(
        root.is_found, lambda: is_near_root(program, there, root, tolerance, root.point.x)
    )
    return passes, select(passes, root.point, candidate.point)
