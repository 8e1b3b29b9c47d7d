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
from jaxdpm._numerics.arrays import changed_if, divide, epsilon, select

# At first an eigenvalue under so many √eps counts as 0, but in float32 none over the second number.
_COARSE_ROUNDINGS, _MOST_COARSE = 8, 1e-3
# In the end one under so many eps does. A Jacobian from differences is only known to the second.
_FINE_ROUNDINGS, _LEAST_FINE = 50, 1e-9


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
    product: Any  # the operator times the newest vector of the basis, if that is taken `ahead`


def _over(vector: Any, length: Array) -> Any:
    return trees.scaled(divide(1.0, length), vector)


def minres(
    operator: Callable[[Any], Any],
    b: Any,
    tolerance: Array | float,
    null_level: Array | float,
    max_iterations: int,
    radius: Array | float | None = None,
    ahead: bool = False,
) -> Krylov:
    """Minimizes |operator(x) - b| until it is under `tolerance`, or |x| is over `radius`.

    Eigenvalues under `null_level` count as zero. If it works `ahead`, it applies the operator to a
    vector before dividing by that one's length. The sums for both can then pass between processes
    together, at the price of one more product in all.
    """

    def product(vector: Any, length: Array) -> Any:
        return _over(operator(vector), length) if ahead else None

    def unfinished(k: Krylov) -> Array:
        within = k.iterations < max_iterations
        if radius is not None:
            within &= trees.norm(k.x) <= radius
        return (k.residual > tolerance) & ~k.singular & within

    def iterate(k: Krylov) -> Krylov:
        (old, v), (older_w, old_w) = k.basis, k.directions
        (cos, sin), (above, far_above) = k.rotation, k.carried
        p = trees.add(k.product if ahead else operator(v), old, -k.beta)
        alpha = trees.dot(v, p)
        p = trees.add(p, v, -alpha)
        beta = trees.norm(p)
        pivot = sin * above - cos * alpha
        singular = jnp.hypot(pivot, cos * beta) <= null_level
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
            product(p, beta),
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
        product(b, size),
    )
    return lax.while_loop(unfinished, iterate, first)


class LeastSquares(NamedTuple):
    x: Any
    left: Array  # the share of the right side that x does not explain
    is_done: Array  # whether that is within the accuracy, or lies in the null space
    size: Array  # the length of the right side


def least_squares(
    operator: Callable[[Any], Any],
    b: Any,
    accuracy: Array | float,
    limit: int,
    ignored: float = 0.0,
    ahead: bool = False,
) -> LeastSquares:
    """Solves Jx = b for a symmetric J of norm about 1, which may be singular.

    MINRES strays along the null space, unless it takes every eigenvalue under about √eps for 0. So
    if it leaves a residual q over the `ignored` share of b, two more solves follow. They are
    consistent, so they can tell a small eigenvalue from 0:

        Jp = Jq gives the part p of q that lies in J's range,  and then  J dx = p.
    """
    unit = trees.largest(b)  # the squares of a tiny or huge right side would be out of range
    b = _over(b, unit)
    size, eps = trees.norm(b), epsilon(unit)
    goal = accuracy * size
    coarse = jnp.full_like(size, min(_COARSE_ROUNDINGS * eps**0.5, _MOST_COARSE))
    fine = max(_FINE_ROUNDINGS * eps, _LEAST_FINE)

    def solve(carry: Any) -> Any:
        stage, right, x, left, _, _ = carry
        is_projection = stage == 1
        right = changed_if(is_projection, operator, right)
        tolerance = jnp.where(is_projection, fine * left, goal)
        null_level = jnp.where(stage == 0, coarse, fine / 4)
        end = minres(operator, right, tolerance, null_level, limit, ahead=ahead)
        x = select(is_projection, x, trees.add(x, end.x))
        residual = trees.add(b, operator(x), -1)
        left = trees.norm(residual)
        # The recurrence can claim more than rounding let it reach.
        is_true = (stage > 0) | (left <= end.residual + eps**0.4 * size)
        is_done = is_true & ((end.residual <= tolerance) | end.singular)
        is_left = (stage == 0) & end.singular & (left > jnp.maximum(goal, ignored * size))
        goes_on = is_done & jnp.where(is_projection, trees.norm(end.x) > goal, is_left)
        return stage + 1, select(is_projection, end.x, residual), x, left, is_done, goes_on

    first = jnp.int32(0), b, trees.zeros(b), size, jnp.asarray(True), size != 0
    _, _, x, left, is_done, _ = lax.while_loop(lambda carry: carry[-1], solve, first)
    return LeastSquares(trees.scaled(unit, x), divide(left, size), is_done, unit * size)
