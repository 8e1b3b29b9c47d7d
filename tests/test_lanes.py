"""Runs that step together in lanes each get what they get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdpm as jd
from jaxdpm._drivers import worker
from jaxdpm._drivers.jobs import prepare
from jaxdpm._model.equations import executed
from jaxdpm._solver import scheduler
from jaxdpm._solver.kernel import LANES, STEPS
from jaxdpm._solver.kernel.batches import lanes_last
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.request import make_request
from tests import oracles

F, S = jd.functions, jd.sets
A = oracles.anchors()
ALPHAS = np.linspace(0.05, 0.24, 19)


@pytest.fixture
def widths(monkeypatch, two_cores):
    """Of the workers that ran; 0 is in turn."""
    seen, call = set(), worker.Worker.__call__

    def spy(self, *arguments):
        seen.add(self.width)
        call(self, *arguments)

    monkeypatch.setattr(worker.Worker, "__call__", spy)
    return seen


def test_lanes_in_flight_carry_over_between_calls(widths, monkeypatch):
    monkeypatch.setattr(worker, "_CHUNK_SECONDS", (0, 0))  # as few jobs to a call as can be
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
        slow(median(20, 10, "f4"), jd.DPM(theta0=1e-9), {}, LANES),
        slow(median(1, 1), jd.DPM(), {}, LANES),
        slow(median(2, 3), jd.DPM(), {}, LANES),
        slow(jd.Problem(F.Distance(A), S.Custom(talkative)), jd.DPM(), {}, 0),
        slow(RING, jd.DPM(), {"channel": BY.Delay(3), "key": 1}, 0),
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
    assert len(np.unique(found.steps)) > LANES
    for i, j in np.ndindex(5, 7):
        x, steps = oracles.dpm(anchors[i], 5.0, 500, alphas[j], sigma_min=0.2)
        np.testing.assert_allclose(found.x[i, j], x, atol=1e-9, rtol=0)
        assert found.steps[i, j] == steps


@pytest.mark.parametrize("each", [lanes_last, lambda f: jax.vmap(f, -1, -1)])
def test_the_scheduler_fills_a_lane_as_soon_as_that_pays(each):
    """Each job counts down. Fixed groups of four would wait 60 blocks each for their longest."""
    lengths = np.tile([60, 1, 9, 4], 6)
    task = scheduler.Task(
        lambda length: (length, 0 * length),
        lambda held: (held[0] - (held[0] > 0), held[1] + (held[0] > 0)),
        lambda held: held[0] > 0,
        lambda held: held[1],
    )
    first = scheduler.empty_pool(jnp, (lengths[0],) * 2, 4, lengths[0], len(lengths))
    pool = scheduler.run_in_lanes(task, each, jnp.asarray(lengths).__getitem__, 24, first)
    np.testing.assert_array_equal(pool.outputs, lengths)
    assert first.blocks - pool.blocks < 200


def test_a_block_of_steps_never_copies_the_history():
    """That would make a run's time grow with the square of its length."""
    request = make_request(RING, jd.DPM(), max_steps=997, history=True)
    loop = Loop.of(prepare(RING), jax.device_put(request))
    runs = jax.tree.map(lambda x: np.zeros((*x.shape, 4), x.dtype), jax.eval_shape(loop.begin))
    program = jax.make_jaxpr(lanes_last(loop.advance))(runs)
    whole = (e for e in executed(program.eqns) for v in e.outvars if v.aval.shape == (999, 4))
    assert {equation.primitive.name for equation in whole} == {"while", "dynamic_update_slice"}


def halved(x, t):
    return lax.while_loop(lambda x: jnp.sum(x * x) > t * t, lambda x: x / 2, x)


def logged(x, t):
    """A loop of steps that ends in each lane's own time, and writes a history as it goes."""

    def step(carry):
        i, x, log = carry
        new = 0.7 * x
        return i + 1, new, lax.dynamic_update_index_in_dim(log, jnp.sum(new - x), i, 0)

    with jax.named_scope(STEPS):
        _, x, log = lax.while_loop(lambda c: c[0] < 4 * t, step, (0, x, jnp.zeros(15)))
    return x.ravel() + log


RULES = {
    "rolls": lambda x, t: jnp.roll(x, 1, 0) - 2 * jnp.roll(x * t, -1, 0) + jnp.roll(x, 2, 0) * x,
    "along rows": lambda x, t: jnp.concatenate([x[:, 1:], A[:5, :1]], 1).max(1) + t,
    "sums": lambda x, t: x / jnp.sum(x * x) - jnp.min(x[1:3]) * jnp.sum(x, 1, keepdims=True),
    "an empty sum": lambda x, t: x[:0].sum(0) + jnp.all(x > t),
    "shared": lambda x, t: jnp.where(x > A[0, :3], t * A[:5, :1], A[:5, :3]),
    "all shared": lambda x, t: jnp.cos(A[:5, :3]),
    "products": lambda x, t: jax.vmap(jnp.dot)(A[:15, :3].reshape(5, 3, 3), x) @ x.T,
    "long products": lambda x, t: (
        jnp.tile(x, 11) @ ROWS[0, :33] + jnp.tile(x[0], 11) @ jnp.tile(x[1], 11)
    ),
    "shapes": lambda x, t: jnp.pad(jnp.stack([x.T, A[:3, :5]], 1).reshape(-1, 2)[::4], 1),
    "indices": lambda x, t: x[np.array([[4, 0], [1, 1]])] + x[jnp.argmax(x[:, 0])],
    "no rule": lambda x, t: jnp.sort(x).at[np.array([0, 0])].add(t).cumsum(0),
    "LAPACK": lambda x, t: jnp.linalg.solve(x.T @ x, A[0, :3]),
    "branches": lambda x, t: (
        lax.cond(t > 0, jnp.sin, lambda x: x, x)
        + lax.switch(jnp.argmax(x[0]), [jnp.cos, jnp.abs, jnp.tanh], x)
    ),
    "a gradient": lambda x, t: jax.grad(lambda x: jnp.sum(x * A[:5, :3] + jnp.sin(t * x)))(x),
    "a loop": halved,
    "a loop for each agent": lambda x, t: jax.vmap(halved, (0, None))(x, t),
    "a loop that comes to differ": lambda x, t: lax.fori_loop(
        0, 3, lambda i, c: (c[1] + i, c[2], c[2] * t), (1.0, 2.0, 3.0)
    )[0],
    "steps": logged,
}


@pytest.mark.parametrize("name", RULES)
def test_each_rule_equals_the_plain_function(name):
    x, t = np.random.default_rng(0).normal(size=(5, 3, 4)), np.array([1.3, -0.2, 0.4, 2.1])
    expected = np.stack([RULES[name](jnp.asarray(x[..., i]), t[i]) for i in range(4)], -1)
    np.testing.assert_allclose(jax.jit(lanes_last(RULES[name]))(x, t), expected, atol=1e-12)
