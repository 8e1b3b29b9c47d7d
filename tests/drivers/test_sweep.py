import itertools

import jax
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app.benchmark.measure import compilations
from jaxdpm._drivers.sweeps.ranking import best_cells
from tests.helpers import oracles
from tests.helpers.sweeps import GRID, PROBLEM, RAGGED, A


@pytest.mark.parametrize("path", ["serial", "wide"])
def test_a_ragged_sweep_equals_the_transcription(path):
    table = jd.sweep(PROBLEM, jd.DPM(sigma_min=0.2), GRID, path=path, **RAGGED)
    assert table["x"].dims == (*GRID, "agent", "variable")
    assert len(np.unique(table["steps"])) > 20
    for values in itertools.product(*GRID.values()):
        settings = dict(zip(GRID, values, strict=True))
        cell, (x, steps) = table.sel(settings), oracles.dpm(A, 5.0, 500, sigma_min=0.2, **settings)
        np.testing.assert_allclose(cell["x"], x, atol=1e-9, rtol=0)
        assert cell["steps"] == steps
        alpha, tau, q1, q2 = values
        assert cell["admissible"] == (alpha < tau / 2 and q1 < q2)


def test_new_values_axes_and_sizes_do_not_compile():
    """Of the sweeps that are large enough to be optimized in full."""
    jd.sweep(PROBLEM, jd.DPM(0.4), GRID, **RAGGED)
    with compilations() as seen:
        problem = jd.Problem(jd.functions.Distance(2 * A))
        table = jd.sweep(problem, jd.DPM(0.2), {"sigma0": np.arange(1, 300)}, **RAGGED)
    assert not seen
    np.testing.assert_allclose(
        table["x"][-1], oracles.dpm(2 * A, 5.0, 500, 0.2, sigma0=299)[0], atol=1e-9
    )


@pytest.mark.parametrize("path", ["serial", "wide"])
def test_cells_equal_solve_with_the_stopping_test_and_a_history(path):
    options = {"tol": 1e-4, "max_steps": 600, "history": True, "history_every": 5}
    options["reference"] = oracles.median(A)
    table = jd.sweep(PROBLEM, jd.PDM(), {"alpha": [0.01, 0.5, 0.9, 50]}, path=path, **options)
    assert table["status"].values.tolist() == [2, 0, 0, 5]
    alone = jd.solve(PROBLEM, jd.PDM(0.9), **options)
    cell = table.sel(alpha=0.9)
    for name in ("mean", "objective", "disagreement", "error", "steps", "rounds", "converged"):
        np.testing.assert_allclose(cell[name], getattr(alone, name), atol=1e-10)
    np.testing.assert_allclose(cell["history_error"], alone.history["error"], atol=1e-10)
    np.testing.assert_array_equal(table["iteration"], alone.history["steps"])
    assert best_cells(table, 4) == [{"alpha": i} for i in (2, 1, 0, 3)]


def test_the_best_cell_counts_disagreement():
    values = {"objective": [1.0, 1.1, 0.0], "disagreement": [5.0, 0.1, 0.0], "status": [2, 2, 5]}
    values |= {"rounds": [9] * 3, "converged": [False] * 3}
    assert best_cells(xr.Dataset({k: ("q", v) for k, v in values.items()})) == [{"q": 1}]


def test_a_per_agent_parameter_is_an_axis():
    sigmas = np.stack([np.ones(20), np.linspace(1, 2, 20)])
    table = jd.sweep(PROBLEM, jd.DPM(), {"sigma0": sigmas}, **RAGGED)
    np.testing.assert_allclose(
        table["x"][1], oracles.dpm(A, 5.0, 500, sigma0=sigmas[1])[0], atol=1e-9
    )
    assert table["admissible"].values.tolist() == [True, False]


@pytest.mark.parametrize("path", ["serial", "wide"])
def test_a_batch_equals_solve_and_isolates_a_bad_problem(path):
    points = np.random.default_rng(0).normal(size=(70, 20, 10))
    points[0, 2, 3] = np.nan
    problems = jax.vmap(lambda a: jd.Problem(jd.functions.Distance(a)))(points)
    solutions = jd.solve_batch(problems, jd.MultiplierDPM(), tol=1e-6, path=path)
    assert solutions.status.tolist() == [jd.Status.INVALID] + [jd.Status.CONVERGED] * 69
    for i in (1, 35, 69):
        alone = jd.solve(jd.Problem(jd.functions.Distance(points[i])), jd.MultiplierDPM(), tol=1e-6)
        assert solutions.steps[i] == alone.steps
        # Lanes sum in another order, and an adapting sigma enlarges the rounding.
        np.testing.assert_allclose(solutions.x[i], alone.x, atol=1e-7)
        assert oracles.distance(solutions.x[i], oracles.median(points[i])) <= 1e-5


@pytest.mark.slow
def test_a_batch_takes_its_own_starts_keys_and_states():
    problems, starts = [PROBLEM] * 3, np.arange(3.0)[:, None, None] + np.zeros((3, 1, 10))
    keys, options = (
        jax.random.split(jax.random.key(0), 3),
        {"tol": 0, "channel": jd.channels.Drop(0.3)},
    )
    first = jd.solve_batch(problems, jd.DPM(), x0=starts, key=keys, max_steps=10, **options)
    rest = jd.solve_batch(problems, jd.DPM(), state=first.state, key=keys, max_steps=10, **options)
    alone = jd.solve(PROBLEM, jd.DPM(), x0=2.0, key=keys[2], max_steps=20, **options)
    np.testing.assert_allclose(rest.x[2], alone.x, atol=1e-12)


def test_a_batch_of_closures():
    def problem(c):
        return jd.Problem(
            jd.functions.Smooth(lambda x: ((x - c) ** 2).sum()), None, jd.networks.cycle(3), n=2
        )

    solutions = jd.solve_batch(jax.vmap(problem)(A[:4, :2]), jd.NIDS(), tol=0, max_steps=200)
    np.testing.assert_allclose(solutions.mean, A[:4, :2], atol=1e-9)


def test_points_for_as_many_problems_as_agents():
    points = np.random.default_rng(0).normal(size=(3, 3, 2))
    problems, means = [jd.Problem(jd.functions.SquaredDistance(a)) for a in points], points.mean(1)

    def errors(reference, **options):
        return jd.solve_batch(
            problems, jd.PDM(), tol=0, max_steps=300, reference=reference, **options
        ).error

    with pytest.raises(ValueError, match=r"two ways.*reference\[:, None\].*reference\[None\]"):
        errors(means)
    np.testing.assert_allclose(errors(means[:, None]), 0, atol=1e-12)
    np.testing.assert_allclose(
        errors(means[None]), [oracles.distance(means, mean) for mean in means]
    )
    with pytest.warns(UserWarning, match="x0 has shape.*two ways"):
        errors(means[None], x0=means)


HUGE = dict.fromkeys(GRID, np.linspace(0.1, 0.9, 1000))
REFUSED = {
    "did you mean 'alpha'": lambda: jd.sweep(PROBLEM, jd.DPM(), {"alpah": [0.1]}),
    r"DPM.alpha must be positive.*-1": lambda: jd.sweep(PROBLEM, jd.DPM(), {"alpha": [0.1, -1]}),
    "at least one value": lambda: jd.sweep(PROBLEM, jd.DPM(), {"alpha": []}),
    "no channel is random": lambda: jd.sweep(PROBLEM, jd.DPM(), {"seed": [1]}),
    r"1,000,000,000,000 runs would take .* GB.*shrink the grid": lambda: jd.sweep(
        PROBLEM, jd.DPM(), HUGE
    ),
    "path must be": lambda: jd.sweep(PROBLEM, jd.DPM(), GRID, path="gpu"),
    "devices=99": lambda: jd.sweep(PROBLEM, jd.DPM(), GRID, devices=99),
    "no batch axis": lambda: jd.solve_batch(PROBLEM, jd.DPM()),
    r"problems\[1\] differs": lambda: jd.solve_batch([PROBLEM, jd.examples.example1()], jd.DPM()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_requests_are_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
