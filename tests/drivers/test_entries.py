"""Each method of a sweep may have its own grid and channel."""

import functools
import pickle
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import jaxdpm as jd
from jaxdpm.channels import Drop, Noise, Quantize, TopK
from tests.helpers import ROOT, oracles
from tests.helpers.processes import jaxdpm
from tests.helpers.workers import entry_sweep

M, N = 6, 4
A = oracles.anchors(M, N)
PROBLEM = jd.Problem(jd.functions.SquaredDistance(A))
W = np.eye(M) - oracles.laplacian(M, np.array(oracles.ring(M))) / 3
GRIDS = {"Choco": [0.02, 0.1, 50.0], "DGD": np.geomspace(0.01, 1, 3)}
KS, GOAL = [1, 2, 4], 3.0
BRIEF = {"x0": 5.0, "tol": 0, "max_steps": 3}


def transcribed(method, alpha, k):
    """Returns the error at each step, up to the goal."""
    x, public, errors = np.full_like(A, 5), np.zeros_like(A), []
    while len(errors) <= 60 and not (errors and errors[-1] <= GOAL):
        errors.append(oracles.distance(x, A.mean(0)))
        v = x - alpha * (x - A)
        ranks = np.argsort(np.argsort(-np.abs(v - public), 1), 1)
        public = public + np.where(ranks < k, v - public, 0)
        x = v + k / N / 2 * (W @ public - public) if method == "Choco" else W @ x + v - x
    return np.array(errors)


@functools.cache
def table():
    entries = {
        "Choco": jd.Entry(jd.Choco(), {"alpha": GRIDS["Choco"], "k": KS}, TopK(1)),
        "DGD": jd.Entry(jd.DGD(), {"alpha": GRIDS["DGD"]}),
        "untuned": jd.DGD(0.02),
    }
    history = ["error", {"spread": lambda x: jnp.var(x, 0).sum(), "sizes": lambda x: x[:, 0]}]
    options = {"reference": A.mean(0), "target_error": GOAL, "history": history}
    return jd.sweep(PROBLEM, entries, x0=5.0, max_steps=60, **options)


def test_each_cell_is_its_own_run_or_no_result():
    found = table()
    np.testing.assert_array_equal(found["alpha"], [0.01, 0.02, 0.1, 1, 50, np.nan])
    alphas = GRIDS | {"untuned": [np.nan]}
    for place in np.ndindex(found["status"].shape):
        cell = found.isel(dict(zip(found["status"].dims, place, strict=True)))
        method, alpha, k = (cell[name].item() for name in ("method", "alpha", "k"))
        if not np.isclose(alpha, alphas[method], equal_nan=True).any():
            assert cell["status"] == jd.Status.NOT_RUN
            assert not (cell["converged"] or cell["admissible"])
            assert all(
                cell[k].isnull().all() for k in set(cell) - {"status", "converged", "admissible"}
            )
        elif alpha != 50:
            errors = transcribed(method, np.nan_to_num(alpha, nan=0.02), k)
            np.testing.assert_allclose(cell["history_error"][: len(errors)], errors, rtol=1e-9)
            each = k * (64 + 2) if method == "Choco" and k < N else N * 64
            assert cell["bits_sent"] == (len(errors) - 1) * 2 * M * each


def test_the_best_by_a_cost_is_among_the_runs_that_arrive():
    runs = {(a, k): transcribed("Choco", a, k) for a in GRIDS["Choco"][:2] for k in KS}
    steps = {key: len(errors) - 1 for key, errors in runs.items() if errors[-1] <= GOAL}
    bits = {(a, k): count * min(66 * k, 64 * N) for (a, k), count in steps.items()}
    assert len(runs) > len(steps) > 1
    assert min(steps, key=steps.get) != min(bits, key=bits.get)
    for metric, costs in ((None, steps), ("bits_sent", bits)):
        best = jd.best_settings(table(), metric=metric)
        choco = best.sel({"method": "Choco"})
        assert (choco["alpha"], choco["k"]) == min(costs, key=costs.get)
        assert best["k"].isnull().values.tolist() == [False, True, True]
        assert (best["status"] != jd.Status.NOT_RUN).all()


def test_the_best_by_a_metric_of_ones_own():
    best = jd.best_settings(table(), metric="spread").sel({"method": "DGD"})
    assert best["alpha"] == 0.01  # the agents of DGD differ in proportion to its step
    assert jd.best_settings(table(), metric="error")["alpha"].sel({"method": "DGD"}) != 0.01
    with pytest.raises(ValueError, match="'sizes' is not one number for each run"):
        jd.best_settings(table(), metric="sizes")
    with pytest.raises(ValueError, match=r"no 'bit_sent'.*bits_sent"):
        jd.best_settings(table(), metric="bit_sent")


def test_a_failed_run_ranks_before_none_and_a_seed_that_was_not_run_does_not_count():
    entries = {
        "wild": jd.Entry(jd.DGD(), {"alpha": [1e300], "seed": [0]}),
        "tame": jd.Entry(jd.DGD(), {"alpha": [0.01, 0.1], "seed": [1, 2]}),
    }
    found = jd.sweep(PROBLEM, entries, reference=A.mean(0), **BRIEF)
    assert jd.best_settings(found)["alpha"].values.tolist() == [1e300, 0.1]


def test_pictures_show_only_what_was_run():
    def labels(result):
        ax = jd.plot.convergence(result, against="bits_sent")
        return [line.get_label() for line in ax.lines]

    assert labels(jd.best_settings(table())) == ["Choco", "DGD", "untuned"]
    assert labels(table())[8:] == [
        "Choco, alpha = 50, k = 4",
        *(f"DGD, alpha = {alpha}" for alpha in (0.01, 0.1, 1)),
        "untuned",
    ]
    dgd = jd.plot.heatmap(table().sel({"method": "DGD"}), "alpha", "k", metric="spread")
    assert dgd.images[0].get_array().shape == (3, 3)
    words = jd.plot.heatmap(table(), "alpha", "method").get_legend_handles_labels()[1]
    assert "not run" in words
    dots = jd.plot.slices(table(), "error")[0].collections
    assert (
        sum(len(own.get_offsets()) for own in dots)
        <= (table()["status"] != jd.Status.NOT_RUN).sum()
    )
    pyplot.close("all")


def test_the_table_can_be_copied_changed_and_stored(tmp_path):
    copy = pickle.loads(pickle.dumps(table()))
    copy["history_error"][0, 0, 0, 0] = 7
    assert copy["history_error"][0, 0, 0, 0] == 7
    assert table()["history_error"][0, 0, 0, 0].isnull()
    table().to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "table.nc"), table())


def test_an_entrys_channel_acts_before_the_shared_one():
    found = entry_sweep().sel({"method": "rough", "alpha": 0.2, "bits": 4, "seed": 5})
    options = {"tol": 0, "max_steps": 20, "channel": [Quantize(bits=4), Drop(0.2, 3)], "key": 5}
    alone = jd.solve(jd.examples.example3(6, 2), jd.DPM(0.2), **options)
    np.testing.assert_allclose(found["mean"], alone.mean, atol=1e-12)


def test_entries_go_with_builders_plain_fields_and_shared_settings():
    def problem(shift):
        return jd.Problem(jd.functions.SquaredDistance(A + shift))

    entries = {
        "built": jd.Entry(lambda rate: jd.DGD(2 * rate), {"rate": [0.1, 0.2]}),
        "plain": jd.Entry(jd.DPM(), {"protocol": ["global", "all"]}),
    }
    found = jd.sweep(problem, entries, jd.Settings({"shift": [0.0, 1], "tau": [1, 2]}), **BRIEF)
    assert found["status"].dims == ("method", "run", "rate", "protocol")
    cell = found["mean"].sel({"method": "built", "run": 1, "rate": 0.2, "protocol": "all"})
    np.testing.assert_allclose(cell, 5 * 0.6**3 + (1 - 0.6**3) * (A.mean(0) + 1))
    assert jd.best_settings(found, "rate", "protocol")["protocol"][0, 0] == ""


def test_a_key_that_something_else_takes_leaves_an_unset_field_of_a_channel_alone():
    methods = {"built": lambda fade: jd.DGD(fade), "DGD": jd.DGD(0.1)}
    found = jd.sweep(PROBLEM, methods, {"fade": [0.1, 0.2]}, channel=Noise(1), key=0, **BRIEF)
    np.testing.assert_array_equal(found["mean"][1], [found["mean"][0, 0]] * 2)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda: jd.Entry(jd.DGD), "method must be an instance"),
        (lambda: jd.Entry(jd.DGD(), [0.1]), r"Entry\.grid must map"),
        (lambda: jd.Entry(jd.DGD(), channel=TopK), "channel must be an instance"),
        (lambda: jd.Entry(jd.DGD(), {"alhpa": [1]}), "grid of 'mine'.* 'alhpa'.*alpha"),
        (lambda: jd.Entry(jd.DGD(), {"alpha": [-1]}), r"alpha must be positive.*for 'mine'"),
        (lambda: jd.Entry(jd.DGD(), {"alpha": []}), "at least one value"),
        (lambda: jd.Entry(jd.DGD(), {"alpha": [[1, 2]]}), "different kinds or shapes"),
        (lambda: jd.Entry(jd.DGD(), {"shift": [1]}), "'shift' goes to the problem"),
        (lambda: jd.Entry(jd.DGD(), channel=Drop(0.1)), "several channels have 'probability'"),
    ],
)
def test_a_bad_entry_is_refused_by_name(entry, message):
    grid, options = {"alpha": [0.1], "probability": [0.1]}, {"channel": Drop(0), "key": 0}
    with pytest.raises(ValueError, match=message):
        jd.sweep(lambda shift=0: PROBLEM, {"mine": entry(), "DGD": jd.DGD()}, grid, **options)


def test_a_stored_sweep_with_another_entry_is_refused(tmp_path):
    def run(alphas=(0.01, 0.1), channel=None, other=(0.1,)):
        mine = jd.Entry(jd.DGD(), {"alpha": alphas}, channel)
        entries = {"mine": mine, "other": jd.Entry(jd.DGD(), {"alpha": other})}
        return jd.sweep(PROBLEM, entries, reference=A.mean(0), out=tmp_path, **BRIEF)

    xr.testing.assert_equal(run(), run())
    with pytest.raises(
        ValueError, match=r"entry\.other\.alpha was \[0\.1\] and is now \[0\.1, 0\.01"
    ):
        run(other=(0.1, 0.01))
    with pytest.raises(ValueError, match=r"for 'mine', channels was \[\] and is now \['TopK'\]"):
        run(channel=TopK(1))


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ([Drop(0.2, burst=5), Noise(0.01)], r"channel\.0\.burst was None and is now 5"),
        ([Drop(0.2), Noise(0.01, per="sender")], r"channel\.1\.per was link and is now sender"),
        ([Drop(0.2), Noise(0.01, fade=0.9)], r"channel\.1\.fade was None and is now 0\.9"),
        ([Drop(0.2), Noise(0.01)], None),
    ],
)
def test_a_released_sweep_is_not_taken_for_one_with_a_new_option(channel, message, tmp_path):
    out = shutil.copytree(
        ROOT / "tests/data/version1/c2a5fb4/channels/interrupted", tmp_path / "out"
    )
    options = {"x0": 5.0, "tol": 0, "max_steps": 20, "channel": channel}
    run = functools.partial(jd.sweep, jd.examples.example3(6, 2), jd.DPM(), {"seed": range(4)})
    if message:
        with pytest.raises(ValueError, match=message):
            run(out=out, **options)
    else:  # its stored blocks equal today's runs, so the draws are the same
        resumed = run(out=out, **options)
        assert resumed["bits_sent"].isnull().values.tolist() == [True, False, True, False]
        np.testing.assert_allclose(resumed["mean"], run(**options)["mean"], atol=1e-12)


@pytest.mark.slow
def test_a_config_of_entries(tmp_path):
    output = jaxdpm("run", ROOT / "configs/entries.toml", "--out", tmp_path).output
    found = xr.load_dataset(tmp_path / "sweep.nc")
    assert "by fewest bits_sent" in output
    assert "NOT_RUN" not in output
    choco = (
        found.sel({"method": "Choco", "bits": 4})
        .isel(seed=0)
        .dropna("alpha", subset=["steps"], how="all")
    )
    np.testing.assert_array_equal(choco["bits_sent"], choco["steps"] * 20 * (30 * 4 + 64))
    assert (tmp_path / "convergence.png").exists()
    jaxdpm("plot", tmp_path / "sweep.nc", "--out", tmp_path / "again.png")
