"""Decides whether one agent's own sets have a point in common. Only a search can tell."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import divide, epsilon, norm, only_if
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._terms.algebra import ComposedSet, Set
from jaxdpm._terms.base import Term
from jaxdpm._terms.pieces import Piece
from jaxdpm._terms.prox import plan

_EQUILIBRATION_PASSES = 10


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


def _missed(sets: Sequence[Any], v: Array, x: Array) -> Array:
    gap = jnp.max(jnp.stack([term.excess(x) for term in sets]))
    return ~(gap <= 1e-4 * norm(x - v) + 1e3 * epsilon(x) * (norm(x) + norm(v)))


def _equilibrated(pieces: list[Piece], ones: Array) -> tuple[Term, ...]:
    """Returns the same rows and bounds, in units that give all rows and variables one size."""
    squares = jnp.concatenate([piece.matrix**2 for piece in pieces if piece.matrix is not None])

    def equilibrate(_: Array, units: Array) -> Array:
        return divide(1.0, divide(1.0, squares @ units) @ squares, 1.0)

    units = jnp.sqrt(lax.fori_loop(0, _EQUILIBRATION_PASSES, equilibrate, ones))

    def rescaled(piece: Piece) -> Term:
        if piece.matrix is None:
            return piece.outer.map_fields(lambda _, bound: bound / units)
        rows = divide(1.0, norm(piece.matrix * units), 1.0)
        offset = 0 * rows if piece.offset is None else rows * piece.offset
        box = piece.outer.map_fields(lambda _, bound: bound * rows)
        return ComposedSet(box, rows[:, None] * piece.matrix * units, offset).prepare()

    return tuple(map(rescaled, pieces))


def is_empty(prepared: tuple[Any, ...], pieces: list[Piece], v: Array, x: Array) -> Array:
    """`x` is where the projection of `v` ended."""
    missed, matrices = _missed(prepared, v, x), [piece.matrix for piece in pieces]
    linear = all(p.outer.separable and not isinstance(p.matrix, Sparse) for p in pieces)
    if not linear or all(matrix is None for matrix in matrices):
        return missed
    # Columns of very different size defeat the search, so it gets a second try without them.
    pieces, zeros = lax.stop_gradient(pieces), jnp.zeros_like(v)

    def again() -> Array:
        sets = _equilibrated(pieces, zeros + 1)
        return _missed(sets, zeros, project(sets, zeros))

    return only_if(missed, again)
