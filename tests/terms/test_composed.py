"""`.of(a, b)`, and data with many more variables than rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse
from sklearn import linear_model

import jaxdpm as jd
from jaxdpm._numerics.sparse import MANY_COLUMNS
from jaxdpm._problem.agents import Agents
from jaxdpm._solver.request import make_request
from jaxdpm._solver.solve import _solve
from tests.helpers import oracles

f, s = jd.functions, jd.sets
slow = pytest.mark.slow
BOTH = [jd.AdaptiveDPM(), pytest.param(jd.MultiplierDPM(), marks=slow)]
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(14, 3)), RANDOM.standard_t(2, size=14)
N = MANY_COLUMNS + 8
ROWS = sparse.random_array((30, N), density=0.1, rng=RANDOM, data_sampler=RANDOM.standard_normal)
TARGETS = RANDOM.normal(size=30)


def solved(problem, method, expected):
    solution = jd.solve(problem, method)
    assert solution.status == jd.Status.CONVERGED
    assert oracles.distance(solution.x, expected) < 3e-5


@pytest.mark.parametrize("method", BOTH, ids=lambda method: method.name)
def test_total_variation(method):
    signals = np.repeat([0.0, 2, 1], 4) + 0.3 * np.random.default_rng(1).normal(size=(4, 12))
    z, d = cp.Variable(12), np.diff(np.eye(12), axis=0)
    expected = oracles.minimize(z, cp.sum_squares(z[None] - signals) / 2 + 4 * 0.2 * cp.tv(z))
    solved(jd.Problem(f.SquaredDistance(signals) + f.L1(0.2).of(d)), method, expected)


@slow
@pytest.mark.parametrize("method", BOTH, ids=lambda method: method.name)
def test_uneven_shares_of_rows_with_code_of_one_s_own_inside(method):
    def proximal(v, t, w):
        return v - jnp.clip(v, -t * w, t * w)

    def absolute(u, w):
        return w * jnp.sum(jnp.abs(u))

    shares = zip(jd.split_rows(3, A, B), [1.0, 2.0, 3.0], strict=True)
    agents = [jd.Agent(f.Custom(absolute, proximal, np.array(w)).of(*rows)) for rows, w in shares]
    z = cp.Variable(3)
    expected = oracles.minimize(z, np.repeat([1, 2, 3], [5, 5, 4]) @ cp.abs(A @ z - B))
    solved(jd.Problem.from_agents(agents), method, expected)


@slow
@pytest.mark.parametrize("method", BOTH, ids=lambda method: method.name)
def test_sums_smooth_terms_and_compositions_compose(method):
    scale, mix = np.array([1.0, 2, 0.5]), np.tri(3)
    quartic = f.Smooth(lambda u: jnp.sum(scale * u**4))
    objective = (quartic + f.LeastSquares(A, B)).of(mix, 0.1)
    constraint = s.Polyhedron(-A[:2], -0.5).of(2 * np.eye(3)).of(mix)
    z = cp.Variable(3)
    u = mix @ z - 0.1
    cost = scale @ cp.power(u, 4) + cp.sum_squares(A @ u - B) / 2
    expected = oracles.minimize(z, cost, [2 * A[:2] @ mix @ z >= 0.5], "SCS")
    solved(jd.Problem(objective, constraint, jd.networks.chain(2)), method, expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: f.L1().of(A, B[:3]), "L1.of.a has 14 rows, but L1.of.b has 3"),
        (lambda: f.Distance(B[:3]).of(A), "14 rows, but Distance.center has 3"),
        (lambda: f.L1().of(A * np.nan), "L1.of.a holds NaN"),
        (lambda: f.L1(-1.0).of(A), "weight is negative"),
        (lambda: f.L1().of(B), r"L1.of.a has shape \(14,\)"),
        (lambda: f.L1().of(A[:0]), "has no rows"),
        (lambda: f.Hinge(A, B), "y must be -1 or 1"),
        (lambda: f.LeastSquares(ROWS * np.nan, TARGETS), "a holds NaN"),
        (lambda: f.LeastSquares([ROWS, ROWS.tocsr()[:3]], 0), "Problem.from_agents"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        jd.Problem(make(), None, jd.networks.cycle(3))


@slow
def test_a_stored_sweep_knows_its_composed_terms(tmp_path):
    def sweep(weight):
        problem = jd.Problem(f.L1(weight).of(A, B), None, jd.networks.cycle(2))
        return jd.sweep(problem, jd.DPM(), {"alpha": [0.1]}, tol=0, max_steps=2, out=tmp_path)

    assert sweep(1.0).identical(sweep(1.0))
    with pytest.raises(ValueError, match=r"L1\.of\.inner\.weight"):
        sweep(2.0)


@pytest.mark.parametrize(
    ("method", "keep"),
    [
        (jd.AdaptiveDPM(), sparse.csr_array),
        (jd.AdaptiveDPM(), sparse.coo_array.toarray),
        (jd.NIDS(), sparse.csr_array),
        (jd.MultiplierDPM(), sparse.coo_array.toarray),
    ],
)
@slow
def test_a_wide_lasso(method, keep):
    shares = jd.split_rows([8, 12, 10], keep(ROWS), TARGETS)
    problem = jd.Problem.from_agents([jd.Agent(f.LeastSquares(*r) + f.L1(0.5)) for r in shares])
    model = linear_model.LassoLars(1.5 / 30, fit_intercept=False).fit(ROWS.toarray(), TARGETS)
    solved(problem, method, model.coef_)


@pytest.mark.parametrize("form", [sparse.csr_array, BCOO.from_scipy_sparse, np.asarray])
def test_wide_rows_have_the_prox_that_numpy_gives(form):
    a, v = ROWS.toarray(), jnp.cos(np.arange(N))[None]
    problem = jd.Problem(
        f.LeastSquares(form(a if form is np.asarray else ROWS), TARGETS), None, jd.networks.cycle(1)
    )
    x = jax.jit(lambda p: Agents.of(p.kinds(), N).exact_prox(v, jnp.array(0.3)).x)(problem)
    expected = np.linalg.solve(np.eye(N) + 0.3 * a.T @ a, v[0] + 0.3 * TARGETS @ a)
    np.testing.assert_allclose(x[0], expected, atol=1e-10)


@pytest.mark.parametrize("method", BOTH, ids=lambda method: method.name)
def test_no_wide_problem_forms_a_square_matrix(method):
    objective = f.LeastSquares(ROWS.toarray(), TARGETS) + f.Logistic(ROWS, np.sign(TARGETS))
    problem = jd.Problem(objective + f.L1().of(ROWS), None, jd.networks.cycle(2))
    program = str(jax.make_jaxpr(_solve)(problem, make_request(problem, method), jd.Implicit()))
    assert f"{N}]" in program
    assert f"{N},{N}]" not in program


@slow
def test_sparse_constraints():
    rows, center = ROWS.tocsr(), np.cos(np.arange(N))
    sides = TARGETS[:6], TARGETS[6:9]

    def solve(upper, equal):
        sets = s.Polyhedron(rows[:6], upper) & s.Affine(rows[6:9], equal)
        problem = jd.Problem(f.SquaredDistance(center), sets, jd.networks.cycle(2))
        return jd.solve(problem, tol=1e-10).mean

    z = cp.Variable(N)
    inside = [rows[:6] @ z <= sides[0], rows[6:9] @ z == sides[1]]
    expected = oracles.minimize(z, cp.sum_squares(z - center), inside, "OSQP")
    np.testing.assert_allclose(solve(*sides), expected, atol=1e-7)


@slow
def test_a_composed_function_that_keeps_falling_is_unbounded():
    """(x + y)^2 / 2 + (x - y)"""
    term = f.Quadratic(np.diag([1.0, 0]), [0, 1.0]).of([[1, 1], [1, -1.0]])
    solution = jd.solve(jd.Problem(term, None, jd.networks.cycle(3)), max_steps=3000)
    assert solution.status == jd.Status.UNBOUNDED
