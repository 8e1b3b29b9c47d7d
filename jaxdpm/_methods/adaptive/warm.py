"""What a run on new data takes over from an earlier one: its penalties and its multipliers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import Split, Splits, hessian, prox, subgradient
from jaxdpm._methods.adaptive.state import MEETING, AdaptiveState
from jaxdpm._model.arrays import select
from jaxdpm._model.pieces import Piece
from jaxdpm._model.setup import Setup

# A penalty stays within this factor of a cold start's, which two refits can undo. Over
# thousands of calls, that of a row which is slack or binds would otherwise drift without end.
_RANGE = 100


def _carried(piece: Piece, old: Any, fresh: Any, x: Array) -> Split | None:
    if fresh is None:
        return None
    penalty = jnp.clip(old.penalty, fresh.penalty / _RANGE, fresh.penalty * _RANGE)
    split = fresh._replace(penalty=penalty)
    if piece.form != "prox":
        return split if split.hessian is None else split._replace(hessian=hessian(piece, x))
    u = piece.at(x) + old.multiplier / penalty
    return split._replace(u=u, z=prox(piece, split, u))


def warmed(setup: Setup, old: AdaptiveState, fresh: AdaptiveState, damping: Array) -> AdaptiveState:
    """`fresh` is a cold start from the points of `old`."""

    def own(pieces: list[Piece], x: Array, old: Splits, fresh: Splits) -> Any:
        splits = [_carried(*each, x) for each in zip(pieces, old, fresh, strict=True)]
        return subgradient(pieces, splits, x, None), splits

    forces, splits = setup.agents.each(own, [old.x], old.splits, fresh.splits)
    if old.conflict is not None:  # in the other phases, multipliers measure the old data's gaps
        kept = old.conflict.phase == MEETING
        forces, splits = jnp.where(kept, forces, 0), select(kept, splits, fresh.splits)
    metric = type(fresh.metric).fit(setup.agents, splits, old.x, None, damping)
    return fresh._replace(y=jnp.mean(forces, 0) - forces, splits=splits, metric=metric)
