"""Stores wide matrices sparsely, and keeps the work on their short side."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._jax.lapack import unstacked

# With more variables than this, nothing of n x n numbers is made for data that is smaller. Up to
# here, such a matrix is factorized in a tenth of a second, and takes 2 MB for each agent.
MANY_COLUMNS = 512
_POWER_STEPS = 30
_POWER_MARGIN = 1.1  # the power method approaches from below


class Sparse(eqx.Module):
    """Holds a matrix by its nonzero entries, after any leading axes. Zeros pad a stack."""

    values: Any
    rows: Any
    columns: Any
    size: tuple[int, int] = eqx.field(static=True)

    __array_ufunc__ = None  # so that NumPy leaves `v @ sparse` to this class

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """Converts from SciPy, or from a BCOO matrix whose batch axis counts the agents."""
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocsr().tocoo(copy=True)
            entries.sum_duplicates()
            rows, columns = (np.asarray(index, np.int32) for index in entries.coords)
            return cls(entries.data * 1.0, rows, columns, matrix.shape)
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_sparse != 2 or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=matrix.ndim - 2, n_dense=0, on_inefficient=None)
        (k, n), (rows, columns) = matrix.shape[-2:], jnp.moveaxis(matrix.indices, -1, 0)
        real = (rows < k) & (columns < n)  # BCOO pads with places past the end
        return cls(matrix.data * 1.0 * real, rows * real, columns * real, (k, n))

    @classmethod
    def stack(cls, matrices: Sequence["Sparse"], xp: Any) -> "Sparse":
        longest = max(matrix.values.shape[-1] for matrix in matrices)

        def padded(*parts: Any) -> Any:
            return xp.stack([xp.pad(part, (0, longest - len(part))) for part in parts])

        return jax.tree.map(padded, *matrices)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.size)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def with_values(self, values: Any) -> "Sparse":
        return Sparse(values, self.rows, self.columns, self.size)

    def expanded(self, shape: tuple[int, ...], xp: Any) -> "Sparse":
        """Returns the matrix with these leading axes, and with rows of zeros up to this number."""
        full = (*shape[:-2], self.values.shape[-1])
        values, rows, columns = (xp.broadcast_to(part, full) for part in jax.tree.leaves(self))
        return Sparse(values, rows, columns, (shape[-2], shape[-1]))

    def __matmul__(self, x: Array) -> Array:
        products = self.values * jnp.asarray(x)[self.columns]
        return jax.ops.segment_sum(products, self.rows, self.size[0])

    def __rmatmul__(self, v: Array) -> Array:
        products = self.values * jnp.asarray(v)[self.rows]
        return jax.ops.segment_sum(products, self.columns, self.size[1])

    def __pow__(self, exponent: int) -> "Sparse":
        return self.with_values(self.values**exponent)

    def __abs__(self) -> "Sparse":
        return self.with_values(abs(self.values))

    def __truediv__(self, scalar: Array) -> "Sparse":
        return self.with_values(self.values / scalar)

    def todense(self) -> Array:
        return jnp.zeros(self.size, self.values.dtype).at[self.rows, self.columns].add(self.values)


def entries(matrix: Any) -> Any:
    """Returns the numbers that `matrix` stores."""
    return matrix.values if isinstance(matrix, Sparse) else matrix


def dense(matrix: Any) -> Array:
    return matrix.todense() if isinstance(matrix, Sparse) else matrix


def is_wide(matrix: Any) -> bool:
    rows, columns = matrix.shape[-2:]
    return isinstance(matrix, Sparse) or columns > max(MANY_COLUMNS, rows)


def zero_rows(matrix: Any, xp: Any) -> Any:
    """Returns which rows hold only zeros, for a matrix with one leading axis."""
    if not isinstance(matrix, Sparse):
        return xp.all(matrix == 0, axis=-1)
    lead, rows = len(matrix), matrix.size[0]
    places = (matrix.rows + rows * xp.arange(lead)[:, None]).ravel()
    length = {"minlength" if xp is np else "length": lead * rows}
    return xp.bincount(places, xp.abs(matrix.values).ravel(), **length).reshape(lead, rows) == 0


def power_iteration(
    operator: Callable[[Array], Array], like: Array, steps: int, mean: float
) -> Array:
    """Returns a vector about as long as the largest eigenvalue, from a start with this `mean`."""

    def step(_: Array, u: Array) -> Array:
        return operator(u / jnp.maximum(jnp.linalg.norm(u), jnp.finfo(u.dtype).tiny))

    start = mean + jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 2)
    return lax.fori_loop(0, steps, step, start)


def largest_eigenvalue(operator: Callable[[Array], Array], like: Array) -> Array:
    """Returns a little more than that of a semidefinite operator on vectors `like` this."""
    return _POWER_MARGIN * jnp.linalg.norm(power_iteration(operator, like, _POWER_STEPS, 1))


def squared_norm(matrix: Any) -> Array:
    """Returns the largest eigenvalue of A'A; for a sparse matrix, a little more."""
    if isinstance(matrix, Sparse):
        fixed = lax.stop_gradient(matrix)
        like = jnp.zeros(matrix.size[1], matrix.values.dtype)
        return largest_eigenvalue(lambda u: (fixed @ u) @ fixed, like)
    rows, columns = matrix.shape
    gram = matrix @ matrix.T if 0 < rows < columns else matrix.T @ matrix  # the smaller of the two
    return unstacked(jnp.linalg.eigvalsh, gram)[-1]
