"""Does vector arithmetic on pytrees of arrays. Joining them into one would gather a sharded one."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import divide, safe_sqrt

T = TypeVar("T")


def dot(a: Any, b: Any) -> Array:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return total([x * y for x, y in pairs])


def norm(a: Any) -> Array:
    return safe_sqrt(dot(a, a))


def total(a: Any) -> Array:
    return (
        functools.reduce(operator.add, map(jnp.sum, leaves))
        if (leaves := jax.tree.leaves(a))
        else jnp.asarray(0.0)
    )


def largest(a: Any) -> Array:
    """Returns the largest magnitude of an entry. NaN stays NaN."""
    sizes = [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(a) if x.size]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.asarray(0.0)


def length(a: Any) -> Array:
    """Works as `norm`, for entries whose squares may be out of range. It has no derivative."""
    unit = largest(a := jax.lax.stop_gradient(a))
    return unit * norm(jax.tree.map(lambda x: divide(x, unit), a))


def zeros(like: T) -> T:
    return jax.tree.map(jnp.zeros_like, like)


def add(a: T, b: T, factor: Array | float = 1) -> T:
    """Returns a + factor * b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def scaled(factor: Array | float, a: T) -> T:
    return jax.tree.map(lambda x: factor * x, a)
