"""Variables that are matrices or pytrees, and the terms on matrices."""

import collections

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.checks import check_both_modes

f, s = jd.functions, jd.sets
RANDOM = np.random.default_rng(0)
LIKE = {"w": np.zeros((2, 2)), "b": np.zeros(())}
POINTS = {"w": RANDOM.normal(size=(5, 2, 2)), "b": RANDOM.normal(size=5)}
FLAT = np.column_stack([POINTS["b"], POINTS["w"].reshape(5, 4)])  # keys in sorted order
MEDIAN = oracles.median(FLAT)
ANSWER = {"w": MEDIAN[1:].reshape(2, 2), "b": MEDIAN[0]}


def assert_trees_close(got, expected, atol):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol), got, expected)


def test_points_go_in_and_come_out_in_the_structure():
    solution = jd.solve(
        jd.Problem(f.Distance(POINTS), like=LIKE),
        jd.PDM(),
        x0={"w": np.ones((2, 2)), "b": np.arange(5.0)},
        reference=ANSWER,
        tol=0,
        max_steps=400,
        history=["x", {"bias": lambda x: x["b"]}],
    )
    assert_trees_close(solution.mean, ANSWER, 1e-9)
    assert solution.error < 1e-9
    assert solution.x["w"].shape == (5, 2, 2)
    np.testing.assert_array_equal(solution.history["x"]["w"][0], np.ones((5, 2, 2)))
    np.testing.assert_array_equal(solution.history["bias"][0], np.arange(5.0))
    assert "mean['w']" in str(solution)


def test_sweeps_batches_and_lists_of_agents_take_the_structure():
    each = [jax.tree.map(lambda x, i=i: x[i], POINTS) for i in range(5)]
    problem = jd.Problem.from_agents([jd.Agent(f.Distance(one)) for one in each], like=LIKE)
    options = {"tol": 0, "max_steps": 400, "reference": ANSWER}
    assert jd.sweep(problem, jd.PDM(), {"alpha": [0.4, 0.5]}, **options).error.max() < 1e-8
    options["reference"] = jax.tree.map(lambda x: np.stack([x, x + 1])[:, None], ANSWER)
    both = POINTS, jax.tree.map(lambda x: x + 1, POINTS)
    batch = jd.solve_batch(
        [jd.Problem(f.Distance(a), like=LIKE) for a in both], jd.PDM(), **options
    )
    assert batch.error.max() < 1e-8
    np.testing.assert_allclose(batch.mean["w"][1], ANSWER["w"] + 1, atol=1e-8)


@pytest.mark.parametrize(
    "like",
    [
        np.zeros((2, 3)),
        (np.zeros(3), np.zeros(3)),  # NumPy would stack these
        [(np.zeros((2, 2)), np.zeros(2))],
        eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)),
    ],
    ids=["matrix", "equal shapes", "layers", "module"],
)
@pytest.mark.parametrize("m", [2, 3])
def test_a_point_is_flattened_as_jax_would(like, m):
    from jax.flatten_util import ravel_pytree  # noqa: PLC0415

    arrays, rest = eqx.partition(like, eqx.is_array)
    points = jax.tree.map(lambda x: RANDOM.normal(size=(m, *x.shape)), arrays)
    problem = jd.Problem(f.Distance(eqx.combine(points, rest)), s.Box(0.0), like=like)
    expected = jax.vmap(lambda one: ravel_pytree(one)[0])(points)
    np.testing.assert_array_equal(problem.objective.center, expected)


@pytest.mark.slow
def test_a_module_reaches_the_users_functions():
    model = eqx.nn.MLP(3, "scalar", 0, 0, key=jax.random.key(0))  # linear, beside an activation
    x, y = RANDOM.normal(size=(4, 6, 3)), RANDOM.normal(size=(4, 6))

    def loss(model, data):
        return jnp.sum((jax.vmap(model)(data[0]) - data[1]) ** 2)

    def no_bias(model):
        return eqx.tree_at(lambda m: m.layers[0].bias, model, replace_fn=jnp.zeros_like)

    fit = jd.solve(jd.Problem(f.Smooth(loss, (x, y)), s.Custom(no_bias), like=model))
    weights = np.linalg.lstsq(x.reshape(-1, 3), y.ravel())[0]
    assert fit.converged
    np.testing.assert_allclose(fit.mean(x[0, 0]), x[0, 0] @ weights, atol=1e-5)


BAD = {
    "expected .* like=": lambda: jd.Problem(f.Distance(POINTS["w"])),
    "is a pytree.* like=": lambda: jd.Problem(f.Distance(POINTS)),
    "x0 is a pytree.* like=": lambda: jd.solve(jd.Problem(f.Smooth(jnp.sum)), x0=LIKE),
    "(?s)failed on a vector of 3.* like=": lambda: jd.solve(
        jd.Problem(f.Smooth(lambda w: jnp.sum(np.ones((5, 4)) @ w))), x0=np.zeros((4, 3))
    ),
    "center has the shapes .* but like has": lambda: jd.Problem(
        f.Distance({"w": np.zeros((5, 2, 3)), "b": 0.0}), like=LIKE
    ),
    r"like\['n'\] must be an array of floats": lambda: jd.Problem(like={"n": np.arange(3)}),
    "needs a matrix variable": lambda: jd.Problem(f.NuclearNorm(), n=4),
    "square matrices, not 2 x 3": lambda: jd.Problem(None, s.Semidefinite(), like=np.zeros((2, 3))),
}


@pytest.mark.parametrize("message", BAD)
def test_a_shape_that_does_not_fit_is_explained(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def rotated(values, rows, columns):
    u, v = (np.linalg.qr(RANDOM.normal(size=(k, k)))[0][:, : len(values)] for k in (rows, columns))
    return (u * values) @ v.T, (u * values) @ u.T


@pytest.mark.parametrize("values", [(2.0, 2, 2), (2.0, 0, 0), (2.0, 0.3, 0.3)])
@pytest.mark.parametrize("shape", [(3, 4), (4, 3)])
def test_derivatives_at_repeated_values(values, shape):
    matrix, symmetric = rotated(np.array(values), *shape)
    nuclear = jd.Problem(f.NuclearNorm(), like=matrix).objective
    check_both_modes(lambda x, t: nuclear.prox(x.ravel(), t), (matrix, 0.5))
    cone = jd.Problem(None, s.Semidefinite(), like=symmetric).constraint
    check_both_modes(lambda x: cone.project(x.ravel()), (symmetric - np.eye(len(symmetric)),))


@pytest.mark.slow
def test_matrix_terms_against_cvxpy():
    targets, x = RANDOM.normal(size=(3, 4, 4)), cp.Variable((4, 4))
    fit = sum(cp.sum_squares(x - target) / 2 + 0.3 * cp.normNuc(x) for target in targets)
    for cone, constraints in ((None, []), (s.Semidefinite(), [x == x.T, x >> 0])):
        cp.Problem(cp.Minimize(fit), constraints).solve(cp.SCS, eps=1e-10)
        objective = f.SquaredDistance(targets) + f.NuclearNorm(0.3)
        solution = jd.solve(jd.Problem(objective, cone, like=targets[0]))
        assert solution.converged
        np.testing.assert_allclose(solution.mean, x.value, atol=1e-5)


@pytest.mark.slow
def test_one_agent_is_a_layer_in_float32_at_repeated_values():
    def total(matrix):
        problem = jd.Problem(f.SquaredDistance(matrix) + f.NuclearNorm(0.5), like=matrix)
        solution = jd.solve(problem)
        return solution.mean.sum(), solution

    gradient, solution = jax.grad(total, has_aux=True)(np.diag(np.float32([3, 3, 0.2])))
    assert solution.converged
    np.testing.assert_allclose(solution.mean, np.diag([2.5, 2.5, 0]), atol=1e-4)
    across = 2.5 / 2.8  # the divided difference of the shrunk values
    expected = [[1, 1, across], [1, 1, across], [across, across, 0]]
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


X, LABELS = RANDOM.normal(size=(4, 8, 2)), RANDOM.integers(3, size=(4, 8))


def held_out_loss(x, ridge):
    def loss(params, data):
        scores = jax.nn.log_softmax(data[0] @ params["w"] + params["b"])
        # Without a ridge on b, a common shift of it is free.
        return ridge * jnp.sum(params["w"] ** 2) - jnp.sum(scores * jax.nn.one_hot(data[1], 3))

    like = {"w": jnp.zeros((2, 3)), "b": jnp.zeros(3)}
    fit = jd.solve(jd.Problem(f.Smooth(loss, (x, LABELS)), like=like), tol=1e-10).mean
    return -jnp.sum(jax.nn.log_softmax(X[0] @ fit["w"] + fit["b"])[:, 0])


@pytest.mark.slow
def test_hypergradients_of_softmax_regression():
    ridges, direction, h = np.array([0.3, 1.0]), RANDOM.normal(size=X.shape), 1e-4
    values = jax.jit(jax.vmap(held_out_loss, (None, 0)))
    by_data = (values(X + h * direction, ridges) - values(X - h * direction, ridges)) / (2 * h)
    by_ridge = (values(X, ridges + h) - values(X, ridges - h)) / (2 * h)
    inside = jax.jit(jax.vmap(jax.grad(held_out_loss, (0, 1)), (None, 0)))(X, ridges)
    np.testing.assert_allclose(np.tensordot(inside[0], direction, 3), by_data, atol=1e-5)
    np.testing.assert_allclose(inside[1], by_ridge, atol=1e-5)
    outside = jax.grad(lambda *both: values(*both).sum(), (0, 1))(X, ridges)
    np.testing.assert_allclose(np.vdot(outside[0], direction), by_data.sum(), atol=1e-5)
    np.testing.assert_allclose(outside[1], by_ridge, atol=1e-5)


def test_the_order_of_a_dicts_keys():
    rows, written = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1]]), {"w": np.zeros(2), "t": 0.0}
    fit = jd.functions.LeastSquares(rows, [1.0, 2, 3])
    for terms in (fit, jd.functions.L1().of(rows), jd.functions.Linear([1.0, 2, 3])):
        with pytest.warns(UserWarning, match="sorted order of like's keys"):
            jd.Problem(terms, like=written)
    jd.Problem(
        jd.functions.Linear(written), jd.sets.Box(np.zeros(3), 1), like=written
    )  # no warning
    options = {"x0": {"t": 0.0, "w": np.ones(2)}, "tol": 0, "max_steps": 200}
    for like, t in ((dict(sorted(written.items())), 1), (collections.OrderedDict(written), 3)):
        mean = jd.solve(jd.Problem(fit, like=like), jd.NIDS(), **options).mean
        assert mean["t"] == pytest.approx(t)
