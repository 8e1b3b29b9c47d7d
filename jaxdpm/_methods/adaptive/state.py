"""Defines what AdaptiveDPM carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.metric import Metric
from jaxdpm._numerics.arrays import Count, Points

# The phases of a run; see `conflict`.
MEETING, MEASURING_GAPS, APART = 0, 1, 2


class Interval(NamedTuple):
    """Sums up the steps since the last refit."""

    began: Array
    length: Array  # how many steps it is to last
    start: Array  # the points that its first step leaves from
    x_sum: Array  # less `start`
    energy: Array  # (m,): the sum of each agent's squared moves, in its own metric
    latest: Array  # (m,): the last of those
    scale: Array  # energies are kept over its square, so that they stay within range

    @classmethod
    def at(cls, steps: Count, length: Array, x: Array, scale: Array) -> "Interval":
        zeros = jnp.zeros_like(x)
        return cls(steps, length, x, zeros, zeros[:, 0], zeros[:, 0], scale)

    def is_over(self, steps: Count) -> Array:
        return steps - self.began >= self.length


class Conflict(NamedTuple):
    phase: Array
    origin: Array  # the step at which the data last changed
    since: Array  # the step at which it began, or last halved `least_move`
    signs: Array  # refits in a row at which the sets seemed not to meet
    patience: Array  # how many of those it takes
    least_move: Array  # of the gaps in one interval, while they are measured
    leak: Array  # 1 / the weight on the penalty while the gaps are measured, and otherwise 0
    offsets: Array  # (m, n): each agent's place beside the others, once APART
    error_bound: Array  # (n,): how far off those may be


class AdaptiveState(NamedTuple):
    x: Points
    y: Points  # the multipliers of consensus
    splits: Any
    metric: Metric
    units: Array  # the diagonal of the first metric
    interval: Interval
    quiet: Array  # refits in a row at which nothing had moved by more than rounding
    pace: Array  # (n,): the least that each variable has moved in one of those intervals
    conflict: Conflict | None  # None without sets
    discounts: Array | None  # (1, n): the factors on the linear costs; None without costs or sets

    @property
    def objective(self) -> Array | None:
        """Returns whether the objective counts now, if that can change."""
        return None if self.conflict is None else self.conflict.phase != MEASURING_GAPS

    def aligned(self, x: Array) -> Array:
        """Returns the points that should agree."""
        return x if self.conflict is None else x - self.conflict.offsets
