"""Chooses the penalties that a run begins with, which follow the data's units.

Each row k of a split gets r = share / Σ_j (k_j² / D_j), where D is the diagonal of the pooled
curvature, these penalties' part included. Solving for r and D in turn is the iteration of
Sinkhorn and Knopp (1967). `_level` then sets their common factor.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.discounts import discounted, first_discounts
from jaxdpm._methods.adaptive.metric import diagonals, filled
from jaxdpm._methods.adaptive.splits import Split, hessian, is_set, opened
from jaxdpm._numerics.arrays import divide, epsilon, norm, root_mean_square
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece

_PASSES = 6  # of each of the two scaling iterations; refits correct what they leave
# The share of the curvature that penalties begin with, beside a loss that has its own. More
# slows a lasso, and less a problem that its constraints decide.
_SHARE = 0.25
_MEAN_TO_RMS = 1.25  # of normal deviations
_WEIGHTLESS = 1e-6  # of the largest penalty; too little to slow the other rows
_ALIKE_SHARE = 0.1  # of a start that all agents share: the guess at how far off the answer is
_FIRST_PROXIMAL_WEIGHT = 1e-3  # of a smooth piece, beside its Hessian's diagonal


def _needs_scaling(piece: Piece) -> bool:
    return piece.form == "prox" and piece.outer.typical_curvature is None


def _known(setup: Setup, dense: bool) -> Any:
    """Returns the splits whose curvature the data gives; the others have penalty 0."""

    def split_of(piece: Piece, x: Array) -> Split | None:
        if piece.form == "prox":
            rows = jnp.zeros_like(piece.at(x))
            if (typical := piece.outer.typical_curvature) is not None:
                rows += typical
                if not isinstance(typical, float):  # a row of weight 0 needs a penalty too
                    rows = jnp.where(rows > 0, rows, _WEIGHTLESS * jnp.max(filled(rows)))
            return opened(piece, piece.tied(rows), x)
        if piece.form != "smooth":
            return None
        matrix = hessian(piece, x) if dense else None
        proximal_weight = (
            jnp.zeros_like(x) if matrix is None else _FIRST_PROXIMAL_WEIGHT * jnp.diagonal(matrix)
        )
        # Where the function is nearly linear, the first step should not aim far below its value.
        value, gradient = jax.value_and_grad(piece.outer.value)(x)
        proximal_weight = jnp.fmax(
            proximal_weight, jnp.fmin(gradient**2 / jnp.abs(value), 1 / setup.step)
        )
        proximal_weight = jnp.where(proximal_weight > 0, proximal_weight, 1 / setup.step)
        return opened(piece, proximal_weight, x)._replace(hessian=matrix)

    return setup.agents.each_piece(split_of, [setup.start])


def _equilibrated(piece: Piece, diagonal: Array) -> Array:
    """Returns penalties that weigh the rows alike, for variables in units of 1 / diagonal."""
    return divide(1.0, piece.tied(piece.squared().linear(1 / diagonal)))


def _distances(piece: Piece, x: Array) -> Array:
    """Returns each row's distance from where its term changes; 0 or infinite if unknown."""
    u = piece.at(x)
    if not is_set(piece):
        return jnp.zeros_like(u) if piece.offset is None else jnp.abs(u)
    if not piece.outer.separable:
        return jnp.abs(u - piece.outer.project(u))
    lower, upper = (jnp.abs(piece.outer.project(u + end) - u) for end in (-jnp.inf, jnp.inf))
    return jnp.minimum(lower, upper)


def _level(setup: Setup, diagonal: Array, share: Array) -> Array:
    """Returns gradient over distance, in the scaled units: the penalty that suits both."""
    centre = jnp.mean(setup.start, 0)

    def per_agent(pieces: list[Piece]) -> Any:
        gradient, logs = jnp.zeros_like(centre), jnp.zeros(2, centre.dtype)
        for piece in pieces:
            if not (is_set(piece) or piece.outer.is_barrier) and (
                _needs_scaling(piece) or piece.form in ("linear", "quadratic")
            ):
                gradient += piece.adjoint(
                    jnp.nan_to_num(jax.grad(piece.outer.value)(piece.at(centre)))
                )
            if _needs_scaling(piece):
                far = _distances(piece, centre)
                # The start is a projection, so some rows are met but for what it left.
                known = far > epsilon(far) ** (1 / 3) * piece.absolute().linear(jnp.abs(centre))
                far *= jnp.sqrt(share * _equilibrated(piece, diagonal))
                known &= (far > 0) & jnp.isfinite(far)
                logs += jnp.stack([jnp.log(jnp.where(known, far, 1)), known]).sum(1)
        return (gradient, logs), None

    (gradients, logs), _ = setup.agents.each(per_agent, [])
    total, count = jnp.mean(logs, 0)
    # A geometric mean, so that a bound of 1e20 that stands for none does not decide.
    rows = jnp.sqrt(count) * jnp.exp(divide(total, count))
    spread = norm(jnp.sqrt(diagonal) * setup.spreads()) * _MEAN_TO_RMS
    spread = jnp.where(spread > 0, spread, _ALIKE_SHARE * norm(jnp.sqrt(diagonal) * centre))
    gradient = root_mean_square(gradients / jnp.sqrt(diagonal)) * len(diagonal) ** 0.5
    level = divide(gradient, jnp.hypot(rows, spread))
    return jnp.where((level > 0) & jnp.isfinite(level), level, 1)


def _column_sizes(setup: Setup, known: Array) -> Array:
    """Returns the columns' squared sizes where no curvature is `known`, by way of logarithms."""

    def even_out(_: Array, logs: Array) -> Array:
        def per_agent(pieces: list[Piece]) -> Any:
            total = jnp.zeros((2, len(logs)), logs.dtype)
            for piece in (p for p in pieces if _needs_scaling(p) and p.matrix is not None):
                used = piece.mapped(lambda a: (a != 0).astype(a.dtype))
                entries = piece.mapped(lambda a: 2 * jnp.log(jnp.where(a == 0, 1, jnp.abs(a))))
                counts = used.linear(jnp.ones_like(logs))
                rows = divide(entries.linear(jnp.ones_like(logs)) - used.linear(logs), counts)
                ties = (counts > 1).astype(logs.dtype)  # a bound on one variable compares none
                total += jnp.stack(
                    [entries.adjoint(ties) - used.adjoint(ties * rows), used.adjoint(ties)]
                )
            return total, None

        total, count = jnp.sum(setup.agents.each(per_agent, [])[0], 0)
        return jnp.where((count > 0) & (known == 0), divide(total, count), logs)

    return jnp.exp(lax.fori_loop(0, _PASSES, even_out, jnp.log(filled(known))))


def first_splits(setup: Setup, dense: bool) -> tuple[Any, Array | None]:
    """Returns the splits, with rows and variables equilibrated, and the discounts on huge costs."""
    agents, splits = setup.agents, _known(setup, dense)
    if not agents.any_piece(_needs_scaling):
        return splits, None
    known = jnp.mean(diagonals(agents, splits, setup.start, None)[:, 0], 0)
    curved = jnp.any(known > 0)

    def equilibrate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        diagonal, zeros = carry[0], jnp.zeros_like(known)

        def per_agent(pieces: list[Piece]) -> Any:
            wanted = filter(_needs_scaling, pieces)
            return sum((p.squared().adjoint(_rows(p, diagonal)) for p in wanted), zeros), None

        added = jnp.mean(agents.each(per_agent, [])[0], 0)
        aim = jnp.where(curved, _SHARE, jnp.ones((), added.dtype))
        share = divide(aim, jnp.mean(added / diagonal), 1.0)
        return filled(known + share * added), diagonal, share

    has_rows = agents.any_piece(lambda p: _needs_scaling(p) and p.matrix is not None)
    first = (
        _column_sizes(setup, known) if has_rows else filled(known),
        known,
        jnp.ones_like(known[0]),
    )
    _, diagonal, share = lax.fori_loop(0, _PASSES, equilibrate, first)
    discounts = first_discounts(setup, splits, diagonal, known)
    level = _level(discounted(setup, discounts), diagonal, share)
    share *= jnp.where(curved, jnp.maximum(level, 1), level)

    def with_penalty(piece: Piece, split: Any) -> Any:
        if not _needs_scaling(piece):
            return split
        penalty = share * _equilibrated(piece, diagonal)
        penalty = jnp.where(penalty > 0, penalty, 1)  # a row of zeros
        return split._replace(penalty=penalty, first=penalty)

    return agents.each_piece(with_penalty, [], splits), discounts


def _rows(piece: Piece, diagonal: Array) -> Array:
    return _equilibrated(piece, diagonal) + jnp.zeros_like(piece.linear(diagonal))
