"""Sweeps whose shapes the tests share, so that they compile once."""

import jaxdpm as jd
from tests.helpers import oracles

A = oracles.anchors()
PROBLEM = jd.examples.example3()
GRID = {
    "alpha": [0.1, 0.3, 0.5],
    "tau": [1.0, 2.0],
    "q1": [0.1, 0.4, 0.6],
    "q2": [0.5, 0.7, 0.8, 0.9],
}
RAGGED = {"x0": 5.0, "tol": 0, "max_steps": 500, "keep_x": True}


SMALL = jd.examples.example3(6, 2)
BRIEF = {"x0": 5.0, "tol": 0, "max_steps": 150, "keep_x": True}


def version_1(out, problem=None, method=None, alphas=(0.1, 0.2, 0.3)):
    problem = problem or jd.Problem(
        jd.functions.Distance([[0.0, 1], [2, 0], [3, 3], [1, 1], [0, 4], [5, 2]])
    )
    grid = {"alpha": alphas}
    return jd.sweep(problem, method or jd.DPM(), grid, x0=5.0, tol=0, max_steps=20, out=out)
