"""Every way to run a problem gives what the plain program gives, and none of them hangs."""

from unittest import mock

import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._drivers.workers import execute
from tests.helpers.draws import draw
from tests.helpers.marks import quick_only
from tests.helpers.processes import run


@pytest.mark.parametrize("seed", quick_only([2, 3, 12, 98, 2012], 2, 12))
def test_a_draw(seed):
    assert "1 passed" in run("tests.differential", seed, seed + 1)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("seed", [1002, 1006, 1009])
def test_a_draw_of_the_default_method(seed):
    assert "AdaptiveDPM" in draw(seed).label
    assert "1 passed" in run("tests.differential", seed, seed + 1)


def test_the_draws_reach_every_corner():
    labels = [draw(seed).label for seed in range(300)]
    sizes = np.array([label.split(",")[0].split("x") for label in labels], int)
    assert (sizes.min(0).tolist(), sizes.max(0).tolist()) == ([1, 1], [70, 40])
    assert np.sum(sizes[:, 0] == sizes[:, 1]) > 30
    for word in ("complete", "networkx", "own softmax", "own LAPACK", "float32", "channel"):
        assert sum(word in label for label in labels) > 5, word


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(("calls", "plain"), [("lapack", "0"), ("lapack", "1"), ("python", "0")])
def test_no_driver_hangs(calls, plain):
    settings = {"JAXDPM_PLAIN": plain, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    assert "finished" in run("tests.helpers.workers", "calling_out", calls, **settings)


def test_factorizations_alone_leave_every_core_in_use():
    rows = np.random.default_rng(0).normal(size=(2, 4, 5, 3))
    problems = [jd.Problem(jd.functions.LeastSquares(a, 1.0)) for a in rows]
    with mock.patch.object(execute, "ThreadPoolExecutor", wraps=execute.ThreadPoolExecutor) as pool:
        jd.solve_batch(problems, jd.PDM(), tol=0, max_steps=1)
    pool.assert_called_once_with(execute.cores())
