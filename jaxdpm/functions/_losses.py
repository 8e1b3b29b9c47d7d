"""Defines losses summed over rows of data."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import Faults, Numbers, Scalar, Vector, divide
from jaxdpm._numerics.sparse import entries, squared_norm, zero_rows
from jaxdpm._terms.algebra import ComposedFunction, Function
from jaxdpm._terms.base import Term, data
from jaxdpm._terms.pieces import Piece
from jaxdpm.functions._rows import HingeRows, HuberRows, LogisticRows


class _RowLoss(Function):
    a: Numbers = data("kn", sparse=True)

    anisotropic: ClassVar[bool] = True
    by_rows: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False
    curvature: ClassVar[float]  # the largest second derivative of one row's loss

    def lipschitz(self, x: Vector) -> Scalar:
        return self.curvature * squared_norm(self.a)

    def anchor(self) -> Array:
        # One short gradient step from 0 has the units of the solution.
        a = entries(self.a)
        slope = jax.grad(self.value)(jnp.zeros(self.a.shape[-1], a.dtype))
        return -divide(slope, self.curvature * jnp.sum(a * a))


class _Classifier(_RowLoss):
    y: Numbers = data("k")

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        padding = (self.y == 0) & zero_rows(self.a, xp)
        yield (xp.abs(self.y) != 1) & ~padding, "y must be -1 or 1 (for 0/1 labels pass 2*y - 1)"


class Logistic(_Classifier):
    """The sum over rows of log(1 + exp(-y * a . x)), for labels y = -1 or 1."""

    curvature: ClassVar[float] = 0.25

    def value(self, x: Vector) -> Scalar:
        return LogisticRows(self.y).value(self.a @ x)

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(LogisticRows(self.y), self.a),)


class Hinge(_Classifier):
    """The sum over rows of max(0, 1 - y * a . x), for labels y = -1 or 1."""

    smooth: ClassVar[bool] = False

    def value(self, x: Vector) -> Scalar:
        return HingeRows(self.y).value(self.a @ x)

    def prepare(self) -> Term:
        return ComposedFunction(HingeRows(self.y), self.a, jnp.zeros_like(self.y)).prepare()

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(HingeRows(self.y), self.a),)


class Huber(_RowLoss):
    """The sum over rows of h(a . x - b): r^2 / 2 up to |r| = delta, and linear beyond."""

    b: Numbers = data("k")
    delta: Numbers = data("", default=1.0)

    curvature: ClassVar[float] = 1.0

    def value(self, x: Vector) -> Scalar:
        return HuberRows(self.delta).value(self.a @ x - self.b)

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(HuberRows(self.delta), self.a, self.b),)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield self.delta <= 0, "delta must be positive"
