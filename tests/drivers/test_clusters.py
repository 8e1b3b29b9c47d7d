"""Several processes: real ones on this machine, mocked ones, and Slurm's layouts."""

import contextlib
import os
import signal
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app import cluster
from jaxdpm._drivers import blocks as sharing
from jaxdpm._drivers.workers import execute, wide
from tests.helpers import oracles
from tests.helpers.processes import blocks, free_port, jaxdpm, start
from tests.helpers.workers import noisy_sweep


@contextlib.contextmanager
def two_hosts(program, *arguments, cache):
    port = free_port()
    hosts = [start(program, port, rank, *arguments, cache=cache) for rank in (0, 1)]
    try:
        yield hosts
    finally:
        for process in hosts:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_a_problem_and_survive_a_kill(tmp_path):
    out = tmp_path / "out"
    with two_hosts("host", out, 0.1, cache=tmp_path) as (first, second):
        for _ in range(6):
            assert first.stdout.readline()
        second.kill()
        assert first.wait(timeout=120) != 0
    left = 64 - blocks(out)
    assert 0 < left < 64
    assert not (out / "sweep.nc").exists()

    with two_hosts("host", out, 0, cache=tmp_path) as hosts:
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
    """Each has a folder of its own, as on unlike machines that share no disk."""
    address, processes = f"127.0.0.1:{free_port()}", []
    try:
        for rank in "01":
            (folder / rank).mkdir(exist_ok=True)
            (folder / rank / "c.toml").write_text(SWEEP.format(steps=steps))
            command = [sys.executable, "-m", "jaxdpm", "run", "c.toml", "--distributed"]
            command += ["--coordinator", address, "--processes", "2", "--process-id", rank]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            # Without fused multiply-adds the second one rounds the reference differently.
            older = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX", "JAXDPM_PLAIN": "1"}
            own = os.environ | (older if rank == "1" else {})
            processes.append(subprocess.Popen(command, cwd=folder / rank, env=own, **pipes))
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


@pytest.mark.slow
def test_hosts_wait_for_a_late_one_refuse_unlike_sweeps_and_heed_sigterm(tmp_path):
    with two_hosts("late_host", cache=tmp_path) as hosts:
        for process in hosts:
            lines = (line for line in process.stdout if line.strip() and b"Gloo" not in line)
            assert next(lines) == b"solved\n"
            assert b"processes [1] differ from process 0" in next(lines)
        hosts[1].send_signal(signal.SIGTERM)
        assert hosts[1].wait(timeout=60) == -signal.SIGTERM


@pytest.mark.parametrize("total", [4096, 2300])
def test_eight_hosts_fill_their_lanes(total, monkeypatch):
    """This process is the first of them, and has a GPU's lanes."""
    passes, fetch = [], wide.WideWorker.fetch

    def counted(self, outputs, rows):
        passes.append((len(rows), self.width))
        return fetch(self, outputs, rows)

    eight = types.SimpleNamespace(process_count=lambda: 8, process_index=lambda: 0)
    eight.tree, eight.distributed = jax.tree, jax.distributed
    collectives = types.SimpleNamespace(
        broadcast_one_to_all=lambda x: x,
        process_allgather=lambda x: jax.tree.map(lambda own: np.stack([own] * 8), x),
    )
    monkeypatch.setattr(sharing, "jax", eight)
    monkeypatch.setattr(sharing, "multihost_utils", collectives)
    monkeypatch.setattr(execute, "cores", lambda: 1)
    monkeypatch.setattr(wide, "_MOST_LANES_ON_CPU", 1 << 16)
    monkeypatch.setattr(wide.WideWorker, "fetch", counted)
    grid = {"alpha": np.linspace(0.1, 0.4, total)}
    jd.sweep(jd.examples.example3(6, 2), jd.DPM(), grid, tol=0, max_steps=16, path="wide")
    runs, lanes = np.sum(passes, 0)
    assert runs == -(-total // 8)
    assert runs >= lanes / 2


def job(task=0, **variables):
    return {"SLURM_LOCALID": str(task)} | {
        name if name.startswith("CUDA") else f"SLURM_{name}": str(x)
        for name, x in variables.items()
    }


FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "GPUS_ON_NODE": 4}


@pytest.mark.parametrize(
    ("variables", "own"),
    [
        (job(2, **FOUR, STEP_TASKS_PER_NODE="4(x2)", NODEID=1), [2]),
        (job(0, **FOUR, STEP_TASKS_PER_NODE="1(x2)"), [0, 1, 2, 3]),
        (job(1, **FOUR, STEP_TASKS_PER_NODE="4(x2),2", NODEID=2), [2, 3]),
        (job(3, CUDA_VISIBLE_DEVICES=0, GPUS_PER_TASK=1, STEP_TASKS_PER_NODE=4), [0]),
        (job(1, CUDA_VISIBLE_DEVICES="2,3", TRES_PER_TASK="cpu=4,gres/gpu=2"), [0, 1]),
        (job(1, CUDA_VISIBLE_DEVICES=1, GPUS_ON_NODE=4, GPU_BIND="single:1"), [0]),
        (job(3, **FOUR, GPUS_PER_TASK=1, GPU_BIND="none", STEP_TASKS_PER_NODE=4), [3]),
        (job(1, STEP_TASKS_PER_NODE=4), None),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, None),
    ],
)
def test_a_task_of_slurm_takes_its_own_gpus(variables, own):
    assert cluster.own_gpus(variables) == own


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (job(**FOUR, STEP_TASKS_PER_NODE=3), "3 tasks on this node cannot share its 4 GPUs"),
        (job(**FOUR), "set JAX_LOCAL_DEVICE_IDS"),
        ({"SLURM_JOB_ID": "7"}, "start the processes with srun"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(variables, message, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("joined"))
    monkeypatch.setattr(os, "environ", variables)
    with pytest.raises(ValueError, match=message):
        cluster.join(None, None, None)
