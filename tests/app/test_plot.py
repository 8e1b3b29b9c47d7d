import numpy as np
from matplotlib.figure import Figure

import jaxdpm as jd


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
