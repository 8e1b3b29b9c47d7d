"""The pooled solver, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxdpm as jd
from bench import layers
from jaxdpm import Status
from tests.helpers import oracles, zoo
from tests.helpers.checks import check, check_both_modes
from tests.helpers.marks import quick_only

f, s, POOLED = jd.functions, jd.sets, jd.Centralized()
CENTERS = 0.3 * (3 * zoo.A[0] + [-1, -4, 3, -3]) + np.random.default_rng(0).normal(size=(3, zoo.N))
PAIRS = [
    f"{name}-{limit}"
    for name, limit in zip(zoo.FUNCTIONS, [*zoo.SETS, *reversed(zoo.SETS)], strict=False)
]
DATA = layers.rows_in_halfspaces(6)
FIRST = [x[0] for x in DATA]


@pytest.mark.usefixtures("trust_the_sets")
@pytest.mark.parametrize("pair", quick_only(PAIRS, PAIRS[0]))
def test_answers_and_gradients_over_the_zoo(pair):
    function, limit = zoo.FUNCTIONS[pair.split("-")[0]], zoo.SETS[pair.split("-")[1]]

    def solved(centers, own, of_set, method=POOLED):
        objective = function[1](*own) + f.SquaredDistance(centers, 5.0)
        return jd.solve(jd.Problem(objective, limit[1](*of_set)), method, tol=1e-10).x

    z, data = cp.Variable(zoo.N), (CENTERS, function[0], limit[0])
    cost = 3 * zoo.twin(function, z) + 2.5 * cp.sum_squares(z[None] - CENTERS)
    value, slope = check_both_modes(solved, data, tolerance=1e-4, least=0)
    np.testing.assert_allclose(
        value[0], oracles.minimize(z, cost, zoo.twin(limit, z), "SCS"), 0, 1e-6
    )
    if pair in PAIRS[::4]:
        theirs = check_both_modes(lambda *d: solved(*d, None), data, tolerance=1e-3, least=0)[1]
        np.testing.assert_allclose(slope, theirs, atol=1e-6)


def test_a_layer_and_its_gradient():
    def total(*data):
        solution = jax.vmap(lambda *one: jd.solve(layers.in_halfspaces(*one), POOLED))(*data)
        return solution.mean.sum(), solution

    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(*DATA)
    answers, gradients = zip(*map(layers.exact_fit, *DATA), strict=True)
    assert solution.converged.all()
    assert (solution.steps.max() < 20, solution.rounds.max()) == (True, 0)
    np.testing.assert_allclose(solution.mean, answers, atol=1e-6)
    np.testing.assert_allclose(gradient, gradients, atol=1e-7)


@pytest.mark.parametrize(("dtype", "digits"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_units_do_not_matter(dtype, digits):
    (b, a, normals), units = FIRST, np.geomspace(1e-4, 1e4, layers.N)
    data = (x.astype(dtype) for x in (b, a * units, normals * units))
    solution = jd.solve(layers.in_halfspaces(*data), POOLED)
    assert (solution.status, solution.x.dtype) == (Status.CONVERGED, dtype)
    np.testing.assert_allclose(solution.mean * units, layers.exact_fit(*FIRST)[0], atol=digits)


def test_a_warm_start_on_new_data():
    steps = {"history": ["objective"], "max_steps": 99}  # a history rules out the guess
    cold = jd.solve(layers.in_halfspaces(*FIRST), POOLED, **steps)
    moved = FIRST[0] * 1.001, *FIRST[1:]
    warm = jd.solve(layers.in_halfspaces(*moved), POOLED, state=cold.state, **steps)
    check(warm, layers.exact_fit(*moved)[0], steps=2 * cold.steps - 1)


@pytest.mark.parametrize("gap", [1.0, 1e-5])
def test_sets_that_do_not_meet(gap):
    b, a, normals = FIRST
    normals, limits = np.r_[normals[:-1], -normals[:1]], np.r_[np.ones(layers.M - 1), -1 - gap]
    solution = jd.solve(jd.Problem(f.LeastSquares(a, b), s.Halfspace(normals, limits)), POOLED)
    assert (solution.status, solution.converged) == (Status.INFEASIBLE, False)
    assert "AdaptiveDPM" in str(solution)


@pytest.mark.slow
def test_no_minimum():
    problem = jd.Problem(f.Linear([1.0, -1]), s.Box(lower=0))
    assert jd.solve(problem, POOLED).status == Status.UNBOUNDED


def test_it_takes_no_channel():
    with pytest.raises(ValueError, match="all the data in one place"):
        jd.solve(layers.in_halfspaces(*FIRST), POOLED, channel=jd.channels.Drop(0.1), key=0)


def test_separable_terms_need_no_matrix():
    points = np.random.default_rng(0).normal(size=(4, 300))

    def solved(points):
        problem = jd.Problem(f.SquaredDistance(points) + f.L1(0.1), s.Box(-0.5, 0.5))
        return jd.solve(problem, POOLED).mean

    mean = points.mean(0)
    expected = np.clip(mean - mean.clip(-0.1, 0.1), -0.5, 0.5)
    traced = jax.jit(solved).trace(points)
    np.testing.assert_allclose(traced.lower().compile()(points), expected, atol=1e-8)
    assert "300,300" not in str(traced.jaxpr)


@pytest.mark.slow
def test_beyond_a_dense_factorization():
    random, n = np.random.default_rng(0), 3000
    a = sparse.random_array((400, n), density=0.01, rng=random, format="csr")
    b, z = random.normal(size=400), cp.Variable(n)
    loss = f.LeastSquares([a[:200], a[200:]], b.reshape(2, -1))
    problem = jd.Problem(loss + f.L1(0.1) + f.NormPower(weight=0.05), s.Box(-0.5, 0.5))
    cost = cp.sum_squares(a @ z - b) / 2 + 0.2 * cp.norm1(z) + 0.05 * cp.sum_squares(z)
    check(jd.solve(problem, POOLED), oracles.minimize(z, cost, [cp.abs(z) <= 0.5]), steps=100)


@pytest.mark.slow
def test_a_wide_median_and_its_gradient():
    points = np.random.default_rng(0).normal(size=(5, 1100))

    def total(points):
        solution = jd.solve(jd.Problem(f.Distance(points)), POOLED)
        assert solution.state.x.shape == (5, 5)  # it ran in the span of the points
        return solution.mean.sum()

    expected = oracles.median_gradient(points, np.ones(1100))[1]
    np.testing.assert_allclose(jax.grad(total)(points), expected, atol=1e-6)


@pytest.mark.slow
def test_unrolled_steps_have_the_solutions_gradient():
    def total(b):
        problem = layers.in_halfspaces(b, *FIRST[1:])
        return jd.solve(problem, POOLED, max_steps=20, adjoint=jd.Unrolled()).mean.sum()

    np.testing.assert_allclose(jax.grad(total)(FIRST[0]), layers.exact_fit(*FIRST)[1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("path", [None, "wide"])
def test_a_batch(path):
    solution = jd.solve_batch(jax.vmap(layers.in_halfspaces)(*DATA), POOLED, path=path)
    assert solution.converged.all()
    np.testing.assert_allclose(
        solution.mean, [x for x, _ in map(layers.exact_fit, *DATA)], atol=1e-6
    )


@pytest.mark.slow
def test_a_function_with_a_domain():
    counts = np.array([[3.0, 500], [5, 700]])
    rates = f.Smooth(lambda x, y: jnp.sum(x - y * jnp.log(x)), counts)
    check(jd.solve(jd.Problem(rates, n=2), POOLED), [4, 600], steps=40, rtol=1e-6)
