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

from jaxdpm._methods.coupled import constants as const
from jaxdpm._methods.coupled.metric import LocalMetric
from jaxdpm._methods.coupled.system import LinkRows, System, SystemRows, Variables
from jaxdpm._methods.round import Round
from jaxdpm._methods.splitting.equilibration import equilibrate
from jaxdpm._methods.splitting.smooth import Model, safe_share
from jaxdpm._network.costs import Traffic
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Count, Flag, Points, column, divide, energy, epsilon, select
from jaxdpm._optimality.certificates import Infeasibility, infeasibility, is_unbounded
from jaxdpm._optimality.convergence import has_converged
from jaxdpm._optimality.discounts import next_discounts
from jaxdpm._optimality.kkt import Candidate
from jaxdpm._optimality.program import Program
from jaxdpm._optimality.tolerance import Tolerance
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece


class Sums(NamedTuple):
    """These are taken over the steps since the last refit."""

    u: SystemRows
    z_changes: SystemRows  # of r Δz², over the square of the state's `scale`
    dual_changes: SystemRows  # the same of Δy² / r


class CoupledState(NamedTuple):
    x: Points
    flows: Any
    u: SystemRows
    z: SystemRows
    r: SystemRows  # the penalties, with an entry for each row even where rows share one
    first: SystemRows  # those that the run began with
    units: Array  # the curvature of each variable that they were made from
    metric: LocalMetric
    sums: Sums
    began: Count  # the step of the last refit
    length: Array  # how many steps there are to be until the next
    quiet: Array  # refits in a row at which nothing had moved by more than rounding
    ceiling: Array  # the most that a penalty may be, as a multiple of its first value
    infeasibility: Infeasibility
    discounts: Array | None
    scale: Array  # energies are kept over its square, so that they stay within range

    @property
    def w(self) -> Variables:
        return Variables(self.x, self.flows)

    @property
    def multipliers(self) -> SystemRows:
        return self.r * (self.u - self.z)

    def candidate(self, system: System) -> Candidate:
        point, penalties = system.in_whole(self.x, self.z, self.multipliers, self.r)
        return Candidate(point, penalties, self.units, self.discounts)

    @property
    def is_still(self) -> Flag:
        """Returns whether a refit has found that nothing moved by more than rounding."""
        return self.ceiling < epsilon(self.x) ** -const.RANGE_DIGITS / 2

    def is_due(self, steps: Count) -> Array:
        return steps - self.began >= self.length


def _no_sums(like: SystemRows) -> Sums:
    return Sums(*[trees.zeros(like)] * 3)


def _first_penalties(system: System, own: Any, units: Points) -> SystemRows:
    """A link's row k gets 1 / Σ_j (k_j² / D_j), as the agents' own rows do."""
    own = system.own.map_split(lambda _, r: r, [], own)
    gives = system.tied(system.rows(own, system.without_flows(1 / units), jnp.square))
    links = jax.tree.map(lambda give: divide(1.0, give, 1.0), gives.links)
    if gives.budget is None:
        return SystemRows(own, None, links)
    # All agents answer one price, so their rows and flows begin with one penalty: a geometric mean.
    logs = jnp.sum(jnp.log(jnp.where(gives.budget > 0, gives.budget, 1)), 0)
    price = jnp.exp(-divide(logs, jnp.sum(jnp.sign(gives.budget), 0)))
    budget, flows = (price + jnp.zeros_like(like) for like in (gives.budget, links.flows))
    return SystemRows(own, budget, links._replace(flows=flows))


def opened(setup: Setup, x: Points) -> CoupledState:
    """The penalties come from the data's own start, whatever the run's first points x."""
    system, fixed = System.of(setup), lax.stop_gradient(setup)
    scaling = equilibrate(fixed, dense=True)
    r = _first_penalties(System.of(fixed), scaling.penalties, scaling.units)
    w = system.without_flows(x := scaling.first_points(x, setup))
    u, zero = system.image(w), jnp.int32(0)
    sides = None if u.budget is None else jnp.zeros_like(u.budget[0])
    return CoupledState(
        *w,
        u=u,
        z=system.prox(u, r),
        r=r,
        first=r,
        units=scaling.units,
        metric=LocalMetric.fit(System.of(fixed), scaling.start, r, scaling.units),
        sums=_no_sums(u),
        began=zero,
        length=jnp.asarray(const.FIRST_INTERVAL, x.dtype),
        quiet=zero,
        ceiling=jnp.asarray(epsilon(x) ** -const.RANGE_DIGITS, x.dtype),
        infeasibility=Infeasibility(jnp.asarray(False), sides),
        discounts=scaling.discounts,
        scale=scaling.scale_at(x),
    )


def _newton_step(system: System, state: CoupledState, u: SystemRows, z: SystemRows) -> Variables:
    """Returns the move of w, in the metric's coordinates."""
    pulls = state.r * ((system.image(state.w) - z) + (u - z))
    g = system.adjoint(pulls, state.x)
    return trees.scaled(
        -1, state.metric.whitened(system, g._replace(x=g.x + system.own.gradient(state.x)))
    )


def _safe_share(system: System, state: CoupledState, y: Variables) -> Array:
    """Returns how much of its move each agent can take, given a Hessian that is out of date."""

    def per_agent(
        pieces: list[Piece], x: Array, move: Array, modelled: Array, hessians: Any
    ) -> Any:
        models = [Model(p, h, 0.0) for p, h in zip(pieces, hessians, strict=True) if h is not None]
        share = (
            safe_share(models, x, move, modelled, state.scale)
            if models
            else jnp.ones_like(modelled)
        )
        return share, None

    rows = [state.x, state.metric.unwhitened(system, y).x, jnp.sum((y.x / state.scale) ** 2, 1)]
    return system.own.agents.each(per_agent, rows, state.metric.smooth)[0]


def _exchanged(
    system: System, state: CoupledState, u: LinkRows, agents: Round
) -> tuple[LinkRows, LinkRows]:
    """Takes the round, and returns u and z of the links. Each end acts on what it heard."""
    used = system.coupling.used
    heard, delivered = agents.swap_parts(u, None if used is None else jnp.sum(~used, 1))
    if not agents.has_channels:
        return u, system.link_prox(u, state.r.links)
    views = jax.tree.map(lambda a, b: jnp.array([[a[0], b[0]], [b[1], a[1]]]), u, heard)
    both = jax.vmap(lambda view: system.link_prox(view, state.r.links))(views)
    z = jax.tree.map(lambda z: jnp.stack([z[0, 0], z[1, 1]]), both)
    return select(delivered, (u, z), (state.u.links, state.z.links))


def _where_awake(system: System, awake: Array, new: SystemRows, old: SystemRows) -> SystemRows:
    own = system.own.map_split(
        lambda _, a, b, flag: jnp.where(flag[0], a, b), [column(awake)], new.own, old.own
    )
    return SystemRows(own, select(column(awake), new.budget, old.budget), new.links)


def advanced(system: System, state: CoupledState, agents: Round | None = None) -> CoupledState:
    """Without `agents` the links are exact, and nothing is counted."""
    y = _newton_step(system, state, state.u, state.z)
    if jax.tree.leaves(state.metric.smooth):
        y = y._replace(x=column(_safe_share(system, state, y)) * y.x)
    w = trees.add(state.w, state.metric.unwhitened(system, y))
    u = state.u + const.RELAXATION * (system.image(w) - state.z)
    if agents is None or not jax.tree.leaves(u.links):
        z = system.prox(u, state.r)
    else:
        links, at_links = _exchanged(system, state, u.links, agents)
        u, z = SystemRows(u.own, u.budget, links), system.prox(u, state.r, at_links)
    if agents is not None and (awake := agents.awake) is not None:
        w = w._replace(x=jnp.where(column(awake), w.x, state.x))
        u, z = _where_awake(system, awake, u, state.u), _where_awake(system, awake, z, state.z)
    moves = z - state.z
    changes = [state.r.map(energy, rows, state.scale) for rows in (moves, u - state.u - moves)]
    sums = trees.add(state.sums, Sums(u, *changes))
    return state._replace(x=w.x, flows=w.flows, u=u, z=z, sums=sums)


def _infeasibility(system: System, state: CoupledState) -> Infeasibility:
    """Where no point is feasible, the violations settle, and r times them is a certificate."""
    image = system.image(state.w)
    z = system.prox(image, state.r)
    y = state.r * (image - z)
    return infeasibility(system.whole, *system.in_whole(state.x, z, y, state.r), state.units)


def _decided(system: System, state: CoupledState, count: Array) -> tuple[CoupledState, Array]:
    """Returns the state with new penalties, and whether to restart from the interval's average."""
    r, eps = state.r, epsilon(state.x)

    def residual(u: SystemRows) -> Array:
        z = system.prox(u, r)
        w = trees.add(state.w, state.metric.unwhitened(system, _newton_step(system, state, u, z)))
        return trees.total(r.map(energy, system.image(w) - z, state.scale))

    both = state.u.map(lambda *both: jnp.stack(both), state.sums.u / count)
    last, mean = lax.map(residual, both)
    of_rounding = system.tied(
        r.map(energy, eps * (system.sizes(state.w) + abs(state.u)), state.scale)
    )
    noise = count * const.MOVE_ROUNDINGS**2 * of_rounding
    moved, turned = map(system.tied, state.sums[1:])
    motion, rows = trees.total([moved, turned]), sum(x.size for x in jax.tree.leaves(r))

    # A run that is at rest has failed its test. Stiff rows' rounding may hide a small gradient.
    is_still = motion <= trees.total(noise)
    rise, discounts = jnp.ones_like(count), state.discounts
    if state.discounts is not None:
        discounts, rise = next_discounts(system.own, state.x, state.z.own, state.units)
        is_still &= jnp.all(discounts == state.discounts)
    ceiling = jnp.where(is_still, jnp.maximum(state.ceiling / const.MOST_CHANGE, 1), state.ceiling)

    # The first penalties follow the Hessian's diagonal, far above an ill-conditioned fit's needs.
    has_fit = system.own.any_piece(lambda p: p.form == "square" and p.matrix is not None)
    least = eps if has_fit else eps**const.RANGE_DIGITS

    def refitted(r: Array, first: Array, moved: Array, turned: Array, noise: Array) -> Array:
        floor = const.NEGLIGIBLE * motion / rows + noise
        factor = jnp.sqrt(divide(turned + floor, moved + floor, 1.0))
        factor = jnp.clip(factor, 1 / const.MOST_CHANGE, const.MOST_CHANGE)
        return rise * jnp.clip(r * factor, first * least, first * ceiling)

    new, units = r.map(refitted, state.first, moved, turned, noise), rise * state.units
    scale = state.scale * (jnp.sqrt(trees.total(of_rounding)) / eps)
    state = state._replace(
        r=new,
        first=rise * state.first,
        units=units,
        metric=LocalMetric.fit(system, state.x, new, units),
        quiet=jnp.where(is_still & (state.ceiling <= 1), state.quiet + 1, 0),
        ceiling=ceiling,
        infeasibility=_infeasibility(system, state),
        discounts=discounts,
        scale=jnp.where((scale > 0) & jnp.isfinite(scale), scale, state.scale),
    )
    return state, mean < last


def refitted(setup: Setup, state: CoupledState, steps: Count) -> CoupledState:
    system, fixed = (
        System.of(s.discounted(state.discounts)) for s in (setup, lax.stop_gradient(setup))
    )
    count = (steps - state.began).astype(state.x.dtype)
    if not jax.tree.leaves(state.u):  # nothing ties the agents, and they have no split
        metric = LocalMetric.fit(fixed, *lax.stop_gradient((state.x, state.r, state.units)))
        return state._replace(metric=metric, began=steps)
    new, averages = _decided(fixed, *lax.stop_gradient((state, count)))
    u = select(averages, state.sums.u / count, state.u)
    z = system.prox(u, state.r)
    return new._replace(
        x=state.x,
        flows=state.flows,
        u=z + state.r / new.r * (u - z),
        z=z,
        sums=_no_sums(u),
        began=steps,
        length=const.INTERVAL_GROWTH * state.length,
    )


def traffic(state: CoupledState) -> Traffic:
    """Returns about what `refitted` sends."""
    if not jax.tree.leaves(state.u):
        return Traffic(0)
    rows = 0 if state.u.budget is None else state.u.budget.shape[1]
    on_an_edge = sum(2 * x.shape[-1] for x in jax.tree.leaves(state.u.links))
    summed = const.REFIT_BUDGET_SUMS * rows + const.REFIT_SCALARS
    return Traffic(summed, const.REFIT_EXCHANGES * on_an_edge)


def warmed(system: System, old: CoupledState, fresh: CoupledState, steps: Count) -> CoupledState:
    """Carries the points, flows and multipliers over to new data, with moderate penalties."""
    r = old.r.map(jnp.clip, fresh.r / const.WARM_RANGE, fresh.r * const.WARM_RANGE)
    u = system.image(old.w) + old.multipliers / r
    metric = LocalMetric.fit(system, old.x, r, fresh.units)
    if fresh.discounts is not None and old.discounts is not None:
        # The multipliers that are carried over have answered the costs as they were.
        raised = jnp.maximum(old.discounts, fresh.discounts)
        fresh = fresh._replace(discounts=jnp.where(old.discounts < 1, raised, fresh.discounts))
    return fresh._replace(
        flows=old.flows, u=u, z=system.prox(u, r), r=r, metric=metric, began=steps
    )


def has_settled(state: CoupledState, before: Points, tolerance: Tolerance) -> Flag:
    """The stopping test costs many steps, so it waits for this sign."""
    return tolerance.admits(jnp.abs(state.x - before), tolerance.guess(state.x))


def passes(setup: Setup, state: CoupledState, tolerance: Tolerance) -> Flag:
    return has_converged(setup, state.candidate(System.of(setup)), tolerance, state.x)


def has_ray(setup: Setup, state: CoupledState, before: Points) -> Flag:
    return is_unbounded(Program.of(setup), state.x, [before, setup.start], state.units)
