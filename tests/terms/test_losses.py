"""Weights, factors, and the terms with logarithms, against CVXPY and scikit-learn."""

import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from sklearn import covariance, linear_model, metrics

import jaxdpm as jd
from jaxdpm._problem.agents import Agents
from tests.helpers import oracles, zoo
from tests.helpers.checks import check, check_both_modes
from tests.helpers.marks import quick_only
from tests.helpers.processes import jaxdpm

f, s = jd.functions, jd.sets
X, REPEATS = zoo.INSIDE + 0.3 * zoo.C**2, np.array([2, 0, 1, 3, 1, 1])
LOSSES = {
    "LeastSquares": zoo.B,
    "Logistic": zoo.Y,
    "Hinge": zoo.Y,
    "Huber": zoo.B,
    "Quantile": zoo.B,
    "Poisson": zoo.COUNTS,
}


@jax.jit
def _measured(problem):
    agents, x = Agents.of(problem.kinds(), zoo.N), jnp.asarray(X[None])
    return agents.values(x), agents.exact_prox(3 * x - 1, jnp.asarray(0.2)).x


def measured(term):
    return _measured(jd.Problem(term, n=zoo.N))


@pytest.mark.parametrize("name", LOSSES)
def test_a_whole_weight_repeats_its_row(name):
    loss, target = getattr(f, name), LOSSES[name]
    repeated = loss(np.repeat(zoo.A, REPEATS, 0), np.repeat(target, REPEATS))
    for got, expected in zip(
        measured(loss(zoo.A, target, weights=REPEATS)), measured(repeated), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize(
    "name", quick_only(zoo.FUNCTIONS, "Quadratic", "Huber", "L1.of", "Smooth", "Custom")
)
def test_a_number_times_a_function(name):
    entry, z = zoo.FUNCTIONS[name], cp.Variable(zoo.N)
    cost = 0.2 * 1.5 * zoo.twin(entry, z) + cp.sum_squares(z - (3 * X - 1)) / 2
    value, point = measured(np.float64(2) * zoo.term(entry) * 3 / 4)
    np.testing.assert_allclose(point[0], oracles.minimize(z, cost, [], "SCS"), atol=1e-6)
    z.value = X
    assert value == pytest.approx(1.5 * zoo.twin(entry, z).value)


def _square(x, center):
    return jnp.sum((x - center) ** 2)


@pytest.mark.slow
def test_factors_differ_between_agents_and_have_gradients():
    def mean(factors):
        agents = [jd.Agent(factors[i] * f.Smooth(_square, np.full(1, i))) for i in range(3)]
        problem = jd.Problem.from_agents(agents, n=1)
        assert problem.members is None  # one kind
        return jd.solve(problem).mean[0]

    value, gradient = jax.value_and_grad(mean)(np.array([1.0, 0, 3]))
    np.testing.assert_allclose([value, *gradient], [1.5, -1.5 / 4, -0.5 / 4, 0.5 / 4], atol=1e-6)


def test_a_factor_keeps_the_precision_and_the_structure():
    assert jd.Problem(jnp.float64(2) * f.Linear(np.ones(2, np.float32))).dtype == np.float32
    like = {"a": np.ones(2), "b": np.ones(1)}
    assert jd.Problem(-2 * f.Linear(like), like=like).objective.c.tolist() == [-2, -2, -2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * f.L1(), "-1.0 times L1 is not convex"),
        (lambda: np.ones(2) * f.L1(), "one number"),
        (lambda: np.inf * f.L1(), "finite"),
        (lambda: f.L1(weights=[1, -1]), "negative"),
        (lambda: f.Huber(zoo.A, zoo.B, weights=-zoo.W), "negative"),
        (lambda: f.Logistic(zoo.A, zoo.Y, weights=[1, 2]), "rows"),
        (lambda: f.Quantile(zoo.A, zoo.B, 1.0), "between 0 and 1"),
        (lambda: f.Poisson(zoo.A, zoo.B), "negative count"),
        (f.LogDet, "needs a matrix"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        jd.Problem(make())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["AdaptiveDPM", "Centralized", "MultiplierDPM"])
@pytest.mark.parametrize("rows", [2, 6])
def test_the_gradient_by_a_weight_of_zero(method, rows):
    a, b, w = zoo.A[:rows], zoo.B[:rows], 1.0 * REPEATS[:rows]

    def by_solver(w):
        problem = jd.Problem(f.LeastSquares(a, b, weights=w) + f.SquaredDistance(X))
        return jd.solve(problem, getattr(jd, method)(), tol=1e-9).mean.sum()

    def by_formula(w):
        return jnp.linalg.solve((a.T * w) @ a + np.eye(zoo.N), (w * b) @ a + X).sum()

    np.testing.assert_allclose(jax.grad(by_solver)(w), jax.grad(by_formula)(w), atol=1e-6)


@pytest.mark.slow
def test_weights_on_sparse_rows():
    a = sparse.random_array((30, 2000), density=0.01, rng=0).tocsr()
    b, w = np.cos(np.arange(30)), np.arange(30) % 4 * 1e3
    expected = a.T @ np.linalg.solve((w[:, None] * (a @ a.T).toarray()) + np.eye(30), w * b)
    check(jd.solve(jd.Problem(f.LeastSquares(a, b, weights=w) + f.NormPower())), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_proxes_with_exponentials_hold_at_every_scale(dtype):
    v = np.outer([-1, 1], np.geomspace(1e-6, 1e6, 25)).ravel().astype(dtype)
    eps = np.finfo(dtype).eps
    for t in np.geomspace(1e-6, 1e6, 7).astype(dtype):
        z = np.asarray(f.Entropy().prox(v, t), float)
        inside, logs = z > 1e-18, np.log(np.maximum(z, 1e-300))
        errors = abs(z - v + t * (logs + 1)) / (z + abs(v) + t * (abs(logs) + 1))
        assert errors[inside].max() < 8 * eps
        assert (v[~inside] < -40 * t).all()
        rows = f.Poisson(None, np.full_like(v, 3)).piece().outer
        z = np.asarray(rows.prox(v, t), float)
        sizes = abs(v) + 3 * t + (1 + abs(z)) * (1 + t * np.exp(z))
        assert (abs(z - v + t * (np.exp(z) - 3)) / sizes).max() < 8 * eps


SAMPLES = np.random.default_rng(0).normal(size=(40, 4)) @ (np.eye(4) + zoo.A[:4] / 3)
OFF = 1 - np.eye(4)


def graphical_lasso(samples, alpha):
    each = jnp.einsum("mki,mkj->mij", *[samples.reshape(4, 10, 4)] * 2) / 40
    return jd.Problem(f.LogDet() / 4 + f.Linear(each) + f.L1(alpha / 4, weights=OFF), like=OFF)


@pytest.mark.parametrize("scale", quick_only([1, 1e-3, 1e3], 1))
@pytest.mark.parametrize("method", quick_only(["AdaptiveDPM", "Centralized"], "AdaptiveDPM"))
def test_a_graphical_lasso(method, scale):
    tight = {"tol": 1e-12, "enet_tol": 1e-12, "max_iter": 1000}
    expected = covariance.graphical_lasso(SAMPLES.T @ SAMPLES / 40, 0.2, **tight)[1]
    solution = jd.solve(graphical_lasso(scale * SAMPLES, 0.2 * scale**2), getattr(jd, method)())
    assert (expected == 0).any()
    check(solution, expected / scale**2, atol=1e-5 / scale**2)
    assert np.isfinite(solution.objective)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["AdaptiveDPM", "Centralized", "MultiplierDPM"])
def test_the_gradient_of_a_graphical_lasso(method):
    def solved(*data):
        return jd.solve(graphical_lasso(*data), getattr(jd, method)(), tol=1e-10).mean

    check_both_modes(solved, (SAMPLES, 0.2), tolerance=1e-4)


@pytest.mark.slow
def test_a_singular_covariance_has_no_inverse():
    problem = jd.Problem(f.LogDet() + f.Linear(np.diag([1.0, 0])), like=np.eye(2))
    assert not jd.solve(problem, max_steps=3000).converged
    assert not jd.solve(problem, jd.Centralized(), max_steps=300).converged


@pytest.mark.slow
def test_matrices_and_factors_in_a_config(tmp_path):
    (tmp_path / "a.toml").write_text(
        """[problem]
        n = 4
        objective = [{kind = "LogDet", factor = 3}, {kind = "Linear", c = [2, 1, 1, 2]}]"""
    )
    jaxdpm("run", tmp_path / "a.toml", "--out", tmp_path)
    mean = xr.load_dataset(tmp_path / "solution.nc")["mean"]
    np.testing.assert_allclose(mean, [2, -1, -1, 2], atol=1e-5)


@pytest.mark.parametrize("kind", quick_only(["quantile", "poisson"], "poisson"))
@pytest.mark.parametrize("penalized", quick_only([False, True], True))
def test_the_command_agrees_with_scikit_learn_on_raw_columns(kind, penalized, tmp_path):
    random = np.random.default_rng(0)
    plain, w = random.normal(size=(203, 3)), random.integers(0, 4, 203)
    a, y = plain * [1e3, 1, 0.01] + [5e3, 0, 0], random.poisson(np.exp(3 + plain @ [0.5, 0, -0.3]))
    y = y + (kind == "quantile") * random.uniform(size=203)
    pd.DataFrame(np.c_[a, w, y], columns=[*"abcwy"]).to_csv(tmp_path / "a.csv", index=False)
    flags, alpha = ["--intercept", "--weights", "w", "--json"], 0.05 * penalized
    if kind == "quantile":
        flags += ["--level", 0.8, "--lasso", alpha]
        model = linear_model.QuantileRegressor(quantile=0.8, alpha=alpha).fit(a, y, w)
        score = metrics.d2_pinball_score(y, model.predict(a), sample_weight=w, alpha=0.8)
    else:
        flags += ["--ridge", alpha]
        model = linear_model.PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-10)
        score = model.fit(a, y, w).score(a, y, w)
    answer = json.loads(jaxdpm("solve", kind, tmp_path / "a.csv", *flags).stdout)
    assert answer["status"] == "CONVERGED"
    np.testing.assert_allclose(answer["mean"], np.r_[model.coef_, model.intercept_], 1e-4, 1e-9)
    assert answer["d2"] == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize("constraint", [s.Simplex(0.3), s.L1Ball(radius=0.3)])
def test_an_entropy_over_a_polytope_gives_the_softmax_down_to_its_least_entries(constraint):
    costs = np.array([0.0, 2, 12, -1])
    problem = jd.Problem(f.Entropy() + f.Linear(costs), constraint)
    x = Agents.of(problem.kinds(), 4).exact_prox(np.zeros((1, 4)), np.asarray(1e12))[0]
    np.testing.assert_allclose(x[0], 0.3 * np.exp(-costs) / np.exp(-costs).sum(), rtol=1e-8)


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [
        (f.Entropy(), s.Box(upper=-np.eye(2))),
        (f.Entropy(), s.L1Ball(-np.eye(2))),
        (f.LogDet(), s.Halfspace(np.eye(2), -1.0)),
    ],
)
def test_a_set_that_misses_the_domain_is_refused(objective, constraint):
    def pose(constraint):
        return jd.Problem(objective, constraint, like=np.eye(2))

    with pytest.raises(ValueError, match="within its objective's domain"):
        pose(constraint)
    status = jax.jit(lambda constraint: jd.solve(pose(constraint), jd.PDM()).status)(constraint)
    assert status == jd.Status.INVALID
