"""Gradients and couplings on both of a GPU's paths, against closed forms."""

import jax
import numpy as np

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.cards import has_steps_in_registers

F, C = jd.functions, jd.coupling


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_the_gradient_of_least_squares_under_vmap(launches):
    a, b = normal(5, 4, 3), normal(3, 5, 4)

    def fitted(b):
        return jd.solve(jd.Problem(F.LeastSquares(a, b))).mean

    found = jax.jit(jax.grad(lambda b: jax.vmap(fitted)(b).sum()))(b)
    found = np.asarray(found)
    assert launches is None or len(launches) >= 2  # the solve, and the derivative's loop
    expected = np.linalg.pinv(a.reshape(-1, 3)).sum(0).reshape(5, 4)
    np.testing.assert_allclose(found, np.broadcast_to(expected, b.shape), atol=1e-8)


def test_the_gradient_of_a_median_in_float32(launches):
    points, weights = normal(2, 9, 3).astype(np.float32), np.float32([1, -2, 0.5])

    def loss(points):
        return weights @ jd.solve(jd.Problem(F.Distance(points)), jd.MultiplierDPM()).mean

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(jax.grad(loss)))(points)
    expected = [oracles.median_gradient(each, weights)[1] for each in points]
    np.testing.assert_allclose(found, expected, atol=5e-3)


def solved(problems):
    batch = jd.solve_batch(problems, tol=1e-8)
    assert np.all(batch.status == jd.Status.CONVERGED)
    return batch


def test_planted_special_data_in_a_batch(launches):
    """The study's single solves keep to shared memory, so this takes its twists to registers."""
    spread = normal(17, 4)
    spread -= spread.mean(0)
    x = np.array([1.0, -2, 0.5, 3])
    planted = [  # the solution, the centres, and the lower and upper bounds
        (0 * x, spread, -1, 1),  # a solution of 0
        (0 * x, 0 * spread, -1, 1),  # at rest
        (0 * x, spread - 1, 0, 1),  # 0 on a bound
        (x, spread + x, x, x + 1),  # on a bound whose multiplier is 0
        (x + 1e4, spread + x + 1e4, 1e4 - 9, 1e4 + 9),  # an offset
        (x, spread + x, -1e30, 1e30),  # far bounds
    ] * 4
    problems = [
        jd.Problem(F.SquaredDistance(centres), jd.sets.Box(lower + 0 * x, upper + 0 * x))
        for _, centres, lower, upper in planted
    ]
    np.testing.assert_allclose(solved(problems).mean, [row[0] for row in planted], 0, 1e-7)
    assert launches is None or any(map(has_steps_in_registers, launches))


def test_a_budget_takes_an_equal_share_of_the_excess_from_each_agent(launches):
    wishes = normal(5, 7, 2)
    budget = C.Budget(upper=0.5)
    batch = solved([jd.Problem(F.SquaredDistance(c), coupling=budget) for c in wishes])
    prices = np.maximum(wishes.sum(1) - 0.5, 0) / 7
    np.testing.assert_allclose(batch.x, wishes - prices[:, None], atol=1e-7)
    np.testing.assert_allclose(batch.prices, prices, atol=1e-7)


def test_quadratic_edge_costs_smooth_the_data(launches):
    data, cost = normal(5, 7, 2), C.EdgeCost(F.SquaredDistance(np.zeros(2)))
    batch = solved([jd.Problem(F.SquaredDistance(c), coupling=cost) for c in data])
    smoothing = np.eye(7) + oracles.laplacian(7, oracles.ring(7))
    np.testing.assert_allclose(batch.x, np.linalg.solve(smoothing, data), atol=1e-7)


def test_a_shared_variable_is_the_mean_of_its_holders_wishes(launches):
    def posed(wishes):
        own = (jd.Agent(F.SquaredDistance(c), variables=[i, i + 1]) for i, c in enumerate(wishes))
        return jd.Problem.from_agents(list(own))

    wishes = normal(5, 6, 2)
    batch = solved(list(map(posed, wishes)))
    for i in range(5):
        for holder in batch.x[i : i + 2]:
            expected = (wishes[:, i, 1] + wishes[:, i + 1, 0]) / 2
            np.testing.assert_allclose(holder[i + 1], expected, atol=1e-7)
