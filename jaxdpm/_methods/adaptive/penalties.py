"""The penalties of the splits: their first values, and how a refit changes them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.metric import diagonals, filled
from jaxdpm._methods.adaptive.splits import Split, Splits, hessian, is_set, opened, row_rounding
from jaxdpm._model.arrays import divide, epsilon, norm
from jaxdpm._model.pieces import Piece
from jaxdpm._model.setup import Setup
from jaxdpm._model.sparse import Sparse

_BALANCING_PASSES = 6
# The share of the curvature that penalties begin with, beside a loss that has its own. More
# slows a lasso, and less a problem that its constraints decide.
_SHARE = 0.25
_FIRST_FRICTION = 1e-3  # of a smooth piece, beside its Hessian's diagonal
_MOST_CHANGE = 10  # in one refit
# A row that makes under this share of the mean movement holds nothing back. Leaving its
# penalty alone keeps a slack constraint stiff enough to stop x when it is reached.
_NEGLIGIBLE = 1e-3
ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise


def _needs_balance(piece: Piece) -> bool:
    return piece.form == "prox" and piece.outer.typical_curvature is None


def _known(setup: Setup, dense: bool) -> Any:
    """The splits whose curvature the data gives; the others have penalty 0."""

    def split_of(piece: Piece, x: Array) -> Split | None:
        if piece.form == "prox":
            rows = jnp.full_like(piece.at(x), piece.outer.typical_curvature or 0)
            return opened(piece, piece.tied(rows), x)
        if piece.form != "smooth":
            return None
        matrix = hessian(piece, x) if dense else None
        friction = jnp.zeros_like(x) if matrix is None else _FIRST_FRICTION * jnp.diagonal(matrix)
        friction = jnp.where(friction > 0, friction, 1 / setup.step)
        return opened(piece, friction, x)._replace(hessian=matrix)

    def own(pieces: list[Piece], x: Array) -> Any:
        return None, [split_of(piece, x) for piece in pieces]

    return setup.agents.each(own, [setup.start])[1]


def _balanced(piece: Piece, diagonal: Array) -> Array:
    """Penalties that give each row the same weight, for variables in units of 1 / diagonal."""
    return divide(1.0, piece.tied(piece.squared().linear(1 / diagonal)))


def plain(piece: Piece, x: Array) -> Array:
    """Penalties that make each row a unit vector."""
    return divide(1.0, piece.tied(piece.squared().linear(jnp.ones_like(x))), 1.0)


def _distances(piece: Piece, x: Array) -> Array:
    """How far each row is from where its term changes; 0 or infinite if nothing shows that."""
    u = piece.at(x)
    if not is_set(piece):
        return jnp.zeros_like(u) if piece.offset is None else jnp.abs(u)
    if not piece.outer.separable:
        return jnp.abs(u - piece.outer.project(u))
    lower, upper = (jnp.abs(piece.outer.project(u + end) - u) for end in (-jnp.inf, jnp.inf))
    return jnp.minimum(lower, upper)


def _level(setup: Setup, diagonal: Array, share: Array) -> Array:
    """Slope over distance, in the balanced units: the penalty at which both are in step."""
    centre = jnp.mean(setup.start, 0)

    def own(pieces: list[Piece]) -> Any:
        slope, logs = jnp.zeros_like(centre), jnp.zeros(2, centre.dtype)
        for piece in pieces:
            if not is_set(piece) and (
                _needs_balance(piece) or piece.form in ("linear", "quadratic")
            ):
                slope += piece.back(jnp.nan_to_num(jax.grad(piece.outer.value)(piece.at(centre))))
            if _needs_balance(piece):
                far = jnp.sqrt(share * _balanced(piece, diagonal)) * _distances(piece, centre)
                known = (far > 0) & jnp.isfinite(far)
                logs += jnp.stack([jnp.log(jnp.where(known, far, 1)), known]).sum(1)
        return (slope, logs), None

    (slopes, logs), _ = setup.agents.each(own, [])
    total, count = jnp.mean(logs, 0)
    # A geometric mean, so that a bound of 1e20 that stands for none does not decide.
    rows = jnp.sqrt(count) * jnp.exp(divide(total, count))
    spread = norm(jnp.sqrt(diagonal) * (setup.start - centre), None) / len(slopes) ** 0.5
    slope = norm(slopes / jnp.sqrt(diagonal), None) / len(slopes) ** 0.5
    level = divide(slope, jnp.hypot(rows, spread))
    return jnp.where((level > 0) & jnp.isfinite(level), level, 1)


def first_splits(setup: Setup, dense: bool) -> Any:
    """With rows and variables balanced against one another, as Sinkhorn's iteration does it."""
    agents, splits = setup.agents, _known(setup, dense)
    if not agents.any_piece(_needs_balance):
        return splits
    known = jnp.mean(diagonals(agents, splits, setup.start, None)[:, 0], 0)
    curved = jnp.any(known > 0)

    def balance(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        diagonal, zeros = carry[0], jnp.zeros_like(known)

        def own(pieces: list[Piece]) -> Any:
            wanted = filter(_needs_balance, pieces)
            return sum((p.squared().back(_rows(p, diagonal)) for p in wanted), zeros), None

        added = jnp.mean(agents.each(own, [])[0], 0)
        share = divide(jnp.where(curved, _SHARE, 1), jnp.mean(added / diagonal), 1.0)
        return filled(known + share * added), diagonal, share

    first = filled(known), known, jnp.ones_like(known[0])
    _, diagonal, share = lax.fori_loop(0, _BALANCING_PASSES, balance, first)
    level = _level(setup, diagonal, share)
    share *= jnp.where(curved, jnp.maximum(level, 1), level)

    def with_penalty(piece: Piece, split: Any) -> Any:
        if not _needs_balance(piece):
            return split
        penalty = share * _balanced(piece, diagonal)
        penalty = jnp.where(penalty > 0, penalty, 1)  # a row of zeros
        return split._replace(penalty=penalty, first=penalty)

    def own(pieces: list[Piece], splits: Splits) -> Any:
        return None, list(map(with_penalty, pieces, splits))

    return agents.each(own, [], splits)[1]


def _rows(piece: Piece, diagonal: Array) -> Array:
    return _balanced(piece, diagonal) + jnp.zeros_like(piece.linear(diagonal))


def refitted(
    piece: Piece, split: Split, x: Array, drift: Array, steps: Array, movement: Array, excess: Array
) -> Array:
    """The penalty, moved toward the secant curvature |change in multiplier| / |change in z|.

    So it rises where a constraint binds or a kink holds, and falls where they are slack.

    Args:
        drift: how far the agents' mean went in the `steps` since the last refit.
        movement: the mean energy of an agent's moves in them, for each variable.
        excess: by what share the bound on sparse rows slows x. Their penalties pay for that.
    """
    r, noise = split.penalty, piece.tied(row_rounding(piece, split, x) ** 2)
    floor = _NEGLIGIBLE * movement + r * steps * ROUNDINGS**2 * noise
    cost = (1 + excess) ** 2 if isinstance(piece.matrix, Sparse) else 1
    factor = jnp.sqrt(divide(split.turned / r + floor, cost * r * split.moved + floor, 1.0))
    # A lower penalty only helps the agents to travel together. Where they just swing against one
    # another, it would widen the swing.
    travel = cost * r * piece.tied(piece.linear(drift) ** 2) / steps
    least = jnp.sqrt(divide(floor, travel + floor, 1.0))
    most: Any = _MOST_CHANGE
    if piece.form == "prox":  # u - z holds the multiplier, and must keep a third of the digits
        held = jnp.sqrt(piece.tied((split.u - split.z) ** 2) + split.turned / r / r)
        most = jnp.clip(divide(held * epsilon(x) ** (1 / 3), jnp.sqrt(noise), most), 1, most)
    limit = jnp.finfo(x.dtype).max ** 0.8  # leaves room for sums
    new = r * jnp.clip(factor, jnp.maximum(least, 1 / _MOST_CHANGE), most)
    return jnp.where((new > 1 / limit) & (new < limit), new, r)
