"""Linear and quadratic objectives."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.arrays import Faults, Numbers, divide, positive_part
from jaxdpm._model.axes import Scalar, Vector
from jaxdpm._model.lapack import unstacked
from jaxdpm._model.pieces import Form, Piece
from jaxdpm._model.sparse import Sparse, is_wide, squared_norm
from jaxdpm._model.terms import Function, Term, data
from jaxdpm.functions._distance import SquaredDistance
from jaxdpm.functions._rows import SquareRows


class Linear(Function):
    """c . x"""

    c: Numbers = data("n")

    uneven: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    isotropic: ClassVar[bool] = True
    form: ClassVar[Form] = "linear"
    descends: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return jnp.sum(self.c * x)

    def lipschitz(self, x: Vector) -> Scalar:
        return jnp.zeros((), x.dtype)

    def absorb(self, v: Array, t: Array) -> tuple[Array, Array]:
        return v - t * self.c, t

    def recession(self, d: Array, slack: float) -> Array:
        return self.c @ d + slack * (jnp.abs(self.c) @ jnp.abs(d))


class Quadratic(Function):
    """x . Q x / 2 + c . x, for a positive semidefinite Q. Only its symmetric part counts."""

    q: Numbers = data("nn")
    c: Numbers = data("n", default=0.0)

    uneven: ClassVar[bool] = True
    form: ClassVar[Form] = "quadratic"
    descends: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return x @ (0.5 * (self.q @ x) + self.c)

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        q = xp.where(xp.isfinite(self.q), self.q, 0)
        q = q + xp.swapaxes(q, -1, -2)
        if xp is jnp:
            values = jax.vmap(lambda one: unstacked(jnp.linalg.eigvalsh, one))(q)
        else:
            values = xp.linalg.eigvalsh(q)
        rounding = 100 * xp.finfo(q.dtype).eps * xp.abs(values[:, -1])
        yield values[:, 0] < -rounding, "q has a negative eigenvalue, so it is not convex"

    def prepare(self) -> Term:
        return _Factorized.build(0.5 * (self.q + self.q.T), self.c)

    def recession(self, d: Array, slack: float) -> Array:
        q = self.q + self.q.T
        flat = jnp.all(jnp.abs(q @ d) <= slack * (jnp.abs(q) @ jnp.abs(d)))
        return jnp.where(flat, Linear(self.c).recession(d, slack), jnp.inf)


class LeastSquares(Function):
    """|A x - b|^2 / 2, for `a` of shape (k, n). Any rank will do."""

    a: Numbers = data("kn", sparse=True)
    b: Numbers = data("k")

    uneven: ClassVar[bool] = True
    by_rows: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return 0.5 * jnp.sum((self.a @ x - self.b) ** 2)

    def prepare(self) -> Term:
        if isinstance(self.a, Sparse):
            return _SparseRows(self.a, self.b, squared_norm(self.a))
        if is_wide(self.a):
            return _FewRows.build(self.a, self.b)
        return _Factorized.build(self.a.T @ self.a, -(self.b @ self.a))

    def pieces(self, n: int) -> tuple[Piece, ...]:
        if isinstance(self.a, Sparse):  # no step solves for such rows, so a split does better
            return (Piece(SquareRows(), self.a, self.b),)
        one = jnp.ones((), self.b.dtype)
        return (Piece(SquaredDistance(0 * one, one), self.a, self.b),)


class _SparseRows(LeastSquares):
    """Any factor would be dense, so its prox is left to the inner solver."""

    largest: Numbers = None

    smooth: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False

    def lipschitz(self, x: Vector) -> Scalar:
        return self.largest

    def anchor(self) -> Array:
        return divide(self.b @ self.a, self.largest)


class _FewRows(LeastSquares):
    """With the eigenvectors of AA', which is the smaller of the two products."""

    gram: Any = None

    smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, a: Array, b: Array) -> "_FewRows":
        return cls(a, b, _Factorized.build(a @ a.T, -b))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return v - t * (self.gram.solve(1.0, t, self.a @ v - self.b) @ self.a)

    def lipschitz(self, x: Vector) -> Scalar:
        return self.gram.lipschitz(x)

    def anchor(self) -> Array:
        return self.gram.anchor() @ self.a


class _Factorized(Quadratic):
    """With its eigenvectors, which serve every step size."""

    values: Numbers = None
    vectors: Numbers = None

    smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, q: Array, c: Array) -> "_Factorized":
        # Eigenvectors have no derivative at repeated eigenvalues; `solve` needs none.
        values, vectors = unstacked(jnp.linalg.eigh, lax.stop_gradient(q))
        return cls(q, c, positive_part(values), vectors)

    def solve(self, shift: Array | float, t: Array | float, right: Array) -> Array:
        """(shift * I + t * Q)^-1 right"""
        return lax.custom_linear_solve(
            lambda x: shift * x + t * (self.q @ x),
            right,
            lambda _, r: self.vectors @ ((r @ self.vectors) / (shift + t * self.values)),
            symmetric=True,
        )

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return v - t * self.solve(1.0, t, self.q @ v + self.c)

    def lipschitz(self, x: Vector) -> Scalar:
        top = self.vectors[:, -1]
        return top @ self.q @ top

    def anchor(self) -> Array:
        # The minimizer along well-determined directions; near 0 along the others.
        largest = self.lipschitz(self.c)
        scale = divide(1.0, largest)
        damped = self.solve(1e-2, scale, -scale * self.c)
        return self.solve(1e-2, scale, scale * (self.q @ damped))
