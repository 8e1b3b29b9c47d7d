"""Chooses the first penalties, which follow the units of each variable and each row.

Bounds give rows a size, and rows pass it to their variables by geometric means (Curtis and Reid,
1972). The cost that a move of that size makes, averaged over the network, gives each variable a
curvature D. A row k then gets the penalty 1 / Σ_j (k_j² / D_j).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import is_set
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.metric import own_hessians
from jaxdpm._methods.coupled.system import Links, Rows, System
from jaxdpm._numerics.arrays import Points, divide, root_mean_square, signs
from jaxdpm._terms.pieces import Piece


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


def _nonzero(x: Array) -> Array:
    return (x != 0).astype(x.dtype)


def _geometric_mean(values: Array, axis: Any = None) -> Array:
    """It leaves out zeros and infinities, and is 0 if nothing is left."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    count = jnp.sum(_nonzero(values), axis)
    return jnp.where(count > 0, jnp.exp(divide(jnp.sum(_log(values), axis), count)), 0)


def _extent(project: Any, like: Array, separable: bool) -> Array:
    """Returns the width of a set in each row, or else the size of its bound, or else 0."""
    far = 100 * const.NO_BOUND * (jnp.ones_like(like) if separable else signs(like, 0))
    low, high = (
        jnp.where(jnp.abs(z) < const.NO_BOUND, z, jnp.nan) for z in map(project, (-far, far))
    )
    size = jnp.nan_to_num(jnp.fmax(jnp.abs(low), jnp.abs(high)))
    size = jnp.where(jnp.abs(high - low) > 0, jnp.abs(high - low), size)
    return size if separable else root_mean_square(size) + jnp.zeros_like(like)


def _variable_sizes(system: System, start: Points) -> Array:
    """Returns the size that the constraints give each variable, or 0."""

    def of_piece(piece: Piece, x: Array) -> Array:
        zeros = jnp.zeros_like(piece.at(x))
        if not is_set(piece):
            return zeros
        size = _extent(piece.outer.project, zeros, piece.outer.separable)
        return size if piece.offset is None else jnp.where(size > 0, size, jnp.abs(piece.offset))

    zeros = jax.tree.map(jnp.zeros_like, system.image(system.without_loans(start)))
    given = zeros._replace(own=system.by_piece(of_piece, [start]))
    if zeros.budget is not None:
        given = given._replace(budget=_extent(system.share().project, zeros.budget, True))

    def log_plus_one(a: Array) -> Array:  # the 1 lets it keep the identity's entries
        return _log(a) + _nonzero(a)

    def logs_of_terms(apply: Any, logs: Any, known: Any) -> Any:
        """Returns the sums of `logs` and of the entries' logarithms, and how many are `known`."""
        counts = apply(known, _nonzero)
        entries = jax.tree.map(jnp.subtract, apply(known, log_plus_one), counts)
        return apply(jax.tree.map(jnp.multiply, known, logs), _nonzero), entries, counts

    def row_size(given: Array, logs: Array, entries: Array, count: Array) -> Array:
        return jnp.where(given > 0, given, (count > 0) * jnp.exp(divide(logs + entries, count)))

    def spread(_: Array, sizes: Array) -> Array:
        def forward(x: Array, change: Any) -> Rows:
            return system.linear(system.without_loans(x), change)._replace(links=zeros.links)

        rows = jax.tree.map(row_size, given, *logs_of_terms(forward, _log(sizes), _nonzero(sizes)))
        rows = system.constraints_of(rows)
        logs, entries, count = logs_of_terms(
            lambda v, change: system.adjoint(v, start, change).x,
            *(jax.tree.map(function, rows) for function in (_log, _nonzero)),
        )
        return (count > 0) * jnp.exp(divide(logs - entries, count))

    return lax.fori_loop(0, const.PASSES, spread, jnp.zeros_like(start))


def first_penalties(system: System, start: Points) -> tuple[Rows, Array]:
    """Returns them, and the curvature D of each variable."""

    def typical(piece: Piece, x: Array) -> Array:
        curvature = piece.outer.typical_curvature
        return jnp.zeros_like(piece.at(x)) + (0 if curvature is None else curvature)

    known = system.by_piece(typical, [start])
    curvature = jnp.abs(jnp.diagonal(own_hessians(system, start, known)[0], axis1=1, axis2=2))
    sizes = _variable_sizes(system, start)
    sizes = jnp.where((sizes == 0) & (curvature == 0), jnp.abs(start), sizes)
    cost = _geometric_mean(sizes * system.agents.subgradients(start + sizes * signs(start, 0)))
    units = curvature + divide(jnp.where(cost > 0, cost, 1), sizes**2)

    def filled(units: Array, others: Array) -> Array:
        return jnp.where(units > 0, units, others)

    coupling = system.coupling
    if coupling.places is not None:  # a copy that its agent knows nothing of asks the others
        theirs = coupling.shared_ends(units)[::-1]
        total, count = (coupling.from_shared_ends(x, units) for x in (theirs, _nonzero(theirs)))
        units = filled(units, divide(total, count))
    if coupling.names is None:
        units = filled(units, _geometric_mean(units, 0))
    units = filled(units, filled(_geometric_mean(units), jnp.ones_like(cost)))

    gives = system.tied(system.linear(system.without_loans(1 / units), jnp.square))
    r = jax.tree.map(lambda give: divide(1.0, give, 1.0), gives)
    r = r._replace(own=jax.tree.map(filled, known, r.own))
    if r.budget is not None:
        price = divide(1.0, _geometric_mean(gives.budget, 0), 1.0)
        loans = price + jnp.zeros_like(r.links.loans)  # each begins with its row's penalty
        r = Rows(r.own, price + jnp.zeros_like(r.budget), Links(loans, *r.links[1:]))
    return system.tied(r), units
