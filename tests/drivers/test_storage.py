"""A stored sweep survives crashes, and is never mistaken for another."""

import errno
import json
import os
import shutil
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._drivers.sweeps import store
from tests.helpers import ROOT, oracles
from tests.helpers.processes import blocks, start
from tests.helpers.sweeps import version_1
from tests.helpers.workers import noisy_sweep


def kill_and_resume(folder, kills, sweep="noisy_sweep"):
    """Returns the resumed result and the uninterrupted one."""
    random, out, options = (
        np.random.default_rng(0),
        folder / "killed",
        {"cache": folder, "optimized": True},
    )
    with start("slow_sweep", folder / "whole", 0, sweep, **options) as process:
        process.communicate()
    for kill in range(kills):
        before = blocks(out)
        with start("slow_sweep", out, 0.1, sweep, **options) as process:
            assert process.stdout.readline()
            time.sleep(random.uniform(0, 0.1) * random.integers(2))  # half strike during a write
            process.send_signal(signal.SIGKILL if kill else signal.SIGINT)
            process.communicate()
        assert process.returncode
        assert blocks(out) >= before
        assert not (out / "sweep.nc").exists()
    assert blocks(out)
    left = 64 - blocks(out)
    with start("slow_sweep", out, 0, sweep, **options) as process:
        assert process.communicate()[0].count(b"block") == left
    return [xr.load_dataset(folder / name / "sweep.nc") for name in ("killed", "whole")]


@pytest.mark.slow
def test_a_sweep_killed_twenty_times_resumes_bit_for_bit(tmp_path):
    xr.testing.assert_identical(*kill_and_resume(tmp_path, 20))


@pytest.mark.slow
def test_a_killed_sweep_of_entries_resumes_bit_for_bit(tmp_path):
    xr.testing.assert_identical(*kill_and_resume(tmp_path, 3, "entry_sweep"))


@pytest.mark.parametrize("writes", [5, 65], ids=["in a block", "in the result"])
def test_a_full_disk_loses_nothing_finished(tmp_path, monkeypatch, writes):
    allowed = iter(range(writes))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            noisy_sweep(out=tmp_path)
    assert blocks(tmp_path) == writes - 1
    assert not (tmp_path / "sweep.nc").exists()
    next(tmp_path.glob("*/block-*.npz")).write_bytes(b"damaged")
    with pytest.raises(ValueError, match="max_steps was 100 and is now 99"):
        noisy_sweep(out=tmp_path, max_steps=99)
    xr.testing.assert_identical(noisy_sweep(out=tmp_path), noisy_sweep())
    assert not (tmp_path / "sweep.nc.parts").exists()


def test_two_runs_do_not_share_a_folder(tmp_path):
    with store.locked(tmp_path / "sweep.nc"), pytest.raises(ValueError, match="another run"):
        noisy_sweep(out=tmp_path)


@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_version_1_files_open_whole(tmp_path, name):
    out = shutil.copytree(ROOT / "tests/data/version1" / name, tmp_path / name)
    table = version_1(out)
    a = np.array([[0.0, 1], [2, 0], [3, 3], [1, 1], [0, 4], [5, 2]])
    expected = [oracles.dpm(a, 5.0, 20, alpha)[0].mean(0) for alpha in (0.1, 0.2, 0.3)]
    np.testing.assert_allclose(table["mean"], expected, atol=1e-12)
    assert table["converged"].dtype == bool
    xr.testing.assert_identical(store.load_result(out / "sweep.nc"), table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": jd.examples.example3(6, 2)}, r"Distance\.center was"),
        ({"method": jd.DPM(q1=0.3)}, r"method\.q1 was 0\.2 and is now 0\.3"),
        ({"alphas": [0.1, 0.2, 0.4]}, r"grid\.alpha was"),
    ],
)
def test_another_sweep_is_refused_with_what_differs(tmp_path, change, message):
    out = shutil.copytree(ROOT / "tests/data/version1/finished", tmp_path / "out")
    with pytest.raises(ValueError, match=message):
        version_1(out, **change)


def test_a_reference_may_differ_in_its_last_digits(tmp_path):
    def run(reference):
        options = {"tol": 0, "max_steps": 20, "reference": reference, "out": tmp_path}
        return jd.sweep(jd.examples.example3(6, 2), jd.DPM(), {"alpha": [0.1]}, **options)

    xr.testing.assert_identical(run([1.0, 2.0]), run([1.0, 2.000001]))
    with pytest.raises(ValueError, match="reference was"):
        run([1.0, 2.5])


def test_changed_code_is_another_sweep(tmp_path):
    def problem(radius):
        cube = jd.sets.Custom(lambda v: jnp.clip(v, -radius, radius))
        return jd.Problem(None, cube, jd.networks.cycle(2), n=2)

    version_1(tmp_path / "a.nc", problem(1))
    with pytest.raises(ValueError, match=r"Custom\.projection was"):
        version_1(tmp_path / "a.nc", problem(2))


@pytest.mark.parametrize(
    "attrs", [{"a": None}, {"a": {"b": 1}}, {3: 1}, {"a": [1, "b"]}, {"sweep": "x"}]
)
def test_bad_attributes_are_refused_before_any_work(tmp_path, attrs):
    with pytest.raises(ValueError, match="attrs"):
        noisy_sweep(out=tmp_path, attrs=attrs)
    assert not list(tmp_path.iterdir())


def test_true_is_stored_as_1(tmp_path):
    noisy_sweep(out=tmp_path, attrs={"final": True})
    assert store.load_result(tmp_path / "sweep.nc").attrs["final"] == 1


def test_a_later_format_is_refused(tmp_path):
    out = shutil.copytree(ROOT / "tests/data/version1/interrupted", tmp_path / "out")
    manifest = out / "sweep.nc.parts/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(ValueError, match="upgrade jaxdpm"):
        version_1(out)
