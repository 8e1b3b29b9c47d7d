"""Fits the metric that all agents share: the mean C of their curvatures C_i.

Consensus is measured in M = C / damping. Each C_i then lies between 0 and m C whatever the
units, so the network alone sets the pace.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import Splits, curvature
from jaxdpm._numerics.arrays import epsilon, norm
from jaxdpm._numerics.cholesky import inverse_root
from jaxdpm._numerics.sparse import Sparse, dense, largest_eigenvalue
from jaxdpm._optimality.curvature import is_dense
from jaxdpm._optimality.program import Program
from jaxdpm._optimality.whitening import LowRank, by_eigenvectors, filled, is_small
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece


def _inverse(matrix: Array) -> Array:
    return (root := inverse_root(matrix)) @ root.T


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


class Dense(eqx.Module):
    """C is kept as square roots, since C itself would square the data's condition number."""

    root: Array  # R, with R'R = C
    basis: Array  # its inverse
    solvers: Array  # for each agent, (C_i + M)^-1 R'

    @classmethod
    def fit(
        cls, agents: Agents, splits: Any, x: Array, objective: Array | None, damping: Array
    ) -> "Dense":
        n = x.shape[1]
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

        sizes = diagonal[None], of_hessians[None]
        (basis, _), root, own = by_eigenvectors(lambda basis: in_basis(basis[0])[None], *sizes)
        inverses = jax.vmap(_inverse)(own[0] + jnp.eye(n, dtype=x.dtype) / damping)
        return cls(root[0], basis[0], basis[0] @ inverses)

    def summed(self) -> float:
        """Returns how many numbers `fit` sums over the network: two diagonals and two matrices."""
        n = len(self.root)
        return 2 * n + 2 * n * n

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

    def reach(self) -> Array:
        """Returns how far each variable can go in a move of length 1."""
        return norm(self.basis)


class FewRows(eqx.Module):
    """This is `Dense` where C is a diagonal plus few rows. It costs n times their number."""

    common: LowRank  # of C
    own: LowRank  # of each C_i + M

    @classmethod
    def fit(
        cls, agents: Agents, splits: Any, x: Array, objective: Array | None, damping: Array
    ) -> "FewRows":
        m, n = x.shape

        def per_agent(pieces: list[Piece], x: Array, agent: Array, splits: Splits) -> Any:
            diagonal, rows = jnp.zeros_like(x), [jnp.zeros((0, n), x.dtype)]
            for piece, split in zip(pieces, splits, strict=True):
                if (weights := curvature(piece, split, x, objective)[0]) is None:
                    continue
                if piece.matrix is None:
                    diagonal += weights
                else:
                    rows.append(jnp.sqrt(weights)[:, None] * dense(piece.matrix))
            return diagonal, (whole := jnp.concatenate(rows), jnp.full(len(whole), agent))

        own, kinds = agents.each(per_agent, [x, jnp.arange(m, dtype=jnp.int32)], splits)
        rows = jnp.concatenate([rows.reshape(-1, n) for rows, _ in kinds])
        is_own = jnp.concatenate([owners.ravel() for _, owners in kinds]) == np.arange(m)[:, None]
        # The variables that only rows bend get a diagonal too, a little above the rows' rounding.
        whole = filled(jnp.mean(own, 0) + jnp.sum(rows**2, 0) / m)
        diagonal = jnp.maximum(jnp.mean(own, 0), epsilon(x) ** 0.75 * whole)
        weighted = jnp.sqrt(is_own + 1 / (m * damping))[:, :, None] * rows
        common = LowRank.of(diagonal[None], rows[None] / m**0.5)
        return cls(common, LowRank.of(own + diagonal / damping, weighted))

    def summed(self) -> float:
        """Returns the diagonal and the rows. A row only goes out to all, which is half of a sum."""
        _, rows, n = self.common.vectors.shape
        return n + rows * n / 2

    def times(self, x: Array) -> Array:
        return self.common.times(x).reshape(x.shape)

    def length(self, x: Array) -> Array:
        return norm(self.common.root(x), None)

    def solve(self, agents: Agents, right: Array) -> Array:
        return self.own.unwhitened(self.own.whitened(right))

    def whitened(self, gradient: Array) -> Array:
        return self.common.whitened(gradient).reshape(gradient.shape)

    def reach(self) -> Array:
        return self.common.reach()[0]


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

    def summed(self) -> float:
        return len(self.diagonal)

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

    def reach(self) -> Array:
        return lax.rsqrt(self.diagonal)


Metric = Dense | FewRows | Diagonal


def kind_for(program: Program) -> type[Metric]:
    if is_dense(program):
        return Dense
    if not (program.agents.rows_of_matrices() and is_small(*program.shape)):
        return Diagonal
    has_diagonal = program.any_piece(lambda piece: piece.matrix is None and piece.form != "linear")
    is_sharded = any(group.route for group in program.agents.groups)  # it would gather the rows
    return FewRows if has_diagonal and not is_sharded else Dense
