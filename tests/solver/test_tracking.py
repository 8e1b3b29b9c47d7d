"""A warm start on new data goes on where the last call stopped, even at one step a call."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.marks import quick_only

F, C = jd.functions, jd.channels
CENTERS = np.array([[0.0], [1], [5], [10]])
TURNS = jd.networks.varying([[(0, 1), (2, 3)], [(1, 2)]])


def tracked(build, method, drift, calls, **options):
    """The last solution, after so many calls of one step on data that drifts."""

    def call(time, state, steps):
        return jd.solve(build(drift * time), method, state=state, tol=0, max_steps=steps, **options)

    def tick(last, time):
        return call(time, last.state, 1), None

    return jax.lax.scan(tick, call(0.0, None, 0), np.arange(float(calls)))[0]


class Points(NamedTuple):
    x: jax.Array


class Seldom(jd.extend.Method):
    """Its state is only its points, and it mixes in every third step."""

    def init(self, x, setup):
        return Points(x)

    def step(self, state, agents):
        x = state.x - 0.1 * agents.gradient(state.x)
        return Points(jnp.where(agents.step % 3 == 2, agents.mix(x), x))


class Corrected(NamedTuple):
    x: jax.Array
    last: jax.Array


class Forgetful(jd.extend.Method):
    """Exact diffusion, whose first step differs from the rest."""

    def init(self, x, setup):
        return Corrected(x, jnp.zeros_like(x))

    def step(self, state, agents):
        adapted = state.x - 0.3 * agents.gradient(state.x)
        x = adapted + jnp.where(agents.step > 0, state.x - state.last, 0)
        return Corrected((x + agents.mix(x)) / 2, adapted)


class Keeping(Forgetful):
    def warm_start(self, state, setup):
        return state


CASES = {
    "varying": (jd.DecentralizedADMM(), TURNS, None),
    "Drop": (jd.DecentralizedADMM(), None, C.Drop(0.5)),
    "Delay": (jd.DGD(0.1, decay=0.5), None, C.Delay(3)),
    "MultiplierDPM": (jd.MultiplierDPM(sigma=1.0), None, C.Sleep(0.3)),
    "NIDS": (jd.NIDS(), None, C.Noise(0.1)),
    "tracking": (jd.GradientTracking(adapt_first=True), TURNS, None),
    "only points": (Seldom(), None, C.Drop(0.3)),
    "own warm start": (Keeping(), TURNS, None),
}


@pytest.mark.parametrize("name", quick_only(CASES, "varying", "Delay", "only points"))
def test_a_faint_drift_gives_the_run_on_still_data(name):
    method, network, channel = CASES[name]

    def build(shift):
        return jd.Problem(F.SquaredDistance(CENTERS + shift), network=network)

    options = {"channel": channel, "key": 0}
    moving = tracked(build, method, 1e-9, 20, **options)
    still = jd.solve(build(0.0), method, tol=0, max_steps=20, **options)
    np.testing.assert_allclose(moving.x, still.x, atol=1e-6)
    assert (moving.steps, moving.rounds) == (20, still.rounds)
    assert moving.work["numbers"] == still.work["numbers"]


def test_a_method_that_starts_anew_counts_anew_while_the_network_goes_on():
    def build(shift):
        return jd.Problem(F.SquaredDistance(CENTERS + shift), network=TURNS)

    x = CENTERS
    for turn in range(6):  # each is a first step, and Metropolis' weights are a half
        x = x - 0.3 * (x - CENTERS)
        x = (3 * x + x[[[1, 0, 3, 2], [0, 2, 1, 3]][turn % 2]]) / 4
    np.testing.assert_allclose(tracked(build, Forgetful(), 1e-9, 6).x, x, atol=1e-6)


@pytest.mark.slow
def test_the_default_method_refits_while_it_tracks():
    random = np.random.default_rng(0)
    a, weights = random.normal(size=(8, 4)), random.uniform(size=8)

    def build(shift):
        return jd.Problem(F.Linear(-weights[:, None] * a), jd.sets.Halfspace(a, 1 + shift))

    solution, z = tracked(build, None, 1e-8, 200), cp.Variable(4)
    assert solution.work["sums"] == 6  # every 32 steps
    best = oracles.minimize(z, -(weights @ a) @ z, [a @ z <= 1 + 199e-8])
    assert oracles.distance(solution.x, best) < 1e-6
