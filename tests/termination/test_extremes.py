"""The default method's statuses beside huge costs, large residuals and the edge of a domain."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxdpm as jd
from bench import families, statuses
from jaxdpm import Status
from tests.helpers import oracles
from tests.helpers.checks import check

F, S = jd.functions, jd.sets
slow = pytest.mark.slow
ROWS = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
MASS, SHORT = np.array([3.0, 3, 4, 2, 4, 4]) / 8, np.array([6.0, 2, 2, 3, 4, 3]) / 8
COSTS = np.array([1.0, 4, 2, 5, 1, 3, 6, 4, 1])


def transport(routes, huge, mass=MASS, bounds=None, dtype=np.float64):
    """The problem with these routes at a huge cost, and its solution."""
    costs = np.where(np.isin(np.arange(9), routes), huge, COSTS)
    flows = S.Affine(ROWS.reshape(3, 2, 9), mass.reshape(3, 2)) & (bounds or S.Box(0))
    problem = jd.Problem(
        F.Linear(costs.astype(dtype)), flows.map_parts(lambda p: p.with_dtype(dtype))
    )
    return problem, linprog(np.minimum(costs, 1e4), A_eq=ROWS, b_eq=mass).x


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.xdist_group("transport")
def test_a_forbidden_route_hides_no_other_cost(dtype):
    for routes, huge in [([2], 1e6), ([2], 1e12), ([2], 1e30), ([2, 3, 7], 1e20)]:
        problem, best = transport(routes, huge, dtype=dtype)
        check(jd.solve(problem), best, steps=200, atol=1e-6 if dtype == np.float64 else 1e-4)


@pytest.mark.xdist_group("transport")
def test_a_huge_cost_that_must_be_paid_is_solved_or_named():
    problem, best = transport([0, 1], 1e8, SHORT)
    check(jd.solve(problem), best)
    solution = jd.solve(transport([0, 1], 1e30, SHORT)[0])
    assert solution.status == Status.STALLED
    assert "huge cost" in str(solution)


@pytest.mark.xdist_group("transport")
def test_a_cost_that_is_nearly_0_does_not_make_the_others_huge():
    problem, best = transport([2], 1e-17)
    check(jd.solve(problem), best, steps=200)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_huge_cost_without_a_bound_of_its_own_is_solved_or_stalls(dtype):
    implied = S.Polyhedron(ROWS[0] - np.eye(9), np.full(9, MASS[0]))
    for huge in (1e2, 1e6, 1e9, 1e15, 1e30):
        problem, best = transport([2], huge, bounds=implied, dtype=dtype)
        solution = jd.solve(problem)
        if solution.status != Status.STALLED or huge * np.finfo(dtype).eps < 1e-6:
            check(solution, best, atol=1e-4)


@slow
def test_the_gradient_beside_a_huge_cost():
    def first(center):
        objective = F.SquaredDistance(center) + F.Linear(np.array([0, 0, 1e30]))
        return jd.solve(jd.Problem(objective, S.Simplex())).mean[0]

    value, gradient = jax.value_and_grad(first)(np.array([0.5, 0.3, 9.0]))
    np.testing.assert_allclose([value, *gradient], [0.6, 0.5, -0.5, 0], atol=1e-6)


def test_large_residuals_do_not_loosen_the_default_tol():
    # A quintic's sixth differences vanish, so these residuals leave its fit alone.
    a, stencil = np.vander(np.arange(21.0), 6, True), [1, -6, 15, -20, 15, -6, 1]
    residuals = np.convolve(np.random.default_rng(0).integers(-(10**6), 10**6, 15), stencil)
    shares = jd.split_rows(4, a, a.sum(1) + residuals)
    problem = jd.Problem.from_agents([jd.Agent(F.LeastSquares(*rows)) for rows in shares])
    check(jd.solve(problem), 1.0, atol=1e-4)


@slow
@pytest.mark.parametrize("mean", [(1.0, 0.0), (0.0, 0.0)])
def test_a_mean_far_smaller_than_its_points(mean):
    points = 1e6 * np.array([[1.0, -3], [-1, 3], [2, 5], [-2, -5]]) + mean
    check(jd.solve(jd.Problem(F.SquaredDistance(points))), mean, atol=1e-5 if mean[0] else 1e-2)


@slow
def test_easy_projections_converge_in_float32():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(8, 4)).astype("f"), random.uniform(0.2, 1, 8).astype("f")
    points = (100 * random.normal(size=(800, 4))).astype("f")
    region = S.Polyhedron(a, b) & S.Box(-1, 1)
    found = jax.vmap(lambda u: jd.solve(jd.Problem(F.SquaredDistance(u), region)))(points)
    assert (found.status == Status.CONVERGED).all()
    for point, mean in zip(points[:20], found.mean, strict=False):
        z = cp.Variable(4)
        best = oracles.minimize(z, z @ -point + cp.sum_squares(z) / 2, [a @ z <= b, cp.abs(z) <= 1])
        np.testing.assert_allclose(mean, best, atol=3e-4)


def rates(counts, constraint=S.Box(0)):  # noqa: B008 (never changed)
    loss = F.Smooth(lambda x, y: jnp.sum(x - y * jnp.log(x)), np.array(counts, float))
    return jd.Problem(loss, constraint, n=2)


COUNTS = [[3, 8], [5, 6], [2, 9], [6, 5]]


@pytest.mark.parametrize(
    "counts",
    [
        COUNTS,
        [[3e4, 0.01], [5e4, 0.02], [2, 0.03], [6, 0.02]],
        [[0, 8], [5, 0], [0, 9], [6, 5]],
        [[0, 8], [0, 6], [0, 9], [0, 5]],  # its solution is on the domain's edge
    ],
)
@pytest.mark.xdist_group("rates")
def test_a_start_is_found_inside_the_domain(counts):
    check(jd.solve(rates(counts)), np.mean(counts, 0), rtol=1e-4, atol=1e-6)


@slow
def test_other_methods_start_inside_too():
    check(jd.solve(rates(COUNTS), jd.MultiplierDPM()), [4, 7], atol=1e-4)


@slow
def test_no_step_crosses_a_pole():
    solution = jd.solve(rates(COUNTS, None), x0=1e3, max_steps=1000, history=["x"])
    check(solution, [4, 7])
    assert np.nanmin(solution.history["x"]) > 0


@slow
def test_a_stationary_point_outside_the_domain_is_no_solution():
    problem = jd.Problem(F.Smooth(lambda x: jnp.sum(x**2 / 2 - jnp.log(x))), n=1)
    assert jd.solve(problem, x0=-2.0).status == Status.DIVERGED


@slow
def test_without_a_start_the_advice_asks_for_one():
    problem = jd.Problem(F.Smooth(lambda x: -jnp.sum(jnp.log(x - 37) + jnp.log(38 - x))), n=2)
    solution = jd.solve(problem)
    assert (solution.status, solution.steps) == (Status.INVALID, 0)
    assert "x0" in str(solution)
    check(jd.solve(problem, x0=37.1), 37.5, atol=1e-4)


@slow
@pytest.mark.parametrize("empty", [0, 1, None], ids=["the base level", "another", "none"])
@pytest.mark.xdist_group("poisson")
def test_a_poisson_fit_with_a_group_of_zeros_has_no_minimum(empty):
    def loss(x, data):
        return jnp.sum(jnp.exp(data[0] @ x) - data[1] * (data[0] @ x))

    random, group = np.random.default_rng(0), np.arange(24) % 3
    a = np.c_[np.ones(24), group == 1, group == 2].reshape(4, 6, 3)
    counts = np.where(group == empty, 0, random.poisson(4, 24) + 1.0)
    solution = jd.solve(jd.Problem(F.Smooth(loss, (a, counts.reshape(4, 6))), n=3))
    if empty is not None:
        assert solution.status == Status.UNBOUNDED
        return
    logs = np.log([counts[group == g].mean() for g in range(3)])
    check(solution, logs - [0, logs[0], logs[0]])


@slow
def test_a_function_that_becomes_flat_has_a_minimum():
    problem = jd.Problem(F.Smooth(lambda x: jnp.sum(jnp.maximum(1 - x, 0) ** 4)), n=1)
    assert jd.solve(problem, max_steps=500).status != Status.UNBOUNDED


@slow
@pytest.mark.parametrize("family", families.EXTREME)
def test_a_sample_of_the_study(family):
    runs = list(statuses.study(range(5), [family], ["AdaptiveDPM"]))
    assert all(run.ratio <= statuses.LIMIT for run in runs)
    assert sum(run.status == Status.CONVERGED for run in runs if run.well_posed) >= 6
