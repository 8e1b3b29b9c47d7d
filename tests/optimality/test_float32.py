"""Layers as most users of JAX run them: with x64 off."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm import Status
from tests.helpers import oracles
from tests.helpers.checks import check

F, S = jd.functions, jd.sets
POOLED = jd.Centralized()
pytestmark = pytest.mark.slow
both_methods = pytest.mark.parametrize("method", [None, POOLED], ids=["default", "pooled"])


@pytest.fixture(autouse=True)
def _float32(_x64):
    with jax.enable_x64(False):
        yield


def batched(function, *data):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*data))


def symmetric(seed, count):
    matrices = np.random.default_rng(seed).normal(size=(count, 4, 4))
    return (matrices + matrices.swapaxes(1, 2)).astype(np.float32)


@both_methods
def test_a_gradient_is_linear_in_a_cotangent_of_any_size(method):
    def first(z, size):
        return size * jd.solve(jd.Problem(F.SquaredDistance(z), S.Ball()), method).mean[0]

    slope = jax.jit(jax.grad(first))
    for size in (1.0, 1e-21, 1e21):
        found = np.asarray(slope(jnp.array([3.0, 4]), size), float) / size
        np.testing.assert_allclose(found, [16 / 125, -12 / 125], atol=1e-5)  # that of z / |z|


@both_methods
def test_sparsemax_of_masked_logits(method):
    for mask in (-1e7, -1e9, -1e30):
        problem = jd.Problem(F.SquaredDistance([0.5, 0.1, -0.2, 0.3, mask, mask]), S.Simplex())
        check(jd.solve(problem, method), np.array([1.6, 0.4, 0, 1, 0, 0]) / 3, atol=1e-3)


def test_a_huge_cost_beside_a_budget():
    costs = F.Linear([[1, 1], [2, 1], [3, 1], [4, 1e4]])
    problem = jd.Problem(costs, S.Box(0, [5, 100]), coupling=jd.coupling.Budget([[1.0, 0]], 12, 12))
    check(solution := jd.solve(problem), np.c_[[5, 5, 2, 0], np.zeros(4)], atol=1e-2)
    np.testing.assert_allclose(solution.prices, -3, atol=1e-2)


@both_methods
def test_a_soft_threshold_and_its_slope_near_the_kink(method):
    def total(z):
        solution = jd.solve(jd.Problem(F.SquaredDistance(z) + F.L1(1.5)), method)
        return solution.mean.sum(), (solution.mean, solution.converged)

    z = np.random.default_rng(0).normal(size=(1024, 20)).astype(np.float32)
    slope, (x, converged) = batched(jax.grad(total, has_aux=True), z)
    past = np.abs(z) - 1.5
    assert converged.all()
    np.testing.assert_allclose(x, np.sign(z) * np.maximum(past, 0), atol=3e-4)
    clear = np.abs(past) > 1e-4
    np.testing.assert_allclose(slope[clear], past[clear] > 0, atol=1e-3)


def test_the_nearest_semidefinite_matrix():
    def nearest(z):
        problem = jd.Problem(F.SquaredDistance(z), S.Semidefinite(), like=np.zeros((4, 4)))
        return (solution := jd.solve(problem, POOLED)).mean, solution.converged

    x, converged = batched(nearest, z := symmetric(0, 32))
    values, vectors = np.linalg.eigh(z.astype(float))
    assert converged.all()
    np.testing.assert_allclose(x, vectors * np.maximum(values, 0)[:, None] @ vectors.mT, atol=1e-3)


def test_the_gradient_of_the_least_eigenvector_as_a_semidefinite_program():
    def loss(cost, weight):
        where = S.Semidefinite() & S.Hyperplane(np.eye(4), 1.0)
        problem = jd.Problem(F.Linear(cost), where, like=np.zeros((4, 4)))
        return ((solution := jd.solve(problem, POOLED)).mean * weight).sum(), solution.converged

    costs, weights = symmetric(1, 16), symmetric(2, 16)
    slopes, converged = batched(jax.grad(loss, has_aux=True), costs, weights)
    assert converged.all()
    for cost, weight, slope in zip(costs.astype(float), weights, slopes, strict=True):
        values, vectors = np.linalg.eigh(cost)
        least, rest = vectors[:, 0], vectors[:, 1:]
        turn = np.outer(rest @ (rest.T @ weight @ least / (values[0] - values[1:])), least)
        np.testing.assert_allclose(slope, turn + turn.T, atol=0.02 * np.abs(turn).max())


@both_methods
def test_a_controller_whose_state_has_decayed(method):
    random = np.random.default_rng(0)
    root, direction = random.normal(size=(6, 6)), random.normal(size=6)
    q = root @ root.T + np.eye(6)
    for size in (1e-8, 1e-16, 1e-24):
        solution = jd.solve(jd.Problem(F.Quadratic(q, size * direction), S.Box(-1, 1)), method)
        check(solution, np.linalg.solve(q, -size * direction), atol=1e-3 * size)


def test_a_safety_filter_with_a_stiff_slack_has_the_true_gradient_or_none():
    q, limit = np.diag([1, 1, 1e6, 1e6]), np.array([1, 1, np.inf, np.inf])

    def first_input(wish, a, b):
        sets = S.Polyhedron(jnp.hstack([a, -np.eye(2)]), b) & S.Box(-limit, limit)
        return jd.solve(jd.Problem(F.Quadratic(q, jnp.pad(-wish, (0, 2))), sets)).mean[0]

    def by_active_sets(wish, a, b):
        """Returns the gradient, and the least multiplier or slack."""
        rows = np.block([[a, -np.eye(2)], [np.eye(2, 4)], [-np.eye(2, 4)]])
        sides = np.r_[b, np.ones(4)]
        for on in map(np.array, itertools.product([False, True], repeat=6)):
            if not (on[2:4] & on[4:]).any():
                zeros = np.zeros((on.sum(), on.sum()))
                inverse = np.linalg.inv(np.block([[q, rows[on].T], [rows[on], zeros]]))
                z = inverse @ np.r_[wish, 0, 0, sides[on]]
                if (margin := np.r_[z[4:], (sides - rows @ z[:4])[~on]].min()) >= 0:
                    return *inverse[0, :2], margin
        raise AssertionError

    random = np.random.default_rng(1)
    data = [random.normal(size=(256, *shape)).astype(np.float32) for shape in [[2], [2, 2], [2]]]
    expected = np.array(list(map(by_active_sets, *data)))
    slopes = batched(jax.grad(first_input), *data)
    counts = (expected[:, 2] > 1e-2) & np.isfinite(slopes).all(1)
    assert counts.sum() > 200
    np.testing.assert_allclose(slopes[counts], expected[counts, :2], atol=0.02)


@both_methods
def test_medians_of_tiny_and_of_thin_clouds(method):
    def median(points):
        return (
            solution := jd.solve(jd.Problem(F.Distance(points)), method)
        ).mean, solution.converged

    clouds, medians = np.random.default_rng(0).normal(size=(600, 10, 4)), jax.jit(jax.vmap(median))
    x, converged = medians((1e-22 * clouds).astype(np.float32))
    assert converged.all()
    expected = list(map(oracles.median, clouds[:24]))
    np.testing.assert_allclose(1e22 * np.asarray(x[:24]), expected, atol=1e-3)
    # Along a thin cloud the gradient is nearly all rounding, so most runs must claim nothing.
    thin = (clouds * [1000, 1, 1, 1]).astype(np.float32)
    x, converged = map(np.asarray, medians(thin))
    assert converged.sum() > 100
    points = thin[converged].astype(float)
    for side in (-5, 5):  # with the other variables at their best, the slope must point back
        there = x[converged, None] + np.array([side, 0, 0, 0.0])
        for _ in range(200):
            weights = 1 / np.linalg.norm(there - points, axis=2, keepdims=True)
            there[:, 0, 1:] = ((weights * points).sum(1) / weights.sum(1))[:, 1:]
        assert np.all(side * (weights * (there - points))[..., 0].sum(1) > 0)


@both_methods
def test_the_gain_of_an_unstable_plant(method):
    times = np.arange(20)
    free = (1.4 ** (times + 1)).astype(np.float32)
    forced = np.tril(1.4 ** np.abs(times[:, None] - times)).astype(np.float32)
    gain = -np.linalg.pinv(np.r_[forced, np.eye(20)])[:, :20] @ free

    def inputs(state):
        cost = F.LeastSquares(forced, -free * state) + F.SquaredDistance(np.zeros(20))
        return jd.solve(jd.Problem(cost), method).mean

    @jax.jit
    def both_modes(state):
        forward = jax.linearize(inputs, state)[1]
        return forward(1.0), jax.vmap(jax.linear_transpose(forward, state))(jnp.eye(20))[0]

    for found in both_modes(7.0):
        np.testing.assert_allclose(found, gain, atol=0.01 * np.abs(gain).max())


def test_the_tip_of_a_thin_wedge():
    wedge = S.Polyhedron([[1, -1e-3], [-1, -1e-3]], [-1, -1])
    check(jd.solve(jd.Problem(F.SquaredDistance(np.zeros(2)), wedge), POOLED), [0, 1000], atol=1)


def test_feasible_portfolios_are_not_infeasible():
    random, n, cap = np.random.default_rng(0), 20, 0.08
    factors = 0.1 * random.normal(size=(n, 4))
    root = np.linalg.cholesky(factors @ factors.T + np.diag(random.uniform(0.01, 0.04, n))).T
    assert np.linalg.norm(root.mean(1)) < cap  # equal weights are strictly feasible

    def status(returns, held):
        cost = F.Linear(-returns) + F.L1(0.01).of(np.eye(n), held)
        return jd.solve(jd.Problem(cost, S.Simplex() & S.Ball(radius=cap).of(root)), POOLED).status

    found = batched(status, 0.06 * random.normal(size=(128, n)), random.dirichlet(np.ones(n), 128))
    assert Status.INFEASIBLE not in found
    assert (found == Status.CONVERGED).sum() >= 120
