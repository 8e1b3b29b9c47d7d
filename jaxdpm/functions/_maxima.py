"""Defines the largest entry, and the sum of the positive parts."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import (
    Numbers,
    Scalar,
    Vector,
    computed_once,
    positive_part,
    water_level,
)
from jaxdpm._terms.base import data, weighted, weights
from jaxdpm.functions._distance import Weighted


class Max(Weighted):
    """weight * max_j x_j. With `.of(a, b)` it is the largest of several affine functions.

    Example:
        ```python
        problem = jd.Problem(F.SquaredDistance([3.0, 2.5, 0]) + F.Max())
        assert np.allclose(jd.solve(problem).mean, [2.25, 2.25, 0], atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)

    pads_variables: ClassVar[bool] = False
    may_be_unbounded: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return self.weight * jnp.max(x)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """It cuts v off at the level above which there is t * weight in all."""
        v, volume = computed_once(v), t * self.weight
        level = water_level(v, volume)
        return jnp.where((v > level) & (volume > 0), level, v)

    def recession(self, d: Array, slack: float) -> Array:
        return self.value(d)


class Positive(Weighted):
    """weight * Σ weights_j max(x_j, 0), as for a cost of excess or a hinge.

    Example:
        ```python
        problem = jd.Problem(F.SquaredDistance([3.0, 0.5, -1]) + F.Positive())
        assert np.allclose(jd.solve(problem).mean, [2, 0, -1], atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)
    weights: Numbers = weights("n")

    separable: ClassVar[bool] = True
    piecewise: ClassVar[bool] = True

    @property
    def anisotropic(self) -> bool:  # type: ignore[override]
        return self.weights is not None

    def value(self, x: Vector) -> Scalar:
        return self.weight * jnp.sum(weighted(positive_part(x), self.weights))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        step = weighted(t * self.weight, self.weights)
        at_kink = (v >= 0) & (v <= step) & (step > 0)
        return jnp.where(at_kink, 0, jnp.where(v > 0, v - step, v))

    def recession(self, d: Array, slack: float) -> Array:
        return self.value(d)
