"""`jaxdpm bench`."""

import json
import sys

import numpy as np
import pytest

from jaxdpm._app import benchmark
from jaxdpm._app.benchmark import references, trials
from tests.helpers import oracles
from tests.helpers.processes import jaxdpm

# The real trials, except that the wide path is wrong and the resident one ends its process.
SPOILT = """
import os, sys
from jaxdpm._app.benchmark import trials
if sys.argv[1] == "resident":
    print("an illegal access", file=sys.stderr, flush=True)
    os._exit(134)
if sys.argv[1] == "wide":
    trials._sweep = lambda *a, real=trials._sweep: (t := real(*a)).assign(mean=t["mean"] + 0.01)
    trials._batch_row = lambda path, *_: trials._checked(path, path, 1, 0, 1) | {"work": "none"}
trials.main(*sys.argv[1:])
"""


def test_its_answers_are_the_transcriptions():
    means, clear = trials.expected(np.array([0.1, 0.45]))
    for alpha, mean in zip((0.1, 0.45), means, strict=True):
        expected = oracles.dpm(oracles.anchors(), 5.0, 128, alpha)[0].mean(0)
        np.testing.assert_allclose(mean, expected, atol=1e-12)
    assert clear.all()


def test_the_plain_vmap_gives_the_transcriptions_answers():
    means = references.by_vmap(oracles.anchors(), np.array([0.1, 0.45]), 300)
    expected = [oracles.dpm(oracles.anchors(), 5.0, 300, a)[0].mean(0) for a in (0.1, 0.45)]
    np.testing.assert_allclose(means, expected, atol=1e-12)


@pytest.mark.slow
def test_it_times_only_right_answers_and_outlives_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(benchmark, "_TRIALS", (sys.executable, "-c", SPOILT))
    done = jaxdpm("bench", 32, "--out", tmp_path, code=1)
    assert "resident path FAILED, with exit code 134: an illegal access" in done.stdout
    assert "\nexport JAXDPM_PATH=serial\n" in done.stdout
    report = json.loads((tmp_path / "bench.json").read_text())
    found = [(row["ran"], row["agrees"], bool(row["steps_per_second"])) for row in report["rows"]]
    assert found == [("serial", True, True), ("wide", False, False)]
    (reference,) = report["references"]
    assert (reference["path"], reference["agrees"]) == ("vmap", True)
    assert reference["steps_per_second"] > 0
    timed = [row["work"] for row in report["batches"] if row.get("instances_per_second")]
    assert timed == ["solve_batch", "gradient"]
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")


def test_the_fastest_path_is_one_that_was_always_right():
    def row(path, rate, agrees=True, **rest):
        return {"path": path, "steps_per_second": rate, "agrees": agrees, **rest}

    sweeps = [row("serial", 1), row("wide", 2), row("resident", 9)]
    report = {"rows": sweeps, "batches": [], "failures": {}}
    assert benchmark.fastest(report) == "resident"
    assert benchmark.fastest(report | {"failures": {"resident": "exit code 1"}}) == "wide"
    wrong = [row("resident", None, False, work="gradient")]
    assert benchmark.fastest(report | {"batches": wrong}) == "wide"
