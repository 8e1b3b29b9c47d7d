"""Decides whether one agent's own sets have a point in common. Only a certificate says no."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, divide, epsilon, only_if
from jaxdpm._numerics.farkas import Farkas
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import Term
from jaxdpm._terms.pieces import Piece
from jaxdpm._terms.prox import plan

# A projection has missed a set by more than the inner solver leaves, if by this share of its move
# and so many rounding errors.
_MISSED, _MISSED_ROUNDINGS = 1e-4, 1e3
_MOST_STEPS = 5000  # of the search for a certificate; enough for a condition number of about 200


class _Domain(Set):
    """This is the closure of a function's domain, on which its prox at t = 0 projects."""

    function: Term

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.function.separable

    def project(self, v: Array) -> Array:
        return self.function.prox(v, jnp.zeros((), v.dtype))


def domains(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Returns the domains that the agent's sets must meet as well."""
    return tuple(_Domain(term) for term in terms if term.steep)


def may_be_empty(terms: Sequence[Term]) -> bool:
    sets = [term for term in (*terms, *domains(terms)) if isinstance(term, Set)]
    return len(sets) > 1 or any(term.may_be_empty for term in sets)


def project(sets: tuple[Any, ...], v: Array) -> Array:
    solver, zero = plan(sets), jnp.zeros((), v.dtype)
    return solver(v, zero, solver.cold_start(v), zero).x


def _is_missed(sets: Sequence[Any], v: Array, x: Array) -> Flag:
    """Returns whether the projection x of v is clearly outside a set. That alone proves nothing."""
    gap = jnp.max(jnp.stack([term.excess(x) for term in sets]))
    sizes = trees.length(x) + trees.length(v)
    return ~(gap <= _MISSED * trees.length(x - v) + _MISSED_ROUNDINGS * epsilon(x) * sizes)


def _has_certificate(pieces: list[Piece], x: Array) -> Flag:
    """Minimizes Σ r dist²(Kx - b, C) / 2 from x, until the violations satisfy Farkas's lemma.

    It is Nesterov's method with restarts (O'Donoghue and Candès, 2015). With the row sums s of |K|,
    r = 1 / s² and D = |K|' r s, the Hessian is at most diag(D) (Pock and Chambolle, 2011).
    """
    sums = [piece.mapped(jnp.abs).linear(jnp.ones_like(x)) for piece in pieces]
    penalties = [divide(1.0, p.tied(s), 1.0) ** 2 for p, s in zip(pieces, sums, strict=True)]
    rows = list(zip(pieces, penalties, sums, strict=True))
    diagonal = sum(piece.absolute().adjoint(r * s) for piece, r, s in rows)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)

    def farkas(piece: Piece, r: Array, x: Array, unit: Array) -> Farkas:
        outside = (u := piece.at(x)) - (z := piece.outer.project(u))
        y, whole = r * outside / unit, piece.absolute()
        noise = epsilon(x) * (whole.at(jnp.abs(x)) + jnp.abs(z))
        sizes = jnp.abs(y), (y != 0) * r * noise / unit, (y != 0) * jnp.sqrt(r)
        return Farkas(y @ outside, jnp.abs(y) @ noise, piece.adjoint(y), *map(whole.adjoint, sizes))

    def step(carry: Any) -> Any:
        x, ahead, run, count, _, _ = carry
        unit = jnp.maximum(trees.largest(ahead), first)  # keeps the gap's squares within range
        terms = functools.reduce(trees.add, [farkas(p, r, ahead, unit) for p, r, _ in rows])
        new = ahead - unit * terms.left / diagonal
        run = jnp.where(terms.left @ (new - x) > 0, 0, run + 1)
        is_shown = terms.is_certificate(ahead, jnp.sqrt(diagonal))
        goes_on = terms.is_real & ~is_shown & (count < _MOST_STEPS)
        return new, new + run / (run + 3) * (new - x), run, count + 1, is_shown, goes_on

    first = trees.largest([x, [piece.outer.project(piece.at(x)) - piece.at(x) for piece in pieces]])
    start = x, x, jnp.zeros_like(first), jnp.int32(0), jnp.asarray(False), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[-1], step, start)[-2]


def is_empty(prepared: tuple[Any, ...], pieces: list[Piece], v: Array, x: Array) -> Flag:
    """`x` is where the projection of `v` ended. In doubt the set counts as not empty."""
    pieces, v, x = lax.stop_gradient((pieces, v, x))
    start = jnp.where(jnp.isfinite(x), x, 0)
    return only_if(_is_missed(prepared, v, x), lambda: _has_certificate(pieces, start))
