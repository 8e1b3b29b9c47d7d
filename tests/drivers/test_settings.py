"""Sweeps that are no plain grid: sampled, tied, over a plain field, and stopped at an error."""

import math
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._drivers.sweeps import store
from tests.helpers import ROOT, oracles
from tests.helpers.processes import jaxdpm
from tests.helpers.sweeps import BRIEF, SMALL, version_1
from tests.release.own_sweep import CENTERS, Diffusion

A = oracles.anchors(6, 2)
BEST = oracles.median(A)
SAMPLE = jd.Settings.sobol(24, alpha=(0.01, 0.45), q2=(0.3, 0.9), log=["alpha"], seed=1)


def equals_the_transcription(table, setting, steps=150, **options):
    """`setting` gives DPM's parameters from a cell's coordinates."""
    for place in np.ndindex(table["status"].shape):
        cell = table.isel(dict(zip(table["status"].dims, place, strict=True)))
        given = setting(**{k: x.item() for k, x in cell.coords.items() if k != "run"})
        a = given.pop("a", A)
        x, taken = oracles.dpm(a, 5.0, steps, **given, **options)
        np.testing.assert_allclose(cell["x"], x, atol=1e-9, rtol=0)
        assert cell["steps"] == taken


def test_a_sample_equals_the_transcription():
    table = jd.sweep(SMALL, jd.DPM(), SAMPLE, **BRIEF)
    assert table["status"].sizes == {"run": 24}
    equals_the_transcription(table, dict)


def test_a_sobol_sample_fills_its_ranges_evenly():
    columns = jd.Settings.sobol(64, a=(1, 100), b=(-1, 1), k=(1, 4), log="a", whole=["k"]).columns
    for share in (np.log10(columns["a"]) / 2, (columns["b"] + 1) / 2):
        np.testing.assert_array_equal(np.sort(np.floor(64 * share)), np.arange(64))
    np.testing.assert_array_equal(np.bincount(columns["k"]), [0, 16, 16, 16, 16])


TIED = {
    "arithmetic": lambda ratio, tau: jd.DPM(ratio * np.sqrt(tau**2), tau),
    "a branch": lambda ratio, tau: jd.DPM(ratio * tau if tau > 0 else 1, tau),
    "a maximum": lambda ratio, tau: jd.DPM(np.max([ratio * tau, 0 * tau]), math.fabs(tau)),
}
VALUES = {"ratio": [0.1, 0.3, 0.45], "q2": [0.4, 0.5, 0.7], "tau": [1, 2, 3]}


@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("kind", [dict, lambda columns: jd.Settings(pd.DataFrame(columns))])
def test_a_function_ties_parameters_in_one_part(name, kind):
    calls = []

    def counted(ratio, tau):
        return calls.append(1) or TIED[name](ratio, tau)

    table = jd.sweep(SMALL, counted, kind(VALUES), **BRIEF)
    assert "part.1" not in table.attrs["sweep"]
    assert (len(calls) == 2) == (name == "arithmetic")
    equals_the_transcription(table, lambda ratio, **rest: rest | {"alpha": ratio * rest["tau"]})


def test_columns_go_to_the_problem_and_to_several_methods():
    settings = jd.Settings({"scale": [1, 2, 1, 2], "ratio": [0.1, 0.2, 0.3, 0.4], "q2": [0.3] * 4})
    methods = {"fixed": jd.DPM(), "tied": lambda ratio, scale: jd.DPM(ratio * scale, scale)}
    table = jd.sweep(
        lambda scale: jd.Problem(jd.functions.Distance(scale * A)), methods, settings, **BRIEF
    )

    def setting(method, scale, ratio, q2):
        return {"a": scale * A, "q2": q2} | (
            {"alpha": ratio * scale, "tau": scale} if method == "tied" else {}
        )

    equals_the_transcription(table, setting)


@pytest.mark.parametrize("kind", [dict, jd.Settings])
def test_a_whole_number_field_is_an_axis(kind):
    problem, grid = (
        jd.Problem(jd.functions.SquaredDistance(CENTERS[:4])),
        {"alpha": [0.1, 0.2, 0.3], "mixes": [2, 1.0, 2]},
    )
    table = jd.sweep(problem, Diffusion(), kind(grid), x0=5.0, tol=0, max_steps=20, keep_x=True)
    for place in np.ndindex(table["status"].shape):
        cell, x = (
            table.isel(dict(zip(table["status"].dims, place, strict=True))),
            np.full((4, 2), 5.0),
        )
        for _ in range(20):
            x = x - cell["alpha"].item() * np.array([1, 0.5]) * (x - CENTERS[:4])
            for _ in range(int(cell["mixes"])):
                x = (np.roll(x, 1, 0) + x + np.roll(x, -1, 0)) / 3
        np.testing.assert_allclose(cell["x"], x, atol=1e-12)
        assert cell["rounds"] == 20 * cell["mixes"]


@pytest.mark.parametrize("path", ["serial", pytest.param("wide", marks=pytest.mark.slow)])
def test_a_run_ends_at_the_first_step_on_target(path):
    options = BRIEF | {"tol": None, "reference": BEST, "target_error": 0.7, "path": path}
    table = jd.sweep(SMALL, jd.DPM(), SAMPLE, **options)
    equals_the_transcription(table, dict, until=lambda x: oracles.distance(x, BEST) <= 0.7)
    reached = table["status"] == jd.Status.TARGET_REACHED
    assert 0 < reached.sum() < 24
    np.testing.assert_array_equal(reached, table["error"] <= 0.7)
    assert not table["converged"].any()
    assert jd.best_settings(table, "alpha")["rounds"] == table["rounds"].where(reached).min()


def test_a_budget_of_rounds_counts_from_this_call():
    def run(**options):
        return jd.solve(SMALL, jd.PDM(), tol=0, max_rounds=21, **options)

    first = run()
    assert (first.steps, first.rounds, first.status) == (10, 20, jd.Status.MAX_STEPS)
    assert run(state=first.state).rounds == 40


@pytest.mark.slow
def test_a_batch_that_stops_on_target_has_the_true_gradient():
    def mean(a):
        problem = jd.Problem(jd.functions.Distance(a))
        run = jd.solve(problem, jd.MultiplierDPM(), reference=BEST, target_error=1e-4)
        return run.mean @ np.array([1.0, 2]), run.status

    gradient, status = jax.vmap(jax.grad(mean, has_aux=True))(np.stack([A, A]))
    assert (status == jd.Status.TARGET_REACHED).all()
    np.testing.assert_allclose(
        gradient[1], oracles.median_gradient(A, np.array([1.0, 2]))[1], atol=1e-6
    )


def test_a_tied_sample_resumes_and_another_is_refused(tmp_path, monkeypatch):
    settings, saved, save = jd.Settings(VALUES), [], store.Store.save_block

    def sweep(method=TIED["arithmetic"], settings=settings):
        return jd.sweep(SMALL, method, settings, out=tmp_path, **BRIEF)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(store.Store, "finish", lambda *_: 1 / 0)
        sweep()
    (tmp_path / "sweep.nc.parts/block-1.npz").unlink()
    with pytest.raises(ValueError, match=r"alpha\.tied was"):
        sweep(lambda ratio, tau: jd.DPM(ratio * tau**2, tau))
    with pytest.raises(ValueError, match=r"grid\.q2 was"):
        sweep(settings=jd.Settings(VALUES | {"q2": [0.4, 0.5, 0.6]}))
    monkeypatch.setattr(
        store.Store, "save_block", lambda s, k, rows: saved.append(k) or save(s, k, rows)
    )
    equals_the_transcription(sweep(), lambda ratio, **rest: rest | {"alpha": ratio * rest["tau"]})
    assert saved == [1]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "sweep.nc"), sweep())


def test_an_older_sweep_does_not_resume_under_a_budget_that_it_never_had(tmp_path, monkeypatch):
    out = shutil.copytree(ROOT / "tests/data/version1/interrupted", tmp_path / "out")
    monkeypatch.setattr(jd, "sweep", lambda *a, sweep=jd.sweep, **k: sweep(*a, **k, max_rounds=5))
    with pytest.raises(ValueError, match="max_rounds was None and is now 5"):
        version_1(out)


def test_columns_of_one_table_do_not_silently_become_a_grid():
    columns = xr.Dataset({"alpha": ("trial", [0.1, 0.2]), "tau": ("trial", [1.0, 2.0])})
    with pytest.warns(UserWarning, match="alpha and tau lie along one dimension.*Settings"):
        jd.sweep(SMALL, jd.DPM(), dict(columns), **BRIEF)
    assert jd.sweep(SMALL, jd.DPM(), jd.Settings(columns), **BRIEF)["status"].shape == (2,)


REFUSED = {
    "equally long": lambda: jd.Settings({"alpha": [1, 2], "tau": [1]}),
    "must be a list": lambda: jd.Settings({"alpha": 1}),
    "'run' of its own": lambda: jd.Settings({"run": [1]}),
    "both positive for log": lambda: jd.Settings.sobol(4, alpha=(0, 1), log=["alpha"]),
    "did you mean 'alpha'": lambda: jd.Settings.sobol(4, alpha=(1, 2), log=["alpah"]),
    "needs 'ratio'": lambda: jd.sweep(SMALL, TIED["arithmetic"], {"tau": [1]}),
    "alpha must be positive": lambda: jd.sweep(
        SMALL, TIED["arithmetic"], VALUES | {"ratio": [1, -1]}
    ),
    r"positive.*at ratio=-1": lambda: jd.sweep(
        SMALL, TIED["a branch"], VALUES | {"ratio": [1, -1]}
    ),
    "names the field of 'alpha' twice": lambda: jd.sweep(
        SMALL, TIED["a branch"], VALUES | {"alpha": [1]}
    ),
    "must be an instance": lambda: jd.sweep(SMALL, lambda alpha: alpha, {"alpha": [1]}),
    "must be a whole number": lambda: jd.sweep(SMALL, Diffusion(), {"mixes": [1.5]}),
    "needs a reference": lambda: jd.solve(SMALL, target_error=1),
    "target_error must be": lambda: jd.solve(SMALL, reference=BEST, target_error=-1),
    "max_rounds must be": lambda: jd.solve(SMALL, max_rounds=0.5),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


CONFIG = """
problem = { example = 3, m = 6, n = 2 }
method = { kind = "DPM", alpha = "ratio * sqrt(tau ** 2)" }
solve = { x0 = 5.0, max_rounds = 150, target_error = 0.7 }
[settings]
"""


@pytest.mark.parametrize(
    "settings",
    [
        "sobol = 8\nratio = { start = 0.1, stop = 0.45 }\ntau = {start=1, stop=4, log=true}",
        "ratio = [0.2, 0.3, 0.4]\ntau = [1, 2, 3]",
        'file = "settings.csv"',
    ],
)
def test_a_config_takes_settings_and_a_formula(settings, tmp_path):
    (tmp_path / "settings.csv").write_text("ratio;tau\n0,2;1\n0,3;2\n0,4;3\n")
    (tmp_path / "c.toml").write_text(CONFIG + settings)
    report = jaxdpm("run", tmp_path / "c.toml", "--out", tmp_path).stdout
    table = xr.load_dataset(tmp_path / "sweep.nc")
    for ratio, tau, rounds in zip(
        *(table[k].values for k in ("ratio", "tau", "rounds")), strict=True
    ):
        near = lambda x: oracles.distance(x, BEST) <= 0.7  # noqa: E731
        assert rounds == oracles.dpm(A, 5.0, 150, ratio * tau, tau, until=near)[1]
    best = jd.best_settings(table, "run")["ratio"]
    for end, value in (("least", table["ratio"].min()), ("largest", table["ratio"].max())):
        assert (f"ratio at the {end}" in report) == (best == value)
    assert (tmp_path / "slices.png").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("open('x')", "a formula has"),
        ("ratio *", "no number or formula"),
        ("raito", "did you mean"),
    ],
)
def test_a_formula_is_only_arithmetic(formula, message, tmp_path):
    text = CONFIG.replace("ratio * sqrt(tau ** 2)", formula) + "ratio = [0.1]\nopen = [1]"
    (tmp_path / "c.toml").write_text(text)
    assert message in jaxdpm("run", tmp_path / "c.toml", "--out", tmp_path, code=2).stderr
