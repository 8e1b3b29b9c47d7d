"""A sweep that steps several instances together gives each what it gets alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._drivers import chunks, interleaved
from jaxdpm._solver.kernel import lanes
from tests import oracles

F, S = jd.functions, jd.sets
A = oracles.anchors()
ALPHAS = np.linspace(0.05, 0.24, 19)


@pytest.fixture
def widths(monkeypatch):
    """Of the interleaved workers that ran."""
    seen, call = set(), interleaved.InterleavedWorker.__call__

    def spy(self, *arguments):
        seen.add(self._width)
        call(self, *arguments)

    monkeypatch.setattr(interleaved.InterleavedWorker, "__call__", spy)
    return seen


def test_lanes_in_flight_carry_over_between_chunks(widths, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", (0, 0))  # one job to a chunk
    alphas, options = np.linspace(0.05, 0.45, 60), {"x0": 5.0, "tol": 0, "keep_x": True}
    problem, method = jd.examples.example3(), jd.DPM(sigma_min=0.2)
    table = jd.sweep(problem, method, {"alpha": [*alphas, 9.0]}, max_steps=500, **options)
    assert widths == {4}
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


@pytest.mark.filterwarnings("ignore:.*outside its convergence theory")
@pytest.mark.parametrize(
    ("problem", "method", "width"),
    [
        (jd.examples.example2(), jd.GPM(), 4),
        (jd.Problem(F.L1(0.5) + F.SquaredDistance(A), S.Box(-1.0, np.arange(10.0))), jd.DPM(), 4),
        (jd.Problem(F.Distance(A), None, jd.networks.star(20)), jd.DPM(tau=9), None),
        slow(jd.Problem(F.Huber(ROWS / 50, ROWS[..., 0])), jd.NIDS(), None),
        slow(jd.Problem(F.Distance(A), S.Custom(talkative)), jd.DPM(), None),
        slow(median(20, 10), jd.PDM(), 4),
        slow(median(20, 10), jd.AcceleratedDPM(), 4),
        slow(median(20, 10), jd.MultiplierDPM(sigma=1), 4),
        slow(median(20, 10), jd.DPM(protocol="alone"), 4),
        slow(median(20, 10), jd.DPM(protocol="neighbours"), 4),
        slow(median(20, 10), jd.DPM(sigma0=np.linspace(1, 2, 20)), 4),
        slow(median(20, 10), jd.DPM(schedule=lambda s: (0.2**s, 0.5**s)), 4),
        slow(jd.Problem(F.SquaredDistance(A), S.Ball(A[0], 1.0)), jd.NIDS(), 4),
        slow(median(20, 10, "f4"), jd.DPM(theta0=1e-9), 8),
        slow(median(1, 1), jd.DPM(), None),
        slow(median(2, 3), jd.DPM(), 8),
        slow(median(3, 3), jd.DPM(), 8),
        slow(median(81, 2), jd.DPM(), 1),
    ],
)
def test_cells_equal_solve(problem, method, width, widths):
    options = {"x0": 5.0, "tol": 0, "max_steps": 150}
    table = jd.sweep(problem, method, {"alpha": ALPHAS}, keep_x=True, **options)
    assert widths == ({width} if width else set())
    # A resumed sweep puts its runs in other lanes, and must still give the same bits.
    again = jd.sweep(problem, method, {"alpha": ALPHAS[::-1]}, keep_x=True, **options)
    np.testing.assert_array_equal(again["x"][::-1], table["x"])
    for i in (0, 7, 18):
        same = type(method)(**vars(method) | {"alpha": ALPHAS[i]})
        alone = jd.solve(problem, same, **options)
        limit = 1e-10 if problem.dtype == "float64" else 1e-4
        for name in ("x", "objective", "disagreement", "violation", "steps", "status"):
            np.testing.assert_allclose(table[name][i], getattr(alone, name), limit, limit)


RULES = {
    "rolls": lambda x, t: jnp.roll(x, 1, 0) - 2 * jnp.roll(x * t, -1, 0) + jnp.roll(x, 2, 0) * x,
    "along rows": lambda x, t: jnp.concatenate([x[:, 1:], x[:, :1]], 1).max(1) + t,
    "sums": lambda x, t: x / jnp.sum(x * x) - jnp.min(x[1:3]) * jnp.sum(x, 1, keepdims=True),
    "shared": lambda x, t: jnp.where(x > A[0, :3], t * A[:5, :1], A[:5, :3]),
    "all shared": lambda x, t: jnp.cos(A[:5, :3]),
    "products": lambda x, t: jax.vmap(jnp.dot)(A[:15, :3].reshape(5, 3, 3), x),
}


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("name", RULES)
def test_each_rule_equals_the_plain_function(name, width):
    random = np.random.default_rng(0)
    arguments = list(zip(random.normal(size=(width, 5, 3)), random.normal(size=width), strict=True))
    expected = [RULES[name](*one) for one in arguments]

    @jax.jit
    def packed(arguments):
        values = jax.tree.map(jnp.zeros_like, lanes.shapes(arguments[0], width))
        for lane, one in enumerate(arguments):
            values = lanes.put(values, lane, one)
        results = lanes.in_lanes(RULES[name], arguments[0], width)(*values)
        return [lanes.get(results, lane, expected[0]) for lane in range(width)]

    np.testing.assert_allclose(packed(arguments), expected, atol=1e-13)


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda x: x[:0].sum(), lambda x: jnp.tile(x, 11) + 1]
)
def test_what_has_no_rule_is_refused(function):
    like = [jnp.zeros((5, 3))]
    with pytest.raises(lanes.NoRuleError):
        jax.eval_shape(lanes.in_lanes(function, like, 4), *lanes.shapes(like, 4))
