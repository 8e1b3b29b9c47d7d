"""Both of a GPU's paths give the answers of NumPy and of the plain program."""

import jax
import numpy as np
import pytest

import jaxdpm as jd
from bench.planted import runs, study
from jaxdpm._drivers.sweeps import store
from jaxdpm._drivers.workers import gpu
from tests import differential
from tests.helpers import oracles
from tests.helpers.cards import on_path
from tests.helpers.draws import draw

ALPHAS = np.linspace(0.05, 0.45, 41)


@pytest.mark.parametrize(
    ("m", "n", "graph", "dtype"),
    [
        (20, 10, "cycle", np.float32),
        (100, 20, "cycle", np.float32),
        (23, 7, "cycle", np.float64),
        (13, 3, "chain", np.float64),
        (70, 3, "chain", np.float32),
    ],
)
def test_dpm_ends_where_the_transcription_does(launches, path, m, n, graph, dtype):
    anchors, network = oracles.anchors(m, n), getattr(jd.networks, graph)(m)
    problem = jd.Problem(jd.functions.Distance(anchors.astype(dtype)), network=network)
    method, options = jd.DPM(theta0=m / 10, sigma_min=0.3), {"x0": 5.0, "tol": 0, "max_steps": 150}
    table = jd.sweep(problem, method, {"alpha": ALPHAS}, keep_x=True, **options)
    assert table.attrs["path"] == path
    laplacian = oracles.laplacian(m, np.asarray(network.edges))
    own = {"theta0": m / 10, "sigma_min": 0.3, "lap": laplacian}
    expected = (oracles.dpm(anchors, 5.0, 150, alpha, **own) for alpha in ALPHAS)
    x, steps = map(np.array, zip(*expected, strict=True))
    assert len(set(steps)) > 5
    # In float32 a move that is within rounding of its threshold may end a stage a step later.
    agrees = np.abs(table["x"].values - x).max((1, 2)) < 10 * np.finfo(dtype).eps ** 0.75
    agrees &= table["steps"].values == steps
    assert np.sum(~agrees) <= (dtype == np.float32)


@pytest.mark.filterwarnings("ignore:.*outside its convergence theory")
@pytest.mark.parametrize("path", ["resident", "wide"])
@pytest.mark.parametrize("seed", [3, 12, 1002, 2012, 3009, 3019, 3020])
def test_a_draw_gives_what_the_plain_program_does(seed, path):
    case = draw(seed)
    ways = [differential.by_sweep, (differential.by_vmap, differential.by_solve_batch)[seed % 2]]
    with jax.enable_x64(case.vectors.dtype == np.float64), on_path(path) as launches:
        differential.check(case, ways, launches)


@pytest.mark.parametrize(
    ("structure", "precision", "mode"),
    [("consensus-lasso", "float32", "reverse"), ("budget-qp", "float64", "forward")],
)
def test_a_sample_of_the_planted_study_holds_nothing_wrong(launches, structure, precision, mode):
    runs._program.cache_clear()
    results = list(study(12, [structure], seed=7, precisions=[precision], derivatives=mode))
    assert [result for result in results if result.wrong] == []
    assert sum(result.converged for result in results) >= 10


def test_an_interrupted_sweep_resumes(launches, path, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "_MOST_JOBS", 8)
    monkeypatch.setattr(store, "save_result", lambda *_: None)  # it needs h5netcdf
    saved, save = [], store.Store.save_block

    def save_until_interrupted(self, block, rows):
        if len(saved) == 2:
            saved.append(None)
            raise KeyboardInterrupt
        save(self, block, rows)
        saved.append(block)

    def sweep():
        options = {"x0": 5.0, "tol": 0, "max_steps": 150, "out": tmp_path}
        return jd.sweep(jd.examples.example3(6, 2), jd.DPM(), {"alpha": ALPHAS}, **options)

    monkeypatch.setattr(store.Store, "save_block", save_until_interrupted)
    with pytest.raises(KeyboardInterrupt):
        sweep()
    kept = set(saved) - {None}
    saved[:] = [None] * 3
    table = sweep()
    assert table.attrs["path"] == path
    assert len(saved) > 3
    assert kept.isdisjoint(saved), "a stored block was run again"
    expected = [oracles.dpm(oracles.anchors(6, 2), 5.0, 150, a)[0].mean(0) for a in ALPHAS]
    np.testing.assert_allclose(table["mean"], expected, atol=1e-9)
