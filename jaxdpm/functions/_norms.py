"""Defines norms and their powers, the regularizers of section 6."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import (
    Numbers,
    Scalar,
    Vector,
    computed_once,
    divide,
    nearest_between,
    norm,
    polar,
    positive_part,
    shrink,
    water_level,
)
from jaxdpm._numerics.roots import find_root
from jaxdpm._terms.base import Prox, Term, data, weighted, weights
from jaxdpm._terms.pieces import Piece
from jaxdpm.functions._distance import SquaredDistance, Weighted, pull_toward


class L1(Weighted):
    """weight * Σ weights_j |x_j|. `weight` is one number for an agent; `weights` has one for
    each variable, and a 0 there leaves an intercept unpenalized.

    Example:
        ```python
        total_variation = F.L1(0.5).of(np.diff(np.eye(3), axis=0))
        problem = jd.Problem(F.SquaredDistance([0.0, 0, 3]) + total_variation)
        assert np.allclose(jd.solve(problem).mean, [0.25, 0.25, 2.5], atol=1e-3)
        ```
    """

    weight: Numbers = data("", default=1.0)
    weights: Numbers = weights("n")

    separable: ClassVar[bool] = True
    piecewise: ClassVar[bool] = True
    joins_separable: ClassVar[bool] = True

    @property
    def anisotropic(self) -> bool:  # type: ignore[override]
        return self.weights is not None

    def value(self, x: Vector) -> Scalar:
        sizes = x * jnp.sign(x)  # unlike abs, has slope 0 at 0
        return self.weight * jnp.sum(weighted(sizes, self.weights))

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return shrink(v, weighted(t * self.weight, self.weights))

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        threshold = weighted(t * self.weight, self.weights)
        return nearest_between(0, prox(v - threshold, t), prox(v + threshold, t))

    def recession(self, d: Array, slack: float) -> Array:
        return self.value(d)


def _power(u: Array, p: float) -> Array:
    """Returns u^p for u >= 0, with a large slope at 0 where the true one is infinite."""
    if p in (0, 1):
        return u if p else jnp.ones_like(u)
    positive = u > 0
    return jnp.where(positive, jnp.where(positive, u, 1) ** p, u * (1e15 if p < 1 else 0.0))


def _norm(x: Array, d: float) -> Array:
    if d == 2:
        return polar(x)[0]
    sizes = x * jnp.sign(x)
    if d == math.inf:
        return jnp.max(sizes)
    unit = lax.stop_gradient(jnp.max(sizes))  # keeps high powers from overflowing
    return unit * _power(jnp.sum(_power(divide(sizes, unit), d)), 1 / d)


class NormPower(Weighted):
    """weight * |x|_d^b / b, for d in [1, inf] and b >= 1. Section 6 has weight = 1 / tau.

    The exponents choose the formula, so they are plain numbers shared by all agents, and
    new ones compile anew.
    """

    d: float = eqx.field(static=True, converter=float, default=2.0)
    b: float = eqx.field(static=True, converter=float, default=2.0)
    weight: Numbers = data("", default=1.0)

    trials: ClassVar[int | None] = None  # of each search; None: as many as it takes

    def __check_init__(self) -> None:
        if not self.d >= 1:
            raise ValueError(f"NormPower.d must be in [1, inf], not {self.d}")
        if not 1 <= self.b < math.inf:
            raise ValueError(f"NormPower.b must be finite and at least 1, not {self.b}")

    def value(self, x: Vector) -> Scalar:
        return self.weight * _power(_norm(x, self.d), self.b) / self.b

    def prepare(self) -> Term:
        if self.d == self.b == 1:
            return L1(self.weight)
        if self.d == self.b == 2:
            return _Ridge(jnp.zeros_like(self.weight), self.weight)
        return self

    def pieces(self, n: int) -> tuple[Piece, ...]:
        simple = self.prepare()
        return (
            (Piece(_FixedWork(self.d, self.b, self.weight)),)
            if simple is self
            else simple.pieces(n)
        )

    def recession(self, d: Array, slack: float) -> Array:
        value = self.value(d)
        return value if self.b == 1 else jnp.where((self.weight > 0) & jnp.any(d != 0), jnp.inf, 0)

    def _root(self, *arguments: Any) -> Array:
        return find_root(*arguments, trials=self.trials)  # type: ignore[misc]

    def prox(self, v: Vector, t: Scalar) -> Vector:
        off = t * self.weight == 0
        c = jnp.where(off, 1, t * self.weight)
        v = v if self.d == 2 else computed_once(v)
        formulas = {1.0: self._prox_1, 2.0: self._prox_2, math.inf: self._prox_inf}
        return jnp.where(off, v, formulas.get(self.d, self._prox_any)(v, c))

    def _force(self, radius: Array, c: Array) -> Array:
        """Returns the dual norm of v - x when x has norm `radius`."""
        return c * _power(radius, self.b - 1)

    def _prox_1(self, v: Array, c: Array) -> Array:
        sizes = jnp.abs(v)
        if self.b == 2:
            return shrink(v, water_level(sizes, 0.0, 1 / c))

        def balance(level: Array) -> Array:
            return self._force(jnp.sum(positive_part(sizes - level)), c) - level

        top = jnp.max(sizes)
        return shrink(v, self._root(balance, top, -top, 0 * top, top))

    def _prox_2(self, v: Array, c: Array) -> Array:
        if self.b == 1:
            return pull_toward(0.0, v, c)
        size = norm(v)
        radius = self._root(lambda r: size - r - self._force(r, c), 0 * size, size, size, size)
        return v * divide(radius, size, float(self.b > 2))

    def _prox_inf(self, v: Array, c: Array) -> Array:
        sizes = jnp.abs(v)

        def balance(r: Array) -> Array:
            return jnp.sum(positive_part(sizes - r)) - self._force(r, c)

        if self.b == 1:
            radius = positive_part(water_level(sizes, c))
        elif self.b == 2:
            radius = water_level(sizes, 0.0, c)
        else:
            total = jnp.sum(sizes)
            radius = self._root(balance, 0 * total, total, jnp.max(sizes), total)
        return jnp.where((sizes <= radius) & (radius > 0), v, jnp.sign(v) * radius)

    def _prox_any(self, v: Array, c: Array) -> Array:
        """Solves |x| = r u, where r u + force(r) u^(d - 1) = |v| and u has norm 1."""
        sizes, zero = jnp.abs(v), jnp.zeros_like(c)

        def direction(r: Array) -> Array:
            force = self._force(r, c)

            def coordinate(size: Array) -> Array:
                def balance(u: Array) -> Array:
                    return size - r * u - force * _power(u, self.d - 1)

                # Either term alone bounds u; past 2 only the sign of |u| - 1 matters.
                top = jnp.minimum(divide(size, r, 2.0), divide(size, force, 2.0) ** exponent)
                top = lax.stop_gradient(jnp.minimum(2 * top, 2))
                beyond = balance(top) > 0
                return jnp.where(beyond, top, self._root(balance, zero, size, top, size, ~beyond))

            return jax.vmap(coordinate)(sizes)

        def surplus(r: Array) -> Array:
            return _norm(direction(r), self.d) - 1

        exponent = 1 / (self.d - 1)
        dual = _norm(v, self.d * exponent)
        nonzero = dual > (c if self.b == 1 else 0)
        # surplus(0) is positive exactly when x is not 0; the search needs only its sign.
        radius = self._root(surplus, zero, zero + 1, _norm(v, self.d), 4.0, nonzero)
        return radius * jnp.where(v < 0, -1, 1) * direction(jnp.where(nonzero, radius, 1))


class _FixedWork(NormPower):
    """Its searches have a fixed length, about twice what they usually need."""

    trials: ClassVar[int | None] = 32


class _Ridge(SquaredDistance):
    def anchor(self) -> None:  # type: ignore[override]
        return None
