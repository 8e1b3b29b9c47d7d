"""Guesses which rows bind at the solution of a piecewise linear-quadratic problem.

It is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), on the multipliers y
of `_optimality.direct`. With w = w0 - My for the rows' values, a trial takes

    z = prox of g / r at w + y / r

and then solves exactly the problem in which each row keeps to the part of g that holds its z. It
ends when no row moves to another part. That mostly takes a few trials, but it may cycle. So the
optimality core checks the answer, and `Centralized` takes its steps if the answer fails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.centralized import system
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag
from jaxdpm._optimality import kkt
from jaxdpm._optimality.convergence import is_near_root
from jaxdpm._optimality.derivative import Guess
from jaxdpm._optimality.direct import Elimination, Factorization, Packing, multipliers
from jaxdpm._optimality.program import Point, Program
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

_MOST_TRIALS = 30  # they then cost about as much as two of the method's own steps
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
    if not is_curved or program.any_piece(is_other) or not system.is_full(program):
        return False
    packing, (m, n) = Packing.of(program, dtype), program.shape
    variables = m * n // program.sharers
    return packing.count(True) <= variables and packing.count(False) <= _MOST_ROWS * variables


class _Trial(NamedTuple):
    y: Array
    w: Array
    z: Array
    binding: Array  # the diagonal of I - P, which with `sides` tells the parts of g apart
    sides: Array
    factor: Array
    count: Array
    is_settled: Flag


def _solved(elimination: Elimination, earlier: Point | None) -> tuple[kkt.Candidate, Factorization]:
    program, unpacked = elimination.program, elimination.packing.unpacked
    origin = jnp.zeros(program.shape, elimination.units.dtype)
    at_origin, gradient = program.image(origin), program.pooled(program.gradient(origin))
    stiffness = program.map_split(lambda p, u: jnp.full_like(u, _STIFF ** is_set(p)), [], at_origin)
    ones, r = elimination.packed(stiffness)
    ones, r = jnp.ones_like(ones), r / elimination.compliances

    def prox(equations: Array, u: Array) -> tuple[Array, Array]:
        return elimination.packed(program.prox(unpacked(equations, u), unpacked(ones, r)))

    of_equations, offsets = elimination.packed(at_origin)
    sides = prox(of_equations, offsets)[0]
    free, w0 = elimination.without_rows(-gradient, sides - of_equations)
    w0 += offsets

    def placed(y: Array, w: Array) -> tuple[Array, Array, Array]:
        """Returns z, the diagonal of I - P, and the slope of g at z."""
        u = w + y / r
        z, slope = jax.jvp(lambda u: prox(sides, u)[1], (u,), (jnp.ones_like(u),))
        return z, 1 - slope, r * (u - z)

    def tried(old: _Trial) -> _Trial:
        z, binding, slope = placed(old.y, old.w)
        factor = elimination.factor(binding, r)
        y = slope + multipliers(factor, binding, w0 - elimination.schur @ slope - z)
        w = w0 - elimination.schur @ y
        _, next_binding, next_slope = placed(y, w)
        stays = (next_binding == binding) & (jnp.sign(next_slope) == jnp.sign(slope))
        return _Trial(y, w, z, binding, slope, factor, old.count + 1, jnp.all(stays))

    zeros = jnp.zeros_like(r)
    y, w = (zeros, w0) if earlier is None else (elimination.packed(v)[1] for v in earlier[:0:-1])
    first = _Trial(y, w, w, zeros, zeros, 0 * elimination.schur, jnp.int32(0), jnp.asarray(False))
    last = lax.while_loop(lambda t: ~t.is_settled & (t.count < _MOST_TRIALS), tried, first)
    x, prices = elimination.split(free - elimination.columns @ last.y)
    z = unpacked(sides, jnp.where(last.binding == 1, last.z, last.w))
    point = Point(jnp.broadcast_to(x, program.shape), z, unpacked(prices, last.y))
    units = elimination.units / program.sharers
    penalties = trees.add(trees.zeros(z), program.row_curvatures(units))
    candidate = kkt.Candidate(point, penalties, units, None)
    return candidate, Factorization.at(elimination, last.factor, last.binding, r)


def guess(setup: Setup, earlier: Point | None, tol: Array | None, relative: float) -> Guess:
    """Begins with the rows that bound at an `earlier` point, if there is one."""
    program = Program.of(setup.guarded())
    candidate, factorization = _solved(Elimination.of(program, setup.start.dtype), earlier)
    root = kkt.polish(program, candidate, given=factorization)
    tolerance = Tolerance.around(program.mean(root.point.x), candidate.units, tol, relative)
    candidate = candidate._replace(point=root.point)
    passed = root.is_found & is_near_root(program, candidate, root, tolerance, root.point.x)
    return Guess(passed, root.point, root.r, candidate.units)
