"""Measures the curvature at a point, and chooses the penalties of the optimality conditions.

H is the Hessian of f, and P the Jacobian of the prox of g / r. Where g has the curvature c, P is
r / (r + c). So P = 0 at a kink or a bound, and P = 1 where g is linear or a constraint is slack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import Points, divide, epsilon, scatter, traced_by_shapes
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.whitening import Layout, is_small
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

# A row that binds gets this many times the curvature that it meets, which puts its eigenvalue
# within 1% of 1. More would cost digits of y / r beside z.
_STIFF = 100
# A ball gets less, since rounding in P then enters its curvature r (I - P). Two that meet at an
# angle θ give J an eigenvalue of about this times θ², which must not pass for 0. Other sets get no
# such factor: where several agents' semidefinite cones coincide, Newton's method then fails.
_STIFF_IF_ROUND = 10
# A row on which g is linear gets this share, so that the rounding r eps |z| in its y stays small.
_SOFT = 0.01
_TRUSTED = 10  # the run's own gap in a row must be this many times smaller than y / r
# Beyond these numbers of variables, a matrix for all of them costs more than the run did.
_WHOLE_IF_COUPLED, _WHOLE_IF_UNMIXED = 128, 64
_FEW_ROWS = 0.25  # for each variable


def is_norm(piece: Piece) -> bool:
    """Returns whether it is a function whose prox mixes the rows, as that of a norm does."""
    return piece.form == "prox" and not (piece.outer.separable or is_set(piece))


def bends(piece: Piece) -> bool:
    """Returns whether its part of the Jacobian can change with x, other than at a kink."""
    return piece.form == "smooth" or (piece.form == "prox" and not piece.outer.separable)


def has_faces(program: Program) -> bool:
    """Returns whether a term is curved in some directions and flat in others, as a cone is."""
    return program.any_piece(lambda piece: piece.outer.couples_coordinates)


def are_few(rows: int, variables: int) -> bool:
    """Returns whether the rows add little rank to a diagonal that is too long for a matrix."""
    return variables > _WHOLE_IF_UNMIXED and rows < _FEW_ROWS * variables


def has_few_rows(program: Program) -> bool:
    m, n = program.shape
    rows = program.agents.rows_of_matrices() + sum(len(p.matrix) for p in program.ties.values())
    return are_few(rows, m * n // program.sharers)


def is_dense(program: Program) -> bool:
    """Returns whether a full curvature matrix is small, or no larger than the data."""
    m, n = program.shape

    def is_large(piece: Piece) -> bool:
        tall = not isinstance(piece.matrix, Sparse | None) and len(piece.matrix) >= n
        return tall or piece.form == "quadratic"

    def mixes(piece: Piece) -> bool:
        return (piece.matrix is not None and not has_few_rows(program)) or piece.form == "smooth"

    return program.any_piece(lambda piece: is_large(piece) or (is_small(m, n) and mixes(piece)))


def layout_of(program: Program) -> Layout:
    m, n = program.shape
    if not program.is_consensus:
        is_pooled = m * n <= _WHOLE_IF_COUPLED and not program.agents.are_private
        return "whole" if is_pooled else "blocks"
    is_round = program.any_piece(lambda piece: piece.form == "prox" and not piece.outer.separable)
    is_cheap = n <= _WHOLE_IF_UNMIXED and is_small(m, n)
    return "whole" if is_dense(program) or (is_round and is_cheap) else "diagonal"


def has_separable_agents(program: Program) -> bool:
    return not program.agents.any_piece(lambda piece: not piece.is_separable)


def storage_of(program: Program) -> Layout:
    """Returns how B is kept. A block holds only the diagonal of the ties, so it may be diagonal."""
    layout = layout_of(program)
    return "diagonal" if layout == "blocks" and has_separable_agents(program) else layout


@traced_by_shapes
def curvature_diagonals(program: Program, x: Points, weights: Rows) -> tuple[Array, Array]:
    """Returns the diagonals of K'WK with the least squares in f, and of f's other Hessians."""

    def of_rows(piece: Piece, weight: Any, x: Array) -> Array | None:
        is_square = piece.form == "square"
        return piece.outer.weight + jnp.zeros_like(piece.at(x)) if is_square else weight

    def of_hessian(piece: Piece, x: Array) -> Array | None:
        if piece.form not in ("quadratic", "smooth"):
            return None
        if piece.form == "quadratic" or is_small(*program.shape):
            return jnp.abs(jnp.diagonal(piece.hessian(x)))
        return piece.hessian_sizes(x, jnp.ones_like(x), is_exact=False)

    rows = program.adjoint(program.map(of_rows, [x], weights), x, jnp.square)
    return program.pooled(rows), program.pooled(program.adjoint(program.map(of_hessian, [x]), x))


class Prox(NamedTuple):
    """Holds the prox of g / r at some u, and its Jacobian."""

    z: Rows
    slope: Callable[[Rows], Rows]  # applies P
    binding: Rows  # the diagonal of I - P; about that, where g is not separable
    curvature: Rows  # of g, in the directions in which it has no kink

    @classmethod
    def at(cls, program: Program, u: Rows, r: Rows) -> "Prox":
        z, slope = jax.linearize(lambda u: program.prox(u, r), u)
        d = program.map_split(lambda _, u: jnp.where(scatter(u) < 0, -1, jnp.ones_like(u)), [], u)
        moved = slope(d)
        first, second = program.tied(d * moved), program.tied(moved * moved)  # of P and P²

        def curvature(r: Array, first: Array, second: Array) -> Array:
            return jnp.where(second > epsilon(r), r * jnp.maximum(divide(first, second) - 1, 0), 0)

        binding = first.map(lambda p: jnp.clip(1 - p, 0, 1))
        return cls(z, slope, binding, r.map(curvature, first, second))

    def smooth_diagonal(self, program: Program, x: Points) -> Array:
        """Returns one agent's curvature in each variable, from all that has no kink."""
        return jnp.add(*curvature_diagonals(program, x, self.curvature)) / program.sharers


@traced_by_shapes
def own_penalties(program: Program, point: Point, r: Rows, units: Array, lengths: Array) -> Rows:
    """Returns penalties in place of a run's r, so that no test or derivative depends on those.

    A row meets the curvature of the smooth terms, or where other rows bind the secant |y| / |z|.
    """
    x, z, y = point
    prox, layout = Prox.at(program, z + y / r, r), layout_of(program)
    diagonal = prox.smooth_diagonal(program, x)
    met = program.row_curvatures(jnp.where(diagonal > 0, diagonal, units))
    usual = program.row_curvatures(units)

    def penalty(
        piece: Piece, z: Any, y: Any, binds: Any, own: Any, met: Any, usual: Any, x: Any, at: Any
    ) -> Array:
        is_tie = layout == "blocks" and len(x) != program.shape[1]  # B holds only its diagonal
        size = piece.absolute().linear(jnp.abs(x) + at)
        size += _TRUSTED * _STIFF * jnp.abs(piece.at(x) - z)
        secant = divide(piece.tied(jnp.abs(y)), piece.tied(size))
        # At a solution of 0 the secant has no bound, but y must keep half its digits.
        stiff = met + jnp.minimum(secant, epsilon(x) ** -0.5 / _STIFF * met)
        soft = own + jnp.minimum(secant, _STIFF * (met + own))
        if is_norm(piece):
            # A run's penalty far under a norm's curvature hides that curvature from `Prox`. It is
            # |y| over the distance from the kink, which an offset in x does not change.
            kink = piece.outer.anchor()
            distance = piece.tied(jnp.abs(z if kink is None else z - kink))
            secant = jnp.maximum(secant, divide(piece.tied(jnp.abs(y)), distance))
            soft = own + jnp.minimum(secant, _STIFF * (met + own + usual))
            most, at_kink = _STIFF * met, piece.tied(binds) == 1
            met *= jnp.where(at_kink, 1, _SOFT)
            if is_tie:  # penalties that differ widely would give J small eigenvalues
                soft = jnp.where(at_kink, most, jnp.minimum(soft, most))
        if piece.outer.strictly_convex and layout == "whole":
            met *= _STIFF_IF_ROUND
        if not piece.outer.separable:
            return piece.tied(soft + met).reshape(usual.shape)
        # B must hold a stiff row exactly, or J would have small eigenvalues.
        is_held = layout == "whole" or piece.matrix is None
        is_held |= layout == "blocks" and not is_tie
        stiff *= _STIFF if is_held else 1
        return stiff if is_set(piece) else jnp.where(binds == 1, stiff, soft + _SOFT * met)

    return program.map_split(penalty, [x, lengths], z, y, prox.binding, prox.curvature, met, usual)
