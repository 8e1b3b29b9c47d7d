"""Runs that step together in lanes each get what they get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._backend import scheduler
from jaxdpm._backend.cpu import machine
from jaxdpm._drivers.workers import serial, wide
from tests.helpers import oracles

F, S = jd.functions, jd.sets
A = oracles.anchors()
ALPHAS = np.linspace(0.05, 0.24, 19)


LANES = machine.vector_bytes() // 8


@pytest.fixture
def widths(monkeypatch):
    """Of the workers that ran; the plain program has 1."""
    seen = set()
    for kind in (serial.SerialWorker, wide.WideWorker):

        def spy(self, *arguments, call=kind.__call__):
            seen.add(self.width)
            call(self, *arguments)

        monkeypatch.setattr(kind, "__call__", spy)
    return seen


def test_jobs_that_a_call_did_not_begin_wait_for_the_next(widths, monkeypatch):
    monkeypatch.setattr(serial, "_LONGEST_CHUNK", 0.002)
    alphas, options = np.linspace(0.05, 0.45, 60), {"x0": 5.0, "tol": 0, "keep_x": True}
    problem, method = jd.examples.example3(), jd.DPM(sigma_min=0.2)
    table = jd.sweep(problem, method, {"alpha": [*alphas, 9.0]}, max_steps=500, **options)
    assert widths == {LANES}
    assert table["status"][-1] == jd.Status.DIVERGED
    for i, alpha in enumerate(alphas):
        x, steps = oracles.dpm(A, 5.0, 500, alpha, sigma_min=0.2)
        np.testing.assert_allclose(table["x"][i], x, atol=1e-9, rtol=0)
        assert table["steps"][i] == steps
    unmoved = jd.sweep(problem, method, {"alpha": alphas}, max_steps=0, **options)
    assert (unmoved["x"] == 5).all()
    assert (unmoved["status"] == jd.Status.MAX_STEPS).all()


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def median(m, n, dtype=float):
    return jd.Problem(F.Distance(oracles.anchors(m, n).astype(dtype)))


def talkative(v):
    jax.debug.callback(lambda: None)
    return v


ROWS = np.cos(np.arange(20 * 500 * 2.0)).reshape(20, 500, 2)


RING, BY = median(20, 10), jd.channels
LOOKS = {"tol": 1e-2, "history": True, "history_every": 7, "max_steps": 300}


@pytest.mark.filterwarnings("ignore:.*outside its convergence theory")
@pytest.mark.parametrize(
    ("problem", "method", "options", "width"),
    [
        (jd.examples.example2(), jd.GPM(), {}, LANES),
        (
            jd.Problem(F.Distance(A), None, jd.networks.torus(4, 5)),
            jd.DPM(tau=2),
            {"channel": BY.Drop(0.2), "key": 1},
            LANES,
        ),
        (RING, jd.MultiplierDPM(), LOOKS, LANES),
        slow(
            jd.Problem(F.L1(0.5) + F.SquaredDistance(A), S.Box(-1.0, A[0] ** 2)),
            jd.DPM(),
            {},
            LANES,
        ),
        slow(jd.Problem(F.Distance(A), S.Halfspace(A[::-1], -1.0)), jd.DPM(), {}, LANES),
        slow(jd.Problem(F.Distance(A), None, jd.networks.star(20)), jd.DPM(tau=9), {}, LANES),
        slow(jd.Problem(F.Huber(ROWS / 50, ROWS[..., 0])), jd.NIDS(), {}, LANES),
        slow(jd.Problem(F.SquaredDistance(A), S.Ball(A[0], 1.0)), jd.NIDS(), {}, LANES),
        slow(
            RING, jd.AcceleratedDPM(), {"channel": [BY.Sleep(0.1), BY.Noise(0.1)], "key": 1}, LANES
        ),
        slow(RING, jd.DPM(protocol="neighbours"), {}, LANES),
        slow(RING, jd.DPM(protocol="relay"), {}, LANES),
        slow(RING, jd.DPM(sigma0=np.linspace(1, 2, 20)), {}, LANES),
        slow(RING, jd.DPM(schedule=lambda s: (0.2**s, 0.5**s)), {}, LANES),
        slow(median(20, 10, "f4"), jd.DPM(theta0=1e-9), {}, 2 * LANES),
        slow(median(1, 1), jd.DPM(), {}, LANES),
        slow(median(2, 3), jd.DPM(), {}, LANES),
        slow(jd.Problem(F.Distance(A), S.Custom(talkative)), jd.DPM(), {}, 1),
        slow(RING, jd.DPM(), {"channel": BY.Delay(3), "key": 1}, LANES),
        slow(RING, jd.AdaptiveDPM(), {"tol": None}, LANES),
    ],
)
def test_cells_equal_solve(problem, method, options, width, widths):
    options = {"x0": 5.0, "tol": 0, "max_steps": 150} | options
    table = jd.sweep(problem, method, {"alpha": ALPHAS}, keep_x=True, **options)
    assert widths == {width}
    # A resumed sweep puts its runs in other lanes, and must still give the same bits.
    again = jd.sweep(problem, method, {"alpha": ALPHAS[::-1]}, keep_x=True, **options)
    np.testing.assert_array_equal(again["x"][::-1], table["x"])
    for i in (0, 7, 18):
        same = type(method)(**vars(method) | {"alpha": ALPHAS[i]})
        alone = jd.solve(problem, same, **options)
        limit = 1e-9 if problem.dtype == "float64" else 1e-4
        for name in ("x", "objective", "disagreement", "violation", "steps", "status"):
            np.testing.assert_allclose(table[name][i], getattr(alone, name), limit, limit)
        if alone.history:
            recorded = alone.history["objective"]
            np.testing.assert_allclose(table["history_objective"][i], recorded, limit)


def test_nested_vmaps_refill_their_lanes():
    anchors, alphas = A * np.linspace(1, 2, 5)[:, None, None], np.linspace(0.1, 0.45, 7)

    def run(a, alpha):
        method = jd.DPM(alpha, sigma_min=0.2)
        return jd.solve(jd.Problem(F.Distance(a)), method, x0=5.0, tol=0, max_steps=500)

    found = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (2, None)))(np.dstack(anchors), alphas)
    assert len(np.unique(found.steps)) > 16
    for i, j in np.ndindex(5, 7):
        x, steps = oracles.dpm(anchors[i], 5.0, 500, alphas[j], sigma_min=0.2)
        np.testing.assert_allclose(found.x[i, j], x, atol=1e-9, rtol=0)
        assert found.steps[i, j] == steps


def test_the_scheduler_fills_a_lane_as_soon_as_that_pays():
    """Each job counts down. Fixed groups of four would wait 60 blocks each for their longest."""
    lengths = np.tile([60, 1, 9, 4], 6)
    task = scheduler.Task(
        lambda length: (length, 0 * length),
        lambda held: (held[0] - (held[0] > 0), held[1] + (held[0] > 0)),
        lambda held: held[0] > 0,
        lambda held: held[1],
    )
    first = scheduler.empty_pool((lengths[0],) * 2, 4, lengths[0], len(lengths))
    pool = scheduler.run_in_lanes(task, wide.each_lane, jnp.asarray(lengths).__getitem__, 24, first)
    np.testing.assert_array_equal(pool.outputs, lengths)
    assert first.blocks - pool.blocks < 200
