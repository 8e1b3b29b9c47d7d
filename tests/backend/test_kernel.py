"""The GPU's kernel, run on this CPU's threads. `test_primitives` holds its primitives to XLA."""

import re
import types

import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._backend import Batch, DeclinedError
from jaxdpm._backend.gpu import compiler, probes, threads, trips
from jaxdpm._drivers.workers import gpu
from jaxdpm._jax.equations import opened
from tests.helpers import oracles
from tests.helpers.cards import has_steps_in_registers
from tests.helpers.marks import quick_only
from tests.helpers.sweeps import BRIEF, SMALL
from tests.helpers.threads import emulated

ALPHAS = np.linspace(0.05, 0.45, 23)


def transcribed(m, n, steps, **options):
    runs = [oracles.dpm(oracles.anchors(m, n), 5.0, steps, a, **options) for a in ALPHAS]
    return map(np.array, zip(*runs, strict=True))


@pytest.mark.parametrize("agents", quick_only([6, 40, 300], 6))
def test_a_sweep_equals_the_transcription_and_is_one_launch(agents):
    """Several runs share a warp, one fills a block, or each thread has several agents."""
    problem, method = jd.examples.example3(agents, 2), jd.DPM(sigma_min=0.3)
    with emulated(seeds=(1, 2) if agents > 6 else (0, 1), checked=False) as launches:
        table = jd.sweep(problem, method, {"alpha": ALPHAS}, devices=1, **BRIEF)
    assert table.attrs["path"] == "resident"
    assert len(launches) <= 2  # here each core stands for a device
    x, steps = transcribed(agents, 2, 150, sigma_min=0.3)
    np.testing.assert_allclose(table["x"], x, atol=1e-9)
    np.testing.assert_array_equal(table["steps"], steps)


def means(alphas, agents):
    def one(alpha):
        problem = jd.examples.example3(agents, 10)
        return jd.solve(problem, jd.DPM(alpha), x0=5.0, tol=0, max_steps=150).x

    return np.asarray(jax.jit(jax.vmap(one))(alphas))  # a new function, which is lowered anew


def barriers_in_the_step(text):
    """Their lines, between the label of a trip of the steps' loop and the jump back."""
    lines = text.splitlines()
    first = next(k for k, x in enumerate(lines) if re.match(rf"{threads.STEP}\d+\.trip:", x))
    label = lines[first].removesuffix(".trip:")
    last = max(k for k, line in enumerate(lines) if f"label %{label}." in line)
    return [k for k in range(first, last) if re.search(r"call .*nvvm\.bar", lines[k])]


def test_each_barrier_in_a_step_of_dpm_is_needed(monkeypatch):
    """It takes two warps, since within one the emulation's shuffles act as barriers."""
    agents = 40
    monkeypatch.setattr(trips, "plan_for", lambda *_: None)  # as on another graph
    expected = next(transcribed(agents, 10, 150))
    with emulated(seeds=(1, 2)) as launches:
        np.testing.assert_allclose(means(ALPHAS, agents), expected, atol=1e-9)
    (text,) = launches
    assert 1 <= len(barriers_in_the_step(text)) <= 3
    for k in range(len(barriers_in_the_step(text))):

        def without(text, k=k):
            lines = text.splitlines()
            del lines[barriers_in_the_step(text)[k]]
            return "\n".join(lines)

        with emulated(seeds=(1,), change=without):
            assert not np.allclose(means(ALPHAS, agents), expected, atol=1e-9)


def adding(text):
    return re.sub(r"= fsub ((?:\w+ )*double)", r"= fadd \1", text)


def test_a_kernel_is_checked_and_a_wrong_one_gives_way():
    grid, x = {"alpha": ALPHAS}, next(transcribed(6, 2, 150))
    with emulated(seeds=(1,)):
        table = jd.sweep(SMALL, jd.DPM(), grid, **BRIEF)
    assert table.attrs["path"] == "resident"
    with emulated((1,), adding), pytest.warns(UserWarning, match="the kernel differs from XLA"):
        table = jd.sweep(SMALL, jd.DPM(), grid, **BRIEF)
    assert table.attrs["path"] == "wide"
    np.testing.assert_allclose(table["x"], x, atol=1e-9)


def test_the_first_launches_on_a_card_are_checked():
    check, device = probes.check_launches.__wrapped__, jax.devices()[0]
    with emulated(seeds=(1,)) as launches:
        check(device)
    assert list(map(has_steps_in_registers, launches)) == [False, False, True]
    spoilt = emulated((1,), lambda text: text.replace("@__nv_sinf", "@__nv_cosf"))
    with spoilt, pytest.raises(RuntimeError, match="differ from XLA"):
        check(device)
    with pytest.raises(DeclinedError, match=r"compute capability is 6\.1"):
        check(types.SimpleNamespace(compute_capability="6.1"))


def test_a_long_sweep_takes_a_launch_for_each_tick(monkeypatch):
    monkeypatch.setattr(gpu, "_MOST_JOBS", 4)
    with emulated(seeds=(1,), checked=False) as launches:
        table = jd.sweep(SMALL, jd.DPM(), {"alpha": ALPHAS}, **BRIEF)
    assert len(launches) == 6
    np.testing.assert_allclose(table["x"], next(transcribed(6, 2, 150)), atol=1e-9)


@pytest.mark.parametrize("shape", [(3, 200_000), (200_000, 3), (200_000,), (3, 131, 2)], ids=str)
def test_long_sums_in_float32_are_exact_to_a_few_roundings_without_float64(shape):
    """A running sum of 200,000 tenths is 2e-3 off. The last job has an infinite term."""
    axis, x = int(np.argmax(shape)), np.full((2, *shape), 0.1, np.float32)
    x[0] += np.random.default_rng(0).uniform(0, 1e-3, shape).astype(np.float32)
    x[1].flat[1] = np.inf
    program = opened(jax.make_jaxpr(lambda x: x.sum(axis))(x[0]))
    with emulated(seeds=(1,)) as launches:
        (found,) = jax.jit(compiler.compile_kernel(program, [Batch(2, (True,))]).__call__)(x)
        np.testing.assert_allclose(found, x.sum(axis + 1, dtype=float), rtol=1e-5)
    assert "double" not in launches[0]
