"""The two promises: a program for release 7fc4a18 keeps working, and its files keep opening."""

import ast
import inspect
import json
import operator
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._drivers import store
from tests.test_command import jaxdpm

RELEASE, STORED = Path(__file__).parent / "release", Path(__file__).parent / "data/version1"
SIGNATURES = json.loads((RELEASE / "signatures.json").read_text())  # as the release had them


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_places_and_defaults(name):
    now = inspect.signature(operator.attrgetter(name)(jd)).parameters
    for place, (argument, positional, default) in enumerate(SIGNATURES[name]):
        assert not positional or list(now)[place] == argument
        assert default is None or repr(now[argument].default) == default
    new = set(now) - {argument for argument, _, _ in SIGNATURES[name]}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in new)


def test_the_program_uses_every_name_and_argument():
    used = {}
    for node in ast.walk(ast.parse((RELEASE / "program.py").read_text())):
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func).removeprefix("jd.")
            used.setdefault(name, set()).update(keyword.arg for keyword in node.keywords)
    used["split_rows"] |= {"agents", "arrays"}  # only by position
    for name, arguments in SIGNATURES.items():
        assert {argument for argument, _, _ in arguments} <= used[name], name


@pytest.mark.slow
def test_the_program_gives_the_answers_that_it_gave(tmp_path):
    subprocess.run([sys.executable, RELEASE / "program.py", tmp_path], check=True)
    now, then = (json.loads((f / "answers.json").read_text()) for f in (tmp_path, RELEASE))
    assert list(now) == list(then)
    for name, expected in then.items():
        np.testing.assert_allclose(now[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/*.nc")), ids=lambda path: path.parent.name)
def test_a_stored_result_opens_whole_and_is_drawn(path, tmp_path):
    xr.testing.assert_identical(store.load_result(path), xr.load_dataset(path))
    jaxdpm("plot", path, "--out", tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size > 1000
