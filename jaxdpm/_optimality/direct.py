"""Solves Newton's system of `kkt` directly, where the problem is piecewise linear-quadratic.

The Hessian H of f is then constant. K has equations E, which always bind, and other rows A.
Eliminating x and the equations' multipliers λ leaves a system in the multipliers y of A alone:

    [x; λ] = T [s; e] - C y,    T = [H E'; E 0]^-1,    C = T [A'; 0],    M = [A 0] C

T, C and M depend on the matrices alone, so a batch that shares those computes them once. What is
left for each instance is to factorize the rows of M that bind. This is the range-space method
(Nocedal and Wright, 2006, section 16.2). It needs H to be definite on the null space of E, and
the rows that bind to be independent. Both are checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, changed_if, divide, epsilon, scatter
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.rounding import Residual
from jaxdpm._optimality.whitening import filled
from jaxdpm._terms.pieces import Piece

# A solve may leave eps to this power of its right side: 6e-6, or 5e-3 in float32. Two steps of
# refinement then reach rounding.
_LEFT = 1 / 3
# M's diagonal is raised by eps to this power, so that dependent rows give a large y and not NaN.
_SHIFT = 0.85
# A diagonal entry of an inverse, times the matrix's own, may be eps to minus this power: 2e6,
# or 600 in float32. Beyond that the derivative by a bound loses its digits.
_INFLATED = 0.4


def _cholesky(matrix: Array) -> Array:
    return unstacked(lambda: lax.linalg.cholesky(matrix, symmetrize_input=False))


def inverse_factor(matrix: Array) -> Array:
    """Returns L^-1, for the Cholesky factor L."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(_cholesky(matrix), eye, lower=True) if len(matrix) else eye


def _inverse(matrix: Array) -> Array:
    """Returns that of a definite matrix, or NaN if it is too ill-conditioned."""
    root = inverse_factor(matrix)
    inflation = jnp.max(jnp.sum(root**2, 0) * jnp.diagonal(matrix), initial=0)
    return jnp.where(inflation < epsilon(root) ** -_INFLATED, root.T @ root, jnp.nan)


def _hessian(program: Program, x: Array) -> Array:
    def of_agent(pieces: list[Piece], x: Array) -> tuple[Array, None]:
        total = jnp.zeros((len(x), len(x)), x.dtype)
        for piece in pieces:
            if piece.form == "quadratic":
                total += piece.hessian(x)
            elif piece.form == "square":
                weights = piece.outer.weight + jnp.zeros_like(piece.at(x))
                rows = piece.matrix
                total += jnp.diag(weights) if rows is None else (rows.T * weights) @ rows
        return total, None

    blocks = program.agents.each(of_agent, [x])[0]
    if program.is_consensus:
        return jnp.sum(blocks, 0)
    agents = jnp.eye(len(x), dtype=x.dtype)[:, None, :, None]
    return (agents * blocks[:, :, None]).reshape(x.size, x.size)


class Packing(NamedTuple):
    """Lays `Rows` end to end, as one vector for the equations and one for the other rows."""

    like: Rows
    are_equations: list[bool]  # for each of its arrays

    @classmethod
    def of(cls, program: Program, dtype: Any) -> "Packing":
        def described(x: Array) -> tuple[Rows, Rows]:
            marks = program.map_split(lambda piece: jnp.zeros(int(piece.outer.is_equation)), [])
            return program.image(x), marks

        like, marks = jax.eval_shape(described, jax.ShapeDtypeStruct(program.shape, dtype))
        return cls(like, [mark.size > 0 for mark in jax.tree.leaves(marks)])

    def _arrays(self, rows: Rows, are_equations: bool) -> list[Any]:
        pairs = zip(jax.tree.leaves(rows), self.are_equations, strict=True)
        return [array for array, kind in pairs if kind == are_equations]

    def count(self, are_equations: bool) -> int:
        return sum(array.size for array in self._arrays(self.like, are_equations))

    def packed(self, rows: Rows, dtype: Any) -> tuple[Array, Array]:
        whole = jax.tree.map(lambda like, x: jnp.broadcast_to(x, like.shape), self.like, rows)
        equations, others = (ravel_pytree(self._arrays(whole, kind))[0] for kind in (True, False))
        return equations.astype(dtype), others.astype(dtype)

    def unpacked(self, equations: Array, others: Array) -> Rows:
        left, arrays = {True: equations, False: others}, []
        for like, kind in zip(jax.tree.leaves(self.like), self.are_equations, strict=True):
            arrays.append(left[kind][: like.size].reshape(like.shape))
            left[kind] = left[kind][like.size :]
        return jax.tree.unflatten(jax.tree.structure(self.like), arrays)


class Elimination(NamedTuple):
    """Holds all that depends on the matrices alone."""

    program: Program
    packing: Packing
    hessian: Array
    units: Array  # the diagonal of H, with that of the equations' penalties added
    inverse: Array  # T
    columns: Array  # C
    schur: Array  # M
    compliances: Array  # what M's diagonal would be without the equations, or 1 for a row of zeros

    @classmethod
    def of(cls, program: Program, dtype: Any) -> "Elimination":
        zeros, packing = jnp.zeros(program.shape, dtype), Packing.of(program, dtype)
        hessian, shape = _hessian(program, zeros), program.pooled(zeros).shape
        n = len(hessian)

        @jax.vmap
        def images(x: Array) -> tuple[Array, Array]:
            """A box costs no product here, since its piece has no matrix."""
            return packing.packed(program.linear(x.reshape(shape)), dtype)

        equations, others = images(jnp.eye(n, dtype=dtype))  # E' and A'
        # Adding E' diag(rho) E makes H definite, and changes only T's last block, by diag(rho).
        rho = divide(1.0, (1 / filled(jnp.diagonal(hessian))) @ equations**2)
        definite = hessian + (equations * rho) @ equations.T
        first = _inverse(definite)
        moved, moved_others = images(first)
        last = _inverse(equations.T @ moved)
        mixed = moved @ last
        inverse = jnp.block([[first - mixed @ moved.T, mixed], [mixed.T, jnp.diag(rho) - last]])
        columns = images(inverse[:, :n])[1]
        compliances = jnp.sum(others * moved_others, 0)
        return cls(
            program,
            packing,
            hessian,
            jnp.diagonal(definite).reshape(shape),
            inverse,
            columns,
            images(columns[:n].T)[1],
            jnp.where(compliances > 0, compliances, 1),
        )

    def packed(self, rows: Rows) -> tuple[Array, Array]:
        return self.packing.packed(rows, self.units.dtype)

    def without_rows(self, stationarity: Array, equations: Array) -> tuple[Array, Array]:
        """Returns [x; λ] for y = 0, and Ax there."""
        both = self.inverse @ jnp.concatenate([stationarity.ravel(), equations])
        return both, self.packed(self.program.linear(self.split(both)[0]))[1]

    def split(self, both: Array) -> tuple[Array, Array]:
        return both[: self.units.size].reshape(self.units.shape), both[self.units.size :]


class Factor(NamedTuple):
    """Holds the Cholesky factor of M + diag(1 / g''), in the rows of A that bind."""

    lower: Array  # it has the identity's rows for the others
    binding: Array  # the diagonal of I - P
    inverse_curvatures: Array  # 1 / g'', which is 0 at a kink

    @classmethod
    def of(cls, elimination: Elimination, binding: Array, r: Array) -> "Factor":
        binds, own = binding > 0, divide(1 - binding, r * binding)
        diagonal = jnp.where(binds, own + epsilon(r) ** _SHIFT * elimination.compliances, 1)
        matrix = jnp.where(binds[:, None] & binds, elimination.schur, 0)
        matrix += jnp.where(jnp.eye(len(r), dtype=bool), diagonal, 0)
        return cls(_cholesky(matrix) if len(r) else matrix, binding, own)

    def multipliers(self, right: Array) -> Array:
        """Solves with it. The result is 0 in the rows that do not bind."""
        if not len(right):
            return right
        half = solve_triangular(self.lower, jnp.where(self.binding > 0, right, 0), lower=True)
        return solve_triangular(self.lower, half, lower=True, trans=1)


class Factorization(NamedTuple):
    """Solves with the Jacobian, for as long as the same rows bind."""

    elimination: Elimination
    factor: Factor

    def fits(self, binding: Rows) -> Flag:
        old, new = self.factor.binding, self.elimination.packed(binding)[1]
        return jnp.all(((new > 0) == (old > 0)) & ((new == 1) == (old == 1)))

    def refitted(self, binding: Rows, r: Rows) -> "Factorization":
        """Factorizes again, if other rows bind."""
        system, packed = self.elimination, self.elimination.packed

        def anew(_: Factor) -> Factor:
            return Factor.of(system, packed(binding)[1], packed(r)[1])

        return self._replace(factor=changed_if(~self.fits(binding), anew, self.factor))

    @property
    def is_unresolved(self) -> Flag:
        """Small pivots show most singular systems, and a right side with no pattern the rest."""
        elimination, factor = self
        program, units = elimination.program, elimination.units
        curvatures = trees.zeros(program.linear(units)) + program.row_curvatures(units)
        roots = jnp.sqrt(units), curvatures.map(jnp.sqrt)
        probe, shaped = ravel_pytree(roots)
        probe = shaped(scatter(probe))
        right = Residual(probe[0] * roots[0], probe[1] / roots[1])
        dx, dz, dy = self.change(right)
        bent = (elimination.hessian @ dx.ravel()).reshape(dx.shape)
        stationarity = bent + program.pooled(program.adjoint(dy, dx)) - right.stationarity
        left = stationarity / roots[0], roots[1] * (program.linear(dx) - dz - right.gaps)
        pivots, eps = jnp.diagonal(factor.lower) ** 2 / elimination.compliances, epsilon(units)
        is_clear = jnp.all((factor.binding == 0) | (pivots > eps ** (1 - _LEFT)))
        return ~(is_clear & (trees.largest(left) <= eps**_LEFT))

    def change(self, right: Residual) -> Point:
        """Returns the dx, dz and dy with H dx + K'dy and K dx - dz equal to the right side."""
        system, factor = self
        of_equations, gaps = system.packed(right.gaps)
        both, image = system.without_rows(right.stationarity, of_equations)
        dy = factor.multipliers(image - gaps)
        dx, of_equations = system.split(both - system.columns @ dy)
        free = system.packed(system.program.linear(dx))[1] - gaps
        dz = jnp.where(factor.binding > 0, factor.inverse_curvatures * dy, free)
        unpacked = system.packing.unpacked
        return Point(dx, unpacked(jnp.zeros_like(of_equations), dz), unpacked(of_equations, dy))
