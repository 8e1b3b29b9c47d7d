"""Forms and solves Newton's system for the pooled augmented Lagrangian.

A piece g(Kx - b) with penalty r adds K' r (I - J) K to the Hessian, where J is the Jacobian of its
prox. A dense Hessian is formed in the coordinates of a fixed metric, so that it does not square
the condition number of the data. Without a dense metric the system is solved by MINRES.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.metric import Dense, Diagonal, Metric, diagonals, filled
from jaxdpm._methods.adaptive.splits import Splits, counted, curvature, hessian, prox
from jaxdpm._methods.centralized import constants as const
from jaxdpm._numerics.arrays import changed_if, divide, epsilon, norm, signs
from jaxdpm._numerics.cholesky import inverse_root
from jaxdpm._numerics.minres import minres
from jaxdpm._numerics.sparse import dense
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece


def pace_for(metric: Metric) -> const.Pace:
    return const.DIRECT if isinstance(metric, Dense) else const.ITERATIVE


def summed(agents: Agents, basis: Array, x: Array, splits: Any, parts: Callable[..., Any]) -> Array:
    """Returns the sum over all pieces of B' (K' W K + H) B.

    `parts(piece, split, x)` gives W and H, or None for either. W is a vector or a linear function.
    """

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        of_rows, matrices, weights_alone = [], [], []
        for piece, split in zip(pieces, splits, strict=True):
            weights, matrix = parts(piece, split, x)
            matrices += [] if matrix is None else [matrix]
            if weights is not None and piece.matrix is not None:
                rows = dense(piece.matrix) @ basis
                weighted = (
                    jax.vmap(weights, 1, 1)(rows) if callable(weights) else weights[:, None] * rows
                )
                of_rows.append(rows.T @ weighted)
            elif callable(weights):
                matrices.append(jax.vmap(weights)(jnp.eye(len(x), dtype=x.dtype)))
            elif weights is not None:
                weights_alone.append(weights)
        return None, (of_rows, matrices, weights_alone)

    kinds = agents.each(per_agent, [x], splits)[1]
    of_rows, matrices, weights = (
        [jnp.sum(p, 0) for kind in kinds for p in kind[k]] for k in range(3)
    )
    total = sum(of_rows, jnp.zeros_like(basis))
    total += basis.T @ sum(matrices) @ basis if matrices else 0
    return total + (basis.T @ (jnp.sum(jnp.stack(weights), 0)[:, None] * basis) if weights else 0)


def fitted(agents: Agents, splits: Any, x: Array, is_full: bool) -> Metric:
    """Returns the mean curvature under these penalties, as AdaptiveDPM's test needs it."""
    diagonal = filled(jnp.mean(diagonals(agents, splits, x, None)[:, 0], 0))
    if not is_full:
        return Diagonal(diagonal, diagonal, diagonal[0], ())
    scales = jnp.diag(lax.rsqrt(diagonal))
    mean = summed(agents, scales, x, splits, partial(curvature, objective=None)) / len(x)
    basis = inverse_root(mean)
    quick = Dense(
        (basis.T @ mean) * jnp.sqrt(diagonal), scales @ basis, diagonal, jnp.asarray(False)
    )

    def careful(_: Dense) -> Dense:
        found = Dense.fit(agents, splits, x, None, jnp.ones_like(diagonal[0]))
        return Dense(found.root, found.basis, diagonal, found.is_unresolved)

    # One factorization keeps a third of the digits up to this condition number.
    return changed_if(~(jnp.sum(basis**2) < epsilon(x) ** (-2 / 3)), careful, quick)


def _is_constant(piece: Piece) -> bool:
    return piece.form in ("square", "quadratic", "linear")


def constant_part(agents: Agents, metric: Metric, x: Array, splits: Any) -> Array | None:
    def parts(piece: Piece, split: Any, x: Array) -> Any:
        return curvature(piece, split, x, None) if _is_constant(piece) else (None, None)

    return summed(agents, metric.basis, x, splits, parts) if isinstance(metric, Dense) else None


def _penalty_weights(piece: Piece, split: Any, objective: Any) -> Any:
    """Returns r (I - J), as a vector if J is diagonal."""
    change = jax.linearize(lambda u: prox(piece, split, u), split.u)[1]

    def weighted(d: Array) -> Array:
        return counted(piece, split.penalty * (d - change(d)), objective)

    return jnp.maximum(weighted(jnp.ones_like(split.u)), 0) if piece.outer.separable else weighted


def binding(piece: Piece, split: Any) -> Array:
    """Returns 1 - J for each penalty: 1 at a kink or a bound, and 0 where g is linear."""
    d = jnp.ones_like(split.u) if piece.outer.separable else signs(split.u, 0)
    change = jax.jvp(lambda u: prox(piece, split, u), (split.u,), (d,))[1]
    return jnp.clip(piece.tied(d * (d - change)), 0, 1)


def with_penalty(split: Any, penalty: Array) -> Any:
    """Keeps the multiplier."""
    return split._replace(u=split.z + split.multiplier / penalty, penalty=penalty)


def for_test(agents: Agents, x: Array, splits: Any, units: Array) -> Any:
    """Returns the splits with penalties near their terms' curvatures, as AdaptiveDPM's are.

    Beside the run's own, which are far stiffer, the test would take real curvature for none.
    """

    def curved(piece: Piece, split: Any) -> Any:
        if piece.form != "prox":
            return split
        share, most = binding(piece, split), epsilon(x) ** -const.TESTED_DIGITS * split.first
        own = divide(split.penalty * share, 1 - share, jnp.inf)
        return split._replace(penalty=jnp.minimum(own, jnp.minimum(split.penalty, most)))

    def settled(piece: Piece, split: Any, own: Any) -> Any:
        if piece.form != "prox":
            return split
        least = divide(const.SLACK_SHARE, piece.tied(piece.squared().linear(1 / sizes)), 1.0)
        return with_penalty(split, jnp.maximum(own.penalty, jnp.minimum(least, split.first)))

    own = agents.each_piece(curved, [], splits)
    sizes = jnp.mean(diagonals(agents, own, x, None)[:, 0], 0)
    sizes = jnp.where(sizes > 0, sizes, units)
    return agents.each_piece(settled, [], splits, own)


def with_hessians(agents: Agents, x: Array, splits: Any) -> Any:
    """A smooth piece's split gets its Hessian at x, or without room for that, its rough size."""

    def current(piece: Piece, split: Any, x: Array) -> Any:
        if piece.form != "smooth":
            return split
        if split.hessian is not None:
            sizes = epsilon(x) ** 0.5 * jnp.abs(jnp.diagonal(matrix := hessian(piece, x)))
            split = split._replace(hessian=matrix)
        else:
            sizes = jnp.abs(jax.jvp(jax.grad(piece.outer.value), (x,), (signs(x, 0),))[1])
        return split._replace(
            penalty=jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, split.penalty)
        )

    return agents.each_piece(current, [x], splits)


def _row_lengths(left: Array, right: Array) -> Array:
    """Returns those of the product. For a large one, an estimate costs far less."""
    if len(right) <= 2 * const.PROBES:
        return norm(left @ right)
    return norm(left @ (right @ signs(right[:, : const.PROBES], 0))) / const.PROBES**0.5


Solver = tuple[Callable[[Array], Array], Callable[[Array], Array], Array]


def factorized(
    agents: Agents,
    metric: Metric,
    constant: Any,
    x: Array,
    splits: Any,
    weight: Array,
    objective: Any,
) -> Solver:
    """Returns functions for H^-1 g and g . H^-1 g, and how far each variable reaches under H.

    H has `weight` times the metric added. It and g are in the metric's coordinates.
    """
    if isinstance(metric, Dense):

        def parts(piece: Piece, split: Any, x: Array) -> Any:
            if piece.form == "prox":
                return _penalty_weights(piece, split, objective), None
            return None, None if _is_constant(piece) else counted(piece, split.hessian, objective)

        matrix = summed(agents, metric.basis, x, splits, parts) + weight * jnp.eye(
            len(constant), dtype=x.dtype
        )
        root = inverse_root(matrix + (constant if objective is None else constant * objective))
        return (
            lambda g: root @ (g @ root),
            lambda g: jnp.sum((g @ root) ** 2),
            _row_lengths(metric.basis, root),
        )

    def product(pieces: list[Piece], x: Array, d: Array, splits: Splits) -> Any:
        total = jnp.zeros_like(x)
        for piece, split in zip(pieces, splits, strict=True):
            image = piece.linear(d)
            if piece.form != "prox":
                bent = jax.jvp(jax.grad(piece.outer.value), (piece.at(x),), (image,))[1]
                total += piece.adjoint(counted(piece, bent, objective))
            else:
                weights = _penalty_weights(piece, split, objective)
                total += piece.adjoint(weights(image) if callable(weights) else weights * image)
        return total, None

    def stiffness(piece: Piece, split: Any) -> Any:
        if piece.form != "prox" or not piece.outer.separable:
            return split
        return split._replace(penalty=_penalty_weights(piece, split, None))

    sizes = jnp.sum(
        diagonals(agents, agents.each_piece(stiffness, [], splits), x, objective)[:, 0], 0
    )
    scales = lax.rsqrt(sizes / metric.diagonal + weight)

    def scaled(v: Array) -> Array:
        d = jnp.broadcast_to(metric.unwhitened(scales * v), x.shape)
        bent = metric.whitened(jnp.sum(agents.each(product, [x, d], splits)[0], 0))
        return scales * (bent + weight * scales * v)

    def solve(g: Array) -> Array:
        def by_minres(operator: Any, b: Array) -> Array:
            return minres(operator, b, const.SOLVE_SHARE * norm(b), 0.0, const.MOST_ITERATIONS).x

        return scales * lax.custom_linear_solve(scaled, scales * g, by_minres, symmetric=True)

    return solve, lambda g: jnp.sum((scales * g) ** 2), metric.reach() * scales
