"""A diagonal plus few rows needs no n x n matrix, and gives the steps that such a matrix gives."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._methods.adaptive.metric import Dense, FewRows
from jaxdpm._optimality import curvature
from jaxdpm._optimality.whitening import LowRank
from tests.helpers import oracles

f, s, N = jd.functions, jd.sets, 70
RANDOM = np.random.default_rng(0)
A, B, C = (RANDOM.normal(size=shape) for shape in ((3, 4, N), (3, 4), (3, N)))


def test_low_rank_whitening():
    diagonal, rows = np.exp(3 * C[:1]), 1e3 * A[:1]
    matrix, whitening = np.diag(diagonal[0]) + rows[0].T @ rows[0], LowRank.of(diagonal, rows)
    basis = whitening.unwhitened(np.eye(N)).T
    np.testing.assert_allclose(basis.T @ matrix @ basis, np.eye(N), atol=1e-6)
    np.testing.assert_allclose(whitening.whitened(np.eye(N)), basis, atol=1e-12)
    np.testing.assert_allclose(whitening.times(np.eye(N)), matrix, atol=1e-6)
    np.testing.assert_allclose(whitening.reach()[0], np.linalg.norm(basis, axis=1), 1e-6)


@pytest.mark.slow
def test_the_steps_are_those_of_a_full_matrix(monkeypatch):
    problem = jd.Problem.from_agents(
        [
            jd.Agent(f.LeastSquares(A[0], B[0]) + f.L1(0.1)),
            jd.Agent(f.SquaredDistance(C[1]), s.Polyhedron(A[1, :2], B[1, :2])),
            jd.Agent(f.LeastSquares(A[2], B[2]) + f.L1(0.1)),
        ]
    )
    found = jd.solve(problem, tol=0, max_steps=60)
    monkeypatch.setattr(curvature, "_FEW_ROWS", 0)
    jax.clear_caches()
    right = jd.solve(problem, tol=0, max_steps=60)
    jax.clear_caches()
    assert [type(x.state.method.metric) for x in (found, right)] == [FewRows, Dense]
    np.testing.assert_allclose(found.x, right.x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.AdaptiveDPM(), jd.Centralized()], ids=lambda x: x.name)
def test_a_budget_on_many_variables(method):
    limits, x = np.array([-3.0, 99]), cp.Variable((3, N))
    budget = jd.coupling.Budget(A[:, :2], upper=limits)
    solution = jd.solve(jd.Problem(f.SquaredDistance(C), s.Box(-1, 1), coupling=budget), method)
    rows = [sum(A[i, :2] @ x[i] for i in range(3)) <= limits, cp.abs(x) <= 1]
    assert solution.converged
    np.testing.assert_allclose(
        solution.x, oracles.minimize(x, cp.sum_squares(x - C) / 2, rows), atol=1e-5
    )
