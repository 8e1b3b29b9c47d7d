"""Defines MINRES (Paige and Saunders, 1975) for a symmetric operator of norm about 1.

Unlike the solvers of JAX and Lineax it takes indefinite and singular systems, and can give
up as soon as the answer is known to be too long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import divide


class Krylov(NamedTuple):
    x: Any  # an array, or a pytree of them
    residual: Array
    singular: Array  # what is left of the residual lies in the null space
    iterations: Array
    basis: tuple[Any, Any]
    directions: tuple[Any, Any]
    beta: Array
    rotation: tuple[Array, Array]
    carried: tuple[Array, Array]  # the next column's entries after earlier rotations


def _over(vector: Any, length: Array) -> Any:
    return jax.tree.map(lambda x: divide(x, length), vector)


def minres(
    operator: Callable[[Any], Any],
    b: Any,
    tolerance: Array,
    null_level: Array | float,
    max_iterations: int,
    radius: Array | float = jnp.inf,
    floor: Array | float = 0.0,
) -> Krylov:
    """Minimizes |operator(x) - b| until it is under `tolerance`, or |x| is over `radius`.

    Eigenvalues under `null_level` count as zero, as does a residual that the operator maps
    to less than `floor`.
    """

    def unfinished(k: Krylov) -> Array:
        within = (k.iterations < max_iterations) & (trees.norm(k.x) <= radius)
        return (k.residual > tolerance) & ~k.singular & within

    def iterate(k: Krylov) -> Krylov:
        (old, v), (older_w, old_w) = k.basis, k.directions
        (cos, sin), (above, far_above) = k.rotation, k.carried
        p = trees.add(operator(v), old, -k.beta)
        alpha = trees.dot(v, p)
        p = trees.add(p, v, -alpha)
        beta = trees.norm(p)
        pivot = sin * above - cos * alpha
        singular = jnp.hypot(pivot, cos * beta) <= null_level + floor / k.residual
        gamma = jnp.hypot(pivot, beta)
        w = trees.add(trees.add(v, older_w, -far_above), old_w, -(cos * above + sin * alpha))
        w = _over(w, gamma)
        new_cos = jnp.where(singular, 0, divide(pivot, gamma))
        new_sin = jnp.where(singular, 1, divide(beta, gamma))
        return Krylov(
            trees.add(k.x, w, new_cos * k.residual),
            new_sin * k.residual,
            singular,
            k.iterations + 1,
            (v, _over(p, beta)),
            (old_w, w),
            beta,
            (new_cos, new_sin),
            (-cos * beta, sin * beta),
        )

    size, zeros = trees.norm(b), jax.tree.map(jnp.zeros_like, b)
    zero = jnp.zeros_like(size)
    first = Krylov(
        zeros,
        size,
        jnp.asarray(False),
        jnp.int32(0),
        (zeros, _over(b, size)),
        (zeros, zeros),
        zero,
        (zero - 1, zero),
        (zero, zero),
    )
    return lax.while_loop(unfinished, iterate, first)
