"""What a user's method may hold, and what it may read."""

import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._app.benchmark.measure import compilations

CENTERS = np.arange(8.0)[:, None] ** 2
PROBLEM, BRIEF = jd.Problem(jd.functions.SquaredDistance(CENTERS)), {"tol": 0, "max_steps": 10}
STEPS = np.linspace(0.05, 0.4, 8)
MIXES, SCALES = 1, np.ones(8)


class State(NamedTuple):
    x: jax.Array


class Uneven(jd.extend.Method):
    steps: np.ndarray = None

    def init(self, x, setup):
        return State(x)

    def step(self, state, agents):
        x = state.x - (SCALES * self.steps)[:, None] * agents.gradient(state.x)
        for _ in range(MIXES):
            x = agents.mix(x)
        return State(x)


class Tunable(Uneven):
    alphas: jax.Array = jd.extend.parameter(default=None)

    def step(self, state, agents):
        return State(agents.mix(state.x - self.alphas[:, None] * agents.gradient(state.x)))


def diffusion(steps, mixes=1):
    x = CENTERS
    for _ in range(10):
        x = x - steps[:, None] * (x - CENTERS)
        for _ in range(mixes):
            x = (np.roll(x, 1, 0) + x + np.roll(x, -1, 0)) / 3
    return x


def test_a_plain_field_may_hold_an_array():
    for steps in (STEPS, STEPS[::-1]):
        np.testing.assert_allclose(jd.solve(PROBLEM, Uneven(steps), **BRIEF).x, diffusion(steps))
    with compilations() as seen:
        jd.solve(PROBLEM, pickle.loads(pickle.dumps(Uneven(STEPS))), **BRIEF)
    assert not seen
    assert isinstance(Uneven(STEPS).steps, np.ndarray)


@pytest.mark.parametrize("make", [Uneven, lambda steps: Tunable(alphas=steps)])
def test_an_array_is_batched_and_differentiated(make):
    def corner(steps):
        return jd.solve(PROBLEM, make(steps), adjoint=jd.Unrolled(), **BRIEF).x[0, 0]

    batch, nudges = np.stack([STEPS, STEPS / 2]), 1e-6 * np.eye(8)
    for steps, gradient in zip(batch, jax.vmap(jax.grad(corner))(batch), strict=True):
        expected = [(diffusion(steps + h) - diffusion(steps - h))[0, 0] / 2e-6 for h in nudges]
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


def test_an_array_is_a_sweeps_axis(tmp_path):
    grid = {"alphas": [STEPS, STEPS / 2]}
    table = jd.sweep(PROBLEM, Tunable(), grid, keep_x=True, out=tmp_path, **BRIEF)
    np.testing.assert_allclose(table["x"], list(map(diffusion, grid["alphas"])))


RUNS = {
    "solve": lambda: jd.solve(PROBLEM, Uneven(STEPS), **BRIEF).x,
    "sweep": lambda: jd.sweep(PROBLEM, Uneven(STEPS), {"seed": [0]}, keep_x=True, **BRIEF)["x"][0],
    "solve_batch": lambda: jd.solve_batch([PROBLEM], Uneven(STEPS), **BRIEF).x[0],
}


@pytest.mark.parametrize("way", RUNS)
def test_a_changed_global_counts(way, monkeypatch):
    np.testing.assert_allclose(RUNS[way](), diffusion(STEPS))
    monkeypatch.setitem(globals(), "MIXES", 3)
    np.testing.assert_allclose(RUNS[way](), diffusion(STEPS, 3))
    monkeypatch.setitem(globals(), "SCALES", np.full(8, 0.5))
    np.testing.assert_allclose(RUNS[way](), diffusion(STEPS / 2, 3))


def test_a_closed_over_value_counts_wherever_it_is_read():
    held = {"first": 0.0, "step": 0.5}

    class Nearer(jd.extend.Method):
        def init(self, x, setup):
            return State(0 * x + held["first"])

        def step(self, state, agents):
            return State(agents.prox(state.x, held["step"]))

    def check(**values):
        held.update(values)
        expected = CENTERS + (held["first"] - CENTERS) / (1 + held["step"]) ** 10
        np.testing.assert_allclose(jd.solve(PROBLEM, Nearer(), **BRIEF).x, expected)

    def traced(step):
        held.update(step=step)
        return jd.solve(PROBLEM, Nearer(), **BRIEF).x

    check()
    check(first=7.0)
    check(step=0.1)
    for step in (0.2, 0.3):
        found = jax.jit(lambda step: traced(step))(step)
        np.testing.assert_allclose(found, CENTERS + (7 - CENTERS) / (1 + step) ** 10)
