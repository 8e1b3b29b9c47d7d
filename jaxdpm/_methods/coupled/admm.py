"""Takes the steps of ADMM on a coupled `System`, and refits its penalties.

With z = prox(u) and the multipliers r (u - z), a step is

    w <- argmin f(x) + |Kw - b - (2z - u)|²_r / 2,     u <- u + relaxation (Kw - b - z)

The first half is each agent's own, and the prox of the links takes one round. A link that does not
deliver keeps its u, which makes this a randomized block-coordinate iteration (Iutzeler et al.,
2013). Penalties move by the rule of `adaptive.penalties`, and a refit sums only a few numbers
over the network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.splits import Split, shortened
from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.metric import Metric
from jaxdpm._methods.coupled.scaling import first_penalties
from jaxdpm._methods.coupled.system import Links, Rows, System, Variables
from jaxdpm._methods.round import Round
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Count, Points, column, divide, epsilon, select
from jaxdpm._terms.pieces import Piece

each = jax.tree.map


class Sums(NamedTuple):
    """These are taken over the steps since the last refit."""

    u: Rows
    z_changes: Rows  # squared
    dual_changes: Rows  # squared, and over the penalty's square


class CoupledState(NamedTuple):
    x: Points
    loans: Any
    u: Rows
    z: Rows
    r: Rows  # the penalties, with an entry for each row even where rows share one
    first: Rows  # those that the run began with
    units: Array  # the curvature of each variable that they were made from
    metric: Metric
    sums: Sums
    began: Count  # the step of the last refit
    length: Array  # how many steps there are to be until the next
    quiet: Array  # refits in a row at which nothing had moved by more than rounding
    ceiling: Array  # the most that a penalty may be, as a multiple of its first value
    is_infeasible: Array
    unmet: Any  # (p,): then the side, 1 or -1, on which each row of the budget is to blame, or 0

    @property
    def w(self) -> Variables:
        return Variables(self.x, self.loans)

    @property
    def multipliers(self) -> Rows:
        return each(lambda r, u, z: r * (u - z), self.r, self.u, self.z)

    def is_due(self, steps: Count) -> Array:
        return steps - self.began >= self.length


def _no_sums(like: Rows) -> Sums:
    return Sums(*[each(jnp.zeros_like, like)] * 3)


def opened(system: System, start: Points, x: Points) -> CoupledState:
    """The penalties come from the data's own `start`, whatever the run's first points x."""
    fixed, start = lax.stop_gradient((system, start))
    (r, units), w = first_penalties(fixed, start), system.without_loans(x)
    u, zero = system.image(w), jnp.int32(0)
    return CoupledState(
        *w,
        u=u,
        z=system.prox(u, r),
        r=r,
        first=r,
        units=units,
        metric=Metric.fit(fixed, start, r, units),
        sums=_no_sums(u),
        began=zero,
        length=jnp.asarray(const.FIRST_INTERVAL, x.dtype),
        quiet=zero,
        ceiling=jnp.asarray(epsilon(x) ** -const.RANGE_DIGITS, x.dtype),
        is_infeasible=jnp.asarray(False),
        unmet=None if u.budget is None else jnp.zeros_like(u.budget[0]),
    )


def _newton_step(system: System, state: CoupledState, u: Rows, z: Rows) -> Variables:
    """Returns the move of w, in the metric's coordinates."""
    pulls = each(lambda r, y, u, z: r * ((y - z) + (u - z)), state.r, system.image(state.w), u, z)
    g = system.adjoint(pulls, state.x)
    return trees.scaled(
        -1, state.metric.whitened(system, g._replace(x=g.x + system.gradient(state.x)))
    )


def _safe_share(system: System, state: CoupledState, y: Variables) -> Array:
    """Returns how much of its move each agent can take, given a Hessian that is out of date."""

    def per_agent(pieces: list[Piece], x: Array, move: Array, energy: Array, hessians: Any) -> Any:
        zeros = jnp.zeros_like(x)
        splits = [Split(zeros, zeros, zeros, zeros, hessian=matrix) for matrix in hessians]
        taken = shortened(pieces, splits, x, move, energy, None)[0]
        return divide(jnp.max(jnp.abs(taken)), jnp.max(jnp.abs(move)), 1.0), None

    rows = [state.x, state.metric.unwhitened(system, y).x, jnp.sum(y.x**2, 1)]
    return system.agents.each(per_agent, *lax.stop_gradient((rows, state.metric.smooth)))[0]


def _exchanged(system: System, state: CoupledState, u: Links, agents: Round) -> tuple[Links, Links]:
    """Takes the round, and returns u and z of the links. Each end acts on what it heard."""
    used = system.coupling.used
    heard, delivered = agents._swap_parts(u, None if used is None else jnp.sum(~used, 1))
    if not agents._has_channels:
        return u, system.link_prox(u, state.r.links)
    views = each(lambda a, b: jnp.array([[a[0], b[0]], [b[1], a[1]]]), u, heard)
    both = jax.vmap(lambda view: system.link_prox(view, state.r.links))(views)
    z = each(lambda z: jnp.stack([z[0, 0], z[1, 1]]), both)
    return select(delivered, (u, z), (state.u.links, state.z.links))


def _where_awake(system: System, awake: Array, new: Rows, old: Rows) -> Rows:
    own = system.by_piece(lambda _, a, b, flag: jnp.where(flag, a, b), [awake], new.own, old.own)
    return Rows(own, select(column(awake), new.budget, old.budget), new.links)


def advanced(system: System, state: CoupledState, agents: Round | None = None) -> CoupledState:
    """Without `agents` the links are exact, and nothing is counted."""
    y = _newton_step(system, state, state.u, state.z)
    if jax.tree.leaves(state.metric.smooth):
        y = y._replace(x=column(_safe_share(system, state, y)) * y.x)
    w = trees.add(state.w, state.metric.unwhitened(system, y))
    u = each(lambda u, y, z: u + const.RELAXATION * (y - z), state.u, system.image(w), state.z)
    if agents is None or not jax.tree.leaves(u.links):
        z = system.prox(u, state.r)
    else:
        links, at_links = _exchanged(system, state, u.links, agents)
        u, z = u._replace(links=links), system.prox(u, state.r, at_links)
    if agents is not None and (awake := agents.awake) is not None:
        w = w._replace(x=jnp.where(column(awake), w.x, state.x))
        u, z = _where_awake(system, awake, u, state.u), _where_awake(system, awake, z, state.z)
    moves = each(jnp.subtract, z, state.z)
    sums = Sums(
        trees.add(state.sums.u, u),
        each(lambda total, dz: total + dz**2, state.sums.z_changes, moves),
        each(
            lambda total, a, b, dz: total + (a - b - dz) ** 2,
            state.sums.dual_changes,
            u,
            state.u,
            moves,
        ),
    )
    return state._replace(x=w.x, loans=w.loans, u=u, z=z, sums=sums)


def rounding(system: System, state: CoupledState) -> Rows:
    """Returns one rounding error in each row."""
    return each(lambda y, u: epsilon(y) * (y + jnp.abs(u)), system.sizes(state.w), state.u)


def _weighted_squares(r: Rows, v: Rows) -> Any:
    return sum(jnp.sum(a * b * b) for a, b in zip(*map(jax.tree.leaves, (r, v)), strict=True))


def _infeasibility(system: System, state: CoupledState) -> tuple[Array, Any]:
    """Applies Farkas's lemma to the violations v, as OSQP does (Banjac et al., 2019).

    With y = rv, every feasible point lies at least (y . v) / |K'y| from w.
    """
    image, r, eps = system.image(state.w), state.r, epsilon(state.x)
    v = system.constraints_of(each(jnp.subtract, image, system.prox(image, r)))
    units = Variables(state.units, state.first.links.loans)

    def length(y: Rows, change: Any = None) -> Array:
        g = system.adjoint(each(jnp.multiply, r, y), state.x, change)
        return trees.norm(each(lambda g, d: g * lax.rsqrt(d), g, units))

    noise, gap, left = rounding(system, state), _weighted_squares(r, v), length(v)
    size = trees.norm(each(lambda w, d: w * jnp.sqrt(d), state.w, units))
    size += jnp.sqrt(_weighted_squares(state.first, v))
    whole = length(each(jnp.abs, v), jnp.abs)
    # Once K'y is down to rounding, no longer run could show more.
    is_rounding = left <= const.CLEAR * length(noise, jnp.abs)
    reach = jnp.where(is_rounding, const.LEAST_REACH, eps**-const.FAR_DIGITS)
    found = (gap > const.CLEAR**2 * _weighted_squares(r, noise)) & (gap >= reach * size * left)
    if v.budget is None:
        return found, None
    rows = jnp.sum(r.budget * v.budget, 0) * lax.rsqrt(state.first.budget[0])
    return found, jnp.sign(rows) * (jnp.abs(rows) > const.BLAMED * whole)


def _decided(system: System, state: CoupledState, count: Array) -> tuple[CoupledState, Array]:
    """Returns the state with new penalties, and whether to restart from the interval's average."""
    r, eps = state.r, epsilon(state.x)

    def residual(u: Rows) -> Array:
        z = system.prox(u, r)
        w = trees.add(state.w, state.metric.unwhitened(system, _newton_step(system, state, u, z)))
        return _weighted_squares(r, each(jnp.subtract, system.image(w), z))

    last, mean = lax.map(
        residual, each(lambda u, total: jnp.stack([u, total / count]), state.u, state.sums.u)
    )
    noise = system.tied(
        each(lambda x: count * (const.MOVE_ROUNDINGS * x) ** 2, rounding(system, state))
    )
    moved, turned = map(system.tied, state.sums[1:])
    energy, rows = trees.dot(r, trees.add(moved, turned)), sum(x.size for x in jax.tree.leaves(r))

    # A run that is at rest has failed its test. Stiff rows' rounding may hide a faint gradient.
    is_still = energy <= trees.dot(r, noise)
    ceiling = jnp.where(is_still, jnp.maximum(state.ceiling / const.MOST_CHANGE, 1), state.ceiling)

    def refitted(r: Array, first: Array, moved: Array, turned: Array, noise: Array) -> Array:
        floor, span = const.NEGLIGIBLE * energy / rows / r + noise, eps**-const.RANGE_DIGITS
        factor = jnp.sqrt(divide(turned + floor, moved + floor, 1.0))
        factor = jnp.clip(factor, 1 / const.MOST_CHANGE, const.MOST_CHANGE)
        return jnp.clip(r * factor, first / span, first * ceiling)

    new, (is_infeasible, unmet) = (
        each(refitted, r, state.first, moved, turned, noise),
        _infeasibility(system, state),
    )
    state = state._replace(
        r=new,
        metric=Metric.fit(system, state.x, new, state.units),
        quiet=jnp.where(is_still & (state.ceiling <= 1), state.quiet + 1, 0),
        ceiling=ceiling,
        is_infeasible=is_infeasible,
        unmet=unmet,
    )
    return state, mean < last


def refitted(system: System, state: CoupledState, steps: Count) -> CoupledState:
    count = (steps - state.began).astype(state.x.dtype)
    if not jax.tree.leaves(state.u):  # nothing ties the agents, and they have no split
        metric = Metric.fit(*lax.stop_gradient((system, state.x, state.r, state.units)))
        return state._replace(metric=metric, began=steps)
    new, averages = _decided(*lax.stop_gradient((system, state, count)))
    u = select(averages, trees.scaled(1 / count, state.sums.u), state.u)
    z = system.prox(u, state.r)
    return new._replace(
        x=state.x,
        loans=state.loans,
        u=each(lambda u, z, old, r: z + old / r * (u - z), u, z, state.r, new.r),
        z=z,
        sums=_no_sums(u),
        began=steps,
        length=const.INTERVAL_GROWTH * state.length,
    )


def warmed(system: System, old: CoupledState, fresh: CoupledState, steps: Count) -> CoupledState:
    """Carries the points, loans and multipliers over to new data, with moderate penalties."""
    r = each(
        lambda r, first: jnp.clip(r, first / const.WARM_RANGE, first * const.WARM_RANGE),
        old.r,
        fresh.r,
    )
    u = each(lambda y, dual, r: y + dual / r, system.image(old.w), old.multipliers, r)
    metric = Metric.fit(system, old.x, r, fresh.units)
    return fresh._replace(
        loans=old.loans, u=u, z=system.prox(u, r), r=r, metric=metric, began=steps
    )
