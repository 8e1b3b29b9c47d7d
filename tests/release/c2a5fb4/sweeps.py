"""The sweeps that release c2a5fb4 stored, whole and interrupted.

Never edit a problem or a call to suit a later release.
"""

import numpy as np

import jaxdpm as jd
from tests.release.own_sweep import CENTERS, Diffusion

WEIGHTS, DEMANDS = np.array([1.0, 2, 1, 3]), [3.0, 8.0, 10.0, 12.0]
RATES, SCALES = [0.1, 0.2, 0.3, 0.4], [1.0, 0.5, 2.0, 1.0]


def plants(demand):
    """The first variables add up to at least `demand`, and the second to at most 4."""
    budget = jd.coupling.Budget(lower=[demand, -np.inf], upper=[np.inf, 4])
    return jd.Problem(jd.functions.SquaredDistance(CENTERS[:4], weight=WEIGHTS), coupling=budget)


def coupled(out):
    return jd.sweep(plants, jd.AdaptiveDPM(), {"demand": DEMANDS}, tol=1e-8, keep_x=True, out=out)


def coupled_dpm(out):
    options = {"tol": 0, "max_steps": 20_000, "keep_x": True}
    return jd.sweep(plants, jd.DPM(), {"demand": DEMANDS}, **options, out=out)


def settings(out):
    """Every agent wants the first center, so the distance to it shrinks by a known factor."""
    problem = jd.Problem(2 * jd.functions.SquaredDistance(np.tile(CENTERS[0], (4, 1))))
    runs = jd.Settings({"rate": RATES, "scale": SCALES})
    goal = {"x0": 5.0, "reference": CENTERS[0], "target_error": 0.01, "max_rounds": 60}
    return jd.sweep(problem, lambda rate, scale: Diffusion(rate * scale), runs, **goal, out=out)
