"""Chooses the penalties that a run begins with, which follow the data's units.

Each row k of a split gets r = share / Σ_j (k_j² / D_j), where D is the diagonal of one agent's
curvature, these penalties' part included. Solving for r and D in turn is the iteration of
Sinkhorn and Knopp (1967). `_level` then sets their common factor.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Points, divide, epsilon, root_mean_square
from jaxdpm._optimality.curvature import curvature_diagonals
from jaxdpm._optimality.discounts import first_discounts
from jaxdpm._optimality.program import Program, Rows
from jaxdpm._optimality.whitening import filled
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

_PASSES = 6  # of each of the two scaling iterations; refits correct what they leave
# The share of the curvature that penalties begin with, beside a loss that has its own. More
# slows a lasso, and less a problem that its constraints decide.
_SHARE = 0.25
_MEAN_TO_RMS = 1.25  # of normal deviations
_WEIGHTLESS = 1e-6  # of the largest penalty; too little to slow the other rows
_ALIKE_SHARE = 0.1  # of a start that all agents share: the guess at how far off the answer is
_FIRST_PROXIMAL_WEIGHT = 1e-3  # of a smooth piece, beside its Hessian's diagonal
_START_ROUNDINGS = 1e3  # which an inner solver may leave in a projection
_FAR = 1e4  # times the data's size; a bound this far off most likely stands for none


class Scaling(NamedTuple):
    # For each row of g. A smooth piece has them too: they damp what its Hessian misses.
    penalties: Rows
    units: Array  # D, with a row for each point
    discounts: Array | None
    scale: Array  # the root of a typical change in one agent's objective
    curved: Array  # the largest share of D that is the objective's own curvature
    start: Points  # see `first_discounts`

    def first_points(self, x: Points, setup: Setup) -> Points:
        """Returns x, with this start in place of the set-up's."""
        return (
            x
            if self.discounts is None
            else jnp.where((x == setup.start) & (x != self.start), self.start, x)
        )

    def scale_at(self, x: Points) -> Array:
        return jnp.fmax(self.scale, root_mean_square(jnp.sqrt(self.units) * lax.stop_gradient(x)))


def _needs_scaling(piece: Piece) -> bool:
    return piece.form == "prox" and piece.outer.typical_curvature is None


def _known(program: Program, setup: Setup, dense: bool) -> Rows:
    """Returns the penalties that the data's curvature gives; the others are 0."""

    def of_piece(piece: Piece, x: Array) -> Array | None:
        if piece.form == "prox":
            rows = jnp.zeros_like(piece.at(x))
            if (typical := piece.outer.typical_curvature) is not None:
                rows += typical
                if not isinstance(typical, float):  # a row of weight 0 needs a penalty too
                    rows = jnp.where(rows > 0, rows, _WEIGHTLESS * jnp.max(filled(rows)))
            return rows
        if piece.form != "smooth":
            return None
        weight = _FIRST_PROXIMAL_WEIGHT * jnp.diagonal(piece.hessian(x)) if dense else 0
        # Where the function is nearly linear, the first step should not aim far below its value.
        value, gradient = jax.value_and_grad(piece.outer.value)(x)
        weight = jnp.fmax(weight, jnp.fmin(gradient**2 / jnp.abs(value), 1 / setup.step))
        return jnp.where(weight > 0, weight, 1 / setup.step)

    return program.map(of_piece, [setup.start])


def _equilibrated(program: Program, diagonal: Array) -> Rows:
    """Returns penalties that weigh the rows alike, for variables in units of 1 / √diagonal."""

    def of_piece(piece: Piece, diagonal: Array) -> Array | None:
        if not _needs_scaling(piece):
            return None
        compliance = piece.squared().linear(1 / diagonal)
        return divide(1.0, piece.tied(compliance)) + jnp.zeros_like(compliance)

    return program.map(of_piece, [diagonal])


def _distances(piece: Piece, x: Array) -> Array:
    """Returns each row's distance from where its term changes; 0 if unknown."""
    u = piece.at(x)
    if not is_set(piece):
        far = jnp.zeros_like(u) if piece.offset is None else jnp.abs(u)
    elif not piece.outer.separable:
        far = jnp.abs(u - piece.outer.project(u))
    else:
        lower, upper = (jnp.abs(piece.outer.project(u + end) - u) for end in (-jnp.inf, jnp.inf))
        far = jnp.minimum(lower, upper)
    # The start is a projection, so some rows are met but for what it left.
    is_known = far > epsilon(far) ** (1 / 3) * piece.absolute().linear(jnp.abs(x))
    return jnp.where(is_known & jnp.isfinite(far), far, 0)


def _level(
    program: Program, setup: Setup, diagonal: Array, penalties: Rows, is_curved: Array
) -> Array:
    """Returns gradient over distance, in the scaled units: the factor that suits both."""
    centre, roots = program.mean(setup.start), jnp.sqrt(diagonal)

    def slopes(piece: Piece, x: Array) -> Array | None:
        has_scale = _needs_scaling(piece) or piece.form in ("linear", "quadratic")
        if is_set(piece) or piece.outer.is_barrier or not has_scale:
            return None
        return jnp.nan_to_num(piece.slopes(x))

    def distances(piece: Piece, r: Any, x: Array) -> Array | None:
        return None if r is None else jnp.sqrt(r) * _distances(piece, x)

    gradients = program.adjoint(program.map(slopes, [centre]), centre)
    if (factors := setup.agents.factors) is not None:  # a huge cost's own bound takes it up
        gradients *= factors == 1
    gradient = root_mean_square(gradients / roots)
    spread = _MEAN_TO_RMS * root_mean_square(roots * setup.spreads()) * program.is_consensus
    size = jnp.where(spread > 0, spread, root_mean_square(roots * centre))
    # A start of 0 is the projection of a curved function's minimum, and has its rounding.
    is_real = size > is_curved * gradient * _START_ROUNDINGS * epsilon(size)
    size, centre = is_real * size, is_real * centre
    spread = jnp.where(spread > 0, size, _ALIKE_SHARE * size)
    far = program.map(distances, [centre], penalties)
    nearest = divide(1.0, trees.largest(far.map(lambda x: divide(1.0, x))))
    far = far.map(lambda x: jnp.where(x <= _FAR * jnp.where(size > 0, size, nearest), x, 0))
    count = trees.total(far.map(jnp.sign))
    logs = trees.total(far.map(lambda x: jnp.log(jnp.where(x > 0, x, 1))))
    rows = jnp.sqrt(count / setup.start.size) * jnp.exp(divide(logs, count))
    level = divide(gradient, jnp.hypot(rows, spread))
    level = jnp.where((level > 0) & jnp.isfinite(level), level, 1)
    return jnp.where(is_curved, jnp.maximum(level, 1), level)


def _column_sizes(program: Program, known: Array) -> Array:
    """Returns the columns' squared sizes where no curvature is `known` (Curtis and Reid, 1972)."""

    def used(a: Array) -> Array:
        return (a != 0).astype(a.dtype)

    def logarithm(a: Array) -> Array:
        return 2 * jnp.log(jnp.where(a == 0, 1, jnp.abs(a)))

    def compares(piece: Piece, ones: Array) -> Array | None:
        """A bound on one variable compares none."""
        if not _needs_scaling(piece) or piece.matrix is None:
            return None
        return (piece.mapped(used).linear(ones) > 1).astype(ones.dtype)

    def row_logs(piece: Piece, counts: Any, logs: Array) -> Array | None:
        if counts is None:
            return None
        ones, pattern = jnp.ones_like(logs), piece.mapped(used)
        total = piece.mapped(logarithm).linear(ones) - pattern.linear(logs)
        return counts * divide(total, pattern.linear(ones))

    rows = program.map(compares, [jnp.ones_like(known)])
    entries = program.pooled(program.adjoint(rows, known, logarithm))
    counts = program.pooled(program.adjoint(rows, known, used))

    def even_out(_: Array, logs: Array) -> Array:
        of_rows = program.pooled(program.adjoint(program.map(row_logs, [logs], rows), known, used))
        return jnp.where((counts > 0) & (known == 0), divide(entries - of_rows, counts), logs)

    return jnp.exp(lax.fori_loop(0, _PASSES, even_out, jnp.log(filled(known))))


def _diagonal(program: Program, x: Points, penalties: Rows) -> Array:
    return jnp.add(*curvature_diagonals(program, x, penalties)) / program.sharers


def _scale(setup: Setup, units: Array) -> Array:
    gradients, roots = jnp.nan_to_num(setup.agents.subgradients(setup.start)), jnp.sqrt(units)
    scale = root_mean_square(roots * setup.start) + root_mean_square(gradients / roots)
    return jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)


def equilibrate(setup: Setup, dense: bool) -> Scaling:
    """`dense` says whether there is room for the Hessians of smooth pieces."""
    program, start = Program.of(setup), setup.start
    given = _known(program, setup, dense)
    known = _diagonal(program, start, given)
    if not program.any_piece(_needs_scaling):
        return Scaling(
            given,
            filled(known),
            None,
            _scale(setup, filled(known)),
            jnp.sign(jnp.max(known)),
            start,
        )
    is_curved = jnp.any(known > 0)

    def improved(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        diagonal = carry[0]
        added = program.mean(program.adjoint(_equilibrated(program, diagonal), start, jnp.square))
        aim = jnp.where(is_curved, _SHARE, jnp.ones((), added.dtype))
        share = divide(aim, jnp.mean(added / diagonal), 1.0)
        return filled(known + share * added), diagonal, share

    has_rows = program.any_piece(lambda piece: _needs_scaling(piece) and piece.matrix is not None)
    first = _column_sizes(program, known) if has_rows else filled(known)
    one = jnp.ones((), start.dtype)
    _, diagonal, share = lax.fori_loop(0, _PASSES, improved, (first, known, one))
    found = share * _equilibrated(program, diagonal)
    discounts, start = first_discounts(program, start, found, diagonal, known)
    setup = dataclasses.replace(setup.discounted(discounts), start=start)
    level = _level(Program.of(setup), setup, diagonal, found, is_curved)

    def chosen(piece: Piece, given: Any, found: Any) -> Any:
        return (
            given if found is None else jnp.where(found > 0, level * found, 1)
        )  # or a row of zeros

    penalties = program.map(chosen, [], given, found)
    units = filled(_diagonal(program, start, penalties))
    return Scaling(penalties, units, discounts, _scale(setup, units), jnp.max(known / units), start)
