"""Refits the penalties and the metric between intervals of steps, and perhaps restarts.

1. `progress` says whether the agents travelled, oscillated or stood still.
2. `conflict` chooses the phase, if there are sets.
3. `penalties` moves each penalty from r to r'. The multiplier r (u - z) is kept, by
   u <- z + (r / r') (u - z).
4. `metric` fits M to the mean of the agents' curvatures C_i under the new penalties.
5. After an oscillation, x and u restart from averages, as in PDLP (Applegate et al., 2021).
   In any case y_i <- mean(g) - g_i, for the agents' subgradients g.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import conflict, penalties
from jaxdpm._methods.adaptive import constants as const
from jaxdpm._methods.adaptive.metric import Diagonal
from jaxdpm._methods.adaptive.penalties import Motion, progress
from jaxdpm._methods.adaptive.splits import Split, Splits, as_candidate, prox, subgradient
from jaxdpm._methods.adaptive.state import APART, MEETING, AdaptiveState, Interval
from jaxdpm._network.costs import Traffic
from jaxdpm._numerics.arrays import Count, Flag, divide, select
from jaxdpm._numerics.sparse import largest_eigenvalue
from jaxdpm._optimality.discounts import next_discounts
from jaxdpm._optimality.program import Program
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import is_set
from jaxdpm._terms.pieces import Piece

# The sums and maxima of n numbers in a refit, beside the metric's. A test holds them to what
# processes really send.
_VECTORS = 4  # the mean move, the largest move, the largest entries, and the mean subgradient
_VECTORS_OF_SETS = 12  # for Farkas's lemma and the gaps, in `conflict`
_VECTORS_OF_DISCOUNTS = 2  # the costs, before and after
# The norms and energies in `progress`, and as many again in `conflict`. This is a round figure,
# since their count depends on the terms.
_SCALARS = 10


class _Decisions(NamedTuple):
    """This part of a refit has no derivative: it only chooses how the next steps are taken."""

    state: AdaptiveState  # with the new phase, penalties and metric
    changed: Array  # whether a new phase begins
    averages: Array  # whether to restart from the interval's average
    scale: Array  # the factor on the sets' multipliers


def _with_new_penalties(
    agents: Agents, state: AdaptiveState, motion: Motion, changed: Array
) -> Any:
    def stiffest(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        pairs = zip(pieces, splits, strict=True)
        each = [jnp.max(s.first / penalties.unit_rows(p, x)) for p, s in pairs if is_set(p)]
        return jnp.max(jnp.stack([jnp.zeros_like(x[0]), *each])), None

    top = jnp.max(agents.each(stiffest, [state.x], state.splits)[0])

    def refit(piece: Piece, split: Split | None, x: Array, excess: Any = None) -> Split | None:
        if split is None:
            return None
        penalty = penalties.refitted(piece, split, x, motion, excess)
        if state.objective is not None:
            # The gaps are measured in the plain metric. A row that is stiffer would hold up all.
            capped = jnp.minimum(
                jnp.where(changed, const.PLAIN_RANGE * split.first / top, penalty),
                penalties.unit_rows(piece, x),
            )
            measuring = capped if is_set(piece) else split.penalty
            penalty = jnp.where(
                state.objective, jnp.where(changed, split.first, penalty), measuring
            )
        if split.hessian is None:
            return split._replace(penalty=penalty)
        new = piece.hessian(x)  # it can vanish at once, so the penalty makes up for a steep fall
        lost = jnp.diagonal(split.hessian / const.MOST_CHANGE - new)
        return split._replace(penalty=jnp.maximum(penalty, lost), hessian=new)

    excess = [state.metric.excess] if isinstance(state.metric, Diagonal) else []
    return agents.each_piece(refit, [state.x, *excess], state.splits)


def _stiffened(agents: Agents, splits: Any, factor: Array) -> Any:
    def stiffer(piece: Piece, split: Any) -> Split | None:
        if not is_set(piece):
            return split
        return split._replace(penalty=factor * split.penalty, first=factor * split.first)

    return agents.each_piece(stiffer, [], splits)


def _decide(setup: Setup, state: AdaptiveState, steps: Array, damping: Array) -> _Decisions:
    setup = setup.discounted(state.discounts)
    agents, changed, scale = setup.agents, jnp.asarray(False), jnp.ones_like(damping)
    seen = progress(setup, state, steps, damping)
    if (old := state.conflict) is not None:
        now = conflict.next_phase(setup, state, steps, seen.still)
        state, changed = state._replace(conflict=now), now.phase != old.phase
    splits = _with_new_penalties(agents, state, seen.motion, changed)
    rise, is_still = jnp.ones_like(damping), seen.still & ~changed
    if state.discounts is not None and state.objective is not None:
        z = as_candidate(agents, state, state.x).point.z
        found = next_discounts(Program.of(setup), state.x, z, state.units)
        raised, rise = select(state.objective & ~changed, found, (state.discounts, rise))
        is_still &= jnp.all(raised == state.discounts)
        splits = _stiffened(agents, splits, rise)
        state = state._replace(discounts=raised, units=rise * state.units)
    metric = type(state.metric).fit(agents, splits, state.x, state.objective, damping)
    if state.conflict is not None and state.objective is not None:
        # Without an objective the penalty's weight only scales the multipliers, so it can follow M.
        largest = largest_eigenvalue(metric.times, state.x[0]) / damping
        leak = jnp.where(state.objective, 0, jnp.minimum(damping, const.MOST_LEAK) / largest)
        scale = jnp.where(state.objective | changed, 1, divide(state.conflict.leak, leak))
        state = state._replace(conflict=state.conflict._replace(leak=leak))
    quiet = jnp.where(is_still, state.quiet + 1, 0)
    state = state._replace(splits=splits, metric=metric, quiet=quiet, pace=seen.pace)
    state = state._replace(interval=state.interval._replace(scale=seen.scale))
    return _Decisions(state, changed, seen.oscillates & ~changed, scale * rise)


def refitted(setup: Setup, state: AdaptiveState, steps: Array, damping: Array) -> AdaptiveState:
    new, changed, averages, scale = _decide(*lax.stop_gradient((setup, state, steps, damping)))
    interval = state.interval
    count = (steps - interval.began).astype(state.x.dtype)
    # Agents without curvature of their own oscillate about the answer with little damping. An
    # interval is about one period, so its average is much nearer.
    x = jnp.where(averages, interval.start + interval.x_sum / count, state.x)

    def carried(piece: Piece, old: Any, split: Any, x: Array) -> Split | None:
        """Returns the split with its multiplier, under the new penalty."""
        if split is None:
            return None
        split = split._replace(z_changes=0 * split.z_changes, dual_changes=0 * split.dual_changes)
        if piece.form != "prox":
            return split
        u = jnp.where(averages, old.u_sum / count, old.u)
        z, ratio = (
            prox(piece, old, u),
            old.penalty / split.penalty * (scale if is_set(piece) else 1),
        )
        kept = old._replace(u=z + ratio * (u - z), z=z)
        if new.conflict is not None:
            kept = select(changed, conflict.restarted(piece, old, x, new.conflict.phase), kept)
        return split._replace(u=kept.u, z=kept.z, u_sum=0 * u, slack=kept.slack, tilt=kept.tilt)

    def per_agent(pieces: list[Piece], x: Array, old: Splits, splits: Splits) -> Any:
        splits = [carried(*each, x) for each in zip(pieces, old, splits, strict=True)]
        return subgradient(pieces, splits, x, new.objective), splits

    # y is what balances each agent's own subgradient, plus a velocity. That is dropped, since a
    # lighter metric would multiply it. This also undoes any drift in the sum of y.
    agents = setup.discounted(new.discounts).agents
    gradients, splits = agents.each(per_agent, [x], state.splits, new.splits)
    if new.conflict is not None and state.conflict is not None:
        # The same values, but with their derivatives.
        arrived = changed & (new.conflict.phase == APART)
        offsets = jnp.where(arrived, x - jnp.mean(x, 0), state.conflict.offsets)
        new = new._replace(conflict=new.conflict._replace(offsets=offsets))
    interval = Interval.at(steps, const.INTERVAL_GROWTH * interval.length, x, new.interval.scale)
    return new._replace(
        x=state.x, y=jnp.mean(gradients, 0) - gradients, splits=splits, interval=interval
    )


def traffic(state: AdaptiveState) -> Traffic:
    """Returns what `refitted` sums over the network."""
    n = state.x.shape[1]
    summed = _VECTORS * n + _SCALARS + state.metric.summed()
    if state.conflict is not None:
        summed += _VECTORS_OF_SETS * n + _SCALARS
    if state.discounts is not None:
        summed += _VECTORS_OF_DISCOUNTS * n
    return Traffic(summed)


def _carried(piece: Piece, old: Any, fresh: Any, x: Array, tracking: Flag) -> Split | None:
    if fresh is None:
        return None
    penalty = jnp.clip(
        old.penalty, fresh.penalty / const.WARM_RANGE, fresh.penalty * const.WARM_RANGE
    )
    z_changes, dual_changes = select(
        tracking, (old.z_changes, old.dual_changes), (fresh.z_changes, fresh.dual_changes)
    )
    split = fresh._replace(penalty=penalty, z_changes=z_changes, dual_changes=dual_changes)
    if piece.form != "prox":
        return split if split.hessian is None else split._replace(hessian=piece.hessian(x))
    u = jnp.where(tracking, old.z, piece.at(x)) + old.multiplier / penalty
    return split._replace(u=u, z=prox(piece, split, u), u_sum=jnp.where(tracking, old.u_sum, 0))


def warmed(
    setup: Setup,
    old: AdaptiveState,
    fresh: AdaptiveState,
    damping: Array,
    steps: Count,
    converged: Flag,
) -> AdaptiveState:
    """Carries the penalties and multipliers of `old`, after so many steps, over to new data.

    `fresh` is a cold start from the same points. A run that had not converged is taken to be
    tracking its data. It also keeps its split variables and its interval, so that a small change of
    data is a small change of the run, refits included.
    """
    # In the other phases, the multipliers measure the old data's gaps.
    kept = jnp.asarray(True) if old.conflict is None else old.conflict.phase == MEETING
    tracking, discounts = kept & ~converged, fresh.discounts
    if discounts is not None and old.discounts is not None:
        # The multipliers that are carried over have answered the costs as they were.
        raised = jnp.maximum(old.discounts, discounts)
        discounts = jnp.where(tracking | (old.discounts < 1), raised, discounts)
    setup = setup.discounted(discounts)

    def per_agent(pieces: list[Piece], x: Array, old: Splits, fresh: Splits) -> Any:
        splits = [_carried(*each, x, tracking) for each in zip(pieces, old, fresh, strict=True)]
        return subgradient(pieces, splits, x, None), splits

    gradients, splits = setup.agents.each(per_agent, [old.x], old.splits, fresh.splits)
    gradients, splits = jnp.where(kept, gradients, 0), select(kept, splits, fresh.splits)
    interval = select(tracking, old.interval, fresh.interval._replace(began=steps))
    return fresh._replace(
        y=jnp.mean(gradients, 0) - gradients,
        splits=splits,
        discounts=discounts,
        metric=type(fresh.metric).fit(setup.agents, splits, old.x, None, damping),
        interval=interval._replace(length=fresh.interval.length),
        conflict=fresh.conflict and fresh.conflict._replace(origin=steps),
    )
