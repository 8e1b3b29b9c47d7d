"""Other platforms, and several devices."""

import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app import compiling
from jaxdpm._app.names import methods
from jaxdpm._drivers import hosted
from jaxdpm._drivers.workers import jobs
from jaxdpm._jax.memory import tree_bytes
from tests.helpers import oracles
from tests.helpers.marks import quick_only
from tests.helpers.processes import jaxdpm, start, written


@pytest.mark.parametrize("name", quick_only(methods(), "AdaptiveDPM", "DPM", "Choco"))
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
@pytest.mark.parametrize("program", ["devices", "shares", "coupled", "recent"])
def test_instances_and_agents_on_several_devices(program, tmp_path):
    with start(program, cache=tmp_path) as process:
        process.communicate()
    assert process.returncode == 0


@pytest.mark.parametrize("name", ["Semidefinite", "NuclearNorm"])
@pytest.mark.parametrize(
    "method", quick_only([jd.DPM(), jd.MultiplierDPM(), jd.AdaptiveDPM()], "DPM")
)
def test_spectral_derivatives_multiply_at_full_precision(name, method):
    def loss(a):
        objective, sets = jd.functions.SquaredDistance(a), jd.sets.Semidefinite()
        if name == "NuclearNorm":
            objective, sets = objective + jd.functions.NuclearNorm(0.1), None
        problem = jd.Problem(objective, sets, like=np.zeros((3, 3), "f4"))
        adjoint = jd.Unrolled() if method.name == "DPM" else jd.Implicit()
        return jd.solve(problem, method, tol=0, max_steps=9, adjoint=adjoint).mean.sum()

    traced = jax.jit(jax.grad(loss)).trace(jax.ShapeDtypeStruct((4, 3, 3), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad])
def test_float64_is_refused_for_a_tpu(transform):
    def value(a):
        return jd.solve(jd.Problem(jd.functions.Distance(a)), jd.DPM(), tol=0).mean.sum()

    traced = jax.jit(transform(value)).trace(oracles.anchors(4, 3))
    with pytest.raises(ValueError, match="TPU cannot solve in float64; pass float32"):
        traced.lower(lowering_platforms=("tpu",))


@pytest.mark.parametrize(
    ("platform", "flags", "single", "noted"),
    [
        ("tpu", [], True, True),
        ("cpu", ["--precision", "float32"], True, False),
        ("cpu", [], False, False),
    ],
)
def test_the_commands_precision(platform, flags, single, noted, monkeypatch, tmp_path):
    as_seen = types.SimpleNamespace(config=jax.config, default_backend=lambda: platform)
    monkeypatch.setattr(compiling, "jax", as_seen)
    file = written(tmp_path / "points.csv", "a,b", [[0, 0], [1, 0.1], [3, 0.3]])
    done = jaxdpm("solve", "median", file, "--method", "MultiplierDPM", "--out", tmp_path, *flags)
    assert ("runs in float32" in done.stderr) == noted
    mean = xr.load_dataset(tmp_path / "solution.nc")["mean"]
    assert (mean.dtype == np.float32) == single
    np.testing.assert_allclose(mean, [1, 0.1], atol=1e-2)


def test_a_batch_goes_to_the_device_in_chunks(monkeypatch):
    sizes, place = [], hosted.Native.__init__

    def measured(self, *arguments):
        place(self, *arguments)
        self.run = lambda *xs, run=self.run: sizes.append(tree_bytes(xs)) or run(*xs)

    hosted._hosted.cache_clear()
    monkeypatch.setattr(hosted.Native, "__init__", measured)
    monkeypatch.setattr(jobs, "_CHUNK_BYTES", 8000)
    points = np.random.default_rng(0).normal(size=(101, 6, 2))
    problems = jax.vmap(lambda a: jd.Problem(jd.functions.Distance(a)))(points)
    first = jd.solve_batch(problems, jd.DPM(), x0=5.0, tol=0, max_steps=7)
    assert max(sizes) <= 8000 < points.nbytes
    second = jd.solve_batch(problems, jd.DPM(), state=first.state, tol=0, max_steps=5)
    for a, x in zip(points[::10], second.x[::10], strict=True):
        np.testing.assert_allclose(x, oracles.dpm(a, 5.0, 12)[0], atol=1e-12)
