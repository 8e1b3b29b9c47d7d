"""Other platforms, several devices and several processes."""

import contextlib
import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app import benchmark
from jaxdpm._app.names import methods
from tests import oracles
from tests.test_command import jaxdpm
from tests.test_storage import blocks, start
from tests.workers import noisy_sweep


@pytest.mark.parametrize("name", methods())
def test_solve_and_its_gradient_lower_for_accelerators_in_float32(name):
    method = getattr(jd, name)()

    def value(a):
        objective = jd.functions.LeastSquares(a[:, None], 1.0) if method.takes_objective else None
        sets = None if objective else jd.sets.Halfspace(a, -1.0)
        return jd.solve(jd.Problem(objective, sets), method).mean.sum()

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])
        text = export(jax.ShapeDtypeStruct((8, 3), np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["devices", "shares"])
def test_instances_and_agents_on_several_devices(program, tmp_path):
    with start(program, cache=tmp_path) as process:
        process.communicate()
    assert process.returncode == 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def two_hosts(out, pause):
    port = free_port()
    hosts = [start("host", port, rank, out, pause, cache=out.parent) for rank in (0, 1)]
    try:
        yield hosts
    finally:
        for process in hosts:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_a_problem_and_survive_a_kill(tmp_path):
    out = tmp_path / "out"
    with two_hosts(out, 0.1) as (first, second):
        for _ in range(6):
            assert first.stdout.readline()
        second.kill()
        assert first.wait(timeout=120) != 0
    left = 64 - blocks(out)
    assert 0 < left < 64
    assert not (out / "sweep.nc").exists()

    with two_hosts(out, 0) as hosts:
        assert hosts[0].communicate(timeout=300)[0].count(b"block") == left
        assert [process.wait(timeout=60) for process in hosts] == [0, 0]
    alone, x = noisy_sweep(), oracles.dpm(oracles.anchors(), 5.0, 100)[0]
    xr.testing.assert_allclose(xr.load_dataset(out / "sweep.nc"), alone, rtol=1e-12)
    for rank in (0, 1):
        with np.load(out / f"{rank}.npz") as theirs:
            np.testing.assert_allclose(theirs["x"], x[10 * rank : 10 * rank + 10], atol=1e-12)
            np.testing.assert_allclose(theirs["objective"], alone["objective"], rtol=1e-12)


SWEEP = """
[problem]
example = 3
[solve]
x0 = 5.0
tol = 0
max_steps = {steps}
[sweep]
alpha = {{ start = 0.05, stop = 0.45, count = 9 }}
"""


def two_commands(folder, steps):
    """Each has a folder of its own, as on machines that share no disk."""
    address, processes = f"127.0.0.1:{free_port()}", []
    try:
        for rank in "01":
            (folder / rank).mkdir(exist_ok=True)
            (folder / rank / "c.toml").write_text(SWEEP.format(steps=steps))
            command = [sys.executable, "-m", "jaxdpm", "run", "c.toml", "--distributed"]
            command += ["--coordinator", address, "--processes", "2", "--process-id", rank]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            processes.append(subprocess.Popen(command, cwd=folder / rank, **pipes))
        return [(process.communicate(timeout=200)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_the_command_shares_a_sweep_between_two_processes(tmp_path):
    (first, code), (second, other_code) = two_commands(tmp_path, 40)
    assert (code, other_code) == (0, 0), first + second
    assert "9 runs of DPM" in first
    assert "runs of DPM" not in second
    assert not (tmp_path / "1/out").exists()
    table = xr.load_dataset(tmp_path / "0/out/c/sweep.nc")
    for alpha, mean in zip(table["alpha"].values, table["mean"], strict=True):
        expected = oracles.dpm(oracles.anchors(), 5.0, 40, alpha)[0].mean(0)
        np.testing.assert_allclose(mean, expected, atol=1e-10)

    # Only the first can see that the folder holds another sweep, and neither may hang.
    (first, code), (second, other_code) = two_commands(tmp_path, 41)
    assert code == 2
    assert "max_steps" in first
    assert other_code != 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--coordinator 127.0.0.1:1", "give --processes and --process-id too"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "below 2"),
    ],
)
def test_a_cluster_that_is_half_described_is_refused(options, message, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("joined"))
    assert message in jaxdpm("run", "c.toml", "--distributed", *options.split(), code=2).output


def test_the_benchmarks_answers_are_the_transcriptions():
    means, clear = benchmark.expected(np.array([0.1, 0.45]))
    for alpha, mean in zip((0.1, 0.45), means, strict=True):
        expected = oracles.dpm(oracles.anchors(), 5.0, 128, alpha)[0].mean(0)
        np.testing.assert_allclose(mean, expected, atol=1e-12)
    assert clear.all()


@pytest.mark.slow
def test_the_benchmark_times_only_right_answers(tmp_path, monkeypatch):
    sweep = benchmark._sweep

    def wrong_when_wide(path, *arguments):
        table = sweep(path, *arguments)
        return table.assign(mean=table["mean"] + 0.01 * (path == "wide"))

    monkeypatch.setattr(benchmark, "_sweep", wrong_when_wide)
    report = json.loads(jaxdpm("bench", 32, "--json", "--out", tmp_path, code=1).stdout)
    rows = {row["ran"]: row for row in report["rows"]}
    assert [rows[path]["agrees"] for path in ("serial", "wide", "resident")] == [True, False, True]
    assert [path for path, row in rows.items() if row["steps_per_second"]] == ["serial"]
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
