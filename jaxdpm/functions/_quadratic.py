"""Defines linear and quadratic objectives."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import (
    Faults,
    Numbers,
    Scalar,
    Vector,
    changed_if,
    divide,
    positive_part,
)
from jaxdpm._numerics.sparse import Sparse, is_wide
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.base import Term, data, weighted, weights
from jaxdpm._terms.pieces import Piece, PieceForm
from jaxdpm.functions._distance import SquaredDistance
from jaxdpm.functions._rows import SquareRows, weighted_norm

_ROUNDINGS = 100  # of the largest eigenvalue, which computing Q or its eigenvalues may cost
_STORED = 5e-7  # the relative error of a number written with 7 digits; float32's is smaller


def _eigenvalues(stack: Array, xp: Any) -> Array:
    if xp is np:
        return xp.linalg.eigvalsh(stack)
    return jax.vmap(lambda one: unstacked(jnp.linalg.eigvalsh, one))(stack)


def _semidefinite_as_stored(q: Array, xp: Any) -> Array:
    """Returns whether rounding each entry of a semidefinite matrix could have given this one.

    That moves the eigenvalues of the matrix with a unit diagonal by at most the entries' relative
    error times its Frobenius norm. So a variable with small units cannot hide behind a large one.
    """
    sizes = xp.sqrt(xp.abs(xp.diagonal(q, axis1=1, axis2=2)))
    units = xp.where(sizes > 0, sizes, 1)
    scaled = q / units[:, :, None] / units[:, None]
    uncoupled = xp.all((sizes[:, :, None] > 0) | (q == 0), (1, 2))  # where the diagonal is 0
    bound = _STORED * xp.sqrt(xp.sum(scaled**2, (1, 2)))
    return uncoupled & (_eigenvalues(scaled, xp)[:, 0] >= -bound)


def _is_indefinite(q: Array, xp: Any) -> Array:
    values = _eigenvalues(q, xp)
    is_negative = values[:, 0] < -_ROUNDINGS * xp.finfo(q.dtype).eps * xp.abs(values[:, -1])
    return is_negative & ~_semidefinite_as_stored(q, xp)


def _steepest_descent(downhill: Array, curvature: Callable[[Array], Array]) -> Array:
    """Returns the minimizer along the gradient from 0."""
    direction = divide(downhill, jnp.max(jnp.abs(downhill)))
    return divide(downhill @ direction, curvature(direction)) * direction


class _WithCosts(Function):
    """This has a linear part c . x, and a field `c`."""

    anisotropic: ClassVar[bool] = True
    may_be_unbounded: ClassVar[bool] = True
    has_costs: ClassVar[bool] = True

    def costs(self) -> Vector:
        return self.c  # type: ignore[attr-defined]

    def discounted(self, factors: Vector) -> Self:
        return eqx.tree_at(lambda term: term.c, self, factors * self.costs())


class Linear(_WithCosts):
    """c . x"""

    c: Numbers = data("n")

    smooth: ClassVar[bool] = True
    isotropic: ClassVar[bool] = True
    form: ClassVar[PieceForm] = "linear"
    scales_with: ClassVar[tuple[str, ...]] = ("c",)

    def value(self, x: Vector) -> Scalar:
        return jnp.sum(self.c * x)

    def lipschitz(self, x: Vector) -> Scalar:
        return jnp.zeros((), x.dtype)

    def absorb(self, v: Array, t: Array) -> tuple[Array, Array]:
        return v - t * self.c, t

    def recession(self, d: Array, slack: float) -> Array:
        return self.c @ d + slack * (jnp.abs(self.c) @ jnp.abs(d))


class Quadratic(_WithCosts):
    """x . Q x / 2 + c . x, for a positive semidefinite Q. Only its symmetric part counts.

    Q need be semidefinite only to 7 digits, as one that was stored in float32 or as text is.
    """

    q: Numbers = data("nn")
    c: Numbers = data("n", default=0.0)

    form: ClassVar[PieceForm] = "quadratic"
    scales_with: ClassVar[tuple[str, ...]] = ("q", "c")
    factorizes: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return x @ (0.5 * (self.q @ x) + self.c)

    def hessian(self, x: Vector) -> Array:
        return self.q

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        q = xp.where(xp.isfinite(self.q), self.q, 0)
        q = q / 2 + xp.swapaxes(q, -1, -2) / 2
        if xp is np:
            bad = _is_indefinite(q, np)
            least, largest = np.linalg.eigvalsh(q[np.argmax(bad)])[[0, -1]] if bad.any() else (0, 0)
        else:  # a factorization is far cheaper than eigenvalues, and clears most matrices
            q, least, largest = lax.stop_gradient(q), 0, 0
            factors = jax.vmap(lambda one: unstacked(jnp.linalg.cholesky, one))(q)
            in_doubt = jnp.isnan(factors[:, -1, -1])
            bad = changed_if(jnp.any(in_doubt), lambda _: _is_indefinite(q, jnp), in_doubt)
        yield (
            bad,
            f"q has a negative eigenvalue, {least:.3g} beside a largest of {largest:.3g}, so it is "
            f"not convex. If that is noise, add {-1.01 * least:.3g} times the identity, "
            "or set the negative eigenvalues to 0",
        )

    def prepare(self) -> Term:
        return _Factorized.build(0.5 * (self.q + self.q.T), self.c)

    def anchor(self) -> Array:
        return _steepest_descent(-self.c, lambda d: d @ self.q @ d)

    def recession(self, d: Array, slack: float) -> Array:
        q = self.q + self.q.T
        flat = jnp.all(jnp.abs(q @ d) <= slack * (jnp.abs(q) @ jnp.abs(d)))
        return jnp.where(flat, Linear(self.c).recession(d, slack), jnp.inf)


class LeastSquares(Function):
    """|A x - b|^2 / 2, for `a` of shape (k, n). Any rank will do.

    `weights`, here and in every loss, multiplies the term of each row.
    """

    a: Numbers = data("kn", sparse=True)
    b: Numbers = data("k")
    weights: Numbers = weights("k")

    anisotropic: ClassVar[bool] = True
    by_rows: ClassVar[bool] = True
    factorizes: ClassVar[bool] = True
    scales_with: ClassVar[tuple[str, ...]] = ("weights",)

    def value(self, x: Vector) -> Scalar:
        return 0.5 * jnp.sum(weighted((self.a @ x - self.b) ** 2, self.weights))

    def prepare(self) -> Term:
        a, b, w = self.a, self.b, self.weights
        if isinstance(a, Sparse):
            return _SparseRows(a, b, largest=weighted_norm(a, w), weights=w)
        if is_wide(a) or 2 * len(a) <= a.shape[1]:
            return _FewRows.build(a, b, w)
        return _Factorized.build(weighted(a.T, w) @ a, -(weighted(b, w) @ a))

    def anchor(self) -> Array:
        downhill = weighted(self.b, self.weights) @ self.a
        return _steepest_descent(
            downhill, lambda d: jnp.sum(weighted((self.a @ d) ** 2, self.weights))
        )

    def pieces(self, n: int) -> tuple[Piece, ...]:
        if isinstance(self.a, Sparse):  # no step solves for such rows, so a split does better
            return (Piece(SquareRows(weights=self.weights), self.a, self.b),)
        one = jnp.ones((), self.b.dtype)
        return (Piece(_Squares(0 * one, weighted(one, self.weights)), self.a, self.b),)


class _Squares(SquaredDistance):
    """Its weight may have an entry for each row."""

    def value(self, x: Vector) -> Scalar:
        return 0.5 * jnp.sum(self.weight * x**2)

    def recession(self, d: Array, slack: float) -> Array:
        return jnp.where(jnp.any((self.weight > 0) & (d != 0)), jnp.inf, 0)


class _SparseRows(LeastSquares):
    """Any factor would be dense, so its prox is left to the inner solver."""

    largest: Numbers = None

    smooth: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False

    def lipschitz(self, x: Vector) -> Scalar:
        return self.largest

    def anchor(self) -> Array:
        return divide(weighted(self.b, self.weights) @ self.a, self.largest)


def _roots(weights: Any) -> Any:
    return None if weights is None else jnp.sqrt(lax.stop_gradient(weights))


class _FewRows(LeastSquares):
    """It keeps the eigenvectors of AA', which is the smaller of the two products."""

    gram: Any = None

    smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, a: Array, b: Array, weights: Any) -> "_FewRows":
        rows = weighted(a.T, _roots(weights))
        gram = _Factorized.build(rows.T @ rows, -weighted(b, _roots(weights)))
        return cls(a, b, gram=gram, weights=weights)

    def prox(self, v: Vector, t: Scalar) -> Vector:
        if self.weights is None:
            return v - t * (self.gram.solve(1.0, t, self.a @ v - self.b) @ self.a)
        # The roots have no derivative at a weight of 0, so the weights get theirs from the
        # equation that the prox solves.
        a, roots, (gram, held) = self.a, _roots(self.weights), lax.stop_gradient((self.gram, t))

        def solved(residuals: Array) -> Array:
            return held * ((roots * gram.solve(1.0, held, roots * residuals)) @ a)

        return lax.custom_root(
            lambda x: x - v + t * jax.grad(self.value)(x),
            lax.stop_gradient(v - solved(a @ v - self.b)),
            lambda _, x: x,
            lambda _, r: r - solved(a @ r),
        )

    def lipschitz(self, x: Vector) -> Scalar:
        return self.gram.lipschitz(x)

    def anchor(self) -> Array:
        return weighted(self.gram.anchor(), _roots(self.weights)) @ self.a


class _Factorized(Quadratic):
    """It keeps the eigenvectors, which serve every step size."""

    values: Numbers = None
    vectors: Numbers = None

    smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, q: Array, c: Array) -> "_Factorized":
        # Eigenvectors have no derivative at repeated eigenvalues; `solve` needs none.
        values, vectors = unstacked(jnp.linalg.eigh, lax.stop_gradient(q))
        return cls(q, c, positive_part(values), vectors)

    def solve(self, shift: Array | float, t: Array | float, right: Array) -> Array:
        """Returns (shift * I + t * Q)^-1 right."""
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
