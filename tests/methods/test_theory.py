"""The paper's lemmas and its theorem, on seeded random problems."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdpm as jd
from tests.helpers import oracles

M, N = 6, 2
seeds = st.integers(0, 10_000)


@given(seeds, st.floats(0.05, 0.95), st.floats(1, 5))
def test_descent_inequality_2_10(seed, beta, tau):
    random = np.random.default_rng(seed)
    centers, a = 3 * random.normal(size=(2, M, N))
    problem = jd.Problem(
        jd.functions.Distance(centers), jd.sets.Halfspace(a, random.normal(size=M))
    )
    method = jd.DPM(alpha=1 / (beta + 2 / tau), tau=tau)
    history = jd.solve(problem, method, tol=0, max_steps=40, history=["x", "sigma"]).history
    x, sigma = np.asarray(history["x"]), np.asarray(history["sigma"])[:-1]

    def penalized(x):
        penalty = ((x - np.roll(x, 1, 1)) ** 2).sum((1, 2)) / (2 * tau)
        return sigma * np.linalg.norm(x - centers, axis=2).sum(1) + penalty

    fall = penalized(x[:-1]) - penalized(x[1:])
    assert (fall >= beta * (np.diff(x, axis=0) ** 2).sum((1, 2)) - 1e-12).all()
    assert fall[0] > 0


@given(seeds, st.sampled_from([1, 2, 3, 6]))
def test_lipschitz_bound_of_lemma_4_1(seed, m):
    x, y = np.random.default_rng(seed).normal(size=(2, m, N))
    gradient = jd.networks.cycle(m).laplacian
    assert np.linalg.norm(gradient(x) - gradient(y)) <= 4 * np.linalg.norm(x - y) + 1e-12


def test_the_lipschitz_bound_is_attained():
    zigzag = np.array([[1.0], [-1]] * 3)
    np.testing.assert_allclose(jd.networks.cycle(6).laplacian(zigzag), 4 * zigzag)


@pytest.mark.parametrize("method", [jd.DPM(), jd.AcceleratedDPM()], ids=lambda m: m.name)
@pytest.mark.parametrize("seed", range(4))
def test_theorem_4_1_on_sets_that_do_not_meet(seed, method):
    random = np.random.default_rng(seed)
    a, centers = random.normal(size=(2, M, 3))
    a[3] = -a[0]
    b = np.where(np.isin(np.arange(M), [0, 3]), -1.0, 1.0)
    problem = jd.Problem(jd.functions.SquaredDistance(centers), jd.sets.Halfspace(a, b))
    solution = jd.solve(problem, method, tol=1e-3, max_steps=2_000_000)
    assert solution.status == jd.Status.INCONSISTENT
    assert oracles.distance(solution.x, oracles.two_stage(a, b, centers)) <= 2e-3


def test_section_6_finds_the_feasible_point_of_least_norm():
    random = np.random.default_rng(0)
    a = random.normal(size=(M, N))
    b = a @ [2.0, 1.0] + 0.5
    z = cp.Variable(N)
    expected = oracles.minimize(z, cp.square(cp.norm1(z)), [a @ z <= b])
    problem = jd.Problem(jd.functions.NormPower(1, 2, weight=1.0), jd.sets.Halfspace(a, b))
    solution = jd.solve(problem, jd.DPM(), tol=1e-2)
    assert solution.status == jd.Status.CONVERGED
    assert oracles.distance(solution.x, expected) <= 2e-2
