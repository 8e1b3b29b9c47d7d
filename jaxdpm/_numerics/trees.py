"""Does vector arithmetic on pytrees of arrays. Joining them into one would gather a sharded one."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdpm._numerics.arrays import divide, safe_sqrt

T = TypeVar("T")


def dot(a: Any, b: Any) -> Array:
    return total(jax.tree.map(operator.mul, a, b))


def norm(a: Any) -> Array:
    return safe_sqrt(dot(a, a))


def total(a: Any) -> Array:
    sums = list(map(jnp.sum, jax.tree.leaves(a)))
    return functools.reduce(operator.add, sums) if sums else jnp.asarray(0.0)


def largest(a: Any) -> Array:
    """Returns the largest magnitude of an entry. NaN stays NaN."""
    sizes = [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(a) if x.size]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.asarray(0.0)


def length(a: Any) -> Array:
    """Works as `norm`, for entries whose squares may be out of range. It has no derivative."""
    unit = largest(a := jax.lax.stop_gradient(a))
    return unit * norm(scaled(divide(1.0, unit), a))


def zeros(like: T) -> T:
    return jax.tree.map(jnp.zeros_like, like)


def add(a: T, b: T, factor: Array | float = 1) -> T:
    """Returns a + factor * b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def scaled(factor: Array | float, a: T) -> T:
    return jax.tree.map(lambda x: factor * x, a)


def as_arrays(tree: T, dtype: DTypeLike) -> T:
    """Returns a state as a loop can carry it. A plain 0.0 would not keep its type in a step."""

    def array(leaf: Any) -> Array:
        is_inexact = jnp.issubdtype(kind := jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype if is_inexact else kind)

    return jax.tree.map(array, tree)


def as_before(maker: str, before: T, after: T) -> T:
    """Casts the state `after` to the precision of `before`, which a NumPy constant may raise."""
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        raise ValueError(
            f"{maker} must return the kind of state that it is given, "
            f"{jax.tree.map(jnp.shape, before)!r:.200}, not {jax.tree.map(jnp.shape, after)!r:.200}"
        )

    def same(path: Any, old: Array, new: Any) -> Array:
        if jnp.shape(new) != old.shape or not jnp.can_cast(
            jnp.result_type(new), old.dtype, "same_kind"
        ):
            raise ValueError(
                f"{maker} changes state{jax.tree_util.keystr(path)} from "
                f"{old.dtype}{list(old.shape)} to {jnp.result_type(new)}{list(jnp.shape(new))}; "
                "init must give it the shape and type that it keeps"
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(same, before, after)


class Elementwise:
    """Gives a dataclass of arrays the arithmetic of one array, with another such or a number."""

    __array_ufunc__ = None  # so that NumPy leaves its products to `__rmul__`

    def map(self, function: Callable[..., Any], *others: Any) -> Self:
        def spread(other: Any) -> Any:
            return other if isinstance(other, Elementwise) else jax.tree.map(lambda _: other, self)

        return jax.tree.map(function, self, *map(spread, others))

    def __add__(self, other: Any) -> Self:
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> Self:
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> Self:
        return self.map(operator.mul, other)

    def __truediv__(self, other: Any) -> Self:
        return self.map(operator.truediv, other)

    def __abs__(self) -> Self:
        return self.map(jnp.abs)

    __rmul__ = __mul__
