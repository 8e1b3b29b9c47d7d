"""Defines the nuclear norm, which favours matrices of low rank."""

from jax import Array

from jaxdpm._numerics.arrays import Numbers, Scalar, Vector
from jaxdpm._terms.base import data
from jaxdpm._terms.spectral import OnMatrices, nuclear_norm, shrunk
from jaxdpm.functions._distance import Weighted


class NuclearNorm(OnMatrices, Weighted):
    """`weight * Σ s_j(X)`, the sum of the singular values of a matrix variable X.

    In a pytree it is the sum over every array that has two axes.

    Example:
        ```python
        noisy = np.diag([3.0, 1.0, 0.2])
        problem = jd.Problem(F.SquaredDistance(noisy) + F.NuclearNorm(0.5), like=noisy)
        assert np.allclose(jd.solve(problem).mean, np.diag([2.5, 0.5, 0]), atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)

    def value(self, x: Vector) -> Scalar:
        return self.weight * sum(map(nuclear_norm, self.matrices(x)))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.map_matrices(lambda matrix: shrunk(matrix, t * self.weight), v)

    def recession(self, d: Array, slack: float) -> Array:
        return self.value(d)
