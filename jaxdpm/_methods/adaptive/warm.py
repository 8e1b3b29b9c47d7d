"""What a run on new data takes over from an earlier one: its penalties and its multipliers.

A run that had not converged is taken to be tracking its data. It also keeps its split variables
and its interval, so that a small change of data is a small change of the run, refits included.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.discounts import discounted
from jaxdpm._methods.adaptive.splits import Split, Splits, hessian, prox, subgradient
from jaxdpm._methods.adaptive.state import MEETING, AdaptiveState
from jaxdpm._numerics.arrays import select
from jaxdpm._numerics.axes import Count, Flag
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece

# A penalty stays within this factor of a cold start's, which two refits can undo. Over
# thousands of calls, that of a row which is slack or binds would otherwise drift without end.
_RANGE = 100


def _carried(piece: Piece, old: Any, fresh: Any, x: Array, tracking: Flag) -> Split | None:
    if fresh is None:
        return None
    penalty = jnp.clip(old.penalty, fresh.penalty / _RANGE, fresh.penalty * _RANGE)
    moved, turned = select(tracking, (old.moved, old.turned), (fresh.moved, fresh.turned))
    split = fresh._replace(penalty=penalty, moved=moved, turned=turned)
    if piece.form != "prox":
        return split if split.hessian is None else split._replace(hessian=hessian(piece, x))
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
    """`fresh` is a cold start from the points of `old`, which has been through so many steps."""
    # In the other phases, the multipliers measure the old data's gaps.
    kept = jnp.asarray(True) if old.conflict is None else old.conflict.phase == MEETING
    tracking, discounts = kept & ~converged, fresh.discounts
    if discounts is not None and old.discounts is not None:
        # The multipliers that are carried over have answered the costs as they were.
        raised = jnp.maximum(old.discounts, discounts)
        discounts = jnp.where(tracking | (old.discounts < 1), raised, discounts)
    setup = discounted(setup, discounts)

    def own(pieces: list[Piece], x: Array, old: Splits, fresh: Splits) -> Any:
        splits = [_carried(*each, x, tracking) for each in zip(pieces, old, fresh, strict=True)]
        return subgradient(pieces, splits, x, None), splits

    forces, splits = setup.agents.each(own, [old.x], old.splits, fresh.splits)
    forces, splits = jnp.where(kept, forces, 0), select(kept, splits, fresh.splits)
    interval = select(tracking, old.interval, fresh.interval._replace(began=steps))
    return fresh._replace(
        y=jnp.mean(forces, 0) - forces,
        splits=splits,
        discounts=discounts,
        metric=type(fresh.metric).fit(setup.agents, splits, old.x, None, damping),
        interval=interval._replace(length=fresh.interval.length),
        conflict=fresh.conflict and fresh.conflict._replace(origin=steps),
    )
