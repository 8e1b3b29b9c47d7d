"""Defines the entropy and the log-determinant. Their proxes take any point into their domains."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Numbers, Scalar, Vector, divide
from jaxdpm._terms import spectral
from jaxdpm._terms.base import data
from jaxdpm.functions._distance import Weighted
from jaxdpm.functions._rows import exponential_root


class Entropy(Weighted):
    """weight * Σ x_j log x_j, for x >= 0: the negative of Shannon's entropy.

    A point that strays under 0 is given the slope at the least positive number, so that the
    objective of a run that has nearly converged is finite.

    Example:
        ```python
        problem = jd.Problem(F.Entropy() + F.Linear(-np.log([1.0, 3])), S.Simplex())
        assert np.allclose(jd.solve(problem).mean, [0.25, 0.75], atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)

    separable: ClassVar[bool] = True
    steep: ClassVar[bool] = True
    pads_variables: ClassVar[bool] = False

    def value(self, x: Vector) -> Scalar:
        return self.weight * jnp.sum(x * jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """The answer z solves z + t (log z + 1) = v."""
        off, tiny = t * self.weight == 0, jnp.finfo(v.dtype).tiny
        t = jnp.where(off, 1, t * self.weight)
        z = jnp.exp(lax.stop_gradient(exponential_root(v / t - 1, 1 / t, 0 * t)))
        for _ in range(2):  # Newton's steps in z restore the digits that its logarithm lacks
            excess = z - v + t * (jnp.log(jnp.maximum(z, tiny**0.5)) + 1)
            z = jnp.where(z > tiny**0.5, z - divide(z, z + t) * excess, z)
        return jnp.where(off, jnp.maximum(v, 0), z)

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where(jnp.any((d < 0) | ((d > 0) & (self.weight > 0))), jnp.inf, 0)


class LogDet(spectral.OnSquareMatrices, Weighted):
    """`-weight * log det X`, for a matrix variable X, which it keeps symmetric and definite.

    In a pytree it is the sum over every array that has two axes.

    Example:
        ```python
        covariance = np.array([[2.0, 1], [1, 2]])
        problem = jd.Problem(F.LogDet() + F.Linear(covariance), like=covariance)
        assert np.allclose(jd.solve(problem).mean, np.linalg.inv(covariance), atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)

    may_be_unbounded: ClassVar[bool] = True
    steep: ClassVar[bool] = True
    is_barrier: ClassVar[bool] = True

    def balancing(self, x: Vector, gradient: Vector) -> Vector:
        def inverse(matrix: Array) -> Array:
            slopes = jnp.diagonal(matrix)
            return jnp.diag(jnp.where(slopes > 0, divide(self.weight, slopes), 0))

        guess = jnp.where(
            self.map_matrices(jnp.ones_like, 0 * x), self.map_matrices(inverse, gradient), x
        )
        return jnp.where(jnp.isfinite(self.value(x)) | ~jnp.isfinite(self.value(guess)), x, guess)

    def value(self, x: Vector) -> Scalar:
        total = -sum(map(spectral.log_determinant, self.matrices(x)))
        return self.weight * jnp.where(self.weight == 0, jnp.nan_to_num(total), total)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.map_matrices(lambda matrix: spectral.made_definite(matrix, t * self.weight), v)

    def recession(self, d: Array, slack: float) -> Array:
        """It falls for ever along any semidefinite matrix, though by less and less."""
        inside = jnp.all(jnp.abs(d - self.map_matrices(spectral.positive_part, d)) <= slack)
        grows = (self.weight > 0) & (sum(map(jnp.trace, self.matrices(d))) > 0)
        return jnp.where(inside, -jnp.finfo(d.dtype).tiny * grows, jnp.inf)
