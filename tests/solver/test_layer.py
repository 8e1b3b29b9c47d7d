"""The solver in a training loop: warm starts, corrupted agents, and gradients that are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdpm as jd
from bench import layers
from tests.helpers import oracles
from tests.helpers.marks import quick_only
from tests.helpers.oracles import median_gradient, median_jacobian

f, s = jd.functions, jd.sets
A = oracles.anchors(6, 3)
RANDOM = np.random.default_rng(0)
MOVED = A + 1e-3 * RANDOM.normal(size=A.shape)


def relative(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


WARM = {
    "AdaptiveDPM": jd.AdaptiveDPM(),
    "MultiplierDPM": jd.MultiplierDPM(),
    "DecentralizedADMM": jd.DecentralizedADMM(),
    "NIDS": jd.NIDS(),
    "DPM": jd.DPM(),
}


@pytest.mark.parametrize("name", quick_only(WARM, "MultiplierDPM"))
def test_a_warm_start_on_new_data_has_the_gradient_of_a_cold_one(name):
    def first_entry(points, state, steps=1_000_000):
        problem = jd.Problem(f.Distance(points))
        tol = 1e-3 if name == "DPM" else None  # its gradient is off by as much as its answer
        solution = jd.solve(problem, WARM[name], tol=tol, state=state, max_steps=steps)
        return solution.mean[0], solution

    layer = jax.jit(jax.grad(first_entry, has_aux=True))
    blank = jax.jit(first_entry)(A, None, 0)[1].state
    _, cold = layer(A, blank)
    gradient, warm = layer(MOVED, cold.state)
    near = 2e-3 if name == "DPM" else 1e-4
    assert warm.converged
    assert cold.steps < warm.steps == warm.rounds
    assert name == "DPM" or warm.steps - cold.steps < cold.steps
    np.testing.assert_allclose(warm.mean, oracles.median(MOVED), atol=10 * near)
    np.testing.assert_allclose(gradient, median_jacobian(MOVED)[0], atol=near)

    _, failed = layer(A * np.nan, warm.state)
    assert failed.status == jd.Status.INVALID
    _, far = layer(2 * MOVED[::-1] + 5, failed.state)
    assert far.converged
    np.testing.assert_allclose(far.mean, 2 * oracles.median(MOVED) + 5, atol=20 * near)


@pytest.mark.slow
def test_a_warm_start_follows_sets_that_part_and_meet_again():
    @jax.jit
    def layer(gap, state, steps=50_000):
        boxes = s.Box(jnp.array([[gap], [-5.0]]), jnp.array([[5.0], [0.0]]))
        problem = jd.Problem(f.SquaredDistance(np.full((2, 1), 3.0)), boxes)
        return jd.solve(problem, state=state, max_steps=steps)

    state = layer(-1.0, None, 0).state
    for gap in (-1.0, 1.0, 2.0, -2.0):
        solution = layer(gap, state)
        state = solution.state
        assert solution.status == (jd.Status.INCONSISTENT if gap > 0 else jd.Status.CONVERGED)
        np.testing.assert_allclose(solution.x[:, 0], [max(gap, 0), 0], atol=1e-4)


def test_a_batch_starts_warm_only_where_its_data_changed():
    def run(*points, **options):
        problems = [jd.Problem(f.Distance(a)) for a in points]
        return jd.solve_batch(problems, jd.DPM(sigma_min=0.05), tol=0, **options)

    first = run(A, A)
    later = run(A, A + 3, state=first.state)
    assert later.steps[0] == first.steps[0]  # its schedule had run out
    np.testing.assert_allclose(later.mean[1], first.mean[0] + 3, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 2048])
def test_corrupted_agents_spoil_neither_the_median_nor_its_gradient(n):
    points, weights = RANDOM.normal(size=(10, n)), RANDOM.normal(size=n)

    @jax.jit
    def layer(points):
        def total(points):
            solution = jd.solve(jd.Problem(f.Distance(points)))
            return solution.mean @ np.float32(weights), solution

        return jax.grad(total, has_aux=True)(points)

    for far in (1e4, 1e6, 1e9):
        data = np.float32(points * np.r_[far, far, np.ones(8)][:, None])
        (gradient, solution), (median, expected) = layer(data), median_gradient(data, weights)
        assert solution.status == jd.Status.CONVERGED
        assert relative(solution.mean, median) < 2e-3
        assert relative(gradient, expected) < 0.01


@pytest.mark.slow
def test_a_wide_median_needs_memory_linear_in_its_data():
    like = {"w": jnp.zeros((100, 200), "f"), "b": jnp.zeros(200, "f")}
    points = jax.tree.map(lambda x: np.float32(RANDOM.normal(size=(32, *x.shape))), like)
    points = jax.tree.map(lambda x: np.concatenate([x[:29], x[:1], x[:1], x[:1]]), points)

    def total(points):
        return jd.solve(jd.Problem(f.Distance(points), like=like)).mean["b"].sum()

    compiled = jax.jit(jax.grad(total)).lower(points).compile()
    flat, memory = np.hstack([points["b"], points["w"].reshape(32, -1)]), compiled.memory_analysis()
    assert memory.temp_size_in_bytes + 2 * flat.nbytes < 20 * flat.nbytes
    expected = median_gradient(flat, np.arange(flat.shape[1]) < 200)[1]
    assert relative(compiled(points)["b"], expected[:, :200]) < 1e-3


@pytest.mark.parametrize("name", quick_only({"PDM": 0, "AdaptiveDPM": 0}, "PDM"))
def test_a_run_cut_short_has_the_true_gradient_or_nan(name):
    @jax.jit
    @jax.grad
    def gradient(points, steps):
        problem = jd.Problem(f.Distance(points))
        return jd.solve(problem, getattr(jd, name)(), tol=0, max_steps=steps).mean[0]

    results = [gradient(A, steps) for steps in (0, 1, 3, 10, 30, 100, 1000)]
    assert np.isfinite(results[-2:]).all()
    for result in results:
        assert np.isnan(result).all() or relative(result, median_jacobian(A)[0]) < 0.01


@pytest.mark.slow
def test_constrained_least_squares_against_qpax():
    b, a, normals = (x[0] for x in layers.rows_in_halfspaces(1))

    def ours(*data):
        return jd.solve(layers.in_halfspaces(*data)).mean.sum()

    def theirs(*data):
        return layers.by_qpax(*data, accuracy=1e-10).sum()

    *by_rows, by_normals = jax.grad(ours, (0, 1, 2))(b, a, normals)
    for got, expected in zip(by_rows, jax.grad(theirs, (0, 1))(b, a, normals), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-5)
    # qpax 0.1.4's gradient by the normals disagrees with differences of its own answers.
    moved = jax.jit(lambda nudge: theirs(b, a, normals + nudge))
    for nudge in 1e-6 * np.random.default_rng(0).normal(size=(3, *normals.shape)):
        difference = (moved(nudge) - moved(-nudge)) / 2
        np.testing.assert_allclose(np.vdot(by_normals, nudge), difference, rtol=1e-5)


def bisected(excess, low, high):
    def halve(_, ends):
        middle = sum(ends) / 2
        return lax.cond(excess(middle) > 0, lambda: (middle, ends[1]), lambda: (ends[0], middle))

    return lax.fori_loop(0, 60, halve, (low, high))[0]


def by_search(v):
    """The projection on the simplex."""
    level = bisected(lambda level: jnp.maximum(v - level, 0).sum() - 1, v.min() - 1, v.max())
    return jnp.maximum(v - level, 0)


def by_root(v):
    def search(excess, _):
        return bisected(excess, v.min() - 1, v.max())

    def excess(level):
        return jnp.maximum(v - level, 0).sum() - 1

    return jnp.maximum(v - lax.custom_root(excess, v[0], search, lambda g, y: y / g(1.0)), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PDM", "AdaptiveDPM", "Unrolled"])
def test_a_projection_built_on_a_search_gives_nan_until_it_has_a_derivative(name):
    options = {"tol": 0, "max_steps": 300, "adjoint": jd.Unrolled() if name == "Unrolled" else None}

    def jacobian(projection):
        def layer(v):
            problem = jd.Problem(f.SquaredDistance(v), s.Custom(projection))
            return jd.solve(problem, None if name == "AdaptiveDPM" else jd.PDM(), **options).mean

        return jax.jacrev(layer)(np.array([0.5, 0.2, 0.7, -2.0]))

    assert np.isnan(jacobian(by_search)).all()
    expected = np.pad(np.eye(3) - 1 / 3, (0, 1))
    np.testing.assert_allclose(jacobian(by_root), expected, atol=1e-6)
