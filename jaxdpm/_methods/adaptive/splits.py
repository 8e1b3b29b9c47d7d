"""What one agent keeps for each of its pieces g(Kx - b), and the forces that follow.

A piece with a prox is split as ADMM does it: z stands for Kx - b, and the multiplier
r (u - z), with z = prox of g / r at u, is a subgradient of g at z. r is the penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import epsilon, norm
from jaxdpm._terms.base import Set
from jaxdpm._terms.pieces import Piece

# Over-relaxation of the splits. Any value under 2 converges, and near 2 a smooth g lags least.
_RELAXATION = 1.8


class Split(NamedTuple):
    """A "smooth" piece has one too, without u and z: its penalty damps what its Hessian misses."""

    penalty: Array  # one for each row, or one for the whole piece
    first: Array  # the penalty that the run began with
    moved: Array  # the sum of squared changes in z since the last refit
    turned: Array  # the same of the multiplier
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


def is_set(piece: Piece) -> bool:
    return isinstance(piece.outer, Set)


def counted(piece: Piece, value: Array, objective: Array | None) -> Array:
    """`value`, or 0 for a function while the `objective` is switched off."""
    return value if objective is None or is_set(piece) else jnp.where(objective, value, 0)


def image(piece: Piece, split: Split, x: Array) -> Array:
    return piece.at(x) if split.slack is None else piece.at(x) - split.slack


def prox(piece: Piece, split: Split, u: Array) -> Array:
    return piece.outer.prox(u if split.tilt is None else u + split.tilt, 1 / split.penalty)


def opened(piece: Piece, penalty: Array, x: Array) -> Split:
    """With multiplier 0."""
    zero = jnp.zeros_like(penalty)
    split = Split(penalty, penalty, zero, zero)
    if piece.form == "smooth":
        return split
    u = piece.at(x)
    zeros = jnp.zeros_like(u)
    if is_set(piece):
        split = split._replace(slack=zeros, tilt=None if piece.outer.separable else zeros)
    return split._replace(u=u, z=u, u_sum=zeros)


def slope(piece: Piece, split: Any, x: Array) -> Array:
    """A subgradient of g."""
    return split.multiplier if piece.form == "prox" else jax.grad(piece.outer.value)(piece.at(x))


def subgradient(pieces: list[Piece], splits: Splits, x: Array, objective: Array | None) -> Array:
    pairs = zip(pieces, splits, strict=True)
    return sum((p.back(counted(p, slope(p, s, x), objective)) for p, s in pairs), jnp.zeros_like(x))


def gradient(pieces: list[Piece], splits: Splits, x: Array, objective: Array | None) -> Array:
    """Of the agent's augmented Lagrangian."""
    total = jnp.zeros_like(x)
    for piece, split in zip(pieces, splits, strict=True):
        force = slope(piece, split, x)
        if piece.form == "prox":
            force += split.penalty * (image(piece, split, x) - split.z)
        total += piece.back(counted(piece, force, objective))
    return total


def advanced(piece: Piece, split: Split, x: Array) -> Split:
    u = split.u + _RELAXATION * (image(piece, split, x) - split.z)
    new = split._replace(u=u, z=prox(piece, split, u), u_sum=split.u_sum + u)
    return new._replace(
        moved=split.moved + piece.tied((new.z - split.z) ** 2),
        turned=split.turned + piece.tied((new.multiplier - split.multiplier) ** 2),
    )


def hessian(piece: Piece, x: Array) -> Array:
    matrix = jax.hessian(piece.outer.value)(x)
    return jnp.where(jnp.all(jnp.isfinite(matrix)), matrix / 2 + matrix.T / 2, 0)


def curvature(piece: Piece, split: Any, x: Array, objective: Array | None) -> tuple[Any, Any]:
    """Weights w for the rows and a matrix H, in the curvature K' diag(w) K + H. None is zero."""
    weights = matrix = None
    if split is not None:
        weights, matrix = split.penalty, split.hessian
    elif piece.form == "square":
        weights = piece.outer.weight
    elif piece.form == "quadratic":
        matrix = hessian(piece, x)
    if weights is not None:
        weights = jnp.broadcast_to(weights, (len(x if piece.matrix is None else piece.matrix),))
    return jax.tree.map(lambda part: counted(piece, part, objective), (weights, matrix))


def row_rounding(piece: Piece, split: Any, x: Array) -> Array:
    """One rounding error in each entry of Kx - b, and of what it is compared with."""
    sizes = piece.absolute().at(jnp.abs(x))
    if piece.form == "square":
        sizes += jnp.abs(piece.outer.center)
    if piece.form == "prox":
        sizes += norm(split.u) if piece.outer.blends else jnp.abs(split.u)
        if split.tilt is not None and not piece.outer.strictly_convex:  # a ball only scales it
            sizes += jnp.abs(split.tilt)
    return epsilon(x) * sizes


def rounding(
    pieces: list[Piece], splits: Splits, x: Array, objective: Array | None
) -> tuple[Array, Array]:
    """One rounding error in the agent's gradient.

    That in its rows is given as two energies, of the split pieces and of the others. The rest
    is given variable by variable.
    """
    energies, sizes = [jnp.zeros((), x.dtype)] * 2, jnp.zeros_like(x)
    for piece, split in zip(pieces, splits, strict=True):
        weights, matrix = curvature(piece, split, x, objective)
        if weights is not None:
            errors = jnp.sqrt(weights) * row_rounding(piece, split, x)
            energies[piece.form != "prox"] += jnp.sum(errors**2)
        if matrix is not None:
            sizes += jnp.abs(matrix) @ jnp.abs(x)
        sizes += piece.absolute().back(counted(piece, jnp.abs(slope(piece, split, x)), objective))
    return jnp.stack(energies), epsilon(x) * sizes
