"""Data as it comes: large units, offsets and outliers never make a status false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxdpm as jd
from bench import families, statuses
from jaxdpm import Status
from tests.helpers import oracles

F, S = jd.functions, jd.sets
RANDOM = np.random.default_rng(0)
ROWS, NOISE, POINTS = (
    RANDOM.normal(size=(4, 10, 3)),
    RANDOM.normal(size=(4, 10)),
    RANDOM.normal(size=(20, 10)),
)
TARGETS = ROWS @ [1.0, 2, 3] + 0.1 * NOISE
BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def solve(*terms, **options):
    return jd.solve(jd.Problem(*terms), jd.MultiplierDPM(), max_steps=2000, **options)


def assert_honest(solution, best, units=1.0):
    """If it says that it converged, every variable is right in its own units."""
    assert solution.status <= Status.STALLED
    assert not solution.converged or np.abs((solution.x - best) * units).max() < 1e-2


@BOTH
@pytest.mark.parametrize("scale", [1, 1e-9, 1e-6, 1e3, 1e6, 1e9, 1e12])
def test_a_rescaled_column(dtype, scale):
    units = np.array([scale, 1, 1])
    solution = solve(F.LeastSquares((ROWS * units).astype(dtype), TARGETS.astype(dtype)))
    best = np.linalg.lstsq(ROWS.reshape(-1, 3), TARGETS.ravel())[0]
    assert_honest(solution, best / units, units)
    assert solution.converged or scale != 1


@BOTH
@pytest.mark.parametrize("seconds", [3600, 86400])
def test_a_line_against_unix_time(dtype, seconds):
    share = np.linspace(0, 1, 40).reshape(4, 10)
    a = np.stack([1.7e9 + seconds * share, np.ones_like(share), 0 * share], -1)
    solution = solve(F.LeastSquares(a.astype(dtype), (20 + 5 * share).astype(dtype)))
    assert not solution.converged
    assert solution.status == Status.STALLED or seconds > 3600  # over a day it still creeps


@BOTH
def test_a_repeated_column_is_flat(dtype):
    a = np.stack([ROWS[..., 0], ROWS[..., 1], 0.3 * ROWS[..., 0] - ROWS[..., 1]], -1)
    solution = solve(F.LeastSquares(a.astype(dtype), TARGETS.astype(dtype)))
    assert solution.status == Status.CONVERGED
    best = np.linalg.lstsq(a.reshape(-1, 3), TARGETS.ravel())[0]
    np.testing.assert_allclose(a @ solution.mean, a @ best, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda a: (
            F.Smooth(lambda x, d: jnp.sum((d[0] @ x - d[1]) ** 2), (a, TARGETS.astype("f"))),
        ),
        lambda a: (F.Logistic(a, np.sign(TARGETS + 3 * NOISE).astype("f")),),
        lambda a: (F.Huber(a, TARGETS.astype("f")) + F.L1(0.1), S.Box(-50, 50)),
    ],
    ids=["own", "logistic", "with kinks and bounds"],
)
def test_revenue_in_dollars_in_float32(make):
    def run(scale):
        objective, *sets = make((ROWS * [scale, 1, 1]).astype("f"))
        return jd.solve(jd.Problem(objective, *sets, n=3), jd.NIDS(), tol=1e-2, max_steps=2000)

    plain = run(1)
    assert plain.status == Status.CONVERGED
    for scale in (1e6, 1e7, 1e9):
        solution = run(scale)
        assert not solution.converged or solution.objective <= 1.01 * plain.objective


@pytest.mark.slow
def test_a_hidden_slope_among_many_variables():
    a = np.random.default_rng(1).normal(size=(2, 400, 300)).astype("f")
    b = a.sum(-1)
    assert solve(F.LeastSquares(a, b)).status == Status.CONVERGED
    a[..., 277] *= 1e-7
    assert not solve(F.LeastSquares(a, b)).converged


@BOTH
@pytest.mark.parametrize("large", [5.0, 5e3, 5e9])
def test_a_large_variable_hides_no_gap(dtype, large):
    a, b = np.array([[1, 0], [-1, 0], [0, -1], [0, 1]]), np.array([0, -2e-4, -large, 1.2 * large])
    solution = solve(
        F.Linear(np.ones((4, 2), dtype)), S.Halfspace(a.astype(dtype), b.astype(dtype))
    )
    assert solution.status != Status.CONVERGED
    if dtype == np.float64 and large < 1e6:
        assert solution.status == Status.INCONSISTENT
        assert solution.conflict[0] == pytest.approx(2e-4, rel=0.02)


@BOTH
def test_sets_that_meet_far_away_are_not_inconsistent(dtype):
    a, b = np.array([[1, 1e-9], [-1, 1e-9], [0, 0], [0, 0]], dtype), np.array([-1, -1, 1, 1], dtype)
    assert not solve(F.Linear(np.zeros((4, 2), dtype)), S.Halfspace(a, b)).converged


@BOTH
@pytest.mark.parametrize("far", [1e3, 1e9, 1e20, 1e30])
@pytest.mark.parametrize("count", [1, 9])
def test_a_median_resists_outliers(dtype, far, count):
    points = POINTS.astype(dtype)
    points[:count] = far * np.abs(points[:count])
    solution, best = solve(F.Distance(points)), oracles.median(points.astype(float))
    assert solution.status == Status.CONVERGED
    assert oracles.distance(solution.x, best) < (1e-5 if dtype == np.float64 else 2e-3)
    assert solution.objective == pytest.approx(np.linalg.norm(points - best, axis=1).sum(), 1e-5)


def test_far_points_that_decide_the_answer_are_no_outliers():
    points, weights = np.r_[POINTS[:19], 1e6 + POINTS[19:]], np.r_[np.ones(19), 50]
    heavy = jd.solve(jd.Problem(F.Distance(points, weights)), jd.MultiplierDPM())
    assert heavy.status == Status.CONVERGED
    assert oracles.distance(heavy.x, points[19]) < 1
    for data in (POINTS, POINTS**3, np.round(POINTS / 3)):  # each agent starts at its own point
        start = jd.solve(jd.Problem(F.Distance(data)), jd.MultiplierDPM(), max_steps=0).x
        np.testing.assert_array_equal(start, data)


@pytest.mark.slow
def test_the_gradient_of_a_median_with_outliers():
    points = np.r_[1e9 * POINTS[:2], POINTS[2:]].astype("f")
    offsets = oracles.median(points.astype(float)) - points
    lengths = np.linalg.norm(offsets, axis=1)[:, None, None]
    hessians = np.eye(10) / lengths - offsets[:, :, None] * offsets[:, None] / lengths**3
    gradient = jax.grad(lambda a: solve(F.Distance(a)).mean[0])(points)
    np.testing.assert_allclose(gradient, hessians @ np.linalg.inv(hessians.sum(0))[0], atol=1e-3)


@pytest.mark.slow
def test_sparse_matrices_and_blocks_of_no_rows():
    none, options = (np.zeros((0, 3)), np.zeros(0)), {"tol": 0, "max_steps": 300}
    agents = [
        jd.Agent(F.LeastSquares(scipy.sparse.eye(3, format="csr"), [1, 2, 3]), S.Polyhedron(*none)),
        jd.Agent(F.LeastSquares(*none), S.Polyhedron(scipy.sparse.csc_array([[0, 0, 1]]), [2])),
        jd.Agent(F.Logistic(*none), S.Affine(*none)),
    ]
    solution = jd.solve(jd.Problem.from_agents(agents), jd.PDM(), **options)
    np.testing.assert_allclose(solution.x, [[1, 2, 2]] * 3, atol=1e-6)
    shared = jd.Problem(F.SquaredDistance(ROWS[0]), S.Polyhedron(*none))
    np.testing.assert_allclose(jd.solve(shared, jd.PDM(), **options).mean, ROWS[0].mean(0))
    each = jd.Problem(F.LeastSquares(list(map(scipy.sparse.csr_matrix, ROWS)), TARGETS))
    np.testing.assert_array_equal(each.objective.a, ROWS)


@pytest.mark.slow
def test_a_far_start_does_not_drown_a_slope_in_noise():
    runs = statuses.study([2, 14], [families.offset_fit], ["DPM", "PDM"])
    assert all(run.ratio <= statuses.LIMIT for run in runs)
