"""Guesses which rows bind at the solution of a piecewise linear-quadratic problem.

It is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), on the multipliers y
of `_optimality.direct`. With w = w0 - My for the rows' values, a trial takes

    z = prox of g / r at w + y / r

and then solves exactly the problem in which each row keeps to the part of g that holds its z. It
ends when no row moves to another part. From afar such trials often cycle. So they start from the
iterates of ADMM, which converge slowly but surely, and whose one factorization a batch can share.
The optimality core checks the answer, and `Centralized` takes its steps if the answer fails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.centralized import system
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, changed_if
from jaxdpm._optimality import kkt
from jaxdpm._optimality.convergence import is_near_root
from jaxdpm._optimality.curvature import Prox
from jaxdpm._optimality.derivative import Guess
from jaxdpm._optimality.direct import Elimination, Factor, Factorization, Packing, inverse_factor
from jaxdpm._optimality.program import Point, Program
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

_MOST_TRIALS = 30  # they then cost about as much as four of the method's own steps
_ADMM_STEPS, _TRIALS_IN_A_ROW = 20, 2  # so many steps cost about as much as one trial
_RELAXATION = 1.6  # as in OSQP
_ADMM_SHARE = (
    2  # times the curvature that a row meets; on control problems 1 takes twice the trials
)
# With more rows than this for each variable, too many bind at once to be independent.
_MOST_ROWS = 2
# Times the curvature that a set's row meets. A row whose multiplier has the wrong sign then lets
# go of its bound, and does not leap to the other one.
_STIFF = 100


def suits(program: Program, dtype: Any) -> bool:
    """Returns whether a guess may succeed, by the kinds and shapes of the pieces alone."""

    def is_other(piece: Piece) -> bool:
        return piece.form == "smooth" or (piece.form == "prox" and not piece.outer.piecewise)

    is_curved = program.any_piece(lambda piece: piece.form in ("square", "quadratic"))
    if not (is_curved and system.is_full(program)) or program.any_piece(is_other):
        return False
    packing, (m, n) = Packing.of(program, dtype), program.shape
    variables = m * n // program.sharers
    return packing.count(True) <= variables and packing.count(False) <= _MOST_ROWS * variables


class _Trial(NamedTuple):
    y: Array
    w: Array
    z: Array
    factor: Any  # a `Factor`
    u: Array  # ADMM's iterate, z + y / r
    number: Array
    is_settled: Flag


class _Dual(NamedTuple):
    """This is the problem in the multipliers y of the rows that are not equations."""

    elimination: Elimination
    sides: Array  # the values that the equations' rows must have
    w0: Array
    r: Array  # the trials' penalties
    admm_r: Array
    admm_inverse: Array  # of M + diag(1 / admm_r)

    def prox(self, u: Array, r: Array) -> Array:
        system, unpacked = self.elimination, self.elimination.packing.unpacked
        z = system.program.prox(unpacked(self.sides, u), unpacked(jnp.ones_like(self.sides), r))
        return system.packed(z)[1]

    def _parts(self, y: Array, w: Array) -> tuple[Array, Array, Array]:
        """Returns z, the diagonal of I - P, and the slope of g at z."""
        u = w + y / self.r
        z, slope = jax.jvp(lambda u: self.prox(u, self.r), (u,), (jnp.ones_like(u),))
        return z, 1 - slope, self.r * (u - z)

    def _after_admm(self, trial: _Trial) -> _Trial:
        r = self.admm_r

        def step(_: Array, u: Array) -> Array:
            z = self.prox(u, r)
            return u + _RELAXATION * (self.admm_inverse @ (self.w0 + u - 2 * z) / r - (u - z))

        u = lax.fori_loop(0, _ADMM_STEPS, step, trial.u)
        z = self.prox(u, r)
        return trial._replace(y=r * (u - z), w=z, u=u)

    def tried(self, old: _Trial) -> _Trial:
        moving = old._replace(factor=None)  # a branch would copy it
        old = changed_if(old.number % _TRIALS_IN_A_ROW == 0, self._after_admm, moving)
        schur, (z, binding, slope) = self.elimination.schur, self._parts(old.y, old.w)
        factor = Factor.of(self.elimination, binding, self.r)
        y = slope + factor.multipliers(self.w0 - schur @ slope - z)
        w = self.w0 - schur @ y
        _, next_binding, next_slope = self._parts(y, w)
        stays = (next_binding == binding) & (jnp.sign(next_slope) == jnp.sign(slope))
        return _Trial(y, w, z, factor, old.u, old.number + 1, jnp.all(stays))


def _solved(elimination: Elimination, earlier: Point | None) -> tuple[kkt.Candidate, Factorization]:
    program, packed = elimination.program, elimination.packed
    origin = jnp.zeros(program.shape, elimination.units.dtype)
    at_origin, units = program.image(origin), elimination.units / program.sharers
    zeros = trees.zeros(at_origin)
    penalties = zeros + program.row_curvatures(units)
    stiffness = program.map_split(lambda p, u: u + _STIFF ** is_set(p), [], zeros)
    r, admm_r = packed(stiffness)[1] / elimination.compliances, packed(penalties)[1]
    admm_r *= _ADMM_SHARE * program.sharers

    sides = packed(program.prox(zeros, penalties))[0]
    of_equations, offsets = packed(at_origin)
    gradient = program.pooled(program.gradient(origin))
    free, w0 = elimination.without_rows(-gradient, sides - of_equations)
    root = inverse_factor(elimination.schur + jnp.diag(1 / admm_r))
    dual = _Dual(elimination, sides, w0 + offsets, r, admm_r, root.T @ root)

    u = dual.prox(dual.w0, admm_r)
    if earlier is not None:
        old = packed(earlier.z)[1] + packed(earlier.y)[1] / admm_r
        u = jnp.where(jnp.all(jnp.isfinite(old)), old, u)
    blank = Factor(jnp.zeros_like(elimination.schur), u, u)
    first = _Trial(u, u, u, blank, u, jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(lambda t: ~t.is_settled & (t.number < _MOST_TRIALS), dual.tried, first)

    x, prices = elimination.split(free - elimination.columns @ last.y)
    z = elimination.packing.unpacked(sides, jnp.where(last.factor.binding == 1, last.z, last.w))
    y = elimination.packing.unpacked(prices, last.y)
    candidate = kkt.Candidate(Point(origin + x, z, y), penalties, units, None)
    return candidate, Factorization(elimination, last.factor)


def guess(setup: Setup, earlier: Point | None, tol: Array | None, relative: float) -> Guess:
    """Begins with the rows that bound at an `earlier` point, if there is one."""
    program = Program.of(setup.guarded())
    candidate, factorization = _solved(Elimination.of(program, setup.start.dtype), earlier)
    root = kkt.polish(program, candidate, refines=True, given=factorization)
    tolerance = Tolerance.around(program.mean(root.point.x), candidate.units, tol, relative)
    candidate = candidate._replace(point=root.point)
    x, z, y = root.point
    passed = root.is_found & root.basis.fits(Prox.at(program, z + y / root.r, root.r).binding)
    passed &= is_near_root(program, candidate, root, tolerance, x)
    return Guess(passed, root.point, root.r, candidate.units)
