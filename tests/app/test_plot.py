import re

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from SALib.analyze import sobol
from SALib.sample.sobol import sample

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.sweeps import BRIEF, SMALL


def test_a_heat_map_marks_failures_and_the_admissible_edge():
    grid = {"alpha": [0.2, 0.4, 0.9], "tau": [1.0, 1.1]}
    table = jd.sweep(
        jd.examples.example3(), jd.DPM(), grid, x0=5.0, tol=0, max_steps=500, keep_x=True
    )
    ax = jd.plot.heatmap(table, metric="disagreement", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.images[0].get_array()[:, :2], table["disagreement"][:2].T)
    assert ax.lines[0].get_xydata().tolist() == [[2, 0], [2, 1]]
    assert {x for segment in ax.collections[0].get_segments() for x, _ in segment} == {1.5}


def test_curves_and_paths():
    centers = np.array([[0.0, 0], [3, 0], [0, 3]])
    problem = jd.Problem(jd.functions.SquaredDistance(centers), jd.sets.Ball(centers, 2.5))
    solution = jd.solve(problem, jd.PDM(), tol=0, max_steps=20, history=["x", "disagreement"])
    rounds, values = jd.plot.convergence(solution, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_array_equal(rounds, 2 * np.arange(21))
    np.testing.assert_array_equal(values, solution.history["disagreement"])
    ax = jd.plot.paths(solution, problem, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), solution.history["x"][:, 0])
    rim = ax.collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(rim, axis=1), 2.5, atol=0.05)


def table_of(values, dims, coords, **others):
    """As a sweep with these errors would be."""
    plain = {"status": 2, "converged": False, "admissible": True, "rounds": 1, "error": values}
    return xr.Dataset(
        {k: (dims, np.broadcast_to(x, values.shape)) for k, x in (plain | others).items()}, coords
    )


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@pytest.mark.parametrize("sampled", [True, False])
def test_the_shares_are_salibs_first_order_indices(sampled):
    ranges = dict.fromkeys("abc", (-np.pi, np.pi))
    about = {"num_vars": 3, "names": list(ranges), "bounds": list(ranges.values())}
    expected = sobol.analyze(about, ishigami(*sample(about, 2048, seed=1).T), seed=1)["S1"]
    np.testing.assert_allclose(expected, [0.314, 0.442, 0], atol=0.02)
    if sampled:
        columns = jd.Settings.sobol(1024, **ranges).columns
        table = table_of(ishigami(**columns), ["run"], {k: ("run", x) for k, x in columns.items()})
    else:
        side = np.pi * (np.arange(20) - 9.5) / 10
        table = table_of(
            ishigami(*np.ix_(side, side, side)), list("abc"), dict.fromkeys("abc", side)
        )
    axes = jd.plot.slices(table, axes=Figure(layout="constrained").subplots(1, 3))
    assert [ax.get_xlabel() for ax in axes] == ["b", "a", "c"]
    shares = [int(re.search(r"(\d+)%", ax.get_title())[1]) / 100 for ax in axes]
    np.testing.assert_allclose(shares, expected[[1, 0, 2]], atol=0.05)


def marked(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_a_heat_map_goes_through_the_best_admissible_run_and_outlasts_a_blown_up_one():
    errors = np.arange(2.0, 20).reshape(3, 3, 2)
    errors[2, 2] = 1e30, 1  # the second is outside the theory
    coords = {"a": [1, 2, 3], "b": [1, 2, 3], "c": [5, 6]}
    table = table_of(errors, list("abc"), coords, admissible=np.array([True, False]))
    ax = jd.plot.heatmap(table, ax=Figure().subplots(), marks={"mine": {"a": 1.5, "b": 3}})
    assert ax.get_title() == "c = 5"
    assert marked(ax) == {
        "best admissible": [[0, 0]],
        "better but inadmissible, c = 6": [[2, 2]],
        "mine": [[0.5, 2]],
    }
    assert ax.images[0].norm.vmax == 16
    assert [jd.best_settings(table, *"abc", admissible=x)["error"] for x in (True, False)] == [2, 1]


@pytest.mark.parametrize("kind", [dict, jd.Settings])
def test_a_run_that_never_got_there_is_not_drawn_as_if_it_had(kind):
    grid, best = (
        {"alpha": [0.001, 0.3, 0.4], "q2": [0.5, 0.6, 0.7]},
        oracles.median(oracles.anchors(6, 2)),
    )
    table = jd.sweep(SMALL, jd.DPM(), kind(grid), **BRIEF, reference=best, target_error=0.7)
    ax = jd.plot.heatmap(table, ax=Figure().subplots())
    drawn = (
        ax.images[0].get_array().T.compressed() if kind is dict else ax.collections[-1].get_array()
    )
    reached = table["rounds"].values[table["error"] <= 0.7]
    assert 0 < len(reached) < table["status"].size
    assert sorted(drawn) == sorted(reached)
    assert "never got there" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_many_curves_stay_apart_and_clear_of_their_legend():
    grid = {"alpha": [*np.linspace(0.1, 0.4, 23), 2]}
    table = jd.sweep(SMALL, jd.DPM(), grid, tol=0, max_steps=20, history=True)
    ax = jd.plot.convergence(table, ax=Figure(layout="constrained").subplots())
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 24
    assert ax.get_ylim()[1] < 1000 < table["history_disagreement"][-1, -1]
    FigureCanvasAgg(ax.figure).draw()
    legend = ax.get_legend().get_window_extent()
    assert len(ax.get_legend().get_texts()) == 24
    assert ax.get_window_extent().x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1


def test_a_method_that_is_swept_alone_is_named_and_large_costs_are_short():
    options = {"tol": 0, "max_steps": 900, "history": ["disagreement"]}
    table = jd.sweep(SMALL, {"mine": jd.DPM()}, {"alpha": [0.1, 0.2]}, **options)
    ax = jd.plot.convergence(jd.best_settings(table), against="numbers", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mine"]
    assert ax.xaxis.get_major_formatter()(20_000) == "20k"


def test_where_most_runs_miss_the_slices_show_what_decides_success():
    grid = {"q2": [0.5, 0.6, 0.7], "alpha": [1e-5, 1e-4, 1e-3, 0.3]}
    goal = {"reference": oracles.median(oracles.anchors(6, 2)), "target_error": 2.0}
    table = jd.sweep(SMALL, jd.DPM(), grid, **BRIEF, **goal)
    assert (table["status"] == jd.Status.TARGET_REACHED).values.tolist() == [[0, 0, 0, 1]] * 3
    axes = jd.plot.slices(table, axes=Figure(layout="constrained").subplots(1, 2))
    titles = ["alpha: 100% of the variance in success", "q2: 0% of the variance in success"]
    assert [ax.get_title() for ax in axes] == titles


def test_with_no_axis_named_the_best_settings_are_the_methods_own():
    def problem(scale):
        return jd.Problem(jd.functions.Distance(scale * oracles.anchors(6, 2)))

    grid = {"scale": [1, 2], "ratio": [0.1, 0.4], "q2": [0.5, 0.7]}
    table = jd.sweep(problem, lambda ratio: jd.DPM(ratio), grid, **BRIEF)
    xr.testing.assert_equal(jd.best_settings(table), jd.best_settings(table, "ratio", "q2"))
    del table.attrs["method_axes"]  # as a release stored it
    assert jd.best_settings(table)["status"].dims == ("scale", "ratio")
    with pytest.raises(ValueError, match="no parameter of the method varies"):
        jd.best_settings(table.isel(q2=0))
