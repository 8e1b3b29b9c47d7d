"""Defines losses summed over rows of data."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Faults, Numbers, Scalar, Vector, divide
from jaxdpm._numerics.sparse import entries, zero_rows
from jaxdpm._terms.algebra import ComposedFunction, Function
from jaxdpm._terms.base import Term, data, weighted, weights
from jaxdpm._terms.pieces import Piece
from jaxdpm.functions import _rows as rows


class _RowLoss(Function):
    a: Numbers = data("kn", sparse=True)
    weights: Numbers = weights("k")

    anisotropic: ClassVar[bool] = True
    by_rows: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False
    scales_with: ClassVar[tuple[str, ...]] = ("weights",)
    curvature: ClassVar[float]  # the largest second derivative of one row's loss

    def piece(self) -> Piece:
        raise NotImplementedError

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (self.piece(),)

    def value(self, x: Vector) -> Scalar:
        piece = self.piece()
        return piece.outer.value(piece.at(x))

    def prepare(self) -> Term:
        if self.smooth:
            return self
        outer, a, b, _ = self.piece()
        zeros = jnp.zeros(a.shape[0], entries(a).dtype)
        return ComposedFunction(outer, a, zeros if b is None else b).prepare()

    def lipschitz(self, x: Vector) -> Scalar:
        return self.curvature * rows.weighted_norm(self.a, self.weights)

    def _gradient_step(self, curvature: Any) -> Array:
        """One short gradient step from 0 has the units of the solution."""
        a = entries(self.a)
        slope = jax.grad(self.value)(jnp.zeros(self.a.shape[-1], a.dtype))
        heaviest = None if self.weights is None else jnp.max(self.weights)
        return -divide(slope, weighted(curvature * jnp.sum(a * a), heaviest))

    def anchor(self) -> Array:
        return self._gradient_step(self.curvature)


class _Classifier(_RowLoss):
    y: Numbers = data("k")

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        padding = (self.y == 0) & zero_rows(self.a, xp)
        yield (xp.abs(self.y) != 1) & ~padding, "y must be -1 or 1 (for 0/1 labels pass 2*y - 1)"


class Logistic(_Classifier):
    """The sum over rows of log(1 + exp(-y * a . x)), for labels y = -1 or 1."""

    curvature: ClassVar[float] = 0.25

    def piece(self) -> Piece:
        return Piece(rows.LogisticRows(y=self.y, weights=self.weights), self.a)


class Hinge(_Classifier):
    """The sum over rows of max(0, 1 - y * a . x), for labels y = -1 or 1."""

    smooth: ClassVar[bool] = False

    def piece(self) -> Piece:
        return Piece(rows.HingeRows(y=self.y, weights=self.weights), self.a)


class Huber(_RowLoss):
    """The sum over rows of h(a . x - b): r^2 / 2 up to |r| = delta, and linear beyond."""

    b: Numbers = data("k")
    delta: Numbers = data("", default=1.0)

    curvature: ClassVar[float] = 1.0

    def piece(self) -> Piece:
        return Piece(rows.HuberRows(delta=self.delta, weights=self.weights), self.a, self.b)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.delta <= 0, "delta must be positive"


class Quantile(_RowLoss):
    """The sum over rows of max(level * r, (level - 1) * r), for r = y - a . x: the pinball loss.

    Example:
        ```python
        loss = F.Quantile(np.ones((5, 1)), [1.0, 2, 3, 4, 100], level=0.7)
        assert np.allclose(jd.solve(jd.Problem(loss)).mean, 4, atol=1e-3)
        ```
    """

    y: Numbers = data("k")
    level: Numbers = data("", default=0.5)

    smooth: ClassVar[bool] = False

    def piece(self) -> Piece:
        return Piece(rows.PinballRows(level=self.level, weights=self.weights), self.a, self.y)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield (self.level <= 0) | (self.level >= 1), "level must lie strictly between 0 and 1"


class Poisson(_RowLoss):
    """The sum over rows of exp(a . x) - y * a . x, for counts y: Poisson regression.

    Its gradient has no Lipschitz constant. Methods that need one take it at rates as large as y.
    """

    y: Numbers = data("k")
    # It is never None, since a row of zeros that pads the data would add exp(0).
    weights: Numbers = data("k", default=1.0, kw_only=True)

    def piece(self) -> Piece:
        return Piece(rows.PoissonRows(y=self.y, weights=self.weights), self.a)

    def lipschitz(self, x: Vector) -> Scalar:
        rates = jnp.maximum(jnp.exp(self.a @ x), self.y)
        return rows.weighted_norm(self.a, lax.stop_gradient(weighted(rates, self.weights)))

    def anchor(self) -> Array:
        return self._gradient_step(jnp.maximum(jnp.max(self.y), 1))

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.y < 0, "y holds a negative count"
