"""Fits the metric that all agents share: the mean C of their curvatures C_i.

Consensus is measured in M = C / damping. Each C_i then lies between 0 and m C whatever the
units, so the network alone sets the pace.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxdpm._jax.lapack import unstacked
from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Splits, curvature
from jaxdpm._numerics.arrays import epsilon, norm
from jaxdpm._numerics.sparse import MANY_COLUMNS, Sparse, dense, largest_eigenvalue
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece


def is_small(m: int, n: int) -> bool:
    """Returns whether there is room for an n x n matrix for each agent."""
    return n <= MANY_COLUMNS and m * n * n <= const.MOST_ENTRIES


def is_dense(agents: Agents, m: int, n: int) -> bool:
    """Returns whether the metric is a full matrix: if that is small, or no larger than the data."""

    def is_large(piece: Piece) -> bool:
        tall = isinstance(piece.matrix, Array) and len(piece.matrix) >= n
        return tall or piece.form == "quadratic"

    def couples(piece: Piece) -> bool:
        return piece.matrix is not None or piece.form == "smooth"

    small = is_small(m, n)
    return agents.any_piece(lambda piece: is_large(piece) or (small and couples(piece)))


def _inverse(matrix: Array) -> Array:
    """Inverts a matrix whose eigenvalues are positive."""
    if len(matrix) > const.SMALL_MATRIX:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return unstacked(lambda: cho_solve(cho_factor(matrix), identity))

    def eliminate(j: Array, a: Array) -> Array:  # Gauss-Jordan, in place
        unit = (jnp.arange(len(a)) == j).astype(a.dtype)
        row, column = jnp.sum(a * unit[:, None], 0), jnp.sum(a * unit, 1)
        rest = a * (1 - unit) * (1 - unit[:, None])
        return rest - jnp.outer(
            column * (1 - unit) - unit, (row * (1 - unit) + unit) / (row @ unit)
        )

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def diagonals(agents: Agents, splits: Any, x: Array, objective: Array | None) -> Array:
    """Returns (m, 2, n): the diagonal of each C_i, and the part of it that comes from Hessians."""

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        rows = hessians = jnp.zeros_like(x)
        for piece, split in zip(pieces, splits, strict=True):
            weights, matrix = curvature(piece, split, x, objective)
            rows += 0 if weights is None else piece.squared().adjoint(weights)
            hessians += 0 if matrix is None else jnp.abs(jnp.diagonal(matrix))
        return jnp.stack([rows + hessians, hessians]), None

    return agents.each(per_agent, [x], splits)[0]


def filled(diagonal: Array) -> Array:
    """A variable that no curvature touches borrows the largest one."""
    largest = jnp.max(diagonal)
    return jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1))


class Dense(eqx.Module):
    """C is kept as square roots, since C itself would square the data's condition number."""

    root: Array  # R, with R'R = C
    basis: Array  # its inverse
    solvers: Array  # for each agent, (C_i + M)^-1 R'
    is_unresolved: Array  # whether some curvature is too faint to fit, yet is more than rounding

    @classmethod
    def fit(
        cls, agents: Agents, splits: Any, x: Array, objective: Array | None, damping: Array
    ) -> "Dense":
        eps, (m, n) = epsilon(x), x.shape
        diagonal, of_hessians = jnp.mean(diagonals(agents, splits, x, objective), 0)
        diagonal = filled(diagonal)

        def in_basis(basis: Array) -> Array:
            def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
                total = jnp.zeros_like(basis)
                for piece, split in zip(pieces, splits, strict=True):
                    weights, matrix = curvature(piece, split, x, objective)
                    if weights is not None:
                        rows = basis if piece.matrix is None else dense(piece.matrix) @ basis
                        rows *= jnp.sqrt(weights)[:, None]
                        total += rows.T @ rows
                    total += 0 if matrix is None else basis.T @ matrix @ basis
                return total, None

            return agents.each(per_agent, [x], splits)[0]

        def rounding(directions: Array, count: float) -> Array:
            """Rows give the root of a curvature to rounding, and a Hessian only itself."""
            return count * eps * (count * eps * diagonal + of_hessians) @ directions**2

        def whiten(stage: Array, carry: Any) -> Any:
            root, basis, _, flat = carry
            own, same = in_basis(basis), (root, basis, flat)
            # The last stage only measures.
            new = lax.cond(stage < 2, lambda: whitened(stage, root, basis, own), lambda: same)
            return *new[:2], own, new[2]

        def whitened(stage: Array, root: Array, basis: Array, own: Array) -> Any:
            """The first stage resolves curvatures down to eps, and the second down to eps^2."""
            values, vectors = unstacked(jnp.linalg.eigh, jnp.mean(own, 0))
            directions = basis @ vectors
            floor = rounding(directions, const.UNRESOLVED) + const.UNRESOLVED * eps * values[-1]
            # Rounding would move x a long way along a flat direction, unless it is made stiff.
            instead = jnp.where(stage == 0, floor, diagonal @ directions**2)
            scales = jnp.sqrt(jnp.where(values > floor, values, instead))
            return scales[:, None] * (vectors.T @ root), directions / scales, values <= floor

        scales = jnp.sqrt(diagonal)
        first = jnp.diag(scales), jnp.diag(1 / scales), jnp.zeros((m, n, n), x.dtype), scales < 0
        root, basis, own, flat = lax.fori_loop(0, 3, whiten, first)
        faint = jnp.diagonal(jnp.mean(own, 0)) > rounding(basis, const.DEPENDENT)
        inverses = jax.vmap(_inverse)(own + jnp.eye(n, dtype=x.dtype) / damping)
        return cls(root, basis, basis @ inverses, jnp.any(flat & faint))

    def times(self, x: Array) -> Array:
        """Returns Cx, for each row."""
        return (x @ self.root.T) @ self.root

    def length(self, x: Array) -> Array:
        return norm(x @ self.root.T, None)

    def solve(self, agents: Agents, right: Array) -> Array:
        """Returns (C_i + M)^-1 right_i."""
        return jnp.einsum("ijk,ik->ij", self.solvers, self.whitened(right))

    def whitened(self, gradient: Array) -> Array:
        """Returns the gradient in coordinates where C is the identity."""
        return gradient @ self.basis

    def unwhitened(self, move: Array) -> Array:
        return move @ self.basis.T

    def reach(self) -> Array:
        """Returns how far each variable can go in a move of length 1."""
        return norm(self.basis)


def _short_rows(pieces: list[Piece]) -> list[Piece]:
    return [p for p in pieces if isinstance(p.matrix, Array) and p.form != "linear"]


class Diagonal(eqx.Module):
    """Holds only the diagonal of C. Woodbury's identity still solves for the dense rows."""

    diagonal: Array
    own: Array  # (m, n): M, the diagonal terms of C_i, and a bound on its sparse rows
    excess: Array  # (m,): that bound, as a multiple of the rest
    # For each agent's dense rows K: (1 / w + K K' / own)^-1, for Woodbury's identity.
    cores: tuple[Any, ...]

    @classmethod
    def fit(
        cls, agents: Agents, splits: Any, x: Array, objective: Array | None, damping: Array
    ) -> "Diagonal":
        diagonal = filled(jnp.mean(diagonals(agents, splits, x, objective)[:, 0], 0))

        def fit_one(pieces: list[Piece], x: Array, splits: Splits) -> Any:
            own, excess, sparse, short = diagonal / damping, jnp.zeros_like(damping), [], []
            for piece, split in zip(pieces, splits, strict=True):
                if (weights := curvature(piece, split, x, objective)[0]) is None:
                    continue
                if piece.matrix is None:
                    own += weights
                elif isinstance(piece.matrix, Sparse):
                    sparse.append((piece, weights))
                else:
                    short.append(jnp.sqrt(weights))
            if sparse:
                unit = lax.rsqrt(own)

                def relative(v: Array) -> Array:
                    return unit * sum(p.adjoint(w * p.linear(unit * v)) for p, w in sparse)

                excess = largest_eigenvalue(relative, x)
                own *= 1 + excess
            if not short:
                return (own, excess), None
            roots = jnp.concatenate(short)
            rows = jnp.concatenate([p.matrix for p in _short_rows(pieces)]) * lax.rsqrt(own)
            inner = roots[:, None] * (rows @ rows.T) * roots + jnp.eye(len(roots), dtype=x.dtype)
            return (own, excess), roots[:, None] * _inverse(inner) * roots

        (own, excess), cores = agents.each(fit_one, [x], splits)
        return cls(diagonal, own, excess, cores)

    @property
    def is_unresolved(self) -> bool:
        return False

    def times(self, x: Array) -> Array:
        return self.diagonal * x

    def length(self, x: Array) -> Array:
        return norm(jnp.sqrt(self.diagonal) * x, None)

    def solve(self, agents: Agents, right: Array) -> Array:
        def solve_one(pieces: list[Piece], right: Array, own: Array, core: Any) -> Any:
            if core is not None:
                short = _short_rows(pieces)
                duals, start = core @ jnp.concatenate([p.linear(right / own) for p in short]), 0
                for piece in short:
                    right -= piece.adjoint(duals[start : start + len(piece.matrix)])
                    start += len(piece.matrix)
            return right / own, None

        return agents.each(solve_one, [right, self.own], self.cores)[0]

    def whitened(self, gradient: Array) -> Array:
        return gradient * self.reach()

    def unwhitened(self, move: Array) -> Array:
        return move * self.reach()

    def reach(self) -> Array:
        return lax.rsqrt(self.diagonal)


Metric = Dense | Diagonal
