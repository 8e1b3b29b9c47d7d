"""The two promises: a program for a release keeps working, and its files keep opening.

Each folder of `release/` has that release's signatures, a program with all that it added, and the
answers that it gave.
"""

import ast
import inspect
import json
import operator
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._drivers.sweeps import store
from tests.helpers.processes import jaxdpm
from tests.release.c2a5fb4 import sweeps
from tests.release.own_sweep import CENTERS, GRID, Diffusion, own_sweep

PROGRAMS, STORED = Path(__file__).parent / "release", Path(__file__).parent / "data/version1"
RELEASES = ("7fc4a18", "5297f64", "c2a5fb4")
SIGNATURES = {r: json.loads((PROGRAMS / r / "signatures.json").read_text()) for r in RELEASES}


@pytest.mark.parametrize(("release", "name"), [(r, n) for r in RELEASES for n in SIGNATURES[r]])
def test_arguments_keep_their_places_and_defaults(release, name):
    now, then = inspect.signature(operator.attrgetter(name)(jd)).parameters, SIGNATURES[release]
    for place, (argument, positional, default) in enumerate(then[name]):
        assert not positional or list(now)[place] == argument
        assert default is None or repr(now[argument].default) == default
    new = set(now) - {argument for argument, _, _ in then[name]}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in new)


def test_the_programs_use_every_name_and_argument():
    by_position = {"split_rows": {"agents", "arrays"}, "best_settings": {"table", "over"}}
    any_keyword = {
        "extend.parameter": {"options"},
        "extend.Method.with_defaults": {"defaults"},
        "Settings.sobol": {"ranges"},
    }
    members = {"agents.": "extend.Round.", "setup.": "extend.Setup.", "self.": "extend.Method."}
    used = {}
    for release in RELEASES:
        for node in ast.walk(ast.parse((PROGRAMS / release / "program.py").read_text())):
            if isinstance(node, ast.Call):
                name = ast.unparse(node.func).removeprefix("jd.")
                for variable, owner in members.items():
                    name = name.replace(variable, owner)
                used.setdefault(name, {"self"}).update(keyword.arg for keyword in node.keywords)
            elif isinstance(node, ast.FunctionDef):
                used[f"extend.Method.{node.name}"] = {argument.arg for argument in node.args.args}
        for name, arguments in SIGNATURES[release].items():
            given = used[name] | (by_position | any_keyword).get(name, set())
            assert {argument for argument, _, _ in arguments} <= given, name


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_the_program_gives_the_answers_that_it_gave(release, tmp_path):
    subprocess.run([sys.executable, PROGRAMS / release / "program.py", tmp_path], check=True)
    now, then = (
        json.loads((f / "answers.json").read_text()) for f in (tmp_path, PROGRAMS / release)
    )
    assert list(now) == list(then)
    for name, expected in then.items():
        np.testing.assert_allclose(now[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


ALWAYS = "mean objective disagreement violation steps rounds status converged admissible"
COSTS = "gradients proxes numbers sums"
COST_HISTORIES = "history_rounds history_gradients history_proxes history_numbers history_sums"
RUN = f"{COSTS} {COST_HISTORIES} x conflict history_objective history_disagreement"
POINTS = {"agent": 6, "edge": 6}
TRIANGLE = {"agent": 3, "edge": 3}
PLANTS = ({"demand": 4}, {"agent": 4, "edge": 4, "budget_row": 2}, f"{COSTS} x conflict prices")
# For each folder: the axes of its runs, its other dimensions but "variable", its variables beyond
# ALWAYS, and the first and last entries of some, as h5py reads them.
CONTENTS = {
    "comparison": (
        {"label": 2, "seed": 2},
        POINTS | {"iteration": 21},
        "x conflict error history_disagreement history_error history_objective history_rounds",
        {"mean": [-0.100727, -0.657579], "error": [0.294147, 0.161339]},
    ),
    "finished": (
        {"alpha": 3},
        {},
        "",
        {"mean": [4.36786, 2.66963], "objective": [23.7245, 14.3062]},
    ),
    "solution": (
        {},
        POINTS | {"iteration": 5},
        "x conflict history_objective history_rounds history_x",
        {"mean": [-0.0924144, -0.444081], "history_objective": [17.332, 17.2471]},
    ),
    "5297f64/comparison": (
        {"label": 2, "seed": 2},
        POINTS | {"iteration": 21},
        f"{RUN} error history_error",
        {"mean": [-0.00629871, -0.657579], "numbers": [480, 480]},
    ),
    "5297f64/config": (
        {"method": 2, "alpha": 2, "problem.seed": 2, "problem.network.kind": 2},
        {},
        f"{COSTS} error",
        {"mean": [-0.0555908, 0.383606], "error": [0.275752, 0.0465626]},
    ),
    "5297f64/finished": (
        {"m": 2, "weight": 2, "alpha": 2},
        {"iteration": 3},
        f"{COSTS} {COST_HISTORIES} history_first history_objective",
        {"mean": [2.7547, 2.29153], "history_first": [5, 1.89549]},
    ),
    "5297f64/methods": (
        {"method": 2, "graph": 2, "alpha": 2},
        {"iteration": 3},
        f"{COSTS} {COST_HISTORIES} error history_error history_first",
        {"mean": [0.286767, 0.189125], "history_error": [1.6232, 0.0734934]},
    ),
    "5297f64/solution": (
        {},
        TRIANGLE | {"iteration": 18182},
        f"{RUN} history_violation",
        {"mean": [0.504295, 0.203389], "x": [0.504295, 0.203389]},
    ),
    "c2a5fb4/comparison": (
        {"label": 2, "seed": 2},
        TRIANGLE | {"iteration": 11},
        f"{RUN} error history_error",
        {"mean": [1.21345, 0.553416], "rounds": [13, 0], "status": [8, 8]},
    ),
    "c2a5fb4/config": (
        {"run": 4},
        {},
        f"{COSTS} error",
        {"ratio": [0.431728, 0.32782], "tau": [1.6283, 0.266123], "rounds": [50, 200]},
    ),
    "c2a5fb4/coupled/finished": (*PLANTS, {"prices": [0, 0.529412], "x": [-5.43779e-15, 1.32353]}),
    "c2a5fb4/coupled_dpm/finished": (
        *PLANTS,
        {"prices": [-7.64468e-05, 0.52925], "x": [0.000254756, 1.32356]},
    ),
    "c2a5fb4/settings/finished": (
        {"run": 4},
        {},
        f"{COSTS} error",
        {"rate": [0.1, 0.4], "error": [0.169678, 0.00870713], "status": [2, 8]},
    ),
    "c2a5fb4/solution": (
        {},
        TRIANGLE | {"iteration": 11},
        f"{RUN} error history_error history_x",
        {"mean": [1.21345, 0.553295], "error": [0.0240433, 0.0240433], "status": [8, 8]},
    ),
}
TARGETS = {"c2a5fb4/config": 0.05, "c2a5fb4/settings/finished": 0.01}


def test_every_stored_result_has_its_contents_listed():
    folders = [path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("*.nc")]
    assert sorted(folders) == sorted(CONTENTS)


@pytest.mark.parametrize("folder", CONTENTS)
def test_a_stored_result_opens_whole_and_is_drawn(folder, tmp_path):
    (path,) = (STORED / folder).glob("*.nc")
    result, (axes, sizes, variables, ends) = store.load_result(path), CONTENTS[folder]
    assert set(result.data_vars) == {*ALWAYS.split(), *variables.split()}
    assert dict(result.sizes) == axes | sizes | {"variable": 2}
    assert result["mean"].dims == (*axes, "variable")
    assert set(axes) <= set(result.coords)
    for name, expected in ends.items():
        np.testing.assert_allclose(result[name].values.flat[[0, -1]], expected, 1e-5, err_msg=name)
    assert result.attrs.get("target_error") == TARGETS.get(folder)
    jaxdpm("plot", path, "--out", tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size > 1000


def diffusion(m, weight, alpha):
    x = np.full((m, 2), 5.0)
    for _ in range(20):
        x = x - alpha * np.array([1, 0.5]) * weight * (x - CENTERS[:m])
        for _ in range(2):
            x = (np.roll(x, 1, 0) + x + np.roll(x, -1, 0)) / 3
    return x


@pytest.mark.xdist_group("own sweep")
@pytest.mark.parametrize(("name", "missing"), [("interrupted", [5, 6, 7]), ("finished", [])])
def test_a_stored_sweep_of_a_users_method_resumes(name, missing, tmp_path, monkeypatch):
    out, saved = shutil.copytree(STORED / "5297f64" / name, tmp_path / "out"), []
    with pytest.raises(ValueError, match=r"method\.mixes was 2 and is now 3"):
        own_sweep(out, Diffusion(mixes=3))
    monkeypatch.setattr(store.Store, "save_block", lambda _, block, rows: saved.append(block))
    table = own_sweep(out)
    assert sorted(saved) == missing
    then = xr.load_dataset(STORED / "5297f64/finished/sweep.nc")
    xr.testing.assert_allclose(table[list(then)], then)
    if missing:  # that release did not count bits, so only the new blocks have them
        assert np.flatnonzero(table["bits_sent"].notnull()).tolist() == missing
    expected = [
        [
            [diffusion(m, weight, alpha)[0, 0] for alpha in GRID["alpha"]]
            for weight in GRID["weight"]
        ]
        for m in GRID["m"]
    ]
    np.testing.assert_allclose(table["history_first"][..., -1], expected, atol=1e-12)


def resumed(sweep, name, tmp_path, monkeypatch):
    """Returns the result, having checked that only the missing blocks ran."""
    out, saved = shutil.copytree(STORED / "c2a5fb4" / sweep / name, tmp_path / "out"), []
    monkeypatch.setattr(store.Store, "save_block", lambda _, block, rows: saved.append(block))
    table = getattr(sweeps, sweep)(out)
    assert sorted(saved) == {"interrupted": [1, 3], "finished": []}[name]
    return table


@pytest.mark.xdist_group("coupled sweep")
@pytest.mark.parametrize("name", ["interrupted", "finished"])
@pytest.mark.parametrize(
    ("sweep", "status", "error"),
    [("coupled", "CONVERGED", 1e-7), ("coupled_dpm", "MAX_STEPS", 2e-3)],
)
def test_a_stored_coupled_sweep_resumes(sweep, status, error, name, tmp_path, monkeypatch):
    table = resumed(sweep, name, tmp_path, monkeypatch)
    # At the solution w_i (x_i - c_i) + price = 0, and a row with a price lies on its bound.
    totals = CENTERS[:4].sum(0)
    excess = [[min(totals[0] - demand, 0), totals[1] - 4] for demand in sweeps.DEMANDS]
    prices = np.array(excess) / np.sum(1 / sweeps.WEIGHTS)
    x = CENTERS[:4] - prices[:, None] / sweeps.WEIGHTS[:, None]
    assert (table["status"] == jd.Status[status]).all()
    np.testing.assert_allclose(table["x"], x, rtol=0, atol=error)
    np.testing.assert_allclose(table["prices"], prices, rtol=0, atol=max(error, 1e-5))


@pytest.mark.xdist_group("settings sweep")
@pytest.mark.parametrize("name", ["interrupted", "finished"])
def test_a_stored_sweep_of_settings_resumes(name, tmp_path, monkeypatch):
    table = resumed("settings", name, tmp_path, monkeypatch)
    for run, alpha in enumerate(np.multiply(sweeps.RATES, sweeps.SCALES)):
        gap, rounds = 5 - CENTERS[0], 0
        while np.linalg.norm(gap) > 0.01 and rounds < 60:
            gap, rounds = gap * (1 - 2 * alpha * np.array([1, 0.5])), rounds + 2
        assert table["rounds"][run] == rounds
        np.testing.assert_allclose(table["error"][run], np.linalg.norm(gap), rtol=1e-9)


def test_a_configs_stored_sweep_is_recognized(tmp_path):
    out = shutil.copytree(STORED / "c2a5fb4/config", tmp_path / "out")
    (tmp_path / "sweep.toml").write_text(xr.load_dataset(out / "sweep.nc").attrs["config"])
    assert "already stored" in jaxdpm("run", tmp_path / "sweep.toml", "--out", out).output
