"""Checks certificates that a `Program` has no feasible point, or no minimum.

They are those of OSQP (Banjac, Goulart, Stellato and Boyd, 2019). A method only offers guesses, and
any guess is safe, since it is checked.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, divide, epsilon
from jaxdpm._numerics.farkas import Farkas
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._termination.status import Status

_BLAMED = 1e-3  # of all the terms in K'y, from which a row of the budget is named
_RAY_GRID = 2**10  # a ray is also tried with its entries rounded to this share of the largest


class Infeasibility(NamedTuple):
    is_shown: Flag
    sides: Array | None  # 1 or -1 for the side on which a row of the budget is to blame, or 0

    def reported(self, prices: Array | None, status: Array) -> Array | None:
        """Returns the prices as a solution has them. That of an unmet row is infinite."""
        if prices is None or self.sides is None:
            return None
        blamed = jnp.where(self.sides == 0, 0, self.sides * jnp.inf)
        prices = jnp.where(status == Status.INFEASIBLE.value, blamed, prices)
        return jnp.where(status == Status.INVALID.value, jnp.nan, prices)


def farkas(program: Program, point: Point, r: Rows) -> Farkas:
    """Returns the terms of Farkas's lemma, for multipliers y that are normal to the sets at z."""
    x, z, y = point
    y = program.of_sets(y)
    noise = epsilon(x) * (program.row_sizes(x) + abs(z))
    unit = trees.largest(y)  # dividing by it keeps the products within range
    takes_part = abs(y).map(jnp.sign)
    unsure = (takes_part * r * noise).map(divide, unit)
    y = y.map(divide, unit)
    return Farkas(
        trees.dot(y, program.image(x) - z),
        trees.dot(abs(y), noise),
        program.pooled(program.adjoint(y, x)),
        program.pooled(program.adjoint_sizes(y, x)),
        program.pooled(program.adjoint_sizes(unsure, x)),
        program.pooled(program.adjoint_sizes(takes_part * r.map(jnp.sqrt), x)),
    )


def infeasibility(program: Program, guess: Point, r: Rows, units: Array) -> Infeasibility:
    """One projection makes the `guess` of z and y a point of the sets and a normal there."""
    u = guess.z + guess.y / r
    z = program.prox(u, r)
    y = program.of_sets(r * (u - z))
    terms, roots = farkas(program, Point(guess.x, z, y), r), jnp.sqrt(units)
    is_shown = terms.is_certificate(program.mean(guess.x), roots)
    if "budget" not in program.ties:
        return Infeasibility(is_shown, None)
    rows = divide(y.ties["budget"], trees.largest(y))
    rows *= lax.rsqrt(program.row_curvatures(units).ties["budget"])
    is_blamed = jnp.abs(rows) > _BLAMED * trees.length(terms.sizes / roots)
    return Infeasibility(is_shown, jnp.sign(rows) * is_blamed)


def is_unbounded(program: Program, x: Points, earlier: list[Points], units: Array) -> Flag:
    """Looks for a ray x + t d that no set blocks, along which the objective keeps falling.

    It tries the ways d that the run went since each of the `earlier` points.
    """
    if not program.any_piece(lambda piece: piece.outer.may_be_unbounded):
        return jnp.asarray(False)
    ways = jnp.stack([program.mean(x - before) for before in earlier])
    # The variables that stay put have noise for a move.
    weighed = jnp.abs(ways) * jnp.sqrt(units)
    ways *= weighed > epsilon(x) ** 0.5 * jnp.max(weighed, (1, 2), keepdims=True)
    ways = divide(ways, jnp.max(jnp.abs(ways), (1, 2), keepdims=True))
    if program.agents.has_domain:  # no slack is possible inside a user's code
        on_grid = jnp.round(_RAY_GRID * ways[:1]) / _RAY_GRID
        ways = jnp.concatenate([ways, on_grid, jnp.round(ways)])
    # Changing the data by this share would make the ray exact: 3e-13, or 3e-6 in float32.
    slack = epsilon(x) ** 0.8

    def falls(d: Array) -> Flag:
        slopes = program.map(lambda piece, x, d: piece.recession(x, d, slack), [x, d])
        return trees.total(slopes) < 0

    return jnp.any(lax.map(falls, ways))
