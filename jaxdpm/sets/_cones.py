"""Defines the exponential and the power cone. A projection takes one equation in one unknown."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import Faults, Numbers, Vector, divide, epsilon, positive_part
from jaxdpm._numerics.roots import falling_root
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import data
from jaxdpm._terms.groups import InGroups


def _reach(like: Array) -> float:
    """Returns a t for which even the root of exp(-t) is below rounding."""
    return -2 * math.log(epsilon(like))


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


class _Cone(InGroups, Set):
    """Its methods take the vectors x, y and z, with an entry for each triple."""

    couples_coordinates: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return 3

    def holds(self, x: Array, y: Array, z: Array, slack: float = 0.0) -> Array:
        """Returns whether a triple is in the cone, if its z may be off by this share."""
        raise NotImplementedError

    def nearest(self, x: Array, y: Array, z: Array) -> Array:
        """Returns the projections as rows, for triples outside whose largest entry is about 1."""
        raise NotImplementedError

    def project(self, v: Vector) -> Vector:
        triples = self.by_group(v)
        unit = lax.stop_gradient(jnp.max(jnp.abs(triples), 1, keepdims=True))
        scaled = divide(triples, unit).T
        # At the apex the slope is 0, as for a point of the polar cone.
        is_inside = self.holds(*scaled)[:, None] & (unit > 0)
        return jnp.where(is_inside, triples, unit * self.nearest(*scaled)).ravel()

    def recession(self, d: Array, slack: float) -> Array:
        x, y, z = self.by_group(d).T
        return jnp.where(jnp.all(self.holds(x, y, z, slack)), 0, jnp.inf)


def _ray(t: Array) -> tuple[Array, Array]:
    """Returns (t, 1, exp t) and the outward normal (1, 1 - t, -exp -t), each scaled into range."""
    small = jnp.exp(jnp.where(t > 0, -t, t))
    down, up = jnp.where(t > 0, small, 1), jnp.where(t > 0, 1, small)
    return jnp.stack([t * down, down, up], -1), jnp.stack([up, (1 - t) * up, -down], -1)


class ExponentialCone(_Cone):
    """y exp(x / y) <= z and y > 0, with its closure, for each consecutive triple (x, y, z).

    Example:
        ```python
        first_two = S.Affine(np.eye(2, 3), [2.0, 1])
        problem = jd.Problem(F.Linear([0.0, 0, 1]), S.ExponentialCone() & first_two)
        assert np.allclose(jd.solve(problem).mean[2], np.exp(2), atol=1e-2)
        ```
    """

    def holds(self, x: Array, y: Array, z: Array, slack: float = 0.0) -> Array:
        under = (y > 0) & (z > 0) & (x <= y * (_log(z) - _log(y) + slack))
        return under | ((y == 0) & (x <= 0) & (z >= 0))

    def full_normals(self, z: Array) -> Array:
        return jnp.outer(self.by_group(z)[:, 1] > 0, jnp.array([True, False, True])).ravel()

    def nearest(self, x: Array, y: Array, z: Array) -> Array:
        """The point is a d(t) + b n(t), for a ray d of the boundary, its normal n and a, b > 0.

        The first two entries give a and b, which have the signs of (t - 1) x + y and x - t y. That
        brackets t, and the third entry leaves one equation for it (Friberg, 2023).
        """
        reach, v = _reach(x), jnp.stack([x, y, z], -1)
        low = jnp.maximum(jnp.where(x > 0, 1 - divide(y, x), -reach), -reach)
        high = jnp.minimum(jnp.where(y > 0, divide(x, y), reach), reach)
        # Then the nearest point is in the plane y = 0, or within rounding of a coordinate plane.
        is_flat = ((x <= 0) & (y <= 0)) | (low >= reach) | (high <= -reach)
        is_polar = (x > 0) & (z < 0) & (y <= x * (1 + _log(-z) - _log(x)))

        def off_plane(t: Array) -> Array:
            """Returns (n x d) . v, which is 0 where v lies in the plane of d and n."""
            d, n = _ray(t)
            return jnp.sum(jnp.cross(n, d) * v, -1)

        t = falling_root(off_plane, jnp.minimum(low, reach), jnp.maximum(high, -reach))
        d = _ray(t)[0]
        curved = (positive_part(jnp.sum(d * v, -1)) / jnp.sum(d * d, -1))[:, None] * d
        flat = jnp.stack([-positive_part(-x), positive_part(y), positive_part(z)], -1)
        return jnp.where(is_polar[:, None], 0, jnp.where(is_flat[:, None], flat, curved))


class PowerCone(_Cone):
    """|z| <= x^alpha y^(1 - alpha) and x, y >= 0, for each consecutive triple (x, y, z).

    Example:
        ```python
        budget = S.Halfspace([1.0, 1, 0], 4)
        problem = jd.Problem(F.Linear([0.0, 0, -1]), S.PowerCone(0.25) & budget)
        assert np.allclose(jd.solve(problem).mean[:2], [1, 3], atol=1e-2)
        ```
    """

    alpha: Numbers = data("")

    def faults(self, xp: Any) -> Faults:
        yield from super().faults(xp)
        yield (self.alpha <= 0) | (self.alpha >= 1), "alpha must lie strictly between 0 and 1"

    def exponents(self) -> Array:
        """Returns the alpha of each triple, or one for them all."""
        return self.alpha  # type: ignore[no-any-return]

    def holds(self, x: Array, y: Array, z: Array, slack: float = 0.0) -> Array:
        log_mean = self.exponents() * _log(x) + (1 - self.exponents()) * _log(y)
        under = (x > 0) & (y > 0) & (_log(jnp.abs(z)) <= log_mean + slack)
        return under | ((x >= 0) & (y >= 0) & (z == 0))

    def full_normals(self, z: Array) -> Array:
        return jnp.repeat(self.by_group(z)[:, 2] != 0, self.size)

    def nearest(self, x: Array, y: Array, z: Array) -> Array:
        """If the projection keeps r of |z| and drops q = |z| - r, its first entry p solves

            p (p - x) = alpha r q

        and its second likewise (Hien, 2015). It lies on the boundary, which is one equation for
        t = log(r / q). That unknown keeps the digits of both r and q.
        """
        alpha, reach = self.exponents(), _reach(x)
        # At z = 0 the slope is the limit of those nearby. So little of |z| is below rounding.
        least = epsilon(z) ** 1.25
        height = jnp.where(jnp.abs(z) < least, least, jnp.abs(z))

        def logs(t: Array) -> tuple[Array, Array]:
            """Returns log r and log q."""
            whole = jnp.log(height)
            return whole - jnp.log1p(jnp.exp(-t)), whole - jnp.log1p(jnp.exp(t))

        def side(old: Array, share: Array, t: Array) -> tuple[Array, Array]:
            """Returns p and log(p / r), in forms whose derivatives do not cancel."""
            log_r, log_q = logs(t)
            product = share * jnp.exp(log_r + log_q)
            larger = (jnp.where(old > 0, old, -old) + jnp.sqrt(old**2 + 4 * product)) / 2
            ratio = jnp.log(share) + log_q - jnp.log(larger)
            p = jnp.where(old > 0, larger, jnp.exp(ratio + log_r))
            return p, jnp.where(old > 0, jnp.log(larger) - log_r, ratio)

        def room(t: Array) -> Array:
            return alpha * side(x, alpha, t)[1] + (1 - alpha) * side(y, 1 - alpha, t)[1]

        t = falling_root(room, jnp.full_like(x, -reach), jnp.full_like(x, reach))
        entries = [side(x, alpha, t)[0], side(y, 1 - alpha, t)[0], z / (1 + jnp.exp(-t))]
        is_polar = self.holds(-x / alpha, -y / (1 - alpha), z)
        return jnp.where(is_polar[:, None], 0, jnp.stack(entries, -1))
