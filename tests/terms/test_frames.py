"""Data as pandas holds it, and matrices as files store them."""

import decimal
import sys
import types

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxdpm as jd
from tests.helpers import oracles

F = jd.functions
FRAME = pd.DataFrame(
    {
        "size": [1.5, 2.0, 3.5],
        "rooms": pd.array([1, 2, 4], "Int64"),
        "lift": [True, False, True],
        "garden": pd.array([False, True, True], "boolean"),
        "rate": pd.array([0.5, 0.25, 2], "Float64"),
        "price": [decimal.Decimal("1.25"), 2, 3.0],
        "floor": pd.Categorical([3, 1, 3]),
    }
)
NUMBERS = [[1.5, 1, 1, 0, 0.5, 1.25, 3], [2, 2, 0, 1, 0.25, 2, 1], [3.5, 4, 1, 1, 2, 3, 3]]
TAKERS = {
    "a matrix": lambda frame: F.LeastSquares(frame, 1.0).a,
    "points": lambda frame: F.Distance(frame).center,
    "one for each agent": lambda frame: F.LeastSquares([frame, frame], 1.0).a[1],
    "rows to deal out": lambda frame: jd.split_rows(1, frame)[0][0],
    "a function's data": lambda frame: F.Smooth(lambda x, c: x @ c["a"], {"a": frame}).data["a"],
    "Series": lambda frame: np.stack([F.Linear(frame[name]).c for name in frame], 1),
}


@pytest.mark.parametrize("name", TAKERS)
def test_mixed_columns_are_numbers(name):
    np.testing.assert_array_equal(TAKERS[name](FRAME), NUMBERS)


def test_the_values_of_a_mixed_frame_and_its_precision():
    np.testing.assert_array_equal(F.Distance(FRAME.to_numpy()).center, NUMBERS)
    narrow = FRAME[["size", "lift"]].astype({"size": "float32"})
    assert jd.Problem(F.Distance(narrow)).dtype == np.float32


@pytest.mark.parametrize("name", TAKERS)
@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0, np.nan, 2], "has a missing value in row 1"),
        (pd.array([1, 2, None], "Int64"), "has a missing value in row 2"),
        (["1", "2", "3"], "holds '1' in row 0"),
        ([1, 2, "n/a"], "holds 'n/a' in row 2"),
        (pd.date_range("2020", periods=3), "holds Timestamp"),
    ],
)
def test_what_is_no_number_is_refused_by_its_column(name, column, message):
    with pytest.raises(ValueError, match=f"column 'town' {message}"):
        TAKERS[name](FRAME.assign(town=column))


SINGULAR = np.cov((np.random.default_rng(0).normal(size=(5, 8)) * np.geomspace(0.1, 10, 8)).T)
STORED = [SINGULAR.astype(np.float32), np.vectorize(lambda x: float(f"{x:.7g}"))(SINGULAR)]


@pytest.mark.parametrize("q", STORED, ids=["float32", "text"])
def test_a_matrix_that_is_semidefinite_to_its_digits_is_solved(q):
    assert np.linalg.eigvalsh(q.astype(float))[0] < -1e-11
    returns, z = np.linspace(0.01, 0.1, 8), cp.Variable(8)
    solution = jd.solve(jd.Problem(F.Quadratic(q, -returns), jd.sets.Simplex()))
    risk = cp.quad_form(z, cp.psd_wrap(SINGULAR)) / 2
    assert solution.status == jd.Status.CONVERGED
    best = oracles.minimize(z, risk - returns @ z, [z >= 0, cp.sum(z) == 1])
    np.testing.assert_allclose(solution.mean, best, atol=1e-4)


@pytest.mark.parametrize(
    ("q", "least"),
    [
        ([[1, 1.0001], [1.0001, 1]], "-0.0001"),
        ([[1, 0], [0, -1e-9]], "-1e-09"),  # no rounding of that entry gives its sign
        ([[1, 1e-4], [1e-4, 0]], "-1e-08"),
    ],
)
def test_a_refusal_gives_the_eigenvalue_and_a_remedy(q, least):
    with pytest.raises(ValueError, match=f"eigenvalue, {least} .* add .* identity.*agent 1"):
        jd.Problem(F.Quadratic([np.eye(2), q]))
    run = jax.jit(lambda q: jd.solve(jd.Problem(F.Quadratic(q)), jd.PDM(), tol=0, max_steps=0))
    assert run(np.array(q)).status == jd.Status.INVALID


def test_arrays_are_read_while_another_thread_imports_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", types.ModuleType("pandas"))
    np.testing.assert_array_equal(jd.functions.Distance([[1.0, 2.0]]).center, [[1, 2]])
