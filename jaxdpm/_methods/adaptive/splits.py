"""Defines what one agent keeps for each of its pieces g(Kx - b), and how it advances them.

A piece with a prox is split as in OSQP (Stellato et al., 2020): z stands for Kx - b, and
the multiplier r (u - z), with z = prox of g / r at u, is a subgradient of g at z. r is the penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.splitting.smooth import Model, safe_share
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import energy, epsilon
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.program import Point, Rows
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

# Over-relaxation of the splits. Any value under 2 converges, and near 2 a smooth g lags least.
_RELAXATION = 1.8


class Split(NamedTuple):
    """A "smooth" piece has one too, without u and z: its penalty damps what its Hessian misses."""

    penalty: Array  # one for each row, or one for the whole piece
    first: Array  # the penalty that the run began with
    z_changes: Array  # the sum of r Δz² since the last refit, over the square of `Interval.scale`
    dual_changes: Array  # the same of Δλ² / r, for the multiplier λ
    u: Any = None
    z: Any = None
    u_sum: Any = None  # since the last refit
    hessian: Any = None  # of a "smooth" piece at the last refit, unless it is too large
    # Once the sets are known not to meet; see `conflict`.
    slack: Any = None
    tilt: Any = None

    @property
    def multiplier(self) -> Array:
        return self.penalty * (self.u - self.z)


Splits = list[Any]  # of one agent; None for a piece that needs none


def counted(piece: Piece, value: Array, objective: Array | None) -> Array:
    """Returns `value`, or 0 for a function while the `objective` is switched off."""
    return value if objective is None or is_set(piece) else jnp.where(objective, value, 0)


def image(piece: Piece, split: Split, x: Array) -> Array:
    return piece.at(x) if split.slack is None else piece.at(x) - split.slack


def prox(piece: Piece, split: Split, u: Array) -> Array:
    return piece.outer.prox(u if split.tilt is None else u + split.tilt, 1 / split.penalty)


def opened(piece: Piece, penalty: Array, x: Array) -> Split:
    """Returns a new split, with multiplier 0."""
    zero = jnp.zeros_like(penalty)
    split = Split(penalty, penalty, zero, zero)
    if piece.form == "smooth":
        return split
    u = piece.at(x)
    zeros = jnp.zeros_like(u)
    if is_set(piece):
        split = split._replace(slack=zeros, tilt=None if piece.outer.separable else zeros)
    return split._replace(u=u, z=u, u_sum=zeros)


def outer_subgradient(piece: Piece, split: Any, x: Array) -> Array:
    """Returns a subgradient of g."""
    return split.multiplier if piece.form == "prox" else piece.slopes(x)


def subgradient(pieces: list[Piece], splits: Splits, x: Array, objective: Array | None) -> Array:
    pairs = zip(pieces, splits, strict=True)
    return sum(
        (p.adjoint(counted(p, outer_subgradient(p, s, x), objective)) for p, s in pairs),
        jnp.zeros_like(x),
    )


def gradient(pieces: list[Piece], splits: Splits, x: Array, objective: Array | None) -> Array:
    """Returns the gradient of the agent's augmented Lagrangian."""
    total = jnp.zeros_like(x)
    for piece, split in zip(pieces, splits, strict=True):
        gradient = outer_subgradient(piece, split, x)
        if piece.form == "prox":
            gradient += split.penalty * (image(piece, split, x) - split.z)
        total += piece.adjoint(counted(piece, gradient, objective))
    return total


def _with_changes(piece: Piece, split: Split, moved: Array, turned: Array, scale: Array) -> Split:
    """Adds a change in z, and one in the multiplier over the penalty, to the sums."""
    moved, turned = (piece.tied(energy(split.penalty, v, scale)) for v in (moved, turned))
    return split._replace(
        z_changes=split.z_changes + moved, dual_changes=split.dual_changes + turned
    )


def advanced(piece: Piece, split: Split, x: Array, scale: Array) -> Split:
    u = split.u + _RELAXATION * (image(piece, split, x) - split.z)
    z = prox(piece, split, u)
    new = split._replace(u=u, z=z, u_sum=split.u_sum + u)
    return _with_changes(piece, new, z - split.z, (u - z) - (split.u - split.z), scale)


def curvature(piece: Piece, split: Any, x: Array, objective: Array | None) -> tuple[Any, Any]:
    """Returns the rows' weights w and H, in the curvature K' diag(w) K + H. None is zero."""
    weights = matrix = None
    if split is not None:
        weights, matrix = split.penalty, split.hessian
    elif piece.form == "square":
        weights = piece.outer.weight
    elif piece.form == "quadratic":
        matrix = piece.hessian(x)
    if weights is not None:
        weights = jnp.broadcast_to(weights, (len(x if piece.matrix is None else piece.matrix),))
    return jax.tree.map(lambda part: counted(piece, part, objective), (weights, matrix))


def row_rounding(piece: Piece, split: Any, x: Array) -> Array:
    """Returns one rounding error in each entry of Kx - b, and of what it is compared with."""
    sizes = piece.absolute().at(jnp.abs(x))
    if piece.form == "square":
        sizes += jnp.abs(piece.outer.center)
    if piece.form == "prox":
        sizes += trees.length(split.u) if piece.outer.couples_coordinates else jnp.abs(split.u)
        if split.tilt is not None and not piece.outer.strictly_convex:  # a ball only scales it
            sizes += jnp.abs(split.tilt)
    return epsilon(x) * sizes


def shortened(
    pieces: list[Piece],
    splits: Splits,
    x: Array,
    move: Array,
    modelled: Array,
    objective: Any,
    scale: Array,
) -> tuple[Array, Splits]:
    """Returns the part of `move` that is safe, and the splits with what their Hessians missed.

    `modelled` is the curvature along `move`.
    """
    pairs = enumerate(zip(pieces, splits, strict=True))
    models = {k: Model(p, s.hessian, s.penalty) for k, (p, s) in pairs if p.form == "smooth"}
    if not models:
        return move, splits
    counts = True if objective is None else objective
    move *= jnp.where(counts, safe_share(list(models.values()), x, move, modelled, scale), 1)
    splits = list(splits)
    for k, model in models.items():
        missed = jnp.where(counts, model.missed(x, move), 0)
        splits[k] = _with_changes(model.piece, splits[k], move, missed / model.weights, scale)
    return move, splits


def as_candidate(agents: Agents, state: Any, x: Array) -> Candidate:
    """Returns the state's splits at the points x, as `_optimality` reads them."""

    def rows(value: Callable[[Split], Array]) -> Rows:
        def of_piece(piece: Piece, split: Any) -> Array | None:
            return jnp.atleast_1d(value(split)) if piece.form == "prox" else None

        return Rows(agents.each_piece(of_piece, [], state.splits), {})

    def amendment(piece: Piece, split: Any) -> tuple[Any, Any]:
        return (None, None) if split is None else (split.slack, split.tilt)

    point = Point(x, rows(lambda s: s.z), rows(lambda s: s.multiplier))
    amendments = agents.each_piece(amendment, [], state.splits)
    return Candidate(
        point, rows(lambda s: s.penalty), state.units[None], state.discounts, amendments
    )
