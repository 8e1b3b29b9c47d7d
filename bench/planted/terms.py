"""What every planted term has in common.

Terms are drawn in planted units, where the ordinary variation of a variable, a cost or a row is
1. `Term.factors` takes their data to the units in which the solver gets it.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from bench.planted.twists import Draw

Fields = dict[str, np.ndarray]  # one term's data, named as the library names it
Data = dict[str, Fields]  # by the term's name


class Point(NamedTuple):
    """The planted solution, and what holds its entries in place."""

    x: np.ndarray
    side: np.ndarray  # -1 on a lower bound, 1 on an upper one, and otherwise 0
    sparse: np.ndarray  # whether `L1` holds the entry at 0
    force: np.ndarray  # the multiplier of the bound; 0 for an entry that has none

    @property
    def free(self) -> np.ndarray:
        return (self.side == 0) & ~self.sparse


class Scales(NamedTuple):
    """What 1 in planted units is to the solver."""

    variables: np.ndarray
    cost: float
    rows: float  # the "units" twist gives each row a factor besides


class Term:
    """A function or a set of all the agents, and its part in the KKT conditions.

    With f the functions' sum and h(x) = 0 the rows that bind, those conditions are

        ∇f(x) + ∇h(x)' λ + force = 0,    h(x) = 0,

    where `force` is 0 except on the entries that a bound or a kink holds.

    A term is made in two steps. The constructor chooses which rows bind, which decides how many
    entries can be held. `place` then fits the data round the point. The other methods take the
    data as an argument, since it is later rounded and changed. `gradient`, `binding` and `pin` are
    analytic in it, and take complex numbers.

    Attributes:
        holds: for each copy of the term, the places of its variables. Every field of the data
            has a leading axis for the copies.
        multipliers: the planted λ of its rows that bind.
    """

    moving: ClassVar[tuple[str, ...]] = ()  # the fields by which derivatives are taken

    def __init__(self, draw: Draw) -> None:
        structure = draw.structure
        common = type(self).__name__ in structure.common
        self.draw = draw
        self.random = draw.random
        self.size = structure.size
        self.holds = structure.holds[:1] if common else structure.holds
        self.multipliers = np.zeros(0)

    def shaped(self, x: np.ndarray) -> np.ndarray:
        """Returns the drawn solution, changed so that the rows that it has chosen do bind."""
        return x

    def place(self, point: Point) -> Fields:
        """Draws data that agree with the point."""
        raise NotImplementedError

    def factors(self, scales: Scales) -> Fields:
        """Returns what each field is multiplied by on its way to the solver."""
        raise NotImplementedError

    def change(self, data: Fields) -> Fields:
        """Draws a change of the moving fields that keeps the solution differentiable."""
        return {
            name: self.random.normal(size=data[name].shape) * np.isfinite(data[name])
            for name in self.moving
        }

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        """Returns its part of ∇f."""
        return np.zeros(self.size)

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns its part of h and of ∇h."""
        return np.zeros(0), np.zeros((0, self.size))

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Returns its part of ∇²(f + λ'h)."""
        return np.zeros((self.size, self.size))

    def pin(self, data: Fields, x: np.ndarray) -> np.ndarray:
        """Returns x with the entries that it holds moved to where the data puts them."""
        return x

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        """Returns the slacks and multipliers that strict complementarity needs positive."""
        return []

    def spread(self, blocks: np.ndarray) -> np.ndarray:
        """Takes each copy's rows, (copies, k, n), to rows on all variables, (copies, k, size)."""
        whole = np.zeros((*blocks.shape[:2], self.size), blocks.dtype)
        np.put_along_axis(whole, self.holds[:, None], blocks, axis=2)
        return whole

    def add_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """Adds up the copies' vectors, (copies, n), to one on all the variables."""
        return self.spread(vectors[:, None]).sum(axis=(0, 1))

    def add_matrices(self, matrices: np.ndarray) -> np.ndarray:
        """Adds up the copies' matrices, (copies, n, n), to one on all the variables."""
        whole = np.zeros((self.size, self.size))
        for places, matrix in zip(self.holds, matrices, strict=True):
            whole[np.ix_(places, places)] += matrix
        return whole


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiplies each copy's matrix by its vector."""
    return np.einsum("ikn,in->ik", matrices, vectors)


def length(vectors: np.ndarray) -> np.ndarray:
    """Returns the Euclidean norms along the last axis, in a way that is analytic."""
    return np.sqrt(np.sum(vectors * vectors, axis=-1))


def norm_hessians(vectors: np.ndarray) -> np.ndarray:
    """Returns the Hessian of |v| at each v, which is (I - u u') / |v| for u = v / |v|."""
    lengths = length(vectors)[:, None, None]
    along = vectors[:, :, None] * vectors[:, None] / lengths**2
    return (np.eye(vectors.shape[1]) - along) / lengths


def orthonormal(random: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Draws a matrix with orthonormal columns."""
    return np.linalg.qr(random.normal(size=(rows, columns)))[0]
