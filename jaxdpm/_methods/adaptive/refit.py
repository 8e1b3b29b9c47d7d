"""Between intervals of steps: new penalties, a new metric, and perhaps a restart."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive import conflict, penalties
from jaxdpm._methods.adaptive.penalties import ROUNDINGS
from jaxdpm._methods.adaptive.splits import (
    Split,
    Splits,
    counted,
    hessian,
    is_set,
    prox,
    rounding,
    subgradient,
)
from jaxdpm._methods.adaptive.state import AdaptiveState, Interval
from jaxdpm._model.agents import Agents
from jaxdpm._model.arrays import divide, epsilon, norm, select
from jaxdpm._model.pieces import Piece
from jaxdpm._model.setup import Setup
from jaxdpm._model.sparse import largest_eigenvalue

_GROWTH = 1.03  # of the intervals, so that the metric changes ever more rarely
# The agents swing if their net move has under this share of the energy of a straight path...
_STRAIGHT = 0.3
_LIVELY = 0.1  # ...and the last step still has this share of the mean energy
_SETTLING = 0.7  # a variable still settles if it moves by under this share of its least move
# While the gaps are measured, at most this share of y leaks away in a step; 1/2 is unstable.
_MOST_LEAK = 0.3


def noise(agents: Agents, state: AdaptiveState) -> Array:
    """The length, in the metric, of one rounding error in every agent's gradient."""

    def own(pieces: list[Piece], x: Array, splits: Splits) -> Any:
        return rounding(pieces, splits, x, state.objective), None

    (energies, forces), _ = agents.each(own, [state.x], state.splits)
    return jnp.hypot(jnp.sqrt(jnp.sum(energies)), norm(forces * state.metric.reach(), None))


def _is_still(agents: Agents, state: AdaptiveState, floor: Array) -> tuple[Array, Array]:
    """Whether the points and the multipliers have moved by rounding alone, and the new `pace`."""

    def own(pieces: list[Piece], splits: Splits) -> Any:
        pairs = [(p, s) for p, s in zip(pieces, splits, strict=True) if p.form == "prox"]
        turns = [counted(p, jnp.sum(s.turned / s.penalty), state.objective) for p, s in pairs]
        return sum(turns, jnp.zeros_like(floor)), None

    faint = jnp.sum(state.interval.energy + agents.each(own, [], state.splits)[0]) <= floor
    # The noise of a large variable can drown a small one that is still settling.
    eps, sizes = epsilon(floor), jnp.max(jnp.abs(state.x), 0)
    others = jnp.max(sizes * jnp.sqrt(state.units)) / jnp.sqrt(state.units)
    pace = jnp.max(jnp.abs(state.x - state.interval.start), 0)
    settles = (pace < _SETTLING * state.pace) & (
        pace > ROUNDINGS * eps * (sizes + eps**0.5 * others)
    )
    return faint & ~jnp.any(settles), jnp.where(faint, jnp.minimum(pace, state.pace), jnp.inf)


def _decide(setup: Setup, state: AdaptiveState, steps: Array, damping: Array) -> Any:
    """All of a refit that has no derivative: it only chooses how the next steps are taken."""
    agents, interval, (m, n) = setup.agents, state.interval, state.x.shape
    count = (steps - interval.began).astype(state.x.dtype)
    energy, floor = jnp.sum(interval.energy), count * (ROUNDINGS * noise(agents, state)) ** 2
    still, pace = _is_still(agents, state, floor)
    straight = state.metric.length(state.x - interval.start) ** 2 / (damping * count)
    lively = count * jnp.sum(interval.latest) > _LIVELY * energy
    swings = (straight < _STRAIGHT * energy) & lively

    new, changed = state, jnp.asarray(False)
    if state.conflict is not None:
        new = state._replace(conflict=conflict.next_phase(setup, state, steps, still))
        changed = new.conflict.phase != state.conflict.phase  # type: ignore[union-attr]
    drift, movement = jnp.mean(state.x - interval.start, 0), jnp.maximum(energy, floor) / (m * n)

    def refit(piece: Piece, split: Split | None, x: Array, excess: Array) -> Split | None:
        if split is None:
            return None
        penalty = penalties.refitted(piece, split, x, drift, count, movement, excess)
        penalty = jnp.where(
            counted(piece, jnp.asarray(True), state.objective), penalty, split.penalty
        )
        penalty = jnp.where(changed, split.first, penalty)
        if is_set(piece):  # the gaps are measured in the plain metric, so rows keep near to it
            plain = penalties.plain(piece, x)
            penalty = jnp.where(
                new.objective, penalty, jnp.minimum(jnp.where(changed, plain, penalty), plain)
            )
        split = split._replace(penalty=penalty)
        return split if split.hessian is None else split._replace(hessian=hessian(piece, x))

    def own(pieces: list[Piece], x: Array, excess: Array, splits: Splits) -> Any:
        return None, [refit(*pair, x, excess) for pair in zip(pieces, splits, strict=True)]

    splits = agents.each(own, [state.x, state.metric.excess], state.splits)[1]
    metric = type(state.metric).fit(agents, splits, state.x, new.objective, damping)
    level = jnp.ones_like(energy)
    if new.conflict is not None:
        # Without an objective the penalty's weight only scales the multipliers, so it can follow M.
        largest = largest_eigenvalue(metric.times, state.x[0]) / damping
        leak = jnp.where(new.objective, 0, jnp.minimum(damping, _MOST_LEAK) / largest)  # type: ignore[arg-type]
        level = jnp.where(new.objective | changed, 1, divide(new.conflict.leak, leak))
        new = new._replace(conflict=new.conflict._replace(leak=leak))
    quiet = jnp.where(still & ~changed, state.quiet + 1, 0)
    return (
        new._replace(splits=splits, metric=metric, quiet=quiet, pace=pace),
        level,
        swings & ~changed,
        changed,
    )


def refitted(setup: Setup, state: AdaptiveState, steps: Array, damping: Array) -> AdaptiveState:
    new, level, swings, changed = _decide(*lax.stop_gradient((setup, state, steps, damping)))
    agents, interval = setup.agents, state.interval
    count = (steps - interval.began).astype(state.x.dtype)
    # Agents without curvature of their own swing about the answer with little friction. An
    # interval is about one such swing, so its average is much nearer.
    x = jnp.where(swings, interval.start + interval.x_sum / count, state.x)

    def carried(piece: Piece, old: Any, split: Any, x: Array) -> Split | None:
        if split is None:
            return None
        split = split._replace(moved=0 * split.moved, turned=0 * split.turned)
        if piece.form != "prox":
            return split
        u = jnp.where(swings, old.u_sum / count, old.u)
        z, ratio = (
            prox(piece, old, u),
            old.penalty / split.penalty * (level if is_set(piece) else 1),
        )
        kept = {"slack": old.slack, "tilt": old.tilt, "u_sum": jnp.zeros_like(u)}
        split = split._replace(u=z + ratio * (u - z), z=z, **kept)
        if new.conflict is None:
            return split
        fresh = conflict.restarted(piece, old, x, new.conflict.phase)
        fresh = split._replace(u=fresh.u, z=fresh.z, slack=fresh.slack, tilt=fresh.tilt)
        return select(changed, fresh, split)

    def own(pieces: list[Piece], x: Array, old: Splits, splits: Splits) -> Any:
        splits = [carried(*each, x) for each in zip(pieces, old, splits, strict=True)]
        return subgradient(pieces, splits, x, new.objective), splits

    # y is what balances each agent's own forces, plus a velocity. That is dropped, since a
    # lighter metric would multiply it. This also undoes any drift in the sum of y.
    forces, splits = agents.each(own, [x], state.splits, new.splits)
    y = jnp.mean(forces, 0) - forces
    if new.conflict is not None and state.conflict is not None:
        # The same values, but with their derivatives.
        arrived = changed & (new.conflict.phase == conflict.APART)
        offsets = jnp.where(arrived, x - jnp.mean(x, 0), state.conflict.offsets)
        new = new._replace(conflict=new.conflict._replace(offsets=offsets))
    interval = Interval.at(steps, _GROWTH * interval.length, x)
    return new._replace(x=state.x, y=y, splits=splits, interval=interval)
