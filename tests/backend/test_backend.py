"""When native code runs and when it steps aside, and how it lives beside XLA."""

import ctypes
import gc
import logging
import mmap
import os
import re
import subprocess
import sys
import threading
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.compilation_cache import compilation_cache

import jaxdpm as jd
from jaxdpm._app.compiling import keep_compiled_code
from jaxdpm._backend import BLOCKS, Batch
from jaxdpm._backend.cpu import compiler, lanes, machine, runtime
from jaxdpm._backend.native import natively
from jaxdpm._drivers import hosted
from jaxdpm._drivers.stretches import solve_in_stretches
from jaxdpm._drivers.workers import execute
from tests.helpers import oracles

F, S = jd.functions, jd.sets
BRIEF = {"x0": 5.0, "tol": 0, "max_steps": 9}


def brief(anchors, constraint=None):
    return jd.solve(jd.Problem(F.Distance(anchors), constraint), jd.DPM(), **BRIEF).x


def is_native(function, *arguments):
    return "@jaxdpm_native" in jax.jit(function).lower(*arguments).as_text()


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.DEBUG, "jaxdpm")
    return caplog


def test_it_serves_inside_the_users_own_transformations():
    a = oracles.anchors(5, 7)

    def scanned(stack):
        return lax.scan(lambda _, one: (None, brief(one)), None, stack)[1]

    for function in (jax.vmap(brief), scanned):
        assert is_native(function, a[None])
        found = jax.jit(function)(np.stack([a, 2 * a]))
        np.testing.assert_allclose(found[1], oracles.dpm(2 * a, 5.0, 9)[0], atol=1e-12)


def test_it_serves_on_a_mesh_of_one_device():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("one",))
    whole, a = jax.NamedSharding(mesh, jax.P()), oracles.anchors(5, 7)
    assert is_native(jax.vmap(brief), jax.device_put(a[None], whole))

    def doubled(x):
        return natively(lambda: 2 * jax.lax.with_sharding_constraint(x, whole), True)

    assert is_native(doubled, a)
    np.testing.assert_array_equal(jax.jit(doubled)(a), 2 * a)


def test_the_switch_runs_the_plain_program(monkeypatch):
    monkeypatch.setenv("JAXDPM_PLAIN", "1")
    assert not is_native(lambda a: brief(a), oracles.anchors(5, 7))


def test_an_exported_program_is_plain(said):
    a = oracles.anchors(5, 7)
    exported = jax.export.export(jax.jit(lambda a: brief(a)))(a)
    assert "@jaxdpm_native" not in exported.mlir_module()
    assert "exported" in said.text
    np.testing.assert_allclose(exported.call(a), oracles.dpm(a, 5.0, 9)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("unchanged", "reason"),
    [
        (lambda v: jnp.fft.ifft(jnp.fft.fft(v)).real, "complex128"),
        (lambda v: v + 0 * jax.scipy.special.gammaln(1 + v**2), "primitive lgamma"),
        (lambda v: jax.pure_callback(np.copy, v, v, vmap_method="expand_dims"), "callback"),
    ],
)
def test_it_declines_what_it_does_not_know_and_says_why(unchanged, reason, said):
    a = oracles.anchors(5, 7)
    problem = jd.Problem(F.SquaredDistance(a), S.Custom(unchanged))
    table = jd.sweep(problem, jd.PDM(), {"alpha": [0.5, 0.9]}, tol=0, max_steps=300)
    assert reason in said.text
    np.testing.assert_allclose(table["mean"], [a.mean(0)] * 2, atol=1e-6)


@pytest.mark.parametrize("name", ["ik,kj->ij", "ki,jk->ji", "mik,mjk->mij", "kim,mkj->ij"])
def test_one_job_leaves_large_products_to_blas(name):
    sizes, random = {"i": 130, "j": 127, "k": 135, "m": 2}, np.random.default_rng(0)
    a, b = (random.normal(size=[sizes[x] for x in axes]) for axes in re.split("[,-]", name)[:2])
    code = compiler.compile_program(jax.make_jaxpr(partial(jnp.einsum, name))(a, b).jaxpr, [], 2)
    assert code.routines == ("dgemm",)
    program = runtime.load(code)
    (found,) = jax.jit(lambda a, b: program(a, b))(a, b)
    np.testing.assert_allclose(found, np.einsum(name, a, b), atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_large_symmetric_product_takes_half(axis):
    a = np.random.default_rng(0).normal(size=(140, 131))
    traced = jax.make_jaxpr(lambda a: jnp.tensordot(a, a, (axis, axis)))(a)
    program = runtime.load(compiler.compile_program(traced.jaxpr, [], 2))
    assert program.code.routines == ("dsyrk",)
    (found,) = jax.jit(lambda a: program(a))(a)
    np.testing.assert_allclose(found, np.tensordot(a, a, (axis, axis)), atol=1e-12)


def test_a_compiler_that_fails_steps_aside(monkeypatch):
    monkeypatch.setattr(lanes, "ENTRY", "main.with a fault")
    with pytest.warns(UserWarning, match="plain, slower program"):
        x = brief(a := oracles.anchors(6, 7))
    np.testing.assert_allclose(x, oracles.dpm(a, 5.0, 9)[0], atol=1e-12)


def test_a_missing_symbol_is_an_error():
    text = "declare void @absent()\ndefine void @f() {\ncall void @absent()\nret void\n}"
    with pytest.raises(RuntimeError, match=r"absent|materialize"):
        machine.link([machine.compile_module(text, False)], {}, ["f"])


def test_code_links_in_an_address_space_full_of_holes():
    caller = "declare double @g()\ndefine double @f() {\n%x = call double @g()\nret double %x\n}"
    callee = "define double @g() {\nret double 2.5\n}"
    objects, kept = [machine.compile_module(text, False) for text in (caller, callee)], []
    for k in range(30):
        with mmap.mmap(-1, mmap.PAGESIZE * (1 + k % 3)):
            kept.append(mmap.mmap(-1, 3 << 30, mmap.MAP_PRIVATE, prot=0))  # addresses, not memory
        kept.append(machine.link(objects, {}, ["f"]))
        assert ctypes.CFUNCTYPE(ctypes.c_double)(kept[-1]["f"])() == 2.5


def load(function, *like, jobs=None):
    batches = [Batch(jobs, (True,) * len(like))] if jobs else []
    return runtime.load(compiler.compile_program(jax.make_jaxpr(function)(*like).jaxpr, batches, 1))


def test_code_lives_as_long_as_an_executable_that_calls_it():
    program = load(lambda x: x + 17.0, 0.0)
    digest, held = program.digest, [program]
    compiled = jax.jit(lambda x: held.pop()(x)).lower(0.0).compile()
    del program
    gc.collect()
    load(lambda x: x + 18.0, 0.0)  # which unloads what is not in use
    assert digest not in runtime._programs
    assert compiled(1.0)[0] == 18
    del compiled
    jax.clear_caches()
    gc.collect()
    load(lambda x: x + 19.0, 0.0)
    assert digest not in runtime._loaded


def test_a_call_of_code_that_is_not_loaded_is_an_error():
    stray = runtime.Loaded(load(lambda x: -x, 0.0).code, digest=2, entry=0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="not in this process"):
        jax.jit(lambda x: stray(x))(0.0)


def test_a_lane_takes_a_new_job_as_soon_as_that_pays(monkeypatch):
    """The first job never ends. The other lanes must go on to all the rest."""
    monkeypatch.setattr(compiler, "width_for", lambda *_: 4)

    def count_down(x):
        with jax.named_scope(BLOCKS):
            return lax.while_loop(lambda x: x > 0, lambda x: x - 1, x)

    program, queue = load(count_down, 0.0, jobs=40), runtime.Claims(40)
    run = jax.jit(lambda *operands: jax.block_until_ready(program(*operands)))
    lengths = np.r_[np.inf, np.arange(39.0)]
    thread = threading.Thread(target=lambda: np.asarray(run(lengths, queue.operand())[0]))
    thread.start()
    deadline = time.monotonic() + 60
    while queue.next < 40 and time.monotonic() < deadline:
        time.sleep(0.01)
    queue.cancel()
    thread.join()
    assert queue.next == 40


def test_an_interrupt_ends_a_sweep_in_the_middle_of_its_runs(monkeypatch):
    def interrupted(*_, **__):
        time.sleep(0.5)
        raise KeyboardInterrupt

    monkeypatch.setattr(execute, "wait", interrupted)
    options = BRIEF | {"max_steps": 2**30}  # hours of work
    with pytest.raises(KeyboardInterrupt):
        jd.sweep(jd.examples.example3(), jd.DPM(), {"alpha": [0.1, 0.2]}, **options)


def test_memory_does_not_grow_with_a_history_beyond_its_copies():
    """A history that a block of steps copied would make a run's time grow with its square."""

    def arena(steps):
        def run(a):
            options = {"tol": 0, "max_steps": steps, "history": ["objective"]}
            return jd.solve(jd.Problem(F.Distance(a)), jd.DPM(), **options).history["objective"]

        compiled = jax.jit(run).lower(oracles.anchors(5, 7)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert arena(20_000) - arena(10_000) <= 10_000 * 8 * 1.1


@pytest.fixture
def on_disk(tmp_path):
    """A cache folder, and a function that forgets all that this process has in memory."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield hosted._hosted.cache_clear
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def scaled_norm(scale):
    return lambda v: scale * jnp.sum((v - 1) ** 2)


def by_the_host(anchors, scale=1.0):
    """As the command solves and sweeps."""
    problem = jd.Problem(F.SquaredDistance(anchors) + F.Smooth(scaled_norm(scale)))
    options = {"tol": 0, "max_steps": 400}
    *_, solution = solve_in_stretches(problem, jd.NIDS(), **options)
    table = jd.sweep(problem, jd.NIDS(), {"alpha": [0.1, 0.15]}, **options)
    best = (anchors.mean(0) + 2 * scale) / (1 + 2 * scale)
    np.testing.assert_allclose([solution.mean, *table["mean"].values], [best] * 3, atol=1e-9)


def test_what_is_on_disk_is_neither_traced_nor_compiled_again(on_disk, tmp_path, monkeypatch):
    a = oracles.anchors(5, 7)
    by_the_host(a)
    on_disk()
    with monkeypatch.context() as patch:
        patch.setattr(hosted.Hosted, "_traced", property(lambda _: pytest.fail("it was traced")))
        by_the_host(2 * a)
    by_the_host(a, scale=2.0)  # other code in the user's function
    on_disk()
    for file in tmp_path.glob("jaxdpm-*"):
        file.write_bytes(file.read_bytes()[:-200] + bytes(200))
    by_the_host(a)


CUBE_ROOT = """
import sys, jax, jaxdpm as jd
cube = float(sys.argv[1])
def newton(f, z):
    return jax.lax.fori_loop(0, 30, lambda _, z: z - f(z) / (3 * z * z), z)
def cost(x):
    root = jax.lax.custom_root(lambda z: z**3 - cube, 5.0, newton, lambda g, y: y / g(1.0))
    return ((x - root) ** 2).sum() / 2
problem = jd.Problem(jd.functions.Smooth(cost), None, jd.networks.chain(2), n=1)
print(jd.sweep(problem, jd.NIDS(), {"alpha": [0.5]}, tol=0, max_steps=100)["mean"].item())
"""


def test_a_new_process_does_not_take_the_code_of_another_constant_from_disk(tmp_path):
    def root_of(cube):
        variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return float(
            subprocess.check_output([sys.executable, "-c", CUBE_ROOT, cube], env=variables)
        )

    assert root_of("8") == pytest.approx(2, 1e-5)
    assert list(tmp_path.glob("jaxdpm-*"))
    assert root_of("27") == pytest.approx(3, 1e-5)


def test_a_solve_leaves_the_calling_thread_free_for_ctrl_c():
    program = load(lambda x: lax.while_loop(lambda x: x < 1e8, lambda x: x + 1, x), 0.0)
    (result,) = jax.jit(lambda x: program(x))(0.0)
    assert not result.is_ready()
    assert result == 1e8


def test_the_disk_cache_keeps_to_its_limit_and_to_its_owner(on_disk, tmp_path):
    computed = []

    def remember(key):
        return hosted.remembered(lambda: key, lambda: computed.append(key) or bytes(4000))

    jax.config.update("jax_compilation_cache_max_size", 10_000)
    try:
        for key in (1, 2, 3, 3, 2, 1):
            remember(key)
    finally:
        jax.config.update("jax_compilation_cache_max_size", -1)
    assert computed == [1, 2, 3, 1]
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 10_000
    for file in tmp_path.glob("jaxdpm-*-cache"):
        assert file.stat().st_mode & 0o777 == 0o600
        file.chmod(0o666)
    remember(1)
    assert computed == [1, 2, 3, 1, 1]


def test_only_its_owner_can_enter_the_commands_cache(on_disk, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jaxdpm").mkdir(0o775)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    keep_compiled_code()
    monkeypatch.undo()
    assert (tmp_path / "jaxdpm").stat().st_mode & 0o777 == 0o700
