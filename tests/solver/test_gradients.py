"""Derivatives through `solve`, against central differences and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from bench import layers
from tests.helpers import oracles, zoo
from tests.helpers.checks import check_both_modes
from tests.helpers.marks import quick_only
from tests.helpers.oracles import median_jacobian

f, s = jd.functions, jd.sets
A = oracles.anchors(6, 3)
CENTERS = zoo.C + np.random.default_rng(2).normal(size=(3, zoo.N))
OUTSIDE = 0.3 * (3 * zoo.A[0] + [-1, -4, 3, -3]) + 0.1 * CENTERS


def median(points, method=None, **options):
    options = {"tol": 1e-11} | options
    return jd.solve(jd.Problem(f.Distance(points)), method or jd.MultiplierDPM(), **options)


def exactly(problem, method="PDM"):
    # A fixed number of steps: the stopping test would only add to the time spent compiling.
    return jd.solve(problem, getattr(jd, method)(), tol=0, max_steps=1500).x


@pytest.mark.parametrize(
    "name", [*zoo.FUNCTIONS, "d=1,b=2", "d=1,b=1.5", "d=2,b=3", "d=inf,b=1", "d=inf,b=3"]
)
@pytest.mark.slow
@pytest.mark.parametrize("method", ["PDM", "AdaptiveDPM"])
def test_every_function(name, method):
    data, make, _ = (zoo.FUNCTIONS | zoo.POWERS)[name]
    check_both_modes(
        lambda c, *d: exactly(jd.Problem(make(*d) + f.SquaredDistance(c)), method),
        (CENTERS + np.array([2, -1, 3, 0.5]), *data),
    )


@pytest.mark.parametrize("name", quick_only(zoo.SETS, "Halfspace", "Box"))
@pytest.mark.parametrize("method", quick_only(["PDM", "AdaptiveDPM"], "PDM"))
def test_every_set(name, method):
    data, make, _ = zoo.SETS[name]
    check_both_modes(
        lambda c, *d: exactly(jd.Problem(f.SquaredDistance(c), make(*d)), method), (OUTSIDE, *data)
    )


@pytest.mark.parametrize("name", ["Halfspace", "Ball", "Box"])
@pytest.mark.slow
def test_through_searches_and_inner_solvers(name):
    data, make, _ = zoo.SETS[name]
    check_both_modes(lambda c, *d: exactly(jd.Problem(f.Distance(c), make(*d))), (OUTSIDE, *data))


@pytest.mark.slow
def test_halfspaces_that_bind_under_stiff_penalties():
    """By the targets alone, on which no constraint depends. Many of these runs end just inside."""
    data = layers.rows_in_halfspaces(12)

    def total(*one):
        return jd.solve(layers.in_halfspaces(*one)).mean.sum()

    expected = [layers.exact_fit(*one)[1] for one in zip(*data, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(*data), expected, atol=1e-9)


def test_the_median_in_any_order_of_transformations():
    batch = np.stack([A, A**2])
    expected = np.stack(list(map(median_jacobian, batch)))

    def mean(points):
        return median(points).mean

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(mean)))(batch), expected, atol=1e-8)
    whole = jax.jacfwd(jax.vmap(jax.jit(mean)))(batch)
    np.testing.assert_allclose(whole[[0, 1], :, [0, 1]], expected, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives():
    def pull(weight):  # the weighted mean of 1 and 3
        problem = jd.Problem(f.SquaredDistance([[1.0], [3.0]], jnp.stack([1.0, weight])))
        return exactly(problem)[0, 0]

    assert jax.jit(jax.hessian(pull))(2.0) == pytest.approx(-4 / 27)


@pytest.mark.slow
def test_float32():
    jacobian = jax.jacrev(lambda a: median(a, tol=None).mean)(A.astype(np.float32))
    assert jacobian.dtype == np.float32
    np.testing.assert_allclose(jacobian, median_jacobian(A), atol=1e-3)


def test_a_solution_on_an_anchor_follows_it():
    points = np.array([[0.0, 0], [1, 0], [-1, 0.1], [0, 1], [0.1, -1]])

    def outputs(a):
        solution = median(a)
        return solution.mean, solution.objective + solution.disagreement + solution.violation

    moves, rest = jax.jacrev(outputs)(points)
    np.testing.assert_allclose(moves.swapaxes(0, 1), [np.eye(2), *np.zeros((4, 2, 2))], atol=1e-9)
    away = points[1:] / np.linalg.norm(points[1:], axis=1, keepdims=True)
    np.testing.assert_allclose(rest, [-away.sum(0), *away], atol=1e-8)


@pytest.mark.slow
def test_sets_that_do_not_meet_and_edge_weights():
    random = np.random.default_rng(1)
    a, centers = random.normal(size=(2, 5, 3))
    b, edges = np.array([-1.0, -1, -1, 5, 5]), oracles.ring(5)

    def points(a, b, centers, weights):
        a = a.at[2].set(-a[0] - a[1])
        network = jd.networks.from_edges(5, edges, weights)
        problem = jd.Problem(f.SquaredDistance(centers), s.Halfspace(a, b), network)
        solution = jd.solve(problem, jd.MultiplierDPM(), tol=1e-10)
        return jnp.where(solution.status == jd.Status.INCONSISTENT.value, solution.x, jnp.nan)

    check_both_modes(points, (a, b, centers, np.linspace(1, 2, 5)), step=1e-4)


def test_dpm_gives_the_derivative_of_its_last_stage():
    def points(a):  # one stage, solved to rounding
        return median(a, jd.DPM(sigma0=0.5, theta0=1e-14, sigma_min=0.4), tol=0, max_steps=3000).x

    check_both_modes(points, (A,))


def test_bad_and_singular_lanes_leave_the_others_alone():
    on_a_line = np.arange(6.0)[:, None] * [1, 0, 0]  # every point between the middle two
    offsets = np.stack([0 * A, np.full_like(A, np.nan), on_a_line - A])

    def means(shared):
        return jax.vmap(lambda offset: median(shared + offset).mean)(offsets)

    jacobian = jax.jacrev(means)(A)
    np.testing.assert_allclose(jacobian[0], median_jacobian(A), atol=1e-8)
    assert np.abs(jacobian[2]).max() < 10


def test_an_adjoint_that_did_not_converge_is_nan():
    gradient = jax.grad(lambda a: median(a, adjoint=jd.Implicit(max_iterations=2)).mean[0])(A)
    assert np.isnan(gradient).all()


UNROLLED = {
    "DPM": jd.DPM(0.3),
    "MultiplierDPM": jd.MultiplierDPM(0.2, 0.5),
    "AcceleratedDPM": jd.AcceleratedDPM(0.2),
}


@pytest.mark.parametrize("name", quick_only(UNROLLED, "DPM"))
def test_unrolled_by_data_start_and_parameters(name):
    def run(a, x0, alpha, **options):
        method = dataclasses.replace(UNROLLED[name], alpha=alpha)
        return median(a, method, x0=x0, tol=0, max_steps=50, **options).x

    check_both_modes(lambda *data: run(*data, adjoint=jd.Unrolled()), (A, A[::-1], 0.2), step=1e-7)
    np.testing.assert_allclose(
        run(A, 1.0, 0.2, adjoint=jd.Unrolled()), run(A, 1.0, 0.2), atol=1e-12
    )


@pytest.mark.slow
def test_unrolled_from_the_anchors_through_an_inner_solver_with_a_history():
    def curve(a, bound):
        problem = jd.Problem(f.Distance(a), s.Box(-bound, bound))
        options = {"history": ["objective"], "history_every": 3, "adjoint": jd.Unrolled()}
        return jd.solve(problem, jd.DPM(), tol=1e-3, max_steps=10, **options).history["objective"]

    check_both_modes(curve, (A, 2.0), step=1e-6)


@pytest.mark.slow
def test_memory_by_the_number_of_steps():
    def temporary_bytes(adjoint, steps):
        options = {"tol": 0, "max_steps": steps, "adjoint": adjoint}
        gradient = jax.jit(jax.grad(lambda a: median(a, jd.DPM(), **options).mean[0]))
        return gradient.lower(A).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(jd.Unrolled(), 10_000) <= 10 * temporary_bytes(jd.Unrolled(), 100)


@pytest.mark.slow
def test_tuning_halves_the_error_on_new_problems():
    points = 2.5 * np.random.default_rng(0).normal(size=(12, 20, 10))
    problems = [jd.Problem(f.Distance(a)) for a in points]
    medians = np.stack(list(map(oracles.median, points)))[:, None]
    tuned = jd.tune(problems[:4], jd.DPM(), rounds=200, x0=5.0, reference=medians[:4])
    options = {"x0": 5.0, "tol": 0, "max_steps": 200, "reference": medians[4:]}
    new, paper = (
        jd.solve_batch(problems[4:], m, **options) for m in (tuned, jd.DPM(0.4, 1, 0.1, 0.6))
    )
    assert new.admissible.all()
    assert (new.error <= 0.5 * paper.error).all()


def test_a_derivative_by_a_parameter_warns_that_it_is_zero():
    def objective(alpha, scale):
        problem = jd.Problem(jd.functions.SquaredDistance(scale * np.eye(3)))
        return jd.solve(problem, jd.DPM(alpha), tol=0, max_steps=9).objective

    with pytest.warns(UserWarning, match=r"by DPM's alpha is 0.*Unrolled"):
        jax.eval_shape(jax.grad(jax.jit(objective)), 0.1, 1.0)
    jax.eval_shape(jax.grad(jax.jit(objective), 1), 0.1, 1.0)  # which would raise on a warning
