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
from jaxdpm._numerics.arrays import Flag, changed_if, epsilon, select
from jaxdpm._numerics.minres import LeastSquares, least_squares
from jaxdpm._optimality import rounding
from jaxdpm._optimality.curvature import (
    Prox,
    curvature_diagonals,
    has_faces,
    is_norm,
    layout_of,
    own_penalties,
    storage_of,
)
from jaxdpm._optimality.direct import Factorization
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.rounding import Residual, Sizes
from jaxdpm._optimality.tolerance import rough_lengths
from jaxdpm._optimality.whitening import Layout, Whitening, is_small, whitening
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece

# B is fitted again once a row's binding has changed by the first number, or x by the second share.
_TURNED, _MOVED = 0.25, 0.01
_SIDE = 1e-3  # of a right side, the most that one rounding error is taken to be
_MARGIN = 0.03  # of its limit, which a step aims to leave of the residual
_NEWTON_STEPS = 12  # near a solution it takes one or two, and one for each kink that it crosses
_PROGRESS = 0.9  # a step that leaves more than this share of the residual has met a contradiction
_ON_FACES = 1e-3  # of the residual, which a step leaves where the solutions may fill a face
_FLATTEST = 1e-5  # with the margins of `whitening`, at most 0.3% of a penalty passes for flat
_MOST_ITERATIONS = (
    3000  # of MINRES, which takes ten with a whole B, and else about as many as a run
)


Inverse = Whitening | Factorization  # what it takes to solve with J, by MINRES or directly


class Candidate(NamedTuple):
    """This is all that a method tells of its run."""

    point: Point
    penalties: Rows  # the run's own
    units: Array  # (1, n) or (m, n): a curvature typical of each variable, for one agent
    discounts: Array | None  # the factors on its linear costs; see `discounts`
    amendments: Any = None  # see `Program`
    doubt: Array | float = 0.0  # how far off those may put each variable

    def program(self, setup: Setup) -> Program:
        """Returns the problem as the run took it."""
        return Program.of(setup.discounted(self.discounts), self.amendments)


class Step(NamedTuple):
    """Holds (ξ, η), or a right side for them."""

    x: Array
    rows: Rows


class Linearization(NamedTuple):
    """Holds the conditions and their Jacobian at one point."""

    program: Program
    layout: Layout  # of B
    point: Point
    r: Rows
    residual: Residual
    prox: Prox
    hessian: Callable[[Array], Array]  # applies H

    @classmethod
    def at(cls, program: Program, point: Point, r: Rows) -> "Linearization":
        """Moves z and y first, so that y is a subgradient at z."""
        x, z, y = point
        u = z + y / r
        prox = Prox.at(program, u, r)
        # This is r (u - z), but it keeps all the digits of y in a row that stays on its bound.
        y += r * (z - prox.z)
        y = y.map(lambda y, u, z, b: jnp.where((u == z) & (b == 0), 0, y), u, prox.z, prox.binding)
        gradient, hessian = jax.linearize(program.gradient, x)
        stationarity = program.pooled(gradient + program.adjoint(y, x))
        residual = Residual(stationarity, program.image(x) - prox.z)
        return cls(program, layout_of(program), Point(x, prox.z, y), r, residual, prox, hessian)

    def _gradient_change(self, dx: Array, dy: Rows) -> Array:
        bent = self.hessian(jnp.broadcast_to(dx, self.program.shape))
        return self.program.pooled(bent + self.program.adjoint(dy, dx))

    def whitening(self, units: Array, excess: Array | float = 1.0) -> Whitening:
        """The residual is `excess` times what counts as zero."""
        program, x, weights = self.program, self.point.x, self.r * self.prox.binding
        of_rows, of_hessians = curvature_diagonals(program, x, weights)
        no_rows = jax.tree.map(lambda _: None, weights)
        of_ties = program.adjoint(Rows(no_rows.own, weights.ties), x, jnp.square)

        def curvature(dx: Array) -> Array:
            du = program.linear(dx)
            dy = self.r * (du - self.prox.slope(du))
            if self.layout != "blocks":
                return self._gradient_change(dx, dy)
            return self._gradient_change(dx, Rows(dy.own, no_rows.ties)) + of_ties * dx

        def of_norms(dx: Array) -> Array:
            """Applies K' w (I - P)² K. I - P alone would round a thin cloud of points to a line.

            w makes every norm as stiff as the whole matrix, so that one near its kink hides none.
            """
            met = program.row_curvatures(jnp.where(diagonal > 0, diagonal, units) / program.sharers)
            shares = self.prox.binding.map(lambda b: jnp.maximum(b, epsilon(b) ** 0.5))
            w = program.tied(met) / shares
            du = program.map_split(lambda piece, du: is_norm(piece) * du, [], program.linear(dx))
            du -= self.prox.slope(du)
            return program.pooled(program.adjoint(w * (du - self.prox.slope(du)), dx))

        def if_whole(piece: Piece, r: Array, binds: Array) -> Array | None:
            """I - P is rounded like a Hessian that is given whole, unless P is diagonal.

            On a face of a cone, what the residual leaves in y shows as curvature too.
            """
            roundings = rounding.ROOT_ROUNDINGS * excess if piece.outer.couples_coordinates else 1
            return None if piece.outer.separable else roundings * r * (binds > 0)

        whole = program.map_split(if_whole, [], self.r, self.prox.binding)
        rounded = of_hessians + program.pooled(program.adjoint(whole, x, jnp.square))
        diagonal, units = of_rows + of_hessians, program.sharers * units
        finer = of_norms if self.layout == "whole" and program.any_piece(is_norm) else None
        return whitening(curvature, storage_of(program), diagonal, rounded, units, finer)

    def change(self, basis: Whitening, step: Step) -> Point:
        """Returns dx, dz and dy."""
        dx = basis.unwhitened(step.x)
        du = self.program.linear(dx) + step.rows * self.r.map(lax.rsqrt)
        dz = self.prox.slope(du)
        return Point(dx, dz, self.r * (du - dz))

    def solve(self, basis: Inverse, right: Residual, accuracy: Any, ignored: float = 0.0) -> Any:
        """Returns the change that would make the residual `right`, and how its solve ended."""
        if isinstance(basis, Factorization):
            zero = jnp.zeros((), self.point.x.dtype)  # its `is_unresolved` answers for all solves
            return basis.change(right), LeastSquares(None, zero, jnp.asarray(True), zero)

        def jacobian(step: Step) -> Step:
            dx, _, dy = self.change(basis, step)
            gaps = dy * self.r.map(lax.rsqrt) - step.rows
            return Step(basis.whitened(self._gradient_change(dx, dy)), gaps)

        b = Step(basis.whitened(right.stationarity), self.r.map(jnp.sqrt) * right.gaps)
        ahead = self.program.agents.are_private
        solved = least_squares(jacobian, b, accuracy, _MOST_ITERATIONS, ignored, ahead)
        return self.change(basis, solved.x), solved

    def sizes(self, floor: Array | float) -> Sizes:
        return rounding.sizes(self.program, self.point, self.r, self.prox.binding, floor)

    @property
    def accuracy(self) -> float:
        """Returns the least share of its right side that a Newton step leaves."""
        # With a whole B each digit costs two iterations, and otherwise dozens. But on a diagonal
        # plus few rows, MINRES gains all the digits after about twice as many iterations as rows.
        is_low_rank = self.layout == "diagonal" and is_small(*self.program.shape)
        is_cheap = self.layout == "whole" or (
            is_low_rank and self.program.agents.rows_of_matrices()
        )
        return epsilon(self.point.x) ** 0.65 if is_cheap else 1e-4


class Root(NamedTuple):
    point: Point
    r: Rows
    basis: Any  # an `Inverse`
    is_found: Flag


def _right_side(here: Linearization, basis: Inverse, noise: Residual) -> Residual:
    """Leaves out the entries that are mere rounding, since a huge one would drown the others."""
    right = jax.tree.map(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), here.residual, noise)
    if here.layout != "blocks" or isinstance(basis, Factorization):
        return right
    # The gaps around a cycle of ties add up to 0. Without some of them the system would have no
    # solution, and MINRES would stray along the null space. So those that drown nothing stay in.
    roots, gaps = here.r.map(jnp.sqrt), here.residual.gaps
    largest = trees.largest([roots * right.gaps, basis.whitened(right.stationarity)])
    is_minor = (roots * abs(gaps)).map(lambda size: size <= largest)
    return right._replace(gaps=is_minor.map(jnp.where, gaps, right.gaps))


def polish(
    program: Program,
    candidate: Candidate,
    reach: Array | float = jnp.inf,
    refines: bool = False,
    given: Factorization | None = None,
) -> Root:
    """Looks for a solution by Newton's method. It gives up once x has moved beyond `reach`.

    The limits on the residual are upper bounds on its rounding, and often far too high. So a search
    that `refines` takes one more step from the root. With a `given` factorization it solves
    directly.
    """
    first, units = candidate.point, candidate.units
    lengths = rough_lengths(program, first, units)
    r = own_penalties(program, first, candidate.penalties, units, lengths)
    # The rounding of the other variables must not hide a whole right side.
    floor = jnp.minimum(lengths, _SIDE / epsilon(units) * rounding.least_sides(program, units))
    # Along a cone's face the curvature is only the error in y, so an exact step would slide far.
    # B takes such curvature for none, and a rough solve then leaves those directions alone.
    refits = has_faces(program)

    def iterate(carry: Any) -> Any:
        (point, _, kept, _), fitted, steps, _ = carry
        here = Linearization.at(program, point, r)
        sizes = here.sizes(floor)
        limits = sizes.limits(program, units, here.accuracy)
        excess = trees.largest(jax.tree.map(jnp.divide, here.residual, limits))
        if given is None:
            is_stale = (steps == 0) | (trees.largest(here.prox.binding - fitted) > _TURNED)
            is_stale |= jnp.any(jnp.abs(point.x - first.x) > _MOVED * lengths)
            is_stale |= refits
            level = jnp.clip(excess, 1, _FLATTEST / epsilon(units))
            basis = kept = changed_if(is_stale, lambda _: here.whitening(units, level), kept)
            fitted = select(is_stale, here.prox.binding, fitted)
        else:
            basis = given._replace(factor=kept).refitted(here.prox.binding, r)
            kept = basis.factor
        is_root = excess <= 1
        right = trees.scaled(~is_root, _right_side(here, basis, sizes.noise(program)))
        if refines:
            right = select(is_root, here.residual, right)
        accuracy = jnp.fmax(here.accuracy, _MARGIN / jnp.fmax(excess, 1))
        if refits:
            accuracy = jnp.where(is_root, accuracy, jnp.maximum(accuracy, _ON_FACES))
        change, solved = here.solve(basis, right, accuracy, _PROGRESS / 2)
        moves = ~is_root | (refines & solved.is_done)
        point = select(moves, trees.add(here.point, change, -1), point)
        goes_on = ~is_root & (solved.left <= _PROGRESS) & (steps < _NEWTON_STEPS)
        goes_on &= jnp.all(jnp.abs(point.x - first.x) <= reach)
        return Root(point, r, kept, is_root), fitted, steps + 1, goes_on

    (m, n), no = program.shape, jnp.asarray(False)
    shape = {"whole": (1, units.size, units.size), "blocks": (m, n, n), "diagonal": units.shape}
    blank = Whitening(jnp.zeros(shape[storage_of(program)], units.dtype), no)
    start = Root(first, r, given.factor if given else blank, no), trees.zeros(r), jnp.int32(0), ~no
    root: Root = lax.while_loop(lambda carry: carry[-1], iterate, start)[0]
    return root._replace(basis=given._replace(factor=root.basis)) if given else root
