"""Holds affine maps A(θ) x + b(θ), whose entries are affine in the parameters' values θ.

Their patterns are known before any value is. What no parameter enters stays a NumPy constant, and
the rest reads only its own parameters. So under `vmap` a batch shares all that it can.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxdpm._numerics.arrays import cast, is_concrete
from jaxdpm._numerics.sparse import MANY_COLUMNS, Sparse

_MOST_GATHERS = 4  # for each entry of a result; beyond that a product is quicker
_DENSE_SHARE = 0.05  # of a matrix's entries; with fewer, a sparse product is the quicker one


class Values(NamedTuple):
    arrays: Sequence[Any]  # θ is these laid end to end, each row by row
    dtype: Any


class Entries(NamedTuple):
    """Entry (row, column) of [A b] holds factor * θ[place]. The last place stands for a 1."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray
    factors: np.ndarray

    def where(self, wanted: np.ndarray) -> "Entries":
        return Entries(*(part[wanted] for part in self))


def padded_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the columns and values of each row. The column past the last pads, with a 0."""
    counts = np.diff(matrix.indptr)
    is_used = np.arange(counts.max()) < counts[:, None]
    columns, values = np.full(is_used.shape, matrix.shape[1]), np.zeros(is_used.shape)
    columns[is_used] = matrix.indices
    values[is_used] = matrix.data
    return columns, values


def _product(matrix: Any, vector: Any) -> Any:
    """Multiplies by a constant sparse matrix. A bound's infinity must meet no factor of 0."""
    if is_concrete(vector):
        return matrix @ np.asarray(vector)
    if np.diff(matrix.indptr).max() <= _MOST_GATHERS:
        columns, factors = padded_rows(matrix)
        if not np.array_equal(columns.ravel(), np.arange(len(vector))):
            vector = jnp.append(vector, jnp.zeros(1, vector.dtype))[columns]
        return jnp.sum(factors.astype(vector.dtype) * vector.reshape(columns.shape), 1)
    if matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape):
        return matrix.toarray().astype(vector.dtype) @ vector
    return cast(Sparse.of(matrix), vector.dtype) @ vector


@dataclasses.dataclass(frozen=True)
class AffineMap:
    tensor: Any  # sparse; a row of [A b] has `width` columns here for each of its own
    n: int
    width: int  # the length of θ, plus 1

    @classmethod
    def of(cls, entries: Entries, shape: tuple[int, int], width: int) -> "AffineMap":
        k, n = shape
        columns = entries.columns.astype(np.int64) * width + entries.places
        tensor = sp.csr_array((entries.factors, (entries.rows, columns)), (k, (n + 1) * width))
        tensor.eliminate_zeros()
        return cls(tensor, n, width)

    @classmethod
    def constant(cls, a: Any, b: Any, width: int = 1) -> "AffineMap":
        both = sp.hstack([sp.coo_array(a), sp.coo_array(np.reshape(b, (-1, 1)))], "coo")
        entries = Entries(both.row, both.col, np.full(both.nnz, width - 1), both.data.astype(float))
        return cls.of(entries, a.shape, width)

    @classmethod
    def stacked(cls, maps: Sequence["AffineMap"]) -> "AffineMap":
        return dataclasses.replace(maps[0], tensor=sp.vstack([m.tensor for m in maps], "csr"))

    def entries(self) -> Entries:
        found = self.tensor.tocoo()
        columns, places = np.divmod(found.col, self.width)
        return Entries(found.row, columns, places, found.data)

    def __len__(self) -> int:
        return int(self.tensor.shape[0])

    def __getitem__(self, rows: Any) -> "AffineMap":
        return dataclasses.replace(self, tensor=self.tensor[rows])

    def mixed(self, mixing: Any) -> "AffineMap":
        """Returns E (Ax + b), for a sparse matrix E."""
        # SciPy's product takes memory for each column, so those that are empty are left out.
        used, columns = np.unique(self.tensor.indices, return_inverse=True)
        narrow = sp.csr_array(
            (self.tensor.data, columns, self.tensor.indptr), (len(self), len(used))
        )
        result = (sp.csr_array(mixing) @ narrow).tocoo()
        columns, places = np.divmod(used[result.col], self.width)
        entries = Entries(result.row, columns, places, result.data)
        return self.of(entries, (result.shape[0], self.n), self.width)

    def with_columns(self, new: np.ndarray, n: int) -> "AffineMap":
        """Moves column j of A to `new[j]`, of n."""
        entries = self.entries()
        entries = entries._replace(columns=np.append(new, n)[entries.columns])
        return self.of(entries, (len(self), n), self.width)

    @property
    def has_offset(self) -> bool:
        return bool(np.any(self.entries().columns == self.n))

    @property
    def is_uniform(self) -> bool:
        """Returns whether all the rows are the same."""
        first = self.tensor[np.zeros(len(self), int)]
        return all(
            np.array_equal(getattr(first, part), getattr(self.tensor, part))
            for part in ("indptr", "indices", "data")
        )

    def selection(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns j and a for each row that is a x_j + b with a constant a, and else -1 and 0."""
        entries = self.entries()
        entries = entries.where(entries.columns < self.n)
        is_alone = np.bincount(entries.rows, minlength=len(self))[entries.rows] == 1
        entries = entries.where(is_alone & (entries.places == self.width - 1))
        columns, factors = np.full(len(self), -1), np.zeros(len(self))
        columns[entries.rows] = entries.columns
        factors[entries.rows] = entries.factors
        return columns, factors

    def _evaluated(self, entries: Entries, outputs: np.ndarray, size: int, values: Values) -> Any:
        is_constant = entries.places == self.width - 1
        total = np.bincount(outputs[is_constant], entries.factors[is_constant], size)
        total, start = cast(total, values.dtype), 0
        for array in values.arrays:
            places = entries.places - start
            start += array.size
            if (own := (places >= 0) & (places < array.size)).any():
                at = outputs[own], places[own]
                matrix = sp.csr_array((entries.factors[own], at), (size, array.size))
                total = total + cast(_product(matrix, array.ravel()), values.dtype)
        return total

    def offset(self, values: Values) -> Any:
        entries = self.entries()
        entries = entries.where(entries.columns == self.n)
        return self._evaluated(entries, entries.rows, len(self), values)

    def matrix(self, values: Values, dense: bool = False) -> Any:
        entries = self.entries()
        entries = entries.where(entries.columns < self.n)
        outputs, size = entries.rows.astype(np.int64) * self.n + entries.columns, len(self) * self.n
        if dense or self.n <= MANY_COLUMNS or not 0 < len(outputs) < _DENSE_SHARE * size:
            return self._evaluated(entries, outputs, size, values).reshape(len(self), self.n)
        used, outputs = np.unique(outputs, return_inverse=True)
        rows, columns = (part.astype(np.int32) for part in np.divmod(used, self.n))
        stored = self._evaluated(entries, outputs, len(used), values)
        return Sparse(stored, rows, columns, (len(self), self.n))

    def composed(self, term: Any, values: Values) -> Any:
        """Returns the term at Ax + b."""
        return term.of(self.matrix(values), -self.offset(values))


def picking(rows: np.ndarray, count: int, factors: Any = 1.0) -> Any:
    """Returns the sparse matrix that takes these of so many rows, times the factors."""
    entries = factors * np.ones(len(rows)), (np.arange(len(rows)), rows)
    return sp.csr_array(entries, (len(rows), count))
