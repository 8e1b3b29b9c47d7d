"""Takes one step of the proximal method of multipliers (Rockafellar, 1976).

The inner problem is the augmented Lagrangian plus a proximal term. A step is one of semismooth
Newton's method on it, with a line search, as in QPALM (Hermans, Themelis and Patrinos, 2022). Once
the inner problem is solved, the same step ends an outer iteration: the multipliers and the centre
move, and each penalty rises whose residual falls slowly.

If a violation outlasts the largest penalty, the objective is switched off and the violation alone
is minimized. That either finds a common point, or shows that there is none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.centralized import system
from jaxdpm._methods.centralized.line_search import step_length
from jaxdpm._methods.splitting.smooth import EDGE
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, changed_if, divide, epsilon, select
from jaxdpm._optimality import kkt, rounding
from jaxdpm._optimality.certificates import Infeasibility, infeasibility
from jaxdpm._optimality.discounts import next_discounts
from jaxdpm._optimality.program import Program, Rows, each
from jaxdpm._optimality.rounding import Point
from jaxdpm._optimality.whitening import Whitening
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece


class Search(NamedTuple):
    """Holds the state of the search for a common point."""

    is_on: Flag
    signs: Array  # outer iterations in a row at which a violation outlasted the largest penalty
    patience: Array  # how many of those it takes
    result: Infeasibility


class PooledState(NamedTuple):
    """Lengths are in the metric of the penalties and the proximal term."""

    x: Points  # without a coupling, the same point for every agent
    z: Rows  # this and the next three are as the last outer iteration left them
    y: Rows
    r: Rows
    gaps: Rows  # |Kx - b - z|
    first: Rows  # the equilibrated penalties
    ceiling: Rows  # on those that have been softened
    metric: Whitening
    constant: Array | None  # the part of the Hessian that never changes
    units: Array
    curved: Array  # the largest share of those that is the objective's own curvature
    discounts: Array | None
    offset: Array  # from the centre, in the metric's coordinates
    weight: Array  # of the proximal term
    shift: Array  # the length of the centre's last move
    least: Array  # the least length of an outer iteration so far
    inner: Array  # steps in this outer iteration
    fruitless: Array  # outer iterations since that least
    quiet: Array  # outer iterations in a row that changed nothing beyond rounding
    search: Search | None  # None without constraints

    @property
    def objective(self) -> Array:
        """Returns whether the objective counts now."""
        return jnp.asarray(True) if self.search is None else ~self.search.is_on

    @property
    def is_at_rest(self) -> Flag:
        return (self.quiet > 0) & (self.inner == 0)


def _counted(program: Program, state: PooledState, rows: Rows) -> Rows:
    return rows if state.search is None else select(state.objective, rows, program.of_sets(rows))


def _inputs(program: Program, state: PooledState) -> Rows:
    """Returns those of the prox, u = Kx - b + y / r."""
    return each(
        lambda v, y, r: v + state.objective * y / r, program.image(state.x), state.y, state.r
    )


def _trial(program: Program, state: PooledState, u: Rows, z: Rows) -> tuple[Point, Array]:
    """Returns the point that an outer iteration would leave, and the inner problem's gradient."""
    y = _counted(program, state, each(lambda r, u, z: r * (u - z), state.r, u, z))
    gradient = jnp.where(state.objective, program.gradient(state.x), 0) + program.adjoint(
        y, state.x
    )
    gradient = state.metric.whitened(program.pooled(gradient)) + state.weight * state.offset
    return Point(state.x, z, y), gradient


def _line_search(program: Program, state: PooledState, u: Rows, d: Array, gradient: Array) -> Array:
    length = trees.length(d)  # derivatives are taken per unit of it, which keeps them in range

    def line(piece: Piece, u: Any, x: Array, move: Array) -> tuple[Array, Array]:
        return piece.at(x) if u is None else u, piece.linear(move)

    lines = program.map(line, [state.x, state.metric.unwhitened(d)], u)

    def derivative(t: Array) -> tuple[Array, Flag]:
        def of_piece(piece: Piece, r: Any, line: tuple[Array, Array]) -> Array:
            u = line[0] + t * line[1]
            slopes = jax.grad(piece.outer.value)(u) if r is None else r * (u - piece.prox(u, r))
            return jnp.where(state.objective | is_set(piece), slopes @ divide(line[1], length), 0)

        def leaves(piece: Piece, line: tuple[Array, Array]) -> Flag:
            """x may cross an edge that it stands on, so that a set can act on it."""
            if piece.form != "smooth":
                return jnp.asarray(False)
            there, near = (piece.outer.value(line[0] + s * line[1]) for s in (t, EDGE))
            return state.objective & ~jnp.isfinite(there) & jnp.isfinite(near)

        proximal = state.weight * trees.dot(state.offset + t * d, divide(d, length))
        total = trees.total([proximal, program.map(of_piece, [], state.r, lines)])
        return total, trees.largest(program.map(leaves, [], lines)) > 0

    return step_length(derivative, trees.dot(gradient, divide(d, length)))


def _rounding(
    program: Program, state: PooledState, point: Point, reach: Array
) -> tuple[Rows, Array]:
    """Returns one rounding error in each row, and the length of one in a whole step."""
    sizes = rounding.sizes(program, point, state.r, trees.zeros(state.r), 0.0)

    def weighed(piece: Piece, r: Any, rows: Any, in_slopes: Any) -> Array | None:
        if piece.form == "square":
            return state.objective * divide(in_slopes, jnp.sqrt(piece.outer.weight))
        return None if r is None else (state.objective | is_set(piece)) * jnp.sqrt(r) * rows

    of_sets = program.adjoint(each(jnp.abs, point.y), point.x, jnp.abs)
    direct = jnp.where(state.objective, sizes.forces + sizes.bent, of_sets) * reach
    whole = trees.length([direct, program.map(weighed, [], state.r, sizes.rows, sizes.in_slopes)])
    return trees.scaled(epsilon(reach), sizes.rows), epsilon(reach) * whole


def _with_new_penalties(
    program: Program, state: PooledState, gaps: Rows, noise: Rows, binding: Rows, is_still: Flag
) -> tuple[PooledState, Flag, Flag]:
    """Also returns whether any penalty rose, and whether a set's violation outlasts the largest.

    y = r (u - z) has the rounding r eps |Kx|, so a penalty may only rise while y keeps four digits.
    A run that stays still came to rest and failed its test. Its penalties then move toward those
    at which neither y nor z drowns the other.
    """
    pace, eps = system.pace_for(program), epsilon(state.x)
    is_stuck, roots = is_still & (state.quiet > 0), jnp.sqrt(state.units)
    forces = program.adjoint(each(jnp.abs, state.y), state.x, jnp.abs) + jnp.abs(
        program.gradient(state.x)
    )
    # Where x has grown far past the first guess, the first penalties were too high by that much.
    level = divide(trees.length(forces / roots), trees.length(state.x * roots), 1.0)
    level = jnp.where(level > 0, jnp.clip(level, state.curved, 1), 1)
    level = lax.stop_gradient(level)

    def of_piece(piece: Piece, *rows: Array) -> tuple[Array, ...]:
        r, first, ceiling, y, size, gap, before, noise, binds = rows
        force = piece.tied(jnp.abs(y))
        secant = jnp.where(force > 0, divide(force, piece.tied(size), jnp.inf), 0)
        usual = level * first if piece.outer.separable else first
        share = const.MOST_PENALTY if piece.outer.separable else const.MOST_ROUND_PENALTY
        most = share / eps * jnp.maximum(usual, is_set(piece) * jnp.minimum(secant, first / eps))
        is_slow = (~is_still | is_stuck) & (gap > pace.slow * before)
        is_slow &= gap > const.CLEAR * piece.tied(noise)
        is_kink = piece.outer.separable & (binds > 0.5)
        rises = is_slow | (is_stuck & is_kink & (r < secant))
        least = jnp.where(is_kink, jnp.maximum(eps**-0.5 * secant, usual), secant)
        softens = is_stuck & ~rises & (r > pace.growth**0.5 * least)
        ceiling = jnp.where(softens, r / pace.growth, ceiling)
        most = jnp.clip(most, r / pace.growth, ceiling)
        new = jnp.minimum(jnp.where(rises, pace.growth * r, r), most)
        lasts = (
            is_set(piece)
            & is_slow
            & (2 * r > jnp.minimum(share / eps * usual, ceiling))
            & (2 * gap > before)
        )
        return new, ceiling, new > 2 * r, lasts

    sizes = program.row_sizes(state.x)
    rows = state.r, state.first, state.ceiling, state.y, sizes, gaps, state.gaps, noise, binding
    results = program.map_split(of_piece, [], *lax.stop_gradient(rows))
    r, ceiling, rose, lasts = (
        program.map_split(lambda _, x, k=k: x[k], [], results) for k in range(4)
    )
    state = state._replace(r=r, ceiling=ceiling, gaps=gaps)
    return state, trees.largest(rose) > 0, trees.largest(lasts) > 0


def _with_higher_costs(program: Program, state: PooledState) -> PooledState:
    """Takes back some of the discount on a huge cost that must be paid. All else rises with it."""
    assert state.discounts is not None
    x, z, units = lax.stop_gradient((state.x, state.z, state.units))
    found = next_discounts(program, x, z, units)
    raised, rise = select(state.is_at_rest, found, (state.discounts, jnp.ones_like(state.weight)))
    r, first, ceiling = (trees.scaled(rise, rows) for rows in (state.r, state.first, state.ceiling))
    has_risen = jnp.any(raised > state.discounts)
    return state._replace(
        r=r,
        first=first,
        ceiling=ceiling,
        discounts=raised,
        units=rise * state.units,
        quiet=jnp.where(has_risen, 0, state.quiet),
        least=jnp.where(has_risen, jnp.inf, state.least),
    )


def _searched(
    program: Program, state: PooledState, point: Point, is_settled: Flag, lasts: Flag
) -> Search:
    """Returns the search after an outer iteration, which `is_settled` if x did not move."""
    search = state.search
    assert search is not None
    is_settled &= search.is_on
    guess = lax.stop_gradient((point, state.r, state.units))
    result = changed_if(is_settled, lambda _: infeasibility(program, *guess), search.result)
    resumes = (is_settled & ~result.is_shown) | (
        search.is_on & (state.fruitless > const.MOST_INNER)
    )
    signs = jnp.where(lasts & ~search.is_on, search.signs + 1, 0)
    is_on = jnp.where(search.is_on, ~resumes, signs >= search.patience)
    return Search(is_on, signs, jnp.where(resumes, 4 * search.patience, search.patience), result)


def _after_outer(
    program: Program,
    state: PooledState,
    point: Point,
    gaps: Rows,
    dual: Array,
    noises: Any,
    binding: Rows,
) -> PooledState:
    pace, (of_rows, noise) = system.pace_for(program), noises
    shift = jnp.sqrt(state.weight) * trees.length(state.offset)
    length = jnp.hypot(dual, shift)
    still = length <= noise
    new = state._replace(z=point.z, y=point.y)
    new, rose, lasts = _with_new_penalties(program, new, gaps, of_rows, binding, still)
    slow = shift > jnp.maximum(pace.slow * state.shift, noise)
    weight = jnp.where(slow, jnp.maximum(state.weight / pace.growth, epsilon(shift)), state.weight)
    gains = (length < const.GAIN * state.least) | rose | (weight < state.weight)
    quiet = jnp.where(still, state.quiet + (~rose | (state.quiet == 0)), 0)
    if (before := state.search) is not None:
        search = _searched(program, state, point, shift <= noise, lasts)
        new, quiet = select(before.is_on, (state, 0 * quiet + search.result.is_shown), (new, quiet))
        new = new._replace(search=search)
        gains = (gains & ~before.is_on) | (search.is_on != before.is_on)
    new = new._replace(
        offset=jnp.zeros_like(state.offset),
        weight=weight,
        shift=shift * jnp.sqrt(weight / state.weight),
        least=jnp.where(gains, length, state.least),
        inner=jnp.int32(0),
        fruitless=jnp.where(gains, 0, state.fruitless + 1),
        quiet=quiet,
    )
    return new if state.discounts is None else _with_higher_costs(program, new)


def advanced(program: Program, fixed: Program, state: PooledState) -> PooledState:
    """`fixed` is the program without a derivative.

    Only the gradient has one, which makes that of the iterates right in the limit.
    """
    u = _inputs(program, state)
    gradient = _trial(program, state, u, program.prox(u, state.r))[1]
    held, u = lax.stop_gradient((state, u))
    slope = jax.linearize(lambda u: fixed.prox(u, held.r), u)[1]
    binding = kkt.binding(fixed, slope, u)

    def weighted(du: Rows) -> Rows:
        return _counted(fixed, held, each(lambda r, du, dz: r * (du - dz), held.r, du, slope(du)))

    diagonal = _counted(fixed, held, each(jnp.multiply, held.r, binding))
    solver = system.factorized(
        fixed, held.metric, held.constant, held.x, weighted, diagonal, held.weight, held.objective
    )
    d = -solver.solve(gradient)
    failed = ~jnp.all(jnp.isfinite(d)) & jnp.all(jnp.isfinite(gradient))  # rounding outweighed δ
    d = jnp.where(failed, 0, d)
    t = _line_search(fixed, held, u, *lax.stop_gradient((d, gradient)))
    state = state._replace(
        x=state.x + t * state.metric.unwhitened(d),
        offset=state.offset + t * d,
        weight=jnp.where(failed, const.DIRECT.growth, 1) * state.weight,
        inner=state.inner + 1,
    )

    u = _inputs(program, state)
    point, gradient = _trial(program, state, u, program.prox(u, state.r))
    held, at = lax.stop_gradient((state, point))
    gaps = _counted(fixed, held, each(lambda v, z: jnp.abs(v - z), fixed.image(held.x), at.z))
    dual = trees.length(each(lambda r, gap: jnp.sqrt(r) * gap, held.r, gaps))
    of_rows, noise = _rounding(fixed, held, at, solver.reach)
    noise *= const.ROUNDINGS
    outer = jnp.hypot(jnp.sqrt(held.weight) * trees.length(held.offset), dual * held.objective)
    solved = solver.length(gradient) <= jnp.hypot(const.INNER_SHARE * outer, noise)
    after = _after_outer(fixed, state, point, fixed.tied(gaps), dual, (of_rows, noise), binding)
    return select(solved | (state.inner >= const.MOST_INNER), after, state)
