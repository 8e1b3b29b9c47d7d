"""Defines the cone of positive semidefinite matrices."""

from jaxdpm._numerics.arrays import Vector
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.spectral import OnSquareMatrices, positive_part


class Semidefinite(OnSquareMatrices, Set):
    """`X = X'` with no negative eigenvalue, for a square matrix variable X.

    In a pytree it holds every array that has two axes. `Semidefinite().of(a, b)` reads
    Ax - b as a square matrix, row by row, and so states a linear matrix inequality.

    Example:
        ```python
        target = np.array([[1.0, 2.0], [2.0, 1.0]])
        problem = jd.Problem(F.SquaredDistance(target), S.Semidefinite(), like=target)
        assert np.allclose(jd.solve(problem).mean, 1.5, atol=1e-3)
        ```
    """

    def project(self, v: Vector) -> Vector:
        return self.map_matrices(positive_part, v)
