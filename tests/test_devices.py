"""Other platforms, several devices and several processes."""

import contextlib
import socket

import jax
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app.build import METHODS
from tests import oracles
from tests.test_storage import blocks, start
from tests.workers import noisy_sweep


@pytest.mark.parametrize("name", METHODS)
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
def test_instances_and_agents_on_1_3_and_4_devices(tmp_path):
    with start("devices", cache=tmp_path) as process:
        process.communicate()
    assert process.returncode == 0


@contextlib.contextmanager
def two_hosts(out, pause):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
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
