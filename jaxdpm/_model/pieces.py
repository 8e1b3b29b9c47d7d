"""A term as a sum of pieces g(Kx - b), where each g is simple. `AdaptiveDPM` works on these."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

# What g is, and so how a step treats it:
#   "prox"       anything with a cheap prox; it is split off, with a penalty
#   "linear"     c . u
#   "square"     weight * |u - center|^2 / 2
#   "quadratic"  has a constant Hessian; K is the identity
#   "smooth"     has a Hessian that varies; K is the identity
Form = Literal["prox", "linear", "square", "quadratic", "smooth"]


class Piece(NamedTuple):
    """One agent's outer(matrix @ x - offset). None stands for the identity, and for 0."""

    outer: Any
    matrix: Any = None
    offset: Any = None

    @property
    def form(self) -> Form:
        return self.outer.form

    def linear(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix @ x

    def at(self, x: Array) -> Array:
        return self.linear(x) if self.offset is None else self.linear(x) - self.offset

    def back(self, v: Array) -> Array:
        """The transpose of `linear`."""
        return v if self.matrix is None else v @ self.matrix

    def squared(self) -> "Piece":
        """With each entry of the matrix squared."""
        return Piece(self.outer, None if self.matrix is None else self.matrix**2)

    def absolute(self) -> "Piece":
        """Whose `at(abs(x))` adds up the sizes of the terms in `at(x)`."""
        matrix = None if self.matrix is None else abs(self.matrix)
        return Piece(self.outer, matrix, None if self.offset is None else -jnp.abs(self.offset))

    def tied(self, values: Array) -> Array:
        """A value for each row, or their mean where the rows must share one penalty."""
        return values if self.outer.separable or self.form == "smooth" else jnp.mean(values)
