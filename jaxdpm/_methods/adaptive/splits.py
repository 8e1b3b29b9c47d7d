"""Defines what one agent keeps for each of its pieces g(Kx - b), and how it advances them.

A piece with a prox is split as in OSQP (Stellato et al., 2020): z stands for Kx - b, and
the multiplier r (u - z), with z = prox of g / r at u, is a subgradient of g at z. r is the penalty.

A user's smooth function takes a Newton step with the last refit's Hessian, shortened if need be.
A step d has the modelled curvature E = d . (C + M) d, of which the proximal term F is what
stands in for what the Hessian H misses. The share s of the step is accepted if

    (∇f(x + s d) - ∇f(x) - s H d) . d  <=  s F + (1 - s + s / 4) E + rounding

and if f has a value at x + s d.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import divide, epsilon, norm
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.pieces import Piece

# Over-relaxation of the splits. Any value under 2 converges, and near 2 a smooth g lags least.
_RELAXATION = 1.8


class Split(NamedTuple):
    """A "smooth" piece has one too, without u and z: its penalty damps what its Hessian misses."""

    penalty: Array  # one for each row, or one for the whole piece
    first: Array  # the penalty that the run began with
    z_changes: Array  # the sum of squared changes in z since the last refit
    dual_changes: Array  # the same of the multiplier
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
    return split.multiplier if piece.form == "prox" else jax.grad(piece.outer.value)(piece.at(x))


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


def advanced(piece: Piece, split: Split, x: Array) -> Split:
    u = split.u + _RELAXATION * (image(piece, split, x) - split.z)
    new = split._replace(u=u, z=prox(piece, split, u), u_sum=split.u_sum + u)
    return new._replace(
        z_changes=split.z_changes + piece.tied((new.z - split.z) ** 2),
        dual_changes=split.dual_changes + piece.tied((new.multiplier - split.multiplier) ** 2),
    )


def hessian(piece: Piece, x: Array) -> Array:
    matrix = jax.hessian(piece.outer.value)(x)
    return jnp.where(jnp.all(jnp.isfinite(matrix)), matrix / 2 + matrix.T / 2, 0)


def curvature(piece: Piece, split: Any, x: Array, objective: Array | None) -> tuple[Any, Any]:
    """Returns the rows' weights w and H, in the curvature K' diag(w) K + H. None is zero."""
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
    """Returns one rounding error in each entry of Kx - b, and of what it is compared with."""
    sizes = piece.absolute().at(jnp.abs(x))
    if piece.form == "square":
        sizes += jnp.abs(piece.outer.center)
    if piece.form == "prox":
        sizes += norm(split.u) if piece.outer.couples_coordinates else jnp.abs(split.u)
        if split.tilt is not None and not piece.outer.strictly_convex:  # a ball only scales it
            sizes += jnp.abs(split.tilt)
    return epsilon(x) * sizes


def rounding(
    pieces: list[Piece], splits: Splits, x: Array, objective: Array | None
) -> tuple[Array, Array]:
    """Returns one rounding error in the agent's gradient.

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
        sizes += piece.absolute().adjoint(
            counted(piece, jnp.abs(outer_subgradient(piece, split, x)), objective)
        )
    return jnp.stack(energies), epsilon(x) * sizes


# The share of a step's modelled curvature by which the true one may exceed it. Consensus is
# stable up to a half.
_MARGIN = 0.25
_MOST_TRIALS = 60  # each at least halves the step
_DEEPEST_CUT, _LEAST_CUT = 0.1, 0.5  # the usual safeguards of a backtracking search
# A point is on the edge of f's domain if this share of a step leaves it. Where the gradient stays
# finite across the edge, as that of x - 0 log x does, x must cross it for a set to act.
_EDGE = 1e-6
_ROUNDINGS = 8  # in the difference of two gradients


def shortened(
    pieces: list[Piece], splits: Splits, x: Array, move: Array, energy: Array, objective: Any
) -> tuple[Array, Splits]:
    """Returns the part of `move` that is safe, and the splits with what their Hessians missed in
    it.

    `energy` is the modelled curvature along `move`.
    """
    smooth = [place for place, piece in enumerate(pieces) if piece.form == "smooth"]
    if not smooth:
        return move, splits
    gradients = [jax.grad(pieces[place].outer.value)(x) for place in smooth]

    def missed(move: Array) -> list[Array]:
        changes = []
        for place, before in zip(smooth, gradients, strict=True):
            piece, hessian = pieces[place], splits[place].hessian
            change = jax.grad(piece.outer.value)(x + move) - before
            change -= 0 if hessian is None else hessian @ move
            changes.append(counted(piece, change, objective))
        return changes

    proximal_weight = sum(splits[place].penalty for place in smooth) @ move**2
    noise = _ROUNDINGS * epsilon(x) * sum(map(jnp.abs, gradients)) @ jnp.abs(move)

    def has_value(share: Array | float) -> Array:
        values = [
            counted(pieces[i], pieces[i].outer.value(x + share * move), objective) for i in smooth
        ]
        return jnp.isfinite(lax.stop_gradient(sum(values)))

    on_edge = ~has_value(_EDGE)

    def excess(share: Array) -> Array:
        """Exceeds 1 if the step is too long. Shortening it by a factor adds that curvature."""
        allowed = share * proximal_weight + (1 - share + _MARGIN * share) * energy + noise
        extra = sum(missed(share * move)) @ move
        # Across a pole the gradient changes the wrong way, which must not pass for flatness.
        extra = jnp.where(has_value(share), extra, jnp.where(on_edge, jnp.abs(extra), jnp.inf))
        return divide(extra, allowed)

    def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, count = carry
        over = lax.stop_gradient(excess(share))
        cut = jnp.clip(1 / over, _DEEPEST_CUT, _LEAST_CUT)
        cut = jnp.where(jnp.isfinite(over), cut, _DEEPEST_CUT)
        return jnp.where(over <= 1, share, share * cut), over <= 1, count + 1

    first = jnp.ones_like(energy), jnp.asarray(False), jnp.int32(0)
    share, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_TRIALS), trial, first)
    move, splits = jnp.where(found, share, 0) * move, list(splits)
    for place, change in zip(smooth, missed(move), strict=True):
        split = splits[place]
        splits[place] = split._replace(
            z_changes=split.z_changes + move**2, dual_changes=split.dual_changes + change**2
        )
    return move, splits
