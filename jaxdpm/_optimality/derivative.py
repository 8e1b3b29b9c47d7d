"""Gives a solution and its prices as functions of the data, by the conditions of `kkt`.

The derivative is taken at the root that `kkt.polish` finds from the run's last point, so that the
right rows bind. It is NaN if there is no such root, or if the run did not converge and rounding
leaves the root in doubt.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, divide, epsilon, only_if, select
from jaxdpm._optimality import implicit, kkt
from jaxdpm._optimality.convergence import examine
from jaxdpm._optimality.curvature import Prox, bends
from jaxdpm._optimality.direct import Elimination, Factor, Factorization
from jaxdpm._optimality.kkt import Candidate, Root, Step
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.rounding import Residual
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._optimality.whitening import Whitening
from jaxdpm._problem.setup import Setup

_SHARE = 1e-4  # of its size, which the root of an unconverged run must be known to
# A direct solve is refined until that changes it by under eps to this power, which nearly always
# takes one pass. Its small entries have the same error as its large ones.
_CORRECTED, _MOST_PASSES = 0.45, 12


def _trusted_root(setup: Setup, candidate: Candidate, in_doubt: Flag) -> Root:
    program = candidate.program(setup.guarded())
    root = kkt.polish(program, candidate, refines=program.any_piece(bends))

    def is_lost() -> Flag:
        tolerance = Tolerance.of(setup, candidate.units, None, _SHARE)
        found = examine(program, candidate, root, tolerance)
        errors = jnp.abs(root.point.x - found.point.x) + found.doubt.x
        return ~(found.is_sound & tolerance.admits(errors, found.allowed.errors))

    is_found = root.is_found & ~only_if(root.is_found & in_doubt, is_lost)
    # A lane without a root must still be finite, since the loss may leave it out.
    point = select(root.is_found, root.point, candidate.point)
    return root._replace(point=point, is_found=is_found)


def differentiable(
    limit: int, program: Program, root: Root, x: Points, solver: Any = implicit.by_minres
) -> Point:
    """Returns the root as a function of the data in `program`, and of the points x at the root."""
    (_, z, y), basis = root.point, root.basis
    at_root = lax.stop_gradient(program.image(x))

    def moved(step: Step) -> tuple[Point, Rows]:
        """Also returns the change in √r times the gaps."""
        r = lax.stop_gradient(root.r)  # or JAX would multiply a tangent of 0 by 1 / r²
        there = x + basis.unwhitened(step.x)
        u = (z + y / r) + (program.image(there) - at_root) + step.rows * r.map(lax.rsqrt)
        outside = u - program.prox(u, r)
        dy = r * (outside - lax.stop_gradient(outside))
        return Point(there, z, y + dy), dy * r.map(lax.rsqrt) - step.rows

    def residual(step: Step) -> Step:
        (there, _, multipliers), gaps = moved(step)
        stationarity = program.pooled(program.gradient(there) + program.adjoint(multipliers, there))
        return Step(basis.whitened(stationarity), gaps)

    def kept(step: Step) -> Step:
        return Step(step.x, Rows(program.agents.kept(step.rows.own), step.rows.ties))

    def solve(operator: Callable[[Step], Step], b: Step, limit: int) -> Any:
        return solver(operator, kept(b), limit)

    zero = kept(Step(jnp.zeros_like(program.pooled(x)), trees.zeros(z)))
    step = implicit.as_root(limit, residual, zero, solve)
    if program.any_piece(lambda piece: piece.form == "square" and piece.matrix is not None):
        # These are normal equations, whose right side A'db squares the condition number. One step
        # of refinement, with the residual A'(A dx - db), restores the digits (Björck, 1987).
        first = step
        rest = implicit.as_root(limit, lambda s: residual(trees.add(first, s)), zero, solve)
        step = trees.add(first, rest)
    return moved(step)[0]


class KKTRule(implicit.Rule):
    """A method only says how its last `state` reads as a `Candidate`."""

    state: Any

    def candidate(self, setup: Setup) -> Candidate:
        raise NotImplementedError

    def is_in_doubt(self, answer: implicit.Answer) -> Flag:
        """Returns whether the candidate has yet to pass the stopping test."""
        return answer.in_doubt

    def root(self, answer: implicit.Answer) -> tuple[Candidate, Root]:
        def search() -> tuple[Candidate, Root]:
            candidate = self.candidate(answer.setup)
            return candidate, _trusted_root(answer.setup, candidate, self.is_in_doubt(answer))

        return natively(search, is_enabled(), answer.is_used)

    def points_and_prices(
        self, limit: int, live: Setup, answer: implicit.Answer
    ) -> tuple[Any, Array]:
        candidate, root = self.root(answer)
        point = differentiable(limit, candidate.program(live), root, root.point.x)
        return (point.x, point.y.ties.get("budget")), root.is_found


class Guess(NamedTuple):
    """Holds a root that was found by `direct` solves."""

    passed: Flag  # the stopping test
    point: Point
    r: Rows
    units: Array


def _directly(
    program: Program, root: Root, operator: Callable[[Step], Step], b: Step, _: int
) -> Step:
    """Factorizing again is quicker than storing a factor for each instance, and reading it back."""
    (x, z, y), scales, roots = root.point, root.basis.basis, root.r.map(jnp.sqrt)
    elimination = Elimination.of(program, x.dtype)
    binding = Prox.at(program, z + y / root.r, root.r).binding
    binds, r = (elimination.packed(rows)[1] for rows in (binding, root.r))
    factorization = Factorization(elimination, Factor.of(elimination, binds, r))

    def solved(b: Step) -> Step:
        dx, _, dy = factorization.change(Residual(b.x / scales, b.rows / roots))
        return Step(dx / scales, dy / roots - b.rows)

    unit = trees.largest(b)  # the correction to a tiny right side would underflow
    b = trees.scaled(divide(1.0, unit), b)

    def refined(carry: tuple[Step, Flag, Array]) -> tuple[Step, Flag, Array]:
        step, _, passes = carry
        correction = solved(trees.add(b, operator(step), -1))
        is_right = trees.largest(correction) <= epsilon(x) ** _CORRECTED * trees.largest([step, b])
        return trees.add(step, correction), is_right, passes + 1

    first = solved(b), jnp.asarray(False), jnp.int32(0)
    step, is_right, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_PASSES), refined, first)
    # A lane that the loss leaves out has b = 0, so it sends no NaN to shared data.
    failed = jnp.where(unit == 0, unit, jnp.nan)
    return jax.tree.map(lambda v: jnp.where(is_right, unit * v, failed), step)


class GuessRule(implicit.Rule):
    guess: Guess

    def points_and_prices(
        self, limit: int, live: Setup, answer: implicit.Answer
    ) -> tuple[Any, Array]:
        passed, point, r, units = self.guess
        root = Root(point, r, Whitening(lax.rsqrt(units), jnp.asarray(False)), passed)
        solver = partial(_directly, Program.of(answer.setup), root)
        point = differentiable(limit, Program.of(live), root, point.x, solver)
        return (point.x, point.y.ties.get("budget")), passed
