"""Defines the terms that only a translated model needs. Most stand for many atoms at once."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import Numbers, Scalar, Vector, divide, safe_sqrt
from jaxdpm._terms.algebra import Function, Set
from jaxdpm._terms.base import data
from jaxdpm._terms.groups import InGroups
from jaxdpm._terms.pieces import Piece
from jaxdpm.functions import (
    L1,
    Distance,
    Entropy,
    Linear,
    Max,
    NormPower,
    NuclearNorm,
    SquaredDistance,
)
from jaxdpm.functions._distance import Weighted
from jaxdpm.sets import PowerCone, SecondOrderCone, Semidefinite


class Constant(Linear):
    """c . x + level, so that a solution has the model's own objective."""

    level: Numbers = data("")

    scales_with: ClassVar[tuple[str, ...]] = ("c", "level")

    def value(self, x: Vector) -> Scalar:
        return super().value(x) + self.level


class Squares(SquaredDistance):
    """Σ weight_j (x_j - center_j)² / 2"""

    weight: Numbers = data("n", default=1.0)

    isotropic: ClassVar[bool] = False
    anisotropic: ClassVar[bool] = True
    separable: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return 0.5 * jnp.sum(self.weight * (x - self.center) ** 2)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.absorb(v, t)[0]

    def lipschitz(self, x: Vector) -> Scalar:
        return jnp.max(self.weight)

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where(jnp.any((self.weight > 0) & (d != 0)), jnp.inf, 0)


class DistanceL1(Weighted):
    """Σ weight_j |x_j - center_j|"""

    center: Numbers = data("n")
    weight: Numbers = data("n")

    separable: ClassVar[bool] = True
    anisotropic: ClassVar[bool] = True

    def _at_origin(self) -> Function:
        return L1(jnp.ones((), self.weight.dtype), weights=self.weight)

    def value(self, x: Vector) -> Scalar:
        return self._at_origin().value(x - self.center)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.center + self._at_origin().prox(v - self.center, t)

    def anchor(self) -> Array:
        return self.center

    def pieces(self, n: int) -> tuple[Piece, ...]:
        return (Piece(self._at_origin(), None, self.center),)


class Entropies(Entropy):
    """Σ weight_j x_j log x_j"""

    weight: Numbers = data("n", default=1.0)

    def value(self, x: Vector) -> Scalar:
        return jnp.sum(self.weight * x * jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)))


class NegativeLogs(Weighted):
    """-Σ weight_j log x_j. Outside its domain it is infinite, with a gradient of 0."""

    weight: Numbers = data("n")

    separable: ClassVar[bool] = True
    may_be_unbounded: ClassVar[bool] = True
    is_barrier: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        total = -jnp.sum(self.weight * jnp.log(jnp.where(x > 0, x, 1)))
        return total + jnp.where(jnp.all((x > 0) | (self.weight == 0)), 0, jnp.inf)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """It is the positive root of z (z - v) = t weight, in a form that does not cancel."""
        product = t * self.weight
        larger = (jnp.where(v > 0, v, -v) + safe_sqrt(v**2 + 4 * product)) / 2
        return jnp.where(v > 0, larger, divide(product, larger))

    def recession(self, d: Array, slack: float) -> Array:
        """It falls for ever as an entry grows, though by less and less."""
        grows = jnp.any((d > 0) & (self.weight > 0))
        return jnp.where(jnp.any(d < 0), jnp.inf, -jnp.finfo(d.dtype).tiny * grows)


class ShapedNuclearNorm(NuclearNorm):
    """It reads its rows as a matrix of this shape, which need not be square."""

    shape: tuple[int, int] = eqx.field(static=True, kw_only=True)

    def of_rows(self, rows: int) -> Self:
        return dataclasses.replace(self, _blocks=((0, *self.shape),))


def of_one_group(kind: str, weight: Any, like: Any) -> Function:
    """Returns the function of one vector `like` this."""
    if kind == "norm":
        return Distance(0 * like, weight)
    return Max(weight) if kind == "max" else NormPower(math.inf, 1, weight)


class _Sized(InGroups):
    length: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.length


class GroupFunctions(_Sized, Weighted):
    """It adds up one function of each group. All the entries of a group have the same weight."""

    kind: str = eqx.field(static=True)
    weight: Numbers = data("n")

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        return self.kind == "max"

    def _one(self, weight: Array, like: Array) -> Function:
        return of_one_group(self.kind, weight, like).pieces(self.size)[0].outer

    def value(self, x: Vector) -> Scalar:
        def one(x: Array, weight: Array) -> Array:
            return self._one(weight[0], jnp.zeros_like(x)).value(x)

        return jnp.sum(jax.vmap(one)(self.by_group(x), self.by_group(self.weight)))

    def prox(self, v: Vector, t: Array) -> Vector:
        def one(v: Array, t: Array, weight: Array) -> Array:
            return self._one(weight[0], jnp.zeros_like(v)).prox(v, t[0])

        groups = map(self.by_group, (v, jnp.broadcast_to(t, v.shape), self.weight))
        return jax.vmap(one)(*groups).ravel()

    def recession(self, d: Array, slack: float) -> Array:
        return self.value(d)


class SecondOrderCones(_Sized, Set):
    def project(self, v: Vector) -> Vector:
        return jax.vmap(SecondOrderCone().project)(self.by_group(v)).ravel()


class SemidefiniteCones(_Sized, Set):
    couples_coordinates: ClassVar[bool] = True

    def project(self, v: Vector) -> Vector:
        return jax.vmap(Semidefinite().of_rows(self.size).project)(self.by_group(v)).ravel()


class PowerCones(PowerCone):
    """Each triple has its own alpha, in all three entries."""

    alpha: Numbers = data("n")

    def exponents(self) -> Array:
        return self.by_group(self.alpha)[:, 0]
