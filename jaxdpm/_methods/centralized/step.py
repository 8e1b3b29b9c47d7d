"""Takes one step of the proximal method of multipliers (Rockafellar, 1976).

The inner problem is the augmented Lagrangian plus a proximal term. A step is one of semismooth
Newton's method on it, with a line search, as in QPALM (Hermans, Themelis and Patrinos, 2022). Once
the inner problem is solved, the same step ends an outer iteration: the multipliers and the centre
move, and each penalty rises whose residual falls slowly.

If a violation outlasts the largest penalty, the objective is switched off and the violation alone
is minimized. That either finds a common point, or shows that there is none.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.centralized import system
from jaxdpm._methods.centralized.line_search import step_length
from jaxdpm._methods.centralized.penalties import Outer, Penalties
from jaxdpm._methods.splitting.smooth import EDGE
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Flag, Points, divide, epsilon, select, traced_by_shapes
from jaxdpm._optimality.certificates import Infeasibility, infeasibility
from jaxdpm._optimality.curvature import Prox
from jaxdpm._optimality.discounts import next_discounts
from jaxdpm._optimality.program import Point, Program, Rows
from jaxdpm._optimality.rounding import step_noise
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
    z: Rows  # this and the next two are as the last outer iteration left them
    y: Rows
    penalties: Rows  # holds each piece's `Penalties`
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

    def of_penalties(self, name: str) -> Rows:
        is_leaf = lambda node: isinstance(node, Penalties)  # noqa: E731
        return jax.tree.map(operator.attrgetter(name), self.penalties, is_leaf=is_leaf)

    @property
    def r(self) -> Rows:
        return self.of_penalties("r")

    @property
    def objective(self) -> Array:
        """Returns whether the objective counts now."""
        return jnp.asarray(True) if self.search is None else ~self.search.is_on

    @property
    def is_at_rest(self) -> Flag:
        return (self.quiet > 0) & (self.inner == 0)


def _counted(program: Program, state: PooledState, rows: Rows) -> Rows:
    return rows if state.search is None else select(state.objective, rows, program.of_sets(rows))


def _trial(program: Program, state: PooledState) -> tuple[Rows, Point, Array]:
    """Returns the prox's input, the point that an outer iteration would leave, and the gradient."""
    x, r = state.x, state.r
    u = program.image(x) + state.y * r.map(lambda r: state.objective / r)
    z = program.prox(u, r)
    y = _counted(program, state, r * (u - z))
    gradient = jnp.where(state.objective, program.gradient(x), 0) + program.adjoint(y, x)
    gradient = state.metric.whitened(program.pooled(gradient)) + state.weight * state.offset
    return u, Point(x, z, y), gradient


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


def _with_higher_costs(program: Program, state: PooledState) -> PooledState:
    """Takes back some of the discount on a huge cost that must be paid. All else rises with it."""
    assert state.discounts is not None
    x, z, units = lax.stop_gradient((state.x, state.z, state.units))
    found = next_discounts(program, x, z, units)
    raised, rise = select(state.is_at_rest, found, (state.discounts, jnp.ones_like(state.weight)))
    has_risen = jnp.any(raised > state.discounts)

    def stiffer(_: Piece, old: Penalties) -> Penalties:
        return old._replace(r=rise * old.r, first=rise * old.first, ceiling=rise * old.ceiling)

    return state._replace(
        penalties=program.map_split(stiffer, [], state.penalties),
        discounts=raised,
        units=rise * state.units,
        quiet=jnp.where(has_risen, 0, state.quiet),
        least=jnp.where(has_risen, jnp.inf, state.least),
    )


def _searched(
    program: Program, state: PooledState, point: Point, is_settled: Flag, lasts: Flag
) -> Search:
    """Returns the search after an outer iteration, which `is_settled` if it can get no further."""
    search = state.search
    assert search is not None
    is_settled &= search.is_on
    guess = lax.stop_gradient((point, state.r, state.units))
    # A branch would make a GPU wait for its host in every step.
    result = select(is_settled, infeasibility(program, *guess), search.result)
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
    rows: tuple[Rows, ...],
    dual: Array,
    noise: Array,
) -> PooledState:
    """`rows` holds the gaps, their rounding and their binding. `dual` is the length of y's step."""
    pace, (x, _, y), roots = (
        system.pace_for(program),
        lax.stop_gradient(point),
        jnp.sqrt(state.units),
    )
    shift = jnp.sqrt(state.weight) * trees.length(state.offset)
    length = jnp.hypot(dual, shift)
    still = length <= noise
    # Where x has grown far past the first guess, the first penalties were too high by that much.
    forces = program.adjoint_sizes(y, x) + jnp.abs(program.gradient(x))
    level = divide(trees.length(forces / roots), trees.length(x * roots), 1.0)
    level = jnp.where(level > 0, jnp.clip(level, state.curved, 1), 1)
    outer = Outer(pace, level, still, still & (state.quiet > 0))
    penalties = program.map_split(outer.changed, [x], state.penalties, y, *rows)
    new = state._replace(z=point.z, y=point.y, penalties=penalties)
    rose, lasts = (trees.largest(new.of_penalties(name)) > 0 for name in ("rose", "lasts"))
    slow = shift > jnp.maximum(pace.slow * state.shift, noise)
    if pace is const.DIRECT:
        # While y moves more than the centre, so steep a fall would only unsettle Newton's method.
        slow &= shift > dual * state.objective
    weight = jnp.where(slow, jnp.maximum(state.weight / pace.growth, epsilon(shift)), state.weight)
    gains = (length < const.GAIN * state.least) | rose | (weight < state.weight)
    quiet = jnp.where(still, state.quiet + (~rose | (state.quiet == 0)), 0)
    if (before := state.search) is not None:
        search = _searched(program, state, point, jnp.minimum(shift, dual) <= noise, lasts)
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


@traced_by_shapes
def advanced(program: Program, fixed: Program, state: PooledState) -> PooledState:
    """`fixed` is the program without a derivative.

    Only the gradient has one, which makes that of the iterates right in the limit.
    """
    u, _, gradient = _trial(program, state)
    held, u = lax.stop_gradient((state, u))
    prox, r = Prox.at(fixed, u, held.r), _counted(fixed, held, held.r)
    solver = system.factorized(
        fixed, held.metric, held.constant, held.x, prox, r, held.weight, held.objective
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

    _, point, gradient = _trial(program, state)
    held, at = lax.stop_gradient((state, point))
    gaps = _counted(fixed, held, abs(fixed.image(held.x) - at.z))
    dual = trees.length(held.r.map(jnp.sqrt) * gaps)
    of_rows, *lengths = step_noise(fixed, at, held.r, solver.reach, held.objective)
    noise = const.ROUNDINGS * jnp.hypot(*lengths)
    outer = jnp.hypot(jnp.sqrt(held.weight) * trees.length(held.offset), dual * held.objective)
    solved = solver.length(gradient) <= jnp.hypot(const.INNER_SHARE * outer, noise)
    solved |= ~held.objective & (dual <= noise)  # the search has found a common point
    after = _after_outer(
        fixed, state, point, (fixed.tied(gaps), of_rows, prox.binding), dual, noise
    )
    return select(solved | (state.inner >= const.MOST_INNER), after, state)
