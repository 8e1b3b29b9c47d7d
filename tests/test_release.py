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
from tests.release.own_sweep import CENTERS, GRID, Diffusion, own_sweep

PROGRAMS, STORED = Path(__file__).parent / "release", Path(__file__).parent / "data/version1"
RELEASES = ("7fc4a18", "5297f64")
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
    any_keyword = {"extend.parameter": {"options"}, "extend.Method.with_defaults": {"defaults"}}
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


@pytest.mark.parametrize(
    "path", sorted(STORED.rglob("*.nc")), ids=lambda path: str(path.parent.relative_to(STORED))
)
def test_a_stored_result_opens_whole_and_is_drawn(path, tmp_path):
    xr.testing.assert_identical(store.load_result(path), xr.load_dataset(path))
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
    xr.testing.assert_allclose(table, xr.load_dataset(STORED / "5297f64/finished/sweep.nc"))
    expected = [
        [
            [diffusion(m, weight, alpha)[0, 0] for alpha in GRID["alpha"]]
            for weight in GRID["weight"]
        ]
        for m in GRID["m"]
    ]
    np.testing.assert_allclose(table["history_first"][..., -1], expected, atol=1e-12)
