"""Factorizes one small matrix, in plain JAX. They stand in for LAPACK inside a kernel.

Each trip of a loop updates the whole matrix under a mask, so that no shape depends on the trip.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import DeclinedError

_MOST_SWEEPS = 30  # of Jacobi's method, which converges quadratically and needs about 8


def _nan_unless(sound: Array, *results: Array) -> list[Array]:
    return [jnp.where(sound, x, jnp.nan) for x in results]


def _places(n: int) -> Array:
    return jnp.arange(n, dtype=jnp.int32)


def _each(count: int, trip: Callable[[Array, Any], Any], first: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), trip, first)


def cholesky(a: Array, **_: Any) -> list[Array]:
    i = _places(len(a))

    def eliminate(k: Array, a: Array) -> Array:
        column = jnp.where(i >= k, a[:, k] / jnp.sqrt(a[k, k]), 0)
        return jnp.where(i == k, column[:, None], a - column[:, None] * column)

    factor = _each(len(a), eliminate, a)
    return _nan_unless(jnp.all(jnp.diagonal(factor) > 0), factor)


def triangular_solve(a: Array, b: Array, *, left_side: bool, **p: Any) -> list[Array]:
    transposed = p["transpose_a"] == left_side
    a, b = a.T if transposed else a, b if left_side else b.T
    lower, i = p["lower"] != transposed, _places(len(a))[:, None]

    def substitute(k: Array, b: Array) -> Array:
        k = k if lower else len(a) - 1 - k
        row = b[k] if p["unit_diagonal"] else b[k] / a[k, k]
        later = i > k if lower else i < k
        return jnp.where(i == k, row, jnp.where(later, b - a[:, k, None] * row, b))

    x = _each(len(a), substitute, b)
    return [x if left_side else x.T]


def lu(a: Array, **_: Any) -> list[Array]:
    i, j = map(_places, a.shape)

    def eliminate(k: Array, values: Any) -> Any:
        a, pivots, order = values
        pivot = lax.argmax(jnp.where(i >= k, jnp.abs(a[:, k]), -1), 0, jnp.int32)
        swapped = jnp.where(i == k, pivot, jnp.where(i == pivot, k, i))
        a = a[swapped]
        ratios = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        below = jnp.where(j == k, ratios, jnp.where(j > k, a - ratios * a[k], a))
        return jnp.where(i[:, None] > k, below, a), pivots.at[k].set(pivot), order[swapped]

    return list(_each(min(a.shape), eliminate, (a, _places(min(a.shape)), i)))


def _scaled(a: Array) -> tuple[Array, Array]:
    """Scales the matrix so that no square overflows. A bad entry spoils the scale too."""
    scale = jnp.max(jnp.abs(a))
    return a / jnp.where(scale > 0, scale, 1), scale


def qr(a: Array, *, full_matrices: bool, pivoting: bool = False, **_: Any) -> list[Array]:
    """Factorizes by Householder's reflections, with LAPACK's signs."""
    if pivoting:
        raise DeclinedError("it takes a QR factorization with pivots")
    (m, n), i = a.shape, _places(len(a))
    width = m if full_matrices else min(m, n)

    def reflected(v: Array, x: Array) -> Array:
        return x - v[:, None] * (v @ x)

    def eliminate(k: Array, values: Any) -> Any:
        r, normals = values
        column = _scaled(jnp.where(i >= k, r[:, k], 0))[0]
        length = jnp.sqrt(column @ column)
        v = column + jnp.where(i == k, jnp.where(column[k] < 0, -length, length), 0)
        v = jnp.where(jnp.any((i > k) & (column != 0)), v * jnp.sqrt(2 / (v @ v)), 0)
        return reflected(v, r), normals.at[k].set(v)

    r, normals = _each(min(m, n), eliminate, (a, jnp.zeros((min(m, n), m), a.dtype)))
    q = jnp.eye(m, width, dtype=a.dtype)
    return [_each(len(normals), lambda k, q: reflected(normals[-1 - k], q), q), jnp.triu(r[:width])]


def _jacobi(a: Array, symmetric: bool) -> tuple[Array, Array]:
    """Rotates pairs of columns, and of rows if `a` is symmetric, until it or a'a is diagonal.

    Returns the result and the product of the rotations. In round r, i is paired with r - i mod n.
    """
    n, eps = a.shape[1], jnp.finfo(a.dtype).eps
    i = _places(n)

    def rotate(r: Array, values: Any) -> Any:
        a, v, moved = values
        other = (r + n - i) % n
        if symmetric:
            own, between = a[i, i], a[jnp.maximum(i, other), jnp.minimum(i, other)]
        else:
            own, between = jnp.sum(a * a, 0), jnp.sum(a * a[:, other], 0)
        size = jnp.sqrt(jnp.abs(own)) * jnp.sqrt(jnp.abs(own[other]))
        wanted = (i != other) & (jnp.abs(between) > jnp.maximum(2 * eps * size, eps**4))
        ratio = (own[other] - own) / (2 * between)
        rises = (ratio > 0) | ((ratio == 0) & (i < other))
        tangent = jnp.where(rises, 1, -1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio * ratio))
        tangent = jnp.where(wanted, tangent, 0)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)

        def turned(x: Array) -> Array:
            return cosine * (x - tangent * x[:, other])

        a = turned(a)
        if symmetric:  # rounding would leave the entry that the rotation cancels
            a = jnp.where(wanted & (i[:, None] == other), 0, turned(a.T))
        return a, turned(v), moved | jnp.any(wanted)

    def sweep(values: Any) -> Any:
        return (*_each(n, rotate, (*values[:2], False)), values[3] + 1)

    first = a, jnp.eye(n, dtype=a.dtype), jnp.asarray(True), jnp.int32(0)
    return lax.while_loop(lambda v: v[2] & (v[3] < _MOST_SWEEPS), sweep, first)[:2]


def _rising(values: Array) -> Array:
    return lax.sort_key_val(values, _places(len(values)))[1]


def _refuse_subset(subset: Any, count: int) -> None:
    if subset not in (None, (0, count)):
        raise DeclinedError("it asks for only part of a spectrum")


def eigh(a: Array, *, lower: bool, subset_by_index: Any, **_: Any) -> list[Array]:
    _refuse_subset(subset_by_index, len(a))
    a, scale = _scaled(jnp.where(jnp.tri(len(a), dtype=bool) == lower, a, a.T))
    a, vectors = _jacobi(a, symmetric=True)
    order = _rising(values := jnp.diagonal(a))
    return _nan_unless(jnp.isfinite(scale), vectors[:, order], scale * values[order])


def svd(a: Array, *, full_matrices: bool, compute_uv: bool, subset_by_index: Any, **_: Any) -> Any:
    _refuse_subset(subset_by_index, min(a.shape))
    is_wide = a.shape[0] < a.shape[1]
    a, scale = _scaled(a.T if is_wide else a)
    a, v = _jacobi(a, symmetric=False)
    order = _rising(-(lengths := jnp.sqrt(jnp.sum(a * a, 0))))
    # The columns are orthogonal already. This gives a direction to those of length 0 as well.
    q, r = qr(a[:, order], full_matrices=full_matrices)
    u, v = q * jnp.where(jnp.pad(jnp.diagonal(r), (0, len(r) - len(v))) < 0, -1, 1), v[:, order]
    factors = [v, u.T] if is_wide else [u, v.T]
    return _nan_unless(jnp.isfinite(scale), scale * lengths[order], *factors * compute_uv)


FACTORIZATIONS = {f.__name__: f for f in (cholesky, eigh, lu, qr, svd, triangular_solve)}
