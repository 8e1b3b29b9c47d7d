"""The active-set guess of `Centralized`, and the steps that follow where it fails."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from bench import programs
from jaxdpm import Status
from tests.helpers import oracles
from tests.helpers.marks import quick_only

f, s, POOLED = jd.functions, jd.sets, jd.Centralized()
RANDOM = np.random.default_rng(0)
A, B, N = RANDOM.normal(size=(7, 5)), 2 * RANDOM.normal(size=7), 5
BATCHES = {"control": programs.controls(3, 9), "own risk": programs.portfolios(9, False, 9)}
# Each has a term of ours, and CVXPY's cost and constraints for it.
TERMS = {
    "none": (lambda: (f.LeastSquares(A, B),), lambda x: (cp.sum_squares(A @ x - B) / 2, [])),
    "simplex": (
        lambda: (f.Linear(B[:N]), s.Simplex()),
        lambda x: (B[:N] @ x, [x >= 0, sum(x) == 1]),
    ),
    "L1": (lambda: (f.L1(0.4).of(A[:4]),), lambda x: (0.4 * cp.norm1(A[:4] @ x), [])),
    "Huber": (lambda: (f.Huber(A, B, 1.0),), lambda x: (cp.sum(cp.huber(A @ x - B)) / 2, [])),
    "hinge": (
        lambda: (f.Hinge(A, np.sign(B)),),
        lambda x: (cp.sum(cp.pos(1 - cp.multiply(np.sign(B), A @ x))), []),
    ),
}


@pytest.mark.parametrize("name", quick_only(BATCHES, "control"))
def test_a_batch_and_its_gradients_take_one_step(name):
    batch = BATCHES[name]

    def loss(one, q):
        solution = jd.solve(programs.posed(batch, one, q), POOLED)
        return solution.mean @ batch.weights, solution

    gradients, solution = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, batch.q_axis)))(
        batch.inputs, batch.q
    )
    expected = zip(*(programs.truth(batch, k) for k in range(9)), strict=True)
    for found, right in zip((solution.mean, gradients), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-11)
    assert (solution.steps == 1).all()
    assert solution.converged.all()


@pytest.mark.parametrize("name", quick_only(TERMS, "Huber"))
def test_each_kind_of_row(name):
    (objective, *sets), centre, x = TERMS[name][0](), B[2:], cp.Variable(N)
    solution = jd.solve(jd.Problem(objective + f.SquaredDistance(centre), *sets), POOLED)
    cost, rows = TERMS[name][1](x)
    cost += cp.sum_squares(x - centre) / 2
    np.testing.assert_allclose(solution.mean, oracles.minimize(x, cost, rows), atol=1e-6)
    np.testing.assert_allclose(solution.objective, cost.value, atol=1e-6)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 1)


def twice_bounded(centre, scale, limits, **options):
    """The two rows are parallel. Where both bind, or none can be met, a guess must fail."""
    rows = s.Polyhedron(np.array([[1.0, 1, 0], [2, 2, 0], [-1, -1, 0]]), limits)
    problem = jd.Problem(f.Quadratic(scale * np.eye(3), -centre), rows)
    return jd.solve(problem, POOLED, **options)


def projected(centre, scale, limits):
    v = centre / scale
    return v - jnp.maximum(v[0] + v[1] - limits[0], 0) / 2 * np.array([1, 1, 0])


CENTRE = np.array([2.0, 1, 3])
LIMITS = np.array([[1.0, 9, 9], [9, 20, 9], [1, 2, 9], [0, 9, 9], [1, 9, -2], [1, np.nan, 9]])


def test_a_batch_in_which_some_guesses_fail():
    def loss(scale):
        solution = jax.vmap(partial(twice_bounded, CENTRE, scale))(LIMITS)
        return jnp.sum(solution.mean[:4] ** 3), solution

    def expected(scale):
        return sum(jnp.sum(projected(CENTRE, scale, limits) ** 3) for limits in LIMITS[:4])

    slope, solution = jax.jit(jax.grad(loss, has_aux=True))(1.5)
    assert list(solution.status) == [Status.CONVERGED] * 4 + [Status.INFEASIBLE, Status.INVALID]
    assert list(solution.steps[:4] == 1) == [True, True, False, True]
    right = [projected(CENTRE, 1.5, limits) for limits in LIMITS[:4]]
    np.testing.assert_allclose(solution.mean[:4], right, atol=1e-7)
    np.testing.assert_allclose(slope, jax.grad(expected)(1.5), 1e-7)


@pytest.mark.slow
def test_second_derivatives_through_nested_batches_in_which_some_guesses_fail():
    def loss(solved, scale):
        each = jax.vmap(jax.vmap(solved, (None, None, 0)), (0, None, None))
        return jnp.sum(each(np.stack([-CENTRE, CENTRE]), scale, LIMITS[:4]) ** 3)

    found, right = (
        jax.jit(jax.grad(jax.grad(partial(loss, solved))))(1.5)
        for solved in (lambda *data: twice_bounded(*data).mean, projected)
    )
    np.testing.assert_allclose(found, right, 1e-7)


@pytest.mark.slow
def test_a_guessed_state_starts_the_next_run():
    solution = twice_bounded(CENTRE, 1.0, LIMITS[0])
    stepping = {"history": True, "max_steps": 99}  # a history rules out the guess
    for limits, options in [(LIMITS[0], {}), (LIMITS[3], stepping), (LIMITS[1], {})]:
        steps, is_guessed = solution.steps, not options
        solution = twice_bounded(CENTRE, 1.0, limits, state=solution.state, **options)
        np.testing.assert_allclose(solution.mean, projected(CENTRE, 1.0, limits), atol=1e-7)
        assert solution.converged
        assert (solution.steps == steps + 1) == is_guessed


@pytest.mark.slow
def test_a_state_that_does_not_fit_is_refused():
    other = jd.Problem(f.Quadratic(np.eye(3)), s.Halfspace(np.ones(3), 1.0))
    for method in (POOLED, jd.DPM()):
        with pytest.raises(ValueError, match="state comes from another"):
            twice_bounded(CENTRE, 1.0, LIMITS[0], state=jd.solve(other, method).state)


@pytest.mark.slow
def test_no_guess_passes_without_a_step_or_a_test():
    each = jax.vmap(
        lambda tol, steps: twice_bounded(CENTRE, 1.0, LIMITS[0], tol=tol, max_steps=steps)
    )
    solution = each(np.array([1e-6, 0, 1e-6]), np.array([9, 9, 0]))
    assert list(solution.status) == [Status.CONVERGED, Status.MAX_STEPS, Status.MAX_STEPS]
    assert list(solution.steps) == [1, 9, 0]


@pytest.mark.parametrize("path", quick_only(["serial", "wide"]))
def test_solve_batch_guesses_too(path):
    batch = BATCHES["control"]
    problems = jax.vmap(partial(programs.posed, batch, q=batch.q))(batch.inputs)
    solution = jd.solve_batch(problems, POOLED, path=path)
    right = [programs.truth(batch, k)[0] for k in range(9)]
    np.testing.assert_allclose(solution.mean, right, atol=1e-11)
    assert (solution.steps == 1).all()
