"""Discounts huge linear costs, which people use to forbid things.

Beside a huge cost the ordinary ones are lost in rounding. If it drives its variable toward a
bound, the run discounts it to a size that only just dominates. A minimizer that has the variable
on that bound is then also a minimizer at the full cost, as with any exact penalty. While the
variable stays off its bound, each refit takes back some of the discount.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.splits import Splits, is_set
from jaxdpm._numerics.arrays import Flag, Vector, divide
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece

# Costs are huge from the first gap this wide upward. Across it float32 already loses the smaller.
_GAP = 1e3
_DOMINANT = 30  # times the largest ordinary gradient, which few bounds' multipliers exceed


def discounted(setup: Setup, factors: Vector | None) -> Setup:
    """Returns the set-up with each variable's linear cost times its factor."""
    return dataclasses.replace(setup, agents=setup.agents.discounted(factors))


def _costs(agents: Agents, zeros: Vector) -> Vector:
    def per_agent(pieces: list[Piece]) -> Any:
        return sum(
            (p.outer.c for p in pieces if p.outer.has_costs and p.matrix is None), zeros
        ), None

    return jnp.mean(agents.each(per_agent, [])[0], 0)


def _bounds(piece: Piece, costs: Vector) -> tuple[Array, Array]:
    """Returns the rows that bound one variable on the side its cost prefers, and their ends."""
    ones = jnp.ones_like(costs)
    alone = piece.mapped(lambda a: (a != 0).astype(a.dtype)).linear(ones) == 1
    falls = piece.linear(-jnp.sign(costs))
    ends = piece.outer.project(jnp.where(falls > 0, jnp.inf, -jnp.inf).astype(costs.dtype))
    return alone & (falls != 0) & jnp.isfinite(ends), ends


def _bounded(agents: Agents, splits: Any, costs: Vector, reached: bool) -> Array:
    """Returns whether any agent has such a bound for each variable, or has `reached` it."""

    def per_agent(pieces: list[Piece], splits: Splits) -> Any:
        found = jnp.zeros_like(costs)
        for piece, split in zip(pieces, splits, strict=True):
            if is_set(piece) and piece.outer.separable:
                rows, ends = _bounds(piece, costs)
                rows &= (split.z == ends) | (not reached)
                found += piece.absolute().adjoint(rows.astype(costs.dtype))
        return found, None

    return jnp.any(agents.each(per_agent, [], splits)[0] > 0, 0)


def first_discounts(setup: Setup, splits: Any, diagonal: Vector, known: Vector) -> Vector | None:
    """Returns the factors, for variables in units of 1 / √diagonal with `known` curvature."""
    agents, zeros = setup.agents, jnp.zeros_like(diagonal)
    if not (agents.has_sets and agents.any_term(lambda term: term.has_costs)):
        return None
    costs, roots = _costs(agents, zeros), jnp.sqrt(diagonal)
    others = jnp.mean(
        jnp.abs(jnp.nan_to_num(agents.discounted(zeros).subgradients(setup.start))), 0
    )
    others += known * jnp.mean(jnp.abs(setup.start), 0)  # a curved term may start at its minimum
    own, other = jnp.abs(costs) / roots, jnp.max(others / roots)
    sizes = jnp.sort(jnp.concatenate([jnp.where(own > 0, jnp.maximum(own, other), 0), other[None]]))
    lower, upper = sizes[:-1], sizes[1:]
    # One cost far below several others is more likely a rounded 0 than the only ordinary one.
    counts = jnp.cumsum(lower > 0)
    ordinary = (lower > 0) & ((counts >= jnp.minimum(2, counts[-1])) | (other > 0))
    most = _DOMINANT * jnp.min(jnp.where(ordinary & (upper > _GAP * lower), lower, jnp.inf))
    huge = (own > most) & _bounded(agents, splits, costs, reached=False)
    return jnp.where(huge, divide(most, own), 1)


def _off_their_bounds(agents: Agents, splits: Any, factors: Vector) -> Array:
    costs = _costs(lax.stop_gradient(agents), jnp.zeros_like(factors))
    return (factors < 1) & ~_bounded(agents, splits, costs, reached=True)


def next_discounts(agents: Agents, splits: Any, factors: Vector) -> Vector:
    """A cost rises no faster than the penalties can follow."""
    raised = jnp.minimum(const.MOST_CHANGE * factors, 1)
    return jnp.where(_off_their_bounds(agents, splits, factors), raised, factors)


def are_exact(agents: Agents, splits: Any, factors: Vector | None) -> Flag | bool:
    """Returns whether a minimizer at the discounted costs is one at the full costs too."""
    return factors is None or ~jnp.any(_off_their_bounds(agents, splits, factors))
