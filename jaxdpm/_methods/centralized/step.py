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

from jaxdpm._methods.adaptive.discounts import next_discounts
from jaxdpm._methods.adaptive.metric import Metric
from jaxdpm._methods.adaptive.refit import stiffened
from jaxdpm._methods.adaptive.splits import (
    Splits,
    counted,
    is_set,
    outer_subgradient,
    prox,
    rounding,
    row_rounding,
    subgradient,
)
from jaxdpm._methods.centralized import constants as const
from jaxdpm._methods.centralized import system
from jaxdpm._numerics.arrays import Points, epsilon, select
from jaxdpm._problem.agents import Agents
from jaxdpm._terms.pieces import Piece


class Search(NamedTuple):
    """Holds the state of the search for a common point."""

    is_on: Array
    signs: Array  # outer iterations in a row at which a violation outlasted the largest penalty
    patience: Array  # how many of those it takes
    is_futile: Array  # whether it showed that the sets do not meet


class PooledState(NamedTuple):
    x: Points  # the same point for every agent
    splits: Any  # as the last outer iteration left them; `z_changes` holds their squared residuals
    metric: Metric  # the first
    constant: Array | None  # the part of the Hessian that never changes
    units: Array
    discounts: Array | None
    offset: Array  # from the centre, in the metric's coordinates
    weight: Array  # of the proximal term
    shift: Array  # the energy of the centre's last move
    least: Array  # the least energy of an outer iteration so far
    inner: Array  # steps in this outer iteration
    fruitless: Array  # outer iterations since that least
    quiet: Array  # outer iterations in a row that changed nothing beyond rounding
    search: Search | None  # None without sets

    @property
    def objective(self) -> Array | None:
        return None if self.search is None else ~self.search.is_on

    @property
    def is_at_rest(self) -> Array:
        return (self.quiet > 0) & (self.inner == 0)


def _trial(agents: Agents, state: PooledState, x: Points) -> Any:
    """Returns the splits as an outer iteration at x would leave them."""

    def moved(piece: Piece, split: Any, x: Array) -> Any:
        if piece.form != "prox":
            return split
        u = piece.at(x) + (split.u - split.z) * (1 if state.objective is None else state.objective)
        return split._replace(u=u, z=prox(piece, split, u))

    return agents.each_piece(moved, [x], state.splits)


def _gradient(agents: Agents, state: PooledState, x: Points, splits: Any, offset: Array) -> Array:
    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        return subgradient(pieces, splits, x, state.objective), None

    total = jnp.sum(agents.each(per_agent, [x], splits)[0], 0)
    return state.metric.whitened(total) + len(x) * state.weight * offset


def _line_search(agents: Agents, state: PooledState, splits: Any, d: Array, first: Array) -> Array:
    """Finds where the derivative along d vanishes, from its `first` value.

    It is Newton's method inside a bracket. Values of the function would differ only by rounding.
    """
    move, weight = state.metric.unwhitened(d), len(state.x) * state.weight

    def line(piece: Piece, split: Any, x: Array) -> tuple[Array, Array]:
        return split.u if piece.form == "prox" else piece.at(x), piece.linear(move)

    lines = agents.each_piece(line, [state.x], splits)

    def derivative(t: Array) -> tuple[Array, Array]:
        def per_agent(pieces: list[Piece], splits: Splits, lines: Any) -> Any:
            total, outside = jnp.zeros_like(t), jnp.asarray(False)
            for piece, split, (start, along) in zip(pieces, splits, lines, strict=True):
                u = start + t * along
                if piece.form == "prox":
                    gradient = split.penalty * (u - prox(piece, split, u))
                else:
                    gradient = jax.grad(piece.outer.value)(u)
                total += counted(piece, gradient @ along, state.objective)
                if piece.form == "smooth":  # x may cross an edge, so that a set can act on it
                    there, near = (piece.outer.value(z) for z in (u, start + const.EDGE * along))
                    outside |= (
                        counted(piece, ~jnp.isfinite(there) & jnp.isfinite(near), state.objective)
                        > 0
                    )
            return (total, outside), None

        total, outside = agents.each(per_agent, [], splits, lines)[0]
        return jnp.sum(total) + weight * (state.offset + t * d) @ d, jnp.any(outside)

    def trial(carry: Any) -> Any:
        t, low, high, _, count = carry
        value, bend, outside = jax.jvp(derivative, (t,), (jnp.ones_like(t),), has_aux=True)
        value = jnp.where(outside | jnp.isnan(value), jnp.inf, value)
        low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
        done = (jnp.abs(value) <= -const.FLAT * first) | (high - low <= epsilon(t) ** 0.5 * low)
        new = t - value / bend
        # Beside an exponential Newton's method crawls, so it must soon halve the bracket too.
        sound = (new > low) & (new < jnp.minimum(high, 10 * t)) & ((count < 6) | (count % 2 == 0))
        between = jnp.where(low > 0, jnp.sqrt(low * high), high / 10)
        new = jnp.where(sound, new, jnp.where(high < jnp.inf, between, 10 * t))
        return jnp.where(done, jnp.where(value < jnp.inf, t, low), new), low, high, done, count + 1

    zero = jnp.zeros_like(first)
    start = zero + 1, zero, zero + jnp.inf, ~(first < 0), jnp.int32(0)
    t, low, _, done, _ = lax.while_loop(lambda c: ~c[3] & (c[4] < const.MOST_TRIALS), trial, start)
    return jnp.where(done, t, low)


def _residual(piece: Piece, split: Any, x: Array) -> Array:
    return piece.tied((piece.at(x) - split.z) ** 2)


def _energies(
    agents: Agents, state: PooledState, x: Points, splits: Any, reach: Array
) -> tuple[Array, Array]:
    """Returns the squared lengths of the multipliers' step, and of one rounding error."""

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        total = jnp.zeros((), x.dtype)
        for piece, split in zip(pieces, splits, strict=True):
            if piece.form == "prox":
                energy = jnp.sum(split.penalty * (piece.at(x) - split.z) ** 2)
                total += counted(piece, energy, state.objective)
        of_rows, of_variables = rounding(pieces, splits, x, state.objective)
        return (total, jnp.sum(of_rows) + jnp.sum((of_variables * reach) ** 2)), None

    return jax.tree.map(jnp.sum, agents.each(per_agent, [x], splits)[0])


def _with_new_penalties(
    agents: Agents, x: Points, splits: Any, pace: const.Pace, wanted: Array, is_stuck: Array
) -> tuple[Any, Array, Array]:
    """Also returns whether any penalty rose, and whether a set's violation outlasts the largest.

    A run that `is_stuck` came to rest and failed its test. The rounding in a stiff row that does
    not bind may be the cause, so such rows are softened for good.
    """
    most = const.MOST_PENALTY / epsilon(x)

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        splits, rose, lasts = list(splits), jnp.asarray(False), jnp.asarray(False)
        for k, (piece, split) in enumerate(zip(pieces, splits, strict=True)):
            if piece.form != "prox":
                continue
            now, noise = lax.stop_gradient(
                (_residual(piece, split, x), piece.tied(row_rounding(piece, split, x) ** 2))
            )
            slow = wanted & (now > pace.slow**2 * split.z_changes) & (now > const.CLEAR**2 * noise)
            penalty = jnp.where(
                slow, jnp.minimum(pace.growth * split.penalty, most * split.first), split.penalty
            )
            rose |= jnp.any(penalty > split.penalty)
            if is_set(piece):
                lasts |= jnp.any(slow & (penalty <= split.penalty) & (4 * now > split.z_changes))
            free = is_stuck & ~slow & (lax.stop_gradient(system.binding(piece, split)) < 0.5)
            share = jnp.where(free, 1 / pace.growth, jnp.ones_like(penalty))
            split = split._replace(z_changes=now, first=share * split.first)
            splits[k] = system.with_penalty(split, share * penalty)
        return (rose, lasts), splits

    (rose, lasts), splits = agents.each(per_agent, [x], splits)
    return splits, jnp.any(rose), jnp.any(lasts)


def _sets_miss(agents: Agents, x: Points, splits: Any) -> Array:
    """Applies Farkas's lemma to y = r (u - z), at a point that minimizes the violation."""

    def per_agent(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        real, total, allowed = jnp.asarray(False), jnp.zeros_like(x), jnp.zeros_like(x)
        for piece, split in zip(pieces, splits, strict=True):
            if is_set(piece):
                y, noise = (
                    outer_subgradient(piece, split, x),
                    const.CLEAR * row_rounding(piece, split, x),
                )
                real |= jnp.any(jnp.abs(split.u - split.z) > const.CLEAR * noise)
                total += piece.adjoint(y)
                allowed += piece.absolute().adjoint(
                    const.CANCELS * jnp.abs(y) + (y != 0) * split.penalty * noise
                )
        return (real, total, allowed), None

    real, total, allowed = agents.each(per_agent, [x], splits)[0]
    return jnp.any(real) & jnp.all(jnp.abs(jnp.sum(total, 0)) <= jnp.sum(allowed, 0))


def _with_higher_costs(agents: Agents, state: PooledState) -> PooledState:
    """Takes back some of the discount on a huge cost that must be paid. All else rises with it."""
    assert state.discounts is not None
    raised = jnp.where(
        state.is_at_rest, next_discounts(agents, state.splits, state.discounts), state.discounts
    )
    rise = jnp.max(raised / state.discounts)
    return state._replace(
        splits=stiffened(agents, state.splits, rise),
        discounts=raised,
        units=rise * state.units,
        quiet=jnp.where(rise > 1, 0, state.quiet),
        least=jnp.where(rise > 1, jnp.inf, state.least),
    )


def _after_outer(
    agents: Agents, state: PooledState, splits: Any, dual: Array, noise: Array
) -> PooledState:
    x, eps, pace = state.x, epsilon(state.x), system.pace_for(state.metric)
    shift = lax.stop_gradient(len(x) * state.weight * jnp.sum(state.offset**2))
    still = dual + shift <= noise
    stuck = still & (state.quiet > 0)
    new, rose, lasts = _with_new_penalties(agents, x, splits, pace, ~still | stuck, stuck)
    slow = shift > jnp.maximum(pace.slow**2 * state.shift, noise)
    weight = jnp.where(slow, jnp.maximum(state.weight / pace.growth, eps), state.weight)
    gains = (dual + shift < state.least / 2) | rose | (weight < state.weight)
    quiet = jnp.where(still, state.quiet + (~rose | (state.quiet == 0)), 0)
    if (search := state.search) is not None:
        signs = jnp.where(lasts, search.signs + 1, 0)
        settled = search.is_on & (shift <= noise)
        futile = settled & _sets_miss(agents, x, splits)
        resumes = (settled & ~futile) | (search.is_on & (state.fruitless > const.MOST_INNER))
        begins = ~search.is_on & (signs >= search.patience)
        new, quiet = select(search.is_on, (state.splits, 0 * quiet + futile), (new, quiet))
        patience = jnp.where(resumes, 4 * search.patience, search.patience)
        state = state._replace(
            search=Search(
                begins | (search.is_on & ~resumes), signs * ~search.is_on, patience, futile
            )
        )
        gains = (gains & ~search.is_on) | begins | resumes
    state = state._replace(
        splits=new,
        offset=jnp.zeros_like(state.offset),
        weight=weight,
        shift=shift * weight / state.weight,
        least=jnp.where(gains, dual + shift, state.least),
        inner=jnp.int32(0),
        fruitless=jnp.where(gains, 0, state.fruitless + 1),
        quiet=quiet,
    )
    return state if state.discounts is None else _with_higher_costs(agents, state)


def advanced(agents: Agents, state: PooledState) -> PooledState:
    splits = _trial(agents, state, state.x)
    gradient = _gradient(agents, state, state.x, splits, state.offset)
    # Only the gradient has a derivative, which makes that of the iterates right in the limit.
    fixed, held, splits = lax.stop_gradient((agents, state, splits))
    fixed = fixed.guarded()
    splits = system.with_hessians(fixed, held.x, splits)
    weight = len(state.x) * state.weight
    solve, energy, reach = system.factorized(
        fixed, held.metric, held.constant, held.x, splits, weight, state.objective
    )
    d = -solve(gradient)
    failed = ~jnp.isfinite(d @ d) & jnp.all(jnp.isfinite(gradient))  # rounding outweighed δ
    d = jnp.where(failed, 0, d)
    t = _line_search(fixed, held, splits, *lax.stop_gradient((d, gradient @ d)))
    x, offset = state.x + t * state.metric.unwhitened(d), state.offset + t * d
    state = state._replace(x=x, offset=offset, inner=state.inner + 1)
    state = state._replace(weight=jnp.where(failed, const.DIRECT.growth, 1) * state.weight)

    def with_sizes(piece: Piece, own: Any, current: Any) -> Any:
        return current if piece.form == "smooth" else own

    state = state._replace(splits=agents.each_piece(with_sizes, [], state.splits, splits))
    splits = _trial(agents, state, x)
    dual, noise = _energies(fixed, *lax.stop_gradient((state, x, splits, reach)))
    left, noise = energy(_gradient(agents, state, x, splits, offset)), const.ROUNDINGS**2 * noise
    outer = weight * jnp.sum(offset**2) + (
        dual if state.objective is None else dual * state.objective
    )
    solved = (left <= const.INNER_SHARE**2 * outer + noise) | (state.inner >= const.MOST_INNER)
    return select(solved, _after_outer(agents, state, splits, dual, noise), state)
