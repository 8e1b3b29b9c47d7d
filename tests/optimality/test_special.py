"""Problems that are special as real ones are, in float64 unless a test says otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import jaxdpm as jd
from jaxdpm import Status
from tests.helpers.checks import check

F, S, C = jd.functions, jd.sets, jd.coupling
pytestmark = pytest.mark.slow
both_methods = pytest.mark.parametrize(
    "method", [None, jd.Centralized()], ids=["default", "pooled"]
)


@both_methods
def test_a_lasso_that_keeps_no_variable(method):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(40, 5)), random.normal(size=40)
    problem = jd.Problem(F.LeastSquares(a, b) + F.L1(2 * np.abs(a.T @ b).max()))
    check(jd.solve(problem, method), 0, atol=1e-8)


@both_methods
def test_an_equation_counts_in_the_derivative_though_its_multiplier_or_the_solution_is_zero(method):
    q, a = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), np.array([1.0, 2, -1])
    expected = np.linalg.inv(np.block([[q, a[:, None]], [a, 0]]))[:3] * [-1, -1, -1, 1]

    def layer(data):
        solution = jd.solve(jd.Problem(F.Quadratic(q, data[:3]), S.Hyperplane(a, data[3])), method)
        return solution.mean, solution.status

    derivative = jax.jit(jax.jacrev(layer, has_aux=True))
    for data in (np.r_[a, 0], np.r_[-q.sum(1), a.sum()], np.zeros(4)):
        jacobian, status = derivative(data)
        assert status == Status.CONVERGED
        np.testing.assert_allclose(jacobian, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("where", "point", "expected"),
    [
        (S.Box([1.0, 0], [1.0, 5]), [1.0, 2], [0, 1]),
        (S.SecondOrderCone(np.zeros(2), 0.0), [0.0, 2], [0, 1]),
        (S.Ball(np.ones(2), 0.0), [1.0, 1], [0, 0]),
    ],
    ids=["box", "ray", "point"],
)
def test_a_flat_set_has_no_slope_across_it(where, point, expected):
    np.testing.assert_array_equal(jax.jacfwd(where.project)(jnp.array(point)), np.diag(expected))


@both_methods
def test_a_spare_capacity_or_a_huge_cost_leaves_the_merit_order(method):
    def dispatch(demand, spare, cost):
        costs, limits = np.c_[[12.0, 31, 55, cost]], S.Box(0, np.c_[[80.0, 70, 60, spare]])
        problem = jd.Problem(F.Linear(costs), limits, coupling=C.Budget(None, demand, demand))
        return jd.solve(problem, method)

    for spare, cost in [(np.inf, 3e3), (1e9, 3e3), (1e12, 3e3), (100, 1e12), (100, 1e20)]:
        check(solution := dispatch(130.0, spare, cost), np.c_[[80, 50, 0, 0]], atol=1e-3)
        np.testing.assert_allclose(solution.prices, -31, rtol=1e-4)
        check(solution := dispatch(250.0, spare, 3e3), np.c_[[80, 70, 60, 40]], atol=1e-3)
        np.testing.assert_allclose(solution.prices, -3e3, rtol=1e-4)


@both_methods
def test_an_offset_only_shifts_a_fused_signal(method):
    signal = np.repeat([0.0, 3], 10)[:, None] + 0.2 * np.random.default_rng(0).normal(size=(20, 1))
    # Each half has one level: its mean, moved toward the other by the weight over its length.
    levels = np.repeat([signal[:10].mean() + 0.5, signal[10:].mean() - 0.5], 10)[:, None]
    for offset in (0, 1e5, 1.7e9):
        data, fused = F.SquaredDistance(signal + offset), C.EdgeCost(F.L1(5.0))
        problem = jd.Problem(data, None, jd.networks.chain(20), coupling=fused)
        check(jd.solve(problem, method), levels + offset, atol=1e-4)


@both_methods
def test_a_users_entropy_on_a_simplex(method):
    faces = np.arange(8.0)

    def gibbs(t):
        return np.exp(t * faces) / np.exp(t * faces).sum()

    entropy = F.Smooth(lambda p: jnp.sum(p * jnp.log(p)))
    for mean in (6.0, 6.8):
        sets = S.Simplex() & S.Hyperplane(np.array([faces, np.ones(8)]), [mean, 1])
        best = gibbs(brentq(lambda t, mean=mean: gibbs(t) @ faces - mean, 0, 9))
        check(jd.solve(jd.Problem(entropy, sets), method), best, steps=10_000)


def test_a_feasible_grid_is_not_refused():
    """The lines' susceptances span two decades, which defeats the projection's inner solver."""
    random, buses = np.random.default_rng(2), 60
    ends = [(random.integers(max(0, i - 3), i), i) for i in range(1, buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(15)]
    incidence = np.subtract(*np.eye(buses)[np.transpose(ends)])
    lines, plants = 10 ** random.uniform(0, 2, (len(ends), 1)) * incidence, np.eye(buses)[:, ::5]
    output, demand = random.uniform(2, 6, 12), random.random(buses)
    demand *= output.sum() / demand.sum()
    angles = np.linalg.lstsq(incidence.T @ lines, plants @ output - demand)[0]
    balance = np.c_[plants, -incidence.T @ lines]
    flows = np.c_[np.zeros((2 * len(ends), 12)), np.r_[lines, -lines]]
    rating = np.tile(1.1 * np.abs(lines @ angles) + 0.05, 2)
    lower = np.r_[np.zeros(12), np.full(buses, -np.inf)]
    upper = np.r_[1.3 * output, np.full(buses, np.inf)]
    costs = np.r_[10.0 + np.arange(12), np.zeros(buses)]
    sets = S.Affine(balance, demand) & S.Polyhedron(flows, rating) & S.Box(lower, upper)
    solution = jd.solve(jd.Problem(F.Linear(costs), sets))
    best = linprog(costs, flows, rating, balance, demand, np.c_[lower, upper])
    assert solution.status == Status.CONVERGED
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)


def test_an_agents_own_empty_set_is_infeasible_for_centralized_and_invalid_for_the_rest():
    def status(method, bound):
        where = S.Box(0, 1) & S.Halfspace(np.ones(2), bound)
        return jd.solve(jd.Problem(F.SquaredDistance(np.ones(2)), where), method).status

    for method, empty in [(jd.Centralized(), Status.INFEASIBLE), (None, Status.INVALID)]:
        found = jax.jit(jax.vmap(lambda bound, m=method: status(m, bound)))(jnp.array([1.0, -1]))
        assert found.tolist() == [Status.CONVERGED, empty]


def test_a_kink_inside_smooth_does_not_blame_the_sets():
    worst = F.Smooth(lambda x: jnp.max(jnp.array([1.0, 2, 3]) * x))
    problem = jd.Problem(worst, S.Simplex(), n=3)
    solution = jd.solve(problem, jd.Centralized(), max_steps=2000)
    assert solution.status in (Status.STALLED, Status.MAX_STEPS)


@pytest.mark.parametrize(
    "method", [None, jd.Centralized(), jd.DPM()], ids=["default", "pooled", "DPM"]
)
def test_a_coupled_problem_without_a_minimum(method):
    """One agent sells without limit what the other buys for less."""
    problem = jd.Problem(F.Linear([[1.0], [2]]), coupling=C.Budget(None, 0.0, 0.0))
    assert jd.solve(problem, method).status == Status.UNBOUNDED


def test_an_ill_conditioned_fit_beside_a_coupling():
    times = 1.7e9 + np.linspace(0, 3600, 40).reshape(2, 20)
    readings = 20 + (times - 1.7e9) / 720
    fits = F.LeastSquares(np.stack([times, np.ones_like(times)], -1), readings)
    problem = jd.Problem(fits, coupling=C.Budget([[1.0, 0]], upper=1.0))
    check(jd.solve(problem), [1 / 720, 20 - 1.7e9 / 720], rtol=1e-6, atol=0)
