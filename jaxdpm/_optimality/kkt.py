"""States the optimality conditions of a `Program`, and solves them from a run's own point.

A point x, split variables z and multipliers y solve  minimize f(x) + g(Kx - b)  if

    stationarity      ∇f(x) + K'y = 0
    gaps              Kx - b - z = 0
    y ∈ ∂g(z),  that is,  z = prox of g / r at u = z + y / r,  for any penalties r > 0

As in OSQP (Stellato et al., 2020), the third is kept exactly and the first two are residuals.
Semismooth Newton's method drives them to zero, which OSQP calls polishing. With H the Hessian of f,
P the Jacobian of the prox and W = r (I - P), a step dx = Bξ, du = K dx + η / √r solves

    [ B'(H + K'WK)B     B'K'W / √r ] [ξ]       [ B' stationarity ]
    [ WKB / √r          -P         ] [η]  =  - [ √r gaps         ]

B whitens H + K'WK, so this matrix J is symmetric, and its eigenvalues lie near 0 and ±1.

A residual counts as zero if each entry is within rounding of the terms that make up that entry
(Oettli and Prager, 1964). The point then solves a problem whose data differs only by rounding.
No norm decides, since a norm would let one huge entry hide all the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, changed_if, divide, epsilon, select, signs
from jaxdpm._numerics.minres import least_squares
from jaxdpm._optimality import rounding, tolerance
from jaxdpm._optimality.program import Program, Rows, each
from jaxdpm._optimality.rounding import Point, Residual, Sizes
from jaxdpm._optimality.whitening import Layout, Whitening, is_small, whitening
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

# A row that binds gets this many times the curvature that it meets, which puts its eigenvalue
# within 1% of 1. More would cost digits of y / r beside z.
_STIFF = 100
# A row on which g is linear gets this share, so that the rounding r eps |z| in its y stays small.
_SOFT = 0.01
_TRUSTED = 10  # the run's own gap in a row must be this many times smaller than y / r
# Beyond these numbers of variables, a matrix for all of them costs more than the run did.
_WHOLE_IF_COUPLED, _WHOLE_IF_UNMIXED = 128, 64
_NEWTON_STEPS = 12  # near a solution it takes one or two, and one for each kink that it crosses
_PROGRESS = 0.9  # a step that leaves more than this share of the residual has met a contradiction
MOST_ITERATIONS = 3000  # of MINRES. It takes about ten where B is whole, and else as many as a run


class Candidate(NamedTuple):
    """This is all that a method tells of its run."""

    point: Point
    penalties: Rows  # the run's own
    units: Array  # (1, n) or (m, n): a curvature typical of each variable, for one agent
    discounts: Array | None  # the factors on its linear costs; see `discounts`
    amendments: Any = None  # see `Program`

    def program(self, setup: Setup) -> Program:
        """Returns the problem as the run took it."""
        return Program.of(setup.discounted(self.discounts), self.amendments)


class Step(NamedTuple):
    """Holds (ξ, η), or a right side for them."""

    x: Array
    rows: Rows


def is_dense(program: Program) -> bool:
    """Returns whether a full curvature matrix is small, or no larger than the data."""
    m, n = program.shape

    def is_large(piece: Piece) -> bool:
        tall = isinstance(piece.matrix, Array) and len(piece.matrix) >= n
        return tall or piece.form == "quadratic"

    def mixes(piece: Piece) -> bool:
        return piece.matrix is not None or piece.form == "smooth"

    return program.any_piece(lambda piece: is_large(piece) or (is_small(m, n) and mixes(piece)))


def _layout(program: Program) -> Layout:
    m, n = program.shape
    if not program.is_consensus:
        return "whole" if m * n <= _WHOLE_IF_COUPLED else "blocks"
    is_round = program.any_piece(lambda piece: piece.form == "prox" and not piece.outer.separable)
    is_cheap = n <= _WHOLE_IF_UNMIXED and is_small(m, n)
    return "whole" if is_dense(program) or (is_round and is_cheap) else "diagonal"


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


def _slopes(program: Program, slope: Callable[[Rows], Rows], like: Rows) -> tuple[Rows, Rows]:
    """Returns about the diagonals of P and P². They are exact where g is separable."""
    d = program.map_split(lambda _, u: signs(u, 0), [], like)
    moved = slope(d)
    return program.tied(each(jnp.multiply, d, moved)), program.tied(each(jnp.square, moved))


def binding(program: Program, slope: Callable[[Rows], Rows], like: Rows) -> Rows:
    """Returns about the diagonal of I - P: 1 at a kink or a bound, and 0 where g is linear."""
    return each(lambda p: jnp.clip(1 - p, 0, 1), _slopes(program, slope, like)[0])


def smooth_curvatures(program: Program, point: Point, r: Rows) -> tuple[Rows, Rows, Array]:
    """Returns about the diagonal of P, the curvature of g where it has no kink, and one agent's in x."""
    x, z, y = point
    u = each(lambda z, y, r: z + y / r, z, y, r)
    slopes, squares = _slopes(program, jax.linearize(lambda u: program.prox(u, r), u)[1], u)
    # Where g has the curvature c, P is r / (r + c). A kink has P = 0, and counts for nothing.
    curved = each(lambda r, p, q: r * jnp.maximum(divide(p, q, 1.0) - 1, 0), r, slopes, squares)
    curved = each(lambda c, q: jnp.where(q > epsilon(q), c, 0), curved, squares)
    return slopes, curved, sum(curvature_diagonals(program, x, curved)) / program.sharers


def _own_penalties(program: Program, candidate: Candidate, lengths: Array) -> Rows:
    """Chooses r for the conditions, so that neither test nor derivative depends on the run's.

    A row meets the curvature of the smooth terms, or where other rows bind the secant |y| / |z|.
    """
    (x, z, y), units = candidate.point, candidate.units
    slopes, curved, diagonal = smooth_curvatures(program, candidate.point, candidate.penalties)
    met = program.row_curvatures(jnp.where(diagonal > 0, diagonal, units))
    layout = _layout(program)

    def penalty(piece: Piece, z: Any, y: Any, p: Any, own: Any, met: Any, x: Any, at: Any) -> Array:
        size = piece.absolute().linear(jnp.abs(x) + at)
        size += _TRUSTED * _STIFF * jnp.abs(piece.at(x) - z)
        secant = divide(piece.tied(jnp.abs(y)), piece.tied(size))
        # At a solution of 0 the secant has no bound, but y must keep half its digits.
        stiff = met + jnp.minimum(secant, epsilon(x) ** -0.5 / _STIFF * met)
        soft = own + jnp.minimum(secant, _STIFF * (met + own))
        if not piece.outer.separable:
            return soft + met
        # B must hold a stiff row exactly, or J would have small eigenvalues.
        is_held = layout == "whole" or piece.matrix is None
        is_held |= layout == "blocks" and len(x) == program.shape[1]
        stiff *= _STIFF if is_held else 1
        return stiff if is_set(piece) else jnp.where(p == 0, stiff, soft + _SOFT * met)

    return program.map_split(penalty, [x, lengths], z, y, slopes, curved, met)


class Linearization(NamedTuple):
    """Holds the conditions and their Jacobian at one point."""

    program: Program
    point: Point
    penalties: Rows
    residual: Residual
    binding: Rows
    hessian: Callable[[Array], Array]  # applies H
    slope: Callable[[Rows], Rows]  # applies P

    @classmethod
    def at(cls, program: Program, point: Point, r: Rows) -> "Linearization":
        """Moves z and y first, so that y is a subgradient at z."""
        x, before, y = point
        u = each(lambda z, y, r: z + y / r, before, y, r)
        z, slope = jax.linearize(lambda u: program.prox(u, r), u)
        binds = binding(program, slope, u)
        # This is r (u - z), but it keeps all the digits of y in a row that stays on its bound.
        y = each(lambda y, r, old, new: y + r * (old - new), y, r, before, z)
        y = each(lambda y, u, z, b: jnp.where((u == z) & (b == 0), 0, y), y, u, z, binds)
        gradient, hessian = jax.linearize(program.gradient, x)
        stationarity = program.pooled(gradient + program.adjoint(y, x))
        residual = Residual(stationarity, each(jnp.subtract, program.image(x), z))
        return cls(program, Point(x, z, y), r, residual, binds, hessian, slope)

    def _weighted(self, du: Rows) -> Rows:
        """Applies W."""
        return each(lambda r, du, dz: r * (du - dz), self.penalties, du, self.slope(du))

    def _gradient_change(self, dx: Array, dy: Rows) -> Array:
        bent = self.hessian(jnp.broadcast_to(dx, self.program.shape))
        return self.program.pooled(bent + self.program.adjoint(dy, dx))

    def whitening(self, units: Array) -> Whitening:
        program, x, layout = self.program, self.point.x, _layout(self.program)
        weights = each(jnp.multiply, self.penalties, self.binding)
        of_rows, of_hessians = curvature_diagonals(program, x, weights)
        no_ties = dict.fromkeys(program.ties)
        across = program.adjoint(
            weights._replace(own=each(lambda _: None, weights.own)), x, jnp.square
        )

        def curvature(dx: Array) -> Array:
            dy = self._weighted(program.linear(dx))
            if layout != "blocks":
                return self._gradient_change(dx, dy)
            return self._gradient_change(dx, dy._replace(ties=no_ties)) + across * dx

        def if_whole(piece: Piece, r: Array, binds: Array) -> Array | None:
            """I - P is rounded like a Hessian that is given whole, unless P is diagonal."""
            return None if piece.outer.separable else r * (binds > 0)

        whole = program.map_split(if_whole, [], self.penalties, self.binding)
        rounded = of_hessians + program.pooled(program.adjoint(whole, x, jnp.square))
        return whitening(curvature, layout, of_rows + of_hessians, rounded, program.sharers * units)

    def whitened(self, basis: Whitening, residual: Residual) -> Step:
        rows = each(lambda r, gap: jnp.sqrt(r) * gap, self.penalties, residual.gaps)
        return Step(basis.whitened(residual.stationarity), rows)

    def change(self, basis: Whitening, step: Step) -> Point:
        """Returns dx, dz and dy."""
        dx = basis.unwhitened(step.x)
        moved = self.program.linear(dx)
        du = each(
            lambda moved, eta, r: moved + eta * lax.rsqrt(r), moved, step.rows, self.penalties
        )
        dz = self.slope(du)
        return Point(dx, dz, each(lambda r, du, dz: r * (du - dz), self.penalties, du, dz))

    def jacobian(self, basis: Whitening) -> Callable[[Step], Step]:
        def times(step: Step) -> Step:
            dx, _, dy = self.change(basis, step)
            rows = each(lambda dy, r, eta: dy * lax.rsqrt(r) - eta, dy, self.penalties, step.rows)
            return Step(basis.whitened(self._gradient_change(dx, dy)), rows)

        return times

    def sizes(self, floor: Array | float) -> Sizes:
        return rounding.sizes(self.program, self.point, self.penalties, self.binding, floor)

    @property
    def accuracy(self) -> float:
        """Returns the share of its right side that a linear solve may leave."""
        # With a whole B each digit costs two iterations, and otherwise dozens.
        return epsilon(self.point.x) ** 0.65 if _layout(self.program) == "whole" else 1e-4


class Root(NamedTuple):
    point: Point
    penalties: Rows
    basis: Whitening
    is_found: Flag


def _above(residual: Residual, limits: Residual) -> Residual:
    """Returns the residual without its entries that are within `limits`. NaN stays."""
    return each(lambda value, limit: jnp.where(jnp.abs(value) <= limit, 0, value), residual, limits)


def polish(
    program: Program, candidate: Candidate, is_near: Callable[[Array], Flag] | None = None
) -> Root:
    """Looks for a solution by Newton's method. It gives up once a move is not `is_near`."""
    first, units = candidate.point, candidate.units
    lengths = tolerance.rough_lengths(program, candidate.point, units)
    r = _own_penalties(program, candidate, lengths)

    def iterate(carry: Any) -> Any:
        (point, _, basis, _), fitted, steps, _ = carry
        here = Linearization.at(program, point, r)
        has_turned = trees.largest(each(jnp.subtract, here.binding, fitted)) > 0.25
        is_stale = (steps == 0) | has_turned | ~is_local(point.x)
        basis = changed_if(is_stale, lambda _: here.whitening(units), basis)
        sizes = here.sizes(lengths)
        is_root = (
            trees.largest(_above(here.residual, sizes.limits(program, units, here.accuracy))) == 0
        )
        # An entry that is mere rounding stays out, since a huge one would drown the others.
        wanted = here.whitened(basis, _above(here.residual, sizes.noise(program)))
        wanted = trees.scaled(jnp.where(is_root, 0, -jnp.ones_like(units[0, 0])), wanted)
        solved = least_squares(here.jacobian(basis), wanted, here.accuracy, MOST_ITERATIONS, 0.5)
        point = select(is_root, point, trees.add(here.point, here.change(basis, solved.x)))
        goes_on = ~is_root & (solved.left <= _PROGRESS) & (steps < _NEWTON_STEPS)
        goes_on &= True if is_near is None else is_near(jnp.abs(point.x - first.x))
        fitted = select(is_stale, here.binding, fitted)
        return Root(point, r, basis, is_root), fitted, steps + 1, goes_on

    def is_local(x: Points) -> Flag:
        """After a longer move, a Hessian that varies must be fitted again."""
        return jnp.all(jnp.abs(x - first.x) <= 0.01 * lengths)

    m, n = program.shape
    shape = {"whole": (1, units.size, units.size), "blocks": (m, n, n), "diagonal": units.shape}
    no = jnp.asarray(False)
    start = Root(first, r, Whitening(jnp.zeros(shape[_layout(program)], units.dtype), no), no)
    return lax.while_loop(lambda c: c[3], iterate, (start, r, jnp.int32(0), ~no))[0]
