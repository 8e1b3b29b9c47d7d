"""Measures the rounding in each entry of the optimality conditions, by the terms that make it up.

    entry j of the stationarity    |∇f|_j + (|K|'|y|)_j + (|H| |x|)_j
    row i of the gaps              (|K| |x|)_i + |b|_i + |z|_i

A bound or a cost that plays no part at the point is in neither.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import (
    Flag,
    Points,
    divide,
    epsilon,
    scatter,
    traced_by_shapes,
)
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.whitening import is_small
from jaxdpm._terms.algebra import is_bound, is_set
from jaxdpm._terms.pieces import Piece

# A residual of so many rounding errors is zero. A prox by an inner solver or an eigensolver has
# about half as many.
ROOT_ROUNDINGS = 16
# A user's gradient may be a sum that cancels, whose terms cannot be seen. They are taken to be
# up to eps to this power larger than the result: 8,000 times, or 50 in float32.
_UNSEEN = -0.25
_SEEDS = 1009  # any number will do that float32 holds exactly


class Residual(NamedTuple):
    stationarity: Array  # a row for each point
    gaps: Rows


class Sizes(NamedTuple):
    """Holds sums of the sizes of terms. One rounding error is eps times as much."""

    forces: Points  # |∇f| + |K|'|y|
    costs: Points  # the objective's part of `forces`, and |H| |x|
    bent: Points  # |H| |x|, for the Hessians that are given whole
    unseen: Points  # the part of that in the user's functions
    in_slopes: Rows  # what rounds y, or a least squares residual, before K' acts on it
    rows: Rows

    def total(self, program: Program) -> Array:
        """Returns those of the stationarity."""
        carried = program.adjoint_sizes(self.in_slopes, self.forces)
        return program.pooled(self.forces + self.bent + carried)

    def noise(self, program: Program) -> Residual:
        """Returns the rounding in the last sum of each entry."""
        eps = epsilon(self.forces)
        return Residual(eps * program.pooled(self.forces), eps * self.rows)

    def limits(self, program: Program, units: Array, accuracy: float) -> Residual:
        """Returns the residual that counts as zero.

        All the terms of an entry may vanish, as for a variable without a cost. Such an entry is
        held to the rounding of the least cost, or to what a linear solve of this `accuracy` leaves
        of the largest. Without an objective it is free.
        """
        eps, roots = epsilon(units), jnp.sqrt(units)
        total = self.total(program) + eps**_UNSEEN * program.pooled(self.unseen)
        costs = program.pooled(self.costs) / roots
        least = jnp.maximum(
            jnp.min(jnp.where(costs > 0, costs, jnp.inf)), accuracy * jnp.max(costs)
        )
        smallest = jnp.finfo(units.dtype).tiny  # under it, numbers are flushed to zero
        limits = Residual(total + least * roots, self.rows)
        return jax.tree.map(lambda size: ROOT_ROUNDINGS * (eps * size + smallest), limits)

    def sample(self, program: Program, seed: Array) -> Residual:
        """Returns an error of the kind that rounding makes: half a unit in the last place."""
        half = epsilon(self.forces) / 2
        seeds = _SEEDS * seed + jnp.arange(len(self.forces), dtype=seed.dtype)[:, None] % _SEEDS

        def scattered(piece: Piece, size: Any, seeds: Array) -> Array | None:
            return None if size is None else half * size * scatter(size, seeds[0] + len(size) / 7)

        carried = program.adjoint(program.map(scattered, [seeds + 0.3], self.in_slopes), seed)
        flushed = ROOT_ROUNDINGS * jnp.finfo(seed.dtype).tiny  # a gradient may have underflowed
        direct = half * (self.forces + self.bent) + flushed
        direct *= jax.vmap(scatter)(self.forces, seeds[:, 0])
        gaps = program.map(scattered, [seeds + 0.6], self.rows)
        return Residual(program.pooled(direct + carried), gaps)


def _prox_sizes(piece: Piece, z: Array, y: Array, r: Array, binds: Array) -> Array:
    """Returns the sizes of the terms in z = prox(u). A clip is exact, however large u is."""
    sizes = jnp.abs(z) + jnp.abs(y) * (1 / r)
    if piece.outer.separable:
        return (1 - binds) * sizes
    if piece.tilt is not None and not piece.outer.strictly_convex:  # a ball only scales it
        sizes += jnp.abs(piece.tilt)
    if is_set(piece) and (centre := piece.outer.anchor()) is not None:
        sizes += (y != 0) * jnp.abs(centre)
    if piece.outer.couples_coordinates:
        return sizes + piece.outer.coupled_length(sizes)
    return sizes + piece.tied(sizes) / ROOT_ROUNDINGS


@traced_by_shapes
def sizes(program: Program, point: Point, r: Rows, binding: Rows, floor: Array | float) -> Sizes:
    """Each variable counts as `floor` larger than it is."""
    x, z, y = point
    is_exact, lengths = is_small(*program.shape), jnp.abs(x) + floor
    in_prox = program.map_split(_prox_sizes, [], z, y, r, binding)

    def slopes(piece: Piece, y: Any, x: Array) -> Array:
        return jnp.abs(y if piece.form == "prox" else piece.slopes(x))

    def in_slopes(piece: Piece, y: Any, r: Any, in_prox: Any, lengths: Array) -> Array | None:
        if piece.form == "square":
            return piece.outer.weight * (piece.absolute().at(lengths) + jnp.abs(piece.outer.center))
        return jnp.where(y == 0, 0, r * in_prox) if piece.form == "prox" else None

    def bent(form: str) -> Points:
        def of_piece(piece: Piece, x: Array, lengths: Array) -> Array | None:
            is_whole = is_exact or form == "quadratic"
            return piece.hessian_sizes(x, lengths, is_whole) if piece.form == form else None

        return program.adjoint(program.map(of_piece, [x, lengths]), x)

    def of_functions(piece: Piece, slopes: Array, carried: Any) -> Array | None:
        return None if is_set(piece) else slopes + (carried if piece.form == "square" else 0)

    all_slopes = program.map(slopes, [x], y)
    carried = program.map(in_slopes, [lengths], y, r, in_prox)
    unseen = bent("smooth")
    hessians = bent("quadratic") + unseen
    costs = program.adjoint_sizes(program.map(of_functions, [], all_slopes, carried), x)
    rows = program.row_sizes(lengths) + abs(z).map(jnp.maximum, in_prox)
    forces = program.adjoint_sizes(all_slopes, x)
    return Sizes(forces, costs + hessians, hessians, unseen, carried, rows)


@traced_by_shapes
def least_sides(program: Program, like: Array) -> Array:
    """Returns about the least right side other than 0 that each variable meets, or infinity."""

    def nearness(piece: Piece, zeros: Array) -> Array | None:
        if not is_bound(piece):
            return None
        at_zero = piece.at(zeros)
        low, high = (piece.outer.project(at_zero + end) - at_zero for end in (-jnp.inf, jnp.inf))
        return divide(1.0, jnp.abs(low)) + divide(1.0, jnp.abs(high))

    as_given = program._replace(amendments=None)
    near = as_given.adjoint_sizes(as_given.map(nearness, [jnp.zeros_like(like)]), like)
    return divide(1.0, program.mean(near), jnp.inf)


class StepNoise(NamedTuple):
    """Holds one rounding error of a method's step. Lengths are in that method's metric."""

    rows: Rows
    of_penalties: Array  # the length of the part that grows with the penalties
    others: Array


def step_noise(
    program: Program, point: Point, r: Rows, reach: Array, objective: Flag | bool
) -> StepNoise:
    """A variable can go as far as its `reach` in a move of length 1. The `objective` may be off."""
    found, eps = sizes(program, point, r, 0 * r, 0.0), epsilon(reach)

    def of_split(piece: Piece, r: Array, rows: Array) -> Array:
        return (objective | is_set(piece)) * jnp.sqrt(r) * rows

    def of_square(piece: Piece, size: Any) -> Array | None:
        is_square = piece.form == "square"
        return objective * divide(size, jnp.sqrt(piece.outer.weight)) if is_square else None

    of_sets = program.adjoint_sizes(program.of_sets(point.y), reach)
    direct = jnp.where(objective, found.forces + found.bent, of_sets) * reach
    others = trees.length([direct, program.map(of_square, [], found.in_slopes)])
    of_penalties = trees.length(program.map_split(of_split, [], r, found.rows))
    return StepNoise(eps * found.rows, eps * of_penalties, eps * others)
