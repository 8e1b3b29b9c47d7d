"""`CvxpyLayer`, held to Clarabel's answers and their differences."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._cvxpy.translation import Translation
from tests.cvxpy import models
from tests.cvxpy.models import given, least, variable
from tests.helpers.marks import quick_only

IN_FLOAT32 = [
    "nonnegative_least_squares",
    "logistic_regression",
    "softmax_regression",
    "group_lasso",
    "softmax",
    "markowitz",
    "portfolio_with_a_risk_limit",
    "predictive_control",
    "battery",
    "water_filling",
    "nearest_correlation",
    "power_norm_fit",
]


def assert_agrees(problem, x, **options):
    """Clarabel is itself only good to 1e-6 on some of these, and so its differences to 1e-3."""
    parameters = problem.parameters()
    values, changes = [np.array(p.value, float) for p in parameters], models.directions(parameters)
    layer = jd.CvxpyLayer(problem, parameters, [x], **options)
    (found,), (slope,) = jax.jvp(layer, values, list(map(np.asarray, changes)))
    np.testing.assert_allclose(found, models.by_clarabel(problem, x, values, **options), atol=1e-5)
    expected = models.slope_by_clarabel(problem, x, values, changes, **options)
    assert np.abs(expected).max() > 1e-2
    np.testing.assert_allclose(slope, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("name", quick_only(models.MODELS, "battery", "group_lasso"))
def test_every_model(name):
    problem, _, x = models.built(name)
    assert_agrees(problem, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_FLOAT32)
def test_batches_of_gradients_in_float32(name):
    problem, parameters, x = models.built(name)
    layer, weights = jd.CvxpyLayer(problem, parameters, [x]), np.cos(np.arange(x.size))
    changes = models.directions(parameters)
    batch = [
        np.stack([p.value, p.value + 0.02 * d]) for p, d in zip(parameters, changes, strict=True)
    ]

    def loss(values):
        (found,) = jax.vmap(layer)(*values)
        return jnp.sum(found.reshape(2, -1) @ weights), found

    with jax.enable_x64(False):
        gradients, found = jax.jit(jax.grad(loss, has_aux=True))(batch)
    assert found.dtype == np.float32
    for k in range(2):
        values = [value[k] for value in batch]
        np.testing.assert_allclose(found[k], models.by_clarabel(problem, x, values), atol=5e-4)
        expected = models.slope_by_clarabel(problem, x, values, changes).ravel()
        slope = sum(np.vdot(np.array(g)[k], d) for g, d in zip(gradients, changes, strict=True))
        assert slope == pytest.approx(expected @ weights, abs=3e-3 * np.abs(expected).sum())


def test_atoms_that_are_terms_add_no_variables():
    lifted = {
        name
        for name, (problem, _, _) in zip(
            models.MODELS, map(models.built, models.MODELS), strict=True
        )
        if Translation.of(problem, problem.parameters(), problem.variables()).n
        > sum(v.size for v in problem.variables())
    }
    with_cones = {"softmax_regression", "power_norm_fit", "cobb_douglas", "nearest_distribution"}
    assert lifted == with_cones | {"robust_linear_program", "largest_eigenvalue"}


def _odd_models():
    """They take the paths of the translation that the usual kinds leave out."""
    random = np.random.default_rng(0)
    a, x, square = random.normal(size=(3, 4)), variable(4), variable(3, 3)
    near = cp.sum_squares(x - (target := given(np.array([2.1, -1.7, 0.6, 1.2]))))
    close = cp.sum_squares(square - given(random.normal(size=(3, 3))))
    sparse = variable(3, 3, sparsity=[(0, 1, 2), (1, 2, 0)])
    diagonal, pair = variable(3, 3, diag=True), cp.Variable((2, 2, 2), name="y")
    yield "concave atoms", least(near - cp.min(x) - cp.sum(cp.minimum(x, a[0])) + cp.sum(cp.neg(x)))
    yield "along an axis", least(close + cp.sum(cp.max(square, 0) + cp.norm(square, "inf", 1) / 3))
    yield "atoms of atoms", least(near + cp.sum_squares(cp.pos(a @ x)) + cp.pos(cp.norm(x) - 1))
    yield "offsets", least(cp.sum(cp.logistic(a @ x - target[:3])) + np.arange(1, 5) @ cp.square(x))
    yield "weighted entropy", least(-np.arange(1, 5) @ cp.entr(x) + target @ x)
    yield "a convex parameter", least(near + cp.sum(cp.pos(x + cp.abs(target))))
    yield "a concave form", models.most(cp.quad_form(a @ x - 1, -np.eye(3) - 1) - near)
    yield (
        "bounds on atoms",
        least(near, cp.maximum(x, 2 * x) <= 3, cp.min(x) >= -0.5, cp.abs(a @ x) <= 1),
    )
    yield "ellipsoids", least(near, cp.quad_form(x, a.T @ a) <= given(0.5), cp.sum_squares(x) <= 3)
    yield "many balls", least(near, *(cp.norm(x[k : k + 2] - 0.1 * k) <= 1 for k in range(3)))
    yield "bounds by parameters", least(cp.sum_squares(variable(4, bounds=[target, 3]) - a[0]))
    for name, own in ("sparse", sparse), ("diagonal", diagonal):
        yield name, least(cp.sum_squares(own - given(a[:, :3])), cp.sum(own) == 1)
    halves = [square[:2, :2], square[1:, 1:]]
    yield "two cones", least(close, *(half >> 0.2 * np.eye(2) for half in halves))
    yield "three axes", least(near + cp.sum_squares(pair), cp.vec(pair[0] + pair[1], "C") == x)


ODD = dict(_odd_models())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(SCIPY backend|sparse CVXPY)")
@pytest.mark.parametrize("name", ODD)
def test_odd_models(name):
    assert_agrees(ODD[name], ODD[name].var_dict["x"])


@pytest.mark.slow
def test_a_geometric_program():
    x, wall, power = variable(3, pos=True), given(8.0, pos=True), given(0.9)
    constraints = [2 * (x[0] * x[1] + x[0] * x[2]) <= wall, x[1] * x[2] <= 3, x[1] <= 0.5 * x[2]]
    assert_agrees(models.most(cp.prod(x) * x[0] ** power, *constraints), x, gp=True)


@pytest.mark.slow
def test_duals_of_every_kind_of_constraint_and_their_derivatives():
    x, target = variable(2, 2), given(np.array([[3.0, 2], [1, -2]]))
    constraints = [cp.trace(x) == 1, x <= 0.8, cp.norm(x[:, 1]) <= 0.35, x >> 0]
    problem = least(cp.sum_squares(x - target), *constraints)
    duals, change = [c.dual_variables[0] for c in constraints], np.array([[1.0, -2], [0.5, 1]])
    found, slopes = jax.jvp(jd.CvxpyLayer(problem, [target], duals), [target.value], [change])
    for dual, value, slope in zip(duals, found, slopes, strict=True):
        np.testing.assert_allclose(
            value, models.by_clarabel(problem, dual, [target.value]), atol=1e-4
        )
        expected = models.slope_by_clarabel(problem, dual, [target.value], [change], 1e-2)
        np.testing.assert_allclose(slope, expected, atol=1e-2)


@pytest.mark.slow
def test_a_face_of_solutions_is_no_reason_to_stall():
    """This bounds a correlation by the others (Boyd and Vandenberghe, example 8.3)."""
    x, bounds = (
        variable(4, 4, PSD=True),
        given(np.array([[0.6, 0.8, 0.5, -0.8], [0.9, 0.9, 0.7, -0.4]])),
    )
    known = cp.hstack([x[0, 1], x[0, 2], x[1, 3], x[2, 3]])
    problem = models.most(x[0, 3], known >= bounds[0], known <= bounds[1], cp.diag(x) == 1)
    batch = bounds.value + 0.02 * np.random.default_rng(0).normal(size=(32, 2, 4))
    solution = jd.CvxpyLayer(problem, [bounds], [x]).solve(batch)
    assert solution.converged.all()
    expected = [models.by_clarabel(problem, x, [one])[0, 3] for one in batch]
    np.testing.assert_allclose(solution.objective, expected, atol=1e-7)
    assert np.linalg.eigvalsh(solution.mean["x"]).min() > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_softmax_of_wide_and_masked_logits(dtype):
    problem, parameters, x = models.built("softmax")
    logits = (
        np.random.default_rng(0).normal(size=(4, 16, 5)) * np.array([10, 30, 1, 1])[:, None, None]
    )
    logits[2:, :, :2] = [[[-1e4]], [[-1e9]]]
    logits, layer = logits.reshape(-1, 5).astype(dtype), jd.CvxpyLayer(problem, parameters, [x])
    change = np.cos(np.arange(logits.size), dtype=dtype).reshape(logits.shape)
    found = jax.jvp(lambda logits: layer(logits)[0], [logits], [change])
    expected = jax.jvp(jax.nn.softmax, [logits], [change])
    np.testing.assert_allclose(found, expected, atol=1e-6 if dtype is np.float64 else 2e-4)


def _without_a_solution():
    x, y, c = variable(), cp.Variable(), cp.Parameter(nonneg=True)
    yield "log", models.most(c * y, y <= cp.log(x))
    yield "sqrt", models.most(c * cp.sqrt(x))
    yield "log_sum_exp", least(c * cp.log_sum_exp(cp.hstack([x, 0])))
    yield "semidefinite", least(c * y, cp.bmat([[x, 1], [1, y]]) >> 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", dict(_without_a_solution()))
def test_a_run_that_follows_a_cone_for_ever_has_not_converged(name):
    problem = dict(_without_a_solution())[name]
    layer = jd.CvxpyLayer(problem, problem.parameters(), [])
    assert not layer.solve(np.geomspace(1e-3, 1e3, 24), max_steps=3000).converged.any()


@pytest.fixture(scope="module")
def clipping():
    x, target, lower = variable(3), cp.Parameter(3, name="target"), cp.Parameter(name="lower")
    problem = models.most(7 - cp.sum_squares(x - target), x >= lower, x <= 1, cp.sum(x) <= 2.5)
    return jd.CvxpyLayer(problem, [target, lower], [x])


def test_a_batch_may_leave_out_some_parameters_and_a_failure_is_its_lanes_own(clipping):
    target, lower = np.array([0.5, -2, 3]), np.array([0, -np.inf, 0.9, 1.1, np.nan])
    solution = clipping.solve(target, lower)
    statuses = [jd.Status(int(status)).name for status in solution.status]
    assert statuses == ["CONVERGED", "CONVERGED", "INFEASIBLE", "INFEASIBLE", "INVALID"]
    np.testing.assert_allclose(solution.mean["x"][:2], [[0.5, 0, 1], [0.5, -2, 1]], atol=1e-9)
    np.testing.assert_allclose(solution.objective[:2], [-1, 3])
    with pytest.warns(UserWarning, match="3 of 5 runs did not converge.*INFEASIBLE"):
        (x,) = clipping(target, lower)
    assert np.isnan(x[2:]).all()
    gradient = jax.jit(jax.grad(lambda target: clipping(target, lower)[0][:2].sum()))(target)
    np.testing.assert_allclose(gradient, [2, 1, 0], atol=1e-9)


@pytest.mark.slow
def test_warm_starts_other_solvers_options_and_float32_beside_x64(clipping):
    target = np.array([[0.5, -2, 3], [0.1, 0.2, 0.3]], np.float32)
    first = clipping.solve(target, 0)
    assert first.mean["x"].dtype == np.float32
    later = clipping.solve(target + 0.1, 0, state=first.state)
    np.testing.assert_allclose(later.mean["x"], np.clip(target + 0.1, 0, 1), atol=1e-5)
    with pytest.warns(UserWarning, match="eps belong to another solver"):
        (x,) = clipping(target, 0, solver_args={"eps": 1e-8, "max_steps": 50}, warm_start=True)
    np.testing.assert_allclose(x, np.clip(target, 0, 1), atol=1e-5)


def test_bad_values_are_refused_by_name(clipping):
    for values, message in [
        ((np.ones(4), 0), r"'target' has shape \(3,\), but its value has shape \(4,\)"),
        ((np.ones(3),), r"a value for each of \(target, lower\)"),
        ((np.ones(3), "low"), "parameter 'lower': expected real numbers"),
        ((np.ones((2, 3)), np.ones(5)), "batches differ in size.*'target': 2, 'lower': 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            clipping(*values)


def test_bad_models_are_refused_by_name():
    x, p, q = variable(2), cp.Parameter(2, name="p"), cp.Parameter(name="q", nonneg=True)
    cost = cp.sum_squares(x - p)
    for problem, parameters, variables, message in [
        (least(cost + cp.Variable(name="k", integer=True)), [p], [x], "'k' is an integer"),
        (least(cost + cp.Variable(name="k", boolean=True)), [p], [x], "'k' is an integer"),
        (least(cost, cp.sqrt(cp.norm1(x)) >= 1), [p], [x], r"not DCP, at .*norm1\(x\)"),
        (least(cost + x[0] * q * q), [p, q], [x], "not DPP in 'q'"),
        (least(cost + cp.abs(cp.Variable(name="z", complex=True))), [p], [x], "complex.*in z"),
        (least(cost), [], [x], "each of the model's once.*'p'"),
        (least(cost), [p, q], [x], "no other: 'q'"),
        (least(cost), p, [x], "parameters must be a list"),
        (least(cost), [p], [cp.Variable(name="y")], "no variable 'y'"),
        (cost, [p], [x], "must be a cvxpy.Problem"),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.CvxpyLayer(problem, parameters, variables)


@pytest.mark.slow
def test_cvxpy_is_optional_and_the_error_names_the_extra():
    program = """
import sys
import jaxdpm as jd
from jaxdpm._app import names
jd.solve, jd.sweep, names.methods()
assert "cvxpy" not in sys.modules
sys.modules["cvxpy"] = None
from jaxdpm import *
for missing in (CvxpyLayer, CvxpySolver, from_cvxpy):
    try:
        missing()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout.count("jaxdpm[cvxpy]") == 3, printed.stderr
