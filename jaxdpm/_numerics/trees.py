"""Does vector arithmetic on pytrees of arrays. Joining them into one would gather a sharded one."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import safe_sqrt

T = TypeVar("T")


def dot(a: Any, b: Any) -> Array:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return functools.reduce(operator.add, (jnp.sum(x * y) for x, y in pairs))


def norm(a: Any) -> Array:
    return safe_sqrt(dot(a, a))


def add(a: T, b: T, factor: Array | float = 1) -> T:
    """Returns a + factor * b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def scaled(factor: Array | float, a: T) -> T:
    return jax.tree.map(lambda x: factor * x, a)
