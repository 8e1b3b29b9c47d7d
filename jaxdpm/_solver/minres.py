"""MINRES (Paige and Saunders, 1975) for a symmetric operator of norm about 1.

Unlike the solvers of JAX and Lineax it takes indefinite and singular systems, and can give
up as soon as the answer is known to be too long.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.arrays import divide, norm


class Krylov(NamedTuple):
    x: Array
    residual: Array
    singular: Array  # what is left of the residual lies in the null space
    iterations: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    beta: Array
    rotation: tuple[Array, Array]
    carried: tuple[Array, Array]  # the next column's entries after earlier rotations


def minres(
    operator: Callable[[Array], Array],
    b: Array,
    tolerance: Array,
    null_level: Array | float,
    max_iterations: int,
    radius: Array | float = jnp.inf,
    floor: Array | float = 0.0,
) -> Krylov:
    """Minimize |operator(x) - b| until it is under `tolerance`, or |x| is over `radius`.

    Eigenvalues under `null_level` count as zero, as does a residual that the operator maps
    to less than `floor`.
    """

    def unfinished(k: Krylov) -> Array:
        within = (k.iterations < max_iterations) & (norm(k.x, None) <= radius)
        return (k.residual > tolerance) & ~k.singular & within

    def iterate(k: Krylov) -> Krylov:
        (old, v), (older_w, old_w) = k.basis, k.directions
        (cos, sin), (above, far_above) = k.rotation, k.carried
        p = operator(v) - k.beta * old
        alpha = jnp.sum(v * p)
        p = p - alpha * v
        beta = norm(p, None)
        pivot = sin * above - cos * alpha
        singular = jnp.hypot(pivot, cos * beta) <= null_level + floor / k.residual
        gamma = jnp.hypot(pivot, beta)
        w = divide(v - far_above * older_w - (cos * above + sin * alpha) * old_w, gamma)
        new_cos = jnp.where(singular, 0, divide(pivot, gamma))
        new_sin = jnp.where(singular, 1, divide(beta, gamma))
        return Krylov(
            k.x + new_cos * k.residual * w,
            new_sin * k.residual,
            singular,
            k.iterations + 1,
            (v, divide(p, beta)),
            (old_w, w),
            beta,
            (new_cos, new_sin),
            (-cos * beta, sin * beta),
        )

    size, zeros, zero = norm(b, None), jnp.zeros_like(b), jnp.zeros((), b.dtype)
    first = Krylov(
        zeros,
        size,
        jnp.asarray(False),
        jnp.int32(0),
        (zeros, divide(b, size)),
        (zeros, zeros),
        zero,
        (zero - 1, zero),
        (zero, zero),
    )
    return lax.while_loop(unfinished, iterate, first)
