"""`converged` is a promise, and each other status has its cause."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.datasets import load_iris

import jaxdpm as jd
from bench import families, statuses
from jaxdpm import Status
from tests.helpers import oracles

A = oracles.anchors()
PROBLEM, MEDIAN = jd.examples.example3(), oracles.median(A)
f, s = jd.functions, jd.sets


def median_of(points, method=None, **options):
    return jd.solve(jd.Problem(f.Distance(points)), method or jd.MultiplierDPM(), **options)


@pytest.mark.parametrize("size", [(20, 10), (50, 10), (100, 10), (100, 20), (100, 50)])
@pytest.mark.slow
def test_multipliers_beat_pdm(size):
    problem, median = jd.examples.example3(*size), oracles.median(oracles.anchors(*size))
    ours = jd.solve(problem, jd.MultiplierDPM(), x0=5.0, tol=1e-6)
    assert ours.status == Status.CONVERGED
    assert oracles.distance(ours.x, median) <= 1e-6
    assert ours.rounds <= 400 or size != (20, 10)
    theirs = jd.solve(problem, jd.PDM(), x0=5.0, tol=0, max_steps=int(ours.rounds) // 2)
    assert oracles.distance(theirs.x, median) > 1e-6


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e4, 0), (1e-4, 0), (1, 1e6)])
@pytest.mark.parametrize(
    ("points", "budget"), [(A, 400), (load_iris().data, 5000)], ids=["paper", "iris"]
)
def test_units_and_origin_do_not_matter(points, budget, factor, shift):
    plain = median_of(points, tol=1e-6)
    moved = median_of(points * factor + shift, tol=1e-6 * factor)
    assert moved.status == Status.CONVERGED
    assert plain.rounds <= budget
    assert moved.steps <= 2 * plain.steps
    assert oracles.distance((moved.x - shift) / factor, oracles.median(points)) <= 1e-6


@pytest.mark.parametrize("name", ["DPM", "AcceleratedDPM", "PDM", "ADM", "PGExtra", "NIDS"])
def test_every_method_converges_unaided(name):
    solution = jd.solve(PROBLEM, getattr(jd, name)(), reference=MEDIAN)
    assert solution.status == Status.CONVERGED
    assert solution.error == pytest.approx(oracles.distance(solution.x, MEDIAN))
    assert solution.error <= (0.1 if "DPM" in name else 1e-5)


@pytest.mark.parametrize("method", [jd.GPM(), jd.SequentialProjection()], ids=lambda m: m.name)
def test_feasibility(method):
    problem = jd.examples.example1()
    solution = jd.solve(problem, method, x0=5.0, tol=1e-6)
    assert solution.status == Status.CONVERGED
    assert solution.violation <= 1e-6
    assert not solution.conflict.any()
    contradictory = jd.solve(jd.examples.example2(), method, x0=5.0, tol=1e-3)
    assert contradictory.status == (Status.INCONSISTENT if method.name == "GPM" else Status.STALLED)


def test_example_2_is_inconsistent_at_the_two_stage_answer():
    sets = jd.examples.example2().constraint
    solution = jd.solve(jd.Problem(f.SquaredDistance(A), sets), jd.MultiplierDPM(), tol=1e-6)
    expected = oracles.two_stage(sets.a, sets.b, A)
    assert solution.status == Status.INCONSISTENT
    assert solution.converged
    assert oracles.distance(solution.x, expected) <= 1e-4
    assert solution.disagreement == pytest.approx(6.436167, abs=1e-6)
    gaps = np.linalg.norm(expected - np.roll(expected, -1, 0), axis=1)
    np.testing.assert_allclose(solution.conflict, gaps, atol=1e-4)


def test_two_balls_that_do_not_meet():
    balls = s.Ball([[0.0, 0], [4, 0]], 1)
    solution = jd.solve(
        jd.Problem(f.SquaredDistance([1.0, 3]), balls), jd.MultiplierDPM(), tol=1e-6
    )
    assert solution.status == Status.INCONSISTENT
    np.testing.assert_allclose(solution.x, [[1, 0], [3, 0]], atol=1e-5)


def test_a_linear_program():
    random = np.random.default_rng(0)
    a, c, z = random.normal(size=(20, 3)), random.normal(size=3), cp.Variable(3)
    solution = jd.solve(jd.Problem(f.Linear(c), s.Halfspace(a, 1)), jd.MultiplierDPM(), tol=1e-7)
    assert solution.status == Status.CONVERGED
    assert oracles.distance(solution.x, oracles.minimize(z, c @ z, [a @ z <= 1])) <= 1e-6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_solution_need_not_be_unique(dtype):
    random = np.random.default_rng(0)
    a = (random.normal(size=(20, 3, 2)) @ random.normal(size=(2, 4))).astype(dtype)
    b = random.normal(size=(20, 3)).astype(dtype)
    solution = jd.solve(jd.Problem(f.LeastSquares(a, b)), jd.MultiplierDPM())
    assert solution.status == Status.CONVERGED
    rows = a.reshape(-1, 4)
    best = np.linalg.lstsq(rows, b.ravel(), rcond=1e-5)[0]
    np.testing.assert_allclose(rows @ solution.mean, rows @ best, atol=1e-3)


def test_frozen_agents_have_not_converged():
    with pytest.warns(UserWarning, match="q1 < q2"):
        solution = jd.solve(PROBLEM, jd.DPM(q1=0.9, q2=0.3), x0=5.0, tol=1e-2)
    assert solution.status == Status.STALLED
    assert not solution.admissible
    assert oracles.distance(solution.x, MEDIAN) > 1


@pytest.mark.parametrize("steps", [100, 50_000])
def test_a_step_past_the_bound_diverges(steps):
    with pytest.warns(UserWarning, match="alpha < 2 tau"):
        solution = jd.solve(PROBLEM, jd.DPM(alpha=0.7), x0=5.0, tol=1e-2, max_steps=steps)
    assert solution.status == Status.DIVERGED


def test_a_flat_direction_is_not_hidden_by_steep_ones():
    problem = jd.Problem(f.Quadratic(np.diag([1, 1e-9]), A[:, :2] * [1, 0]))
    solution = jd.solve(problem, jd.PDM(), x0=5.0, tol=1e-4, max_steps=5000)
    assert solution.disagreement < 1e-8
    assert solution.mean[1] > 4  # the solution has 0
    assert solution.status == Status.MAX_STEPS


def test_separable_classes_have_no_minimum():
    rows = np.random.default_rng(0).normal(size=(4, 5, 2))
    problem = jd.Problem(f.Logistic(rows, np.sign(rows[..., 0])))
    assert jd.solve(problem, jd.MultiplierDPM(), max_steps=3000).status == Status.MAX_STEPS


def test_float32_reaches_its_precision_and_then_says_so():
    points = A.astype(np.float32)
    reachable, beyond = median_of(points, tol=1e-4), median_of(points, tol=1e-9)
    assert reachable.x.dtype == np.float32
    assert reachable.status == Status.CONVERGED
    assert beyond.status == Status.STALLED
    assert beyond.steps < 1000
    assert oracles.distance(beyond.x, MEDIAN) <= 1e-5
    assert "float64" in Status(int(beyond.status)).advice
    assert median_of(points, jd.DPM(), x0=5.0, tol=1e-5).status == Status.STALLED


def test_an_inner_solver_that_fails_shows():
    rows = np.random.default_rng(0).normal(size=(3, 5, 2)) * [1e5, 1e-1]
    problem = jd.Problem(f.LeastSquares(rows, 1.0), s.Box(-50, 50))
    solution = jd.solve(problem, jd.PDM(), x0=20.0, tol=0, max_steps=2)
    assert solution.status == Status.STALLED


def test_bad_values_under_tracing_spoil_one_lane():
    spoiled = np.stack([A, A, A])
    spoiled[1, 3, 0] = np.nan
    solutions = jax.vmap(lambda a, sigma: median_of(a, jd.MultiplierDPM(sigma=sigma), tol=1e-6))(
        spoiled, np.array([4.0, 4.0, -1.0])
    )
    assert solutions.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.INVALID]
    assert oracles.distance(solutions.x[0], MEDIAN) <= 1e-6
    assert np.isnan(solutions.x[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        (families.median, "DPM"),
        (families.least_squares, "NIDS"),
        (families.constrained, "MultiplierDPM"),
    ],
)
def test_a_sample_of_the_study(family, method):
    runs = list(statuses.study(range(5), [family], [method]))
    assert all(run.ratio <= statuses.LIMIT for run in runs)
    sound = [run.status for run in runs if run.well_posed and run.precision == "float64"]
    assert sum(status <= Status.INCONSISTENT for status in sound) >= (5 if "Multi" in method else 2)
