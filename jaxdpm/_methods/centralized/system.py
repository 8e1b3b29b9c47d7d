"""Forms and solves Newton's system for the pooled augmented Lagrangian.

Its matrix is H + K'WK with W = r (I - P), as in `_optimality.kkt`, plus a proximal term. It is
formed in the coordinates of a fixed metric, so that it does not square the condition number of the
data. Where that would be too large, the metric is diagonal and the system is solved by MINRES.
Where every piece is separable, the matrix itself is diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.splitting.equilibration import Scaling
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Points, norm, signs
from jaxdpm._numerics.cholesky import InverseRoot
from jaxdpm._numerics.minres import minres
from jaxdpm._optimality.curvature import (
    Prox,
    bends,
    curvature_diagonals,
    has_few_rows,
    has_separable_agents,
    is_dense,
)
from jaxdpm._optimality.program import Program, Rows
from jaxdpm._optimality.whitening import Layout, Whitening, in_basis, is_small, whitening

_CONSTANT = ("square", "quadratic")  # the forms of pieces whose Hessians never change


def _is_separable(program: Program) -> bool:
    return has_separable_agents(program) and not program.ties


def is_full(program: Program) -> bool:
    m, n = program.shape
    fits = is_small(m, n) if program.is_consensus else is_small(1, m * n)
    has_hessian = program.any_piece(lambda piece: piece.form in ("quadratic", "smooth"))
    fits |= program.is_consensus and is_dense(program)
    return fits and not _is_separable(program) and (has_hessian or not has_few_rows(program))


def pace_for(program: Program) -> const.Pace:
    return const.DIRECT if is_full(program) or _is_separable(program) else const.ITERATIVE


def _hessian(program: Program, x: Points, forms: tuple[str, ...]) -> Callable[[Array], Array]:
    """Returns a function that applies the Hessian of these pieces, or 0 if it is not finite."""
    times = jax.linearize(lambda x: program.gradient(x, forms), x)[1]

    def applied(d: Array) -> Array:
        bent = times(jnp.broadcast_to(d, x.shape))
        return program.pooled(jnp.where(jnp.isfinite(bent), bent, 0))

    return applied


def first_metric(program: Program, x: Points, scaling: Scaling) -> tuple[Whitening, Array | None]:
    """Whitens H + K'rK. Also returns the constant part of a full H, in those coordinates."""
    of_rows, of_hessians = curvature_diagonals(program, x, scaling.penalties)
    hessian, units = _hessian(program, x, (*_CONSTANT, "smooth")), scaling.units

    def curvature(d: Array) -> Array:
        pulls = program.map(
            lambda p, r, d: r if r is None else r * p.linear(d), [d], scaling.penalties
        )
        return hessian(d) + program.pooled(program.adjoint(pulls, d))

    layout: Layout = "whole" if is_full(program) else "diagonal"
    metric = whitening(curvature, layout, of_rows + of_hessians, of_hessians, units)
    if layout == "diagonal" or not program.any_piece(lambda piece: piece.form in _CONSTANT):
        return metric, None
    return metric, in_basis(_hessian(program, x, _CONSTANT), units, metric.basis)[0]


class Solver(NamedTuple):
    """Gradients g and moves are in the metric's coordinates."""

    solve: Callable[[Array], Array]  # gives M^-1 g
    length: Callable[[Array], Array]  # gives about √(g . M^-1 g)
    reach: Array  # how far each variable can go in a move of length 1 under M


def _row_lengths(left: Array, right: InverseRoot) -> Array:
    """Returns those of the product. For a large one, an estimate costs far less."""
    if len(left) <= 2 * const.PROBES:
        return norm(right.times(left.T, transposed=True), 0)
    return norm(left @ right.times(signs(left[:, : const.PROBES], 0))) / const.PROBES**0.5


def _weighted_rows(program: Program, basis: Array, weights: Rows, like: Array) -> Array:
    """Returns (KB)'W(KB) for a diagonal W, as one product. KB is the same in every step."""

    def images(column: Array) -> Rows:
        return program.map_split(
            lambda p, d: None if p.matrix is None else p.linear(d), [column.reshape(like.shape)]
        )

    of_rows = program.map_split(lambda p, w: None if p.matrix is None else w, [], weights)
    of_bounds = program.map_split(lambda p, w: w if p.matrix is None else None, [], weights)
    rows = [x.reshape(-1, len(basis)) for x in jax.tree.leaves(jax.vmap(images, 1, -1)(basis))]
    w = [x.ravel() for x in jax.tree.leaves(of_rows)]
    if jax.tree.leaves(of_bounds):  # all the agents' bounds on one variable are one row
        rows, w = [*rows, basis], [*w, program.pooled(program.adjoint(of_bounds, like)).ravel()]
    if not rows:
        return jnp.zeros_like(basis)
    whole = jnp.concatenate([jnp.sqrt(own)[:, None] * x for own, x in zip(w, rows, strict=True)])
    return lax.dot_general(whole, whole, (((0,), (0,)), ((), ())))


def factorized(
    program: Program,
    metric: Whitening,
    constant: Array | None,
    x: Points,
    prox: Prox,
    r: Rows,
    weight: Array,
    objective: Array,
) -> Solver:
    """`objective` is 1, or 0 to leave out f.

    M has `weight` times the metric added.
    """
    like = program.pooled(x)
    hessian = _hessian(program, x, ("smooth",) if is_full(program) else (*_CONSTANT, "smooth"))

    def curvature(d: Array) -> Array:
        du = program.linear(d)
        pulls = program.adjoint(r * (du - prox.slope(du)), d)
        return objective * hessian(d) + program.pooled(pulls)

    if is_full(program):
        if program.any_piece(bends):
            matrix = in_basis(curvature, like, metric.basis)[0]
        else:
            matrix = _weighted_rows(program, metric.basis[0], r * prox.binding, like)
        matrix += weight * jnp.eye(like.size, dtype=x.dtype)
        root = InverseRoot.of(matrix if constant is None else matrix + objective * constant)
        return Solver(
            lambda g: root.times(root.times(g.ravel(), transposed=True)).reshape(g.shape),
            lambda g: trees.length(root.times(g.ravel(), transposed=True)),
            _row_lengths(metric.basis[0], root).reshape(like.shape),
        )
    of_rows, of_hessians = curvature_diagonals(program, x, r * prox.binding)
    scales = lax.rsqrt((of_rows + objective * of_hessians) * metric.basis**2 + weight)

    def scaled(v: Array) -> Array:
        bent = metric.whitened(curvature(metric.unwhitened(scales * v)))
        return scales * (bent + weight * scales * v)

    def by_minres(operator: Callable[[Array], Array], b: Array) -> Array:
        unit = jnp.maximum(trees.length(b), jnp.finfo(b.dtype).tiny)
        return unit * minres(operator, b / unit, const.SOLVE_SHARE, 0.0, const.MOST_ITERATIONS).x

    def solve(g: Array) -> Array:
        if _is_separable(program):
            return scales * (scales * g)
        return scales * lax.custom_linear_solve(scaled, scales * g, by_minres, symmetric=True)

    return Solver(solve, lambda g: trees.length(scales * g), metric.basis * scales)
