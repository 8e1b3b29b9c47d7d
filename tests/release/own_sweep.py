"""A sweep of a user's own method over built problems, as it was stored by release 5297f64.

Never edit the method or the call to suit a later release.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxdpm as jd

CENTERS = np.array([[0.0, 1], [2, 0], [3, 3], [1, 1.5], [0, 4], [5, 2]])
GRID = {"m": [4, 6], "weight": [1.0, 2.0], "alpha": [0.05, 0.1]}


class State(NamedTuple):
    x: jax.Array


class Diffusion(jd.extend.Method):
    alpha: float = jd.extend.parameter(default=0.01)
    mixes: int = 2
    weights: tuple = (1.0, 0.5)

    def init(self, x, setup):
        return State(x)

    def step(self, state, agents):
        x = state.x - self.alpha * np.array(self.weights) * agents.gradient(state.x)
        for _ in range(self.mixes):
            x = agents.mix(x)
        return State(x)


def build(m, weight):
    smooth = jd.functions.Smooth(lambda x, c: weight * ((x - c) ** 2).sum() / 2, CENTERS[:m])
    return jd.Problem(smooth, n=2)


def own_sweep(out, method=None):
    history = ["objective", {"first": lambda x: x[0, 0]}]
    options = {"x0": 5.0, "tol": 0, "max_steps": 20, "history": history, "history_every": 10}
    return jd.sweep(build, method or Diffusion(), GRID, out=out, **options)
