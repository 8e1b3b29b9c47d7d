"""Writes a term as a sum of pieces g(Kx - b), where each g is simple."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.sparse import Sparse

# What g is, and so how a step treats it:
#   "prox"       anything with a cheap prox; it is split off, with a penalty
#   "linear"     c . u
#   "square"     weight * |u - center|^2 / 2
#   "quadratic"  has a constant Hessian; K is the identity
#   "smooth"     has a Hessian that varies; K is the identity
PieceForm = Literal["prox", "linear", "square", "quadratic", "smooth"]


class Piece(NamedTuple):
    """This is one agent's outer(matrix @ x - offset). None stands for the identity, and for 0."""

    outer: Any
    matrix: Any = None
    offset: Any = None

    @property
    def form(self) -> PieceForm:
        return self.outer.form

    def linear(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix @ x

    def at(self, x: Array) -> Array:
        return self.linear(x) if self.offset is None else self.linear(x) - self.offset

    def adjoint(self, v: Array) -> Array:
        """Applies the transpose of `linear`."""
        return v if self.matrix is None else v @ self.matrix

    def mapped(self, change: Callable[[Array], Array]) -> "Piece":
        """Returns the piece with each entry of the matrix changed, by a function that keeps 0."""
        if isinstance(self.matrix, Sparse):
            return Piece(self.outer, self.matrix.with_values(change(self.matrix.values)))
        return Piece(self.outer, None if self.matrix is None else change(self.matrix))

    def squared(self) -> "Piece":
        return self.mapped(jnp.square)

    def absolute(self) -> "Piece":
        """Returns a piece whose `at(abs(x))` adds up the sizes of the terms in `at(x)`."""
        offset = None if self.offset is None else -jnp.abs(self.offset)
        return self.mapped(jnp.abs)._replace(offset=offset)

    def tied(self, values: Array) -> Array:
        """Returns a value for each row, or their mean where the rows must share one penalty."""
        return values if self.outer.separable or self.form == "smooth" else jnp.mean(values)
