"""Writes a term as a sum of pieces g(Kx - b), where each g is simple."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import signs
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
    tilt: Any = None  # is added to the prox's input; see `adaptive.conflict`

    @property
    def form(self) -> PieceForm:
        return self.outer.form

    @property
    def is_separable(self) -> bool:
        """Returns whether it acts on each variable alone, so that its curvature is diagonal."""
        is_simple = self.form in ("linear", "square") or self.outer.separable
        return self.matrix is None and is_simple

    def linear(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix @ x

    def at(self, x: Array) -> Array:
        return self.linear(x) if self.offset is None else self.linear(x) - self.offset

    def adjoint(self, v: Array) -> Array:
        """Applies the transpose of `linear`."""
        return v if self.matrix is None else v @ self.matrix

    def mapped(self, change: Callable[[Array], Array] | None) -> "Piece":
        """Returns the piece with each entry of the matrix changed, by a function that keeps 0."""
        if change is None:
            return self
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
        return self.outer.tied(values)

    def amended(self, slack: Array | None, tilt: Array | None) -> "Piece":
        """Returns the piece with `slack` added to its offset."""
        if slack is None:
            return self
        return self._replace(offset=slack + (0 if self.offset is None else self.offset), tilt=tilt)

    def prox(self, u: Array, penalties: Array) -> Array:
        """Returns the z that minimizes outer(z) + Σ penalties (z - u)² / 2."""
        return self.outer.prox(u if self.tilt is None else u + self.tilt, self.tied(1 / penalties))

    def slopes(self, x: Array) -> Array:
        """Returns the gradient of `outer` at Kx - b."""
        return jax.grad(self.outer.value)(self.at(x))

    def hessian(self, x: Array) -> Array:
        """Returns that of a piece without a matrix, or zeros where it has none."""
        matrix = self.outer.hessian(x)
        return jnp.where(jnp.all(jnp.isfinite(matrix)), matrix / 2 + matrix.T / 2, 0)

    def hessian_sizes(self, x: Array, lengths: Array, is_exact: bool) -> Array:
        """Returns |H| lengths, or an estimate that needs no n x n matrix."""
        if is_exact:
            return jnp.abs(self.hessian(x)) @ lengths
        sizes = jnp.abs(jax.jvp(self.slopes, (x,), (lengths * signs(x, 0),))[1])
        return jnp.where(jnp.isfinite(sizes), sizes, 0)

    def recession(self, x: Array, d: Array, slack: float) -> Array:
        """Returns the slope far out on the ray x + t d. See `Term.recession`."""
        if self.form == "smooth":
            return self.outer.far_slope(x, d)
        image = self.linear(d)
        is_lost = jnp.abs(image) <= slack * self.absolute().linear(jnp.abs(d))
        return self.outer.recession(jnp.where(is_lost, 0, image), slack)
