"""Says how far each variable may be from a solution x*.

Variables are compared in the units √D_j x_j, for the run's typical curvatures D. "Ordinary" values
leave out those that are huge beside the rest, as masks and forbidding costs are. With `tol`
omitted, variable j may err by

    max(min(s S_j,  d |x*_j|,  s F_j),  R_j)

    s     1e-6, or 1.2e-4 in float32
    d     5e-5, or 1.2e-4 in float32
    S_j   the variable's size, or the ordinary size in its units if that is larger. An offset that
          the agents' own points share does not count
    F_j   how far the ordinary forces |∇f| + |K|'|y| at x* would move it: force / D_j. In a
          linear program, the ordinary slack in the rows that do not bind. Neither knows an offset
    R_j   what rounding costs; see `allowed`

A size that cannot be told from rounding is left out of the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import (
    Flag,
    Points,
    divide,
    epsilon,
    norm,
    ordinary,
    root_mean_square,
    traced_by_shapes,
)
from jaxdpm._optimality.program import Point, Program
from jaxdpm._problem.setup import Setup

_LEAST_SHARE = 1e3  # rounding errors. The default share is no smaller, as for the other methods
_DIGITS = 5e-5  # a variable that is not 0 gets four digits, however small beside the others
_OWN = 4  # its own size counts for a quarter, so that a share of 1e-6 gives six whole digits
_KNOWN = 100  # times its rounding error; a value this large is not 0
_LOST = 5  # times the length of that error, which two samples seldom miss by more
_ROUNDINGS = 32  # in the terms of an iterate; a run comes to rest about that far from x*
_MARGIN = 10  # on the error that rounding causes in x*, which samples only estimate
_AT_ZERO = 1e-3  # of s; a solution of 0 has no size, and gets this share of the data's
_ALIKE = 10  # variables whose sizes are within this factor are all held to `tol` itself
_FAR = 1e3  # times the solution's size; a row with more slack shows no length
_APEX = 1e-6  # of that size, taken for the length at the apex of a cone, where all may be offset
_ILL_CONDITIONED = 10  # times s, which float32 may err by where rounding leaves it no choice


def _typical(sizes: Array, roots: Array) -> Array:
    return 2 * root_mean_square(roots * sizes) / roots


@traced_by_shapes
def rough_lengths(program: Program, point: Point, units: Array) -> Array:
    """Returns a length for each variable, which stays positive at a solution of 0."""
    roots = jnp.sqrt(units)
    forces = jnp.abs(program.gradient(point.x))
    forces += program.adjoint_sizes(point.y, units)
    forces = ordinary(program.mean(forces) / roots) / roots
    return _typical(program.mean(point.x), roots) + epsilon(units) ** 0.5 * forces


class Surroundings(NamedTuple):
    """Holds what gives the variables a scale at a solution. All but the slack are one agent's."""

    forces: Array  # |∇f| + |K|'|y|
    terms: Array  # those, and |H| |x|
    curvature: Array  # of the terms that have no kink there
    slack: Array  # how far each variable can move before it meets a row that does not bind, or 0
    moved: Array  # how far the search for the solution went
    is_off_zero: Flag  # whether a row binds at a value that x = 0 does not give it


class Allowed(NamedTuple):
    errors: Array  # in each variable
    goal: Array  # the same without the rounding in a run's steps


def _middling(lengths: Array) -> Array:
    """Returns the geometric mean of the ordinary ones, or 0 if there are none."""
    counts = (lengths > 0) & (lengths <= ordinary(lengths, skips=False))
    logs = jnp.log(jnp.where(counts, lengths, 1))
    return jnp.any(counts) * jnp.exp(divide(jnp.sum(logs), jnp.sum(counts, dtype=logs.dtype)))


def _lesser(a: Array, b: Array) -> Array:
    """Returns the smaller length, where 0 stands for none."""
    return jnp.where((a > 0) & (b > 0), jnp.minimum(a, b), a + b)


class Tolerance(NamedTuple):
    """Arrays have a row for each point, or one for the common point."""

    tol: Array | None
    relative: float  # the method's default share
    roots: Array  # √D
    centre: Array  # of the agents' own points
    spread: Array
    length: Array  # of the data, or 1 if it shows none

    @classmethod
    def of(cls, setup: Setup, units: Array, tol: Array | None, relative: float) -> "Tolerance":
        centre = setup.start if setup.coupling else jnp.mean(setup.start, 0, keepdims=True)
        spread = jnp.zeros_like(centre) if setup.coupling else setup.spreads()[None]
        return cls(tol, relative, jnp.sqrt(units), centre, spread, setup.length)

    @classmethod
    def around(cls, x: Array, units: Array, tol: Array | None, relative: float) -> "Tolerance":
        """Returns the strictest of them, for an x that was found without measuring the data."""
        length = jnp.sqrt(jnp.full((), jnp.finfo(x.dtype).tiny, x.dtype))
        return cls(tol, relative, jnp.sqrt(units), x, jnp.zeros_like(x), length)

    @property
    def share(self) -> float:
        return max(self.relative, _LEAST_SHARE * epsilon(self.roots))

    @property
    def _zero_share(self) -> float:
        return max(_AT_ZERO * self.share, _ROUNDINGS * epsilon(self.roots))

    def _own_sizes(self, x: Array) -> Array:
        """Neither a large offset nor a start far from a small answer may loosen the test."""
        return jnp.minimum(jnp.abs(x), jnp.abs(x - self.centre) + self.spread)

    def _given(self, default: Array, sizes: Array) -> Array:
        """A variable far smaller than the largest gets a share of `tol` that fits its size."""
        if self.tol is None:
            return default
        shares = jnp.minimum(_ALIKE * divide(sizes, jnp.max(sizes), 1.0), 1)
        return jnp.maximum(default, shares * self.tol)

    def admits(self, errors: Points, allowed: Array) -> Flag:
        within = jnp.all(errors <= allowed)
        if self.tol is None:
            return within
        return within & (jnp.max(norm(divide(errors, self.tol))) <= 1)

    def guess(self, x: Array) -> Array:
        """Returns about what `allowed` will be. It is cheap, and only decides when to test."""
        own = self._own_sizes(x)
        sizes = jnp.maximum(own, _typical(own, self.roots))
        rounding = _ROUNDINGS * epsilon(x) * (jnp.abs(x) + _typical(x, self.roots))
        at_zero = self._zero_share * self.length * jnp.min(self.roots) / self.roots
        at_zero = jnp.where(jnp.all(jnp.abs(x) <= _KNOWN * at_zero), at_zero, 0)
        return self._given(self.share * sizes + rounding + at_zero, sizes)

    def allowed(self, x: Array, doubt: Array, near: Surroundings) -> Allowed:
        """Returns the errors allowed at the solution x.

        Rounding may have moved x by `doubt`. R_j is a few dozen rounding errors in x_j and in the
        ordinary terms, but never over 1% of the solution's size, plus the doubt; or ten times the
        doubt, if that is more. Either share of the doubt is at most s S_j. So a problem that is too
        ill-conditioned for its precision does not pass.
        """
        eps, roots, share = epsilon(x), self.roots, self.share
        is_known = jnp.abs(x) > _KNOWN * doubt
        own = is_known * self._own_sizes(x)
        compliance = divide(1.0, near.curvature)
        moves = near.forces * compliance
        moves *= (near.forces > _KNOWN * eps * near.terms) & (is_known | (moves > _KNOWN * doubt))
        # A centre that lies far beyond a bound is among the terms too, as half of the forces.
        unforced = jnp.maximum(near.terms - 1.5 * near.forces, 0)
        levels = near.terms * compliance, unforced * compliance
        lengths = jnp.stack([own, is_known * jnp.abs(x), *levels])
        typical, whole, level, bent = ordinary(lengths * roots)[:, None, None] / roots
        pull, slack = (_middling(lengths * roots) / roots for lengths in (moves, near.slack))
        felt = jnp.maximum(whole, bent + pull)  # a large force on a bound rounds no other variable
        is_curved = jnp.any(near.curvature > 0)
        is_near = (slack > 0) & (slack < _FAR * whole) & jnp.any(near.forces > 0)
        pull = _lesser(pull, is_near * jnp.maximum(slack, _APEX * whole))
        pull = jnp.where((pull == 0) & ~is_curved & jnp.any(near.forces > 0), _APEX * whole, pull)

        typical = jnp.maximum(typical, jnp.minimum(whole, pull))
        sizes = jnp.maximum(own, typical)
        goal = jnp.maximum(max(self.relative / _OWN, _LEAST_SHARE * eps) * own, share * typical)
        goal = jnp.where(is_known, jnp.minimum(goal, max(_DIGITS, share) * jnp.abs(x)), goal)
        goal = jnp.where(pull > 0, jnp.minimum(goal, share * pull), goal)

        in_own_terms = _ROUNDINGS * eps * near.terms * compliance
        in_own_terms = jnp.minimum(_MARGIN * doubt, in_own_terms)
        in_all_terms = _ROUNDINGS * eps * felt
        rounding = jnp.minimum(jnp.maximum(in_all_terms, in_own_terms), whole / _KNOWN)
        # A solution under that rounding is 0 to any run, even if some entry of it can be known.
        is_under = (whole <= in_all_terms) & ~near.is_off_zero
        rounding = jnp.where(is_under, in_all_terms, rounding)
        rounding += _ROUNDINGS * eps * jnp.abs(x)
        most = share * sizes
        if share > self.relative:
            unmoved = jnp.where(pull > 0, jnp.minimum(sizes, pull), sizes)
            most = jnp.maximum(most, _ILL_CONDITIONED * share * unmoved)
        rounding += jnp.minimum(doubt, most)
        allowed = jnp.maximum(jnp.maximum(goal, rounding), jnp.minimum(_MARGIN * doubt, most))

        length = self.length * jnp.min(roots) / roots
        # In a system at rest all the terms are 0, and shrink as the search goes on.
        data = _lesser(slack, jnp.where(level <= near.moved, length, level))
        # An ill-conditioned solution may be known to under two digits, and yet not be 0.
        is_lost = trees.length(roots * x) <= _LOST * trees.length(roots * doubt)
        is_small = is_lost | jnp.all(jnp.abs(x) <= self._zero_share * data)
        is_zero = is_small & ~jnp.any(is_known) & ~near.is_off_zero
        at_zero = self._zero_share * data + jnp.minimum(_MARGIN * doubt, share * data)
        allowed, goal = (jnp.where(is_zero, at_zero, v) for v in (allowed, goal + doubt))
        sizes, least = jnp.where(is_zero, 1 / roots, sizes), _KNOWN * jnp.finfo(x.dtype).tiny
        return Allowed(self._given(allowed + least, sizes), self._given(goal + least, sizes))
