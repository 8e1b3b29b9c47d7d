"""Each method's iterates, against a NumPy transcription or tvopt."""

import jax
import numpy as np
import pytest
from tvopt import costs, distributed_solvers
from tvopt import networks as tvopt_networks

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.marks import quick_only

A = oracles.anchors()
PROBLEM = jd.examples.example3()
RING = oracles.laplacian(20, oracles.ring(20))


def run(problem, method, steps, x0=5.0, **options):
    return jd.solve(problem, method, x0=x0, tol=0, max_steps=steps, **options)


def project(a, b, v):
    return v - (np.maximum((a * v).sum(-1) - b, 0) / (a * a).sum(-1))[..., None] * a


def test_dpm_defaults_are_the_designs():
    solution = run(PROBLEM, jd.DPM(), 300)
    np.testing.assert_allclose(solution.x, oracles.dpm(A, 5.0, 300)[0], atol=1e-12)
    assert (solution.steps, solution.rounds, solution.status) == (300, 300, jd.Status.MAX_STEPS)


@pytest.mark.parametrize(("m", "n"), [(1, 3), (2, 3), (5, 1), (70, 40)])
def test_dpm_at_small_and_large_sizes(m, n):
    solution = run(jd.examples.example3(m, n), jd.DPM(), 60)
    np.testing.assert_allclose(
        solution.x, oracles.dpm(oracles.anchors(m, n), 5.0, 60)[0], atol=1e-12
    )


def test_sigma_min_ends_the_run_and_a_lower_one_continues_it():
    solution = run(PROBLEM, jd.DPM(sigma_min=0.1), 3000)
    x, steps = oracles.dpm(A, 5.0, 3000, sigma_min=0.1)
    assert (solution.status, solution.steps) == (jd.Status.LAST_STAGE, steps)
    assert not solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    later = run(PROBLEM, jd.DPM(sigma_min=0.05), 3000, x0=None, state=solution.state)
    assert later.steps > steps
    assert later.disagreement < 0.6 * solution.disagreement


def test_each_agent_may_have_its_own_sigma():
    sigmas = np.linspace(0.5, 2, 20)
    with pytest.warns(UserWarning, match=r"\(3.7\)"):
        solution = run(PROBLEM, jd.DPM(sigma0=sigmas), 200)
    np.testing.assert_allclose(solution.x, oracles.dpm(A, 5.0, 200, sigma0=sigmas)[0], atol=1e-12)


@pytest.mark.parametrize("protocol", ["global", "relay"])
def test_a_schedule_replaces_the_geometric_one(protocol):
    own = run(PROBLEM, jd.DPM(schedule=lambda s: (0.3**s, 2 * 0.7**s), protocol=protocol), 300)
    plain = run(PROBLEM, jd.DPM(q1=0.3, q2=0.7, theta0=1, sigma0=2, protocol=protocol), 300)
    np.testing.assert_allclose(own.x, plain.x, atol=1e-12)


def test_gpm():
    problem = jd.examples.example2()
    a, b, x = problem.constraint.a, problem.constraint.b, np.full((20, 10), 5.0)
    for _ in range(50):
        x = project(a, b, x - 0.3 / 2 * RING @ x)
    np.testing.assert_allclose(run(problem, jd.GPM(0.3, 2), 50).x, x, atol=1e-12)


def test_multiplier_dpm():
    x, y = A, 0
    for _ in range(50):
        x = oracles.prox_distance(A, x - 0.25 * (RING @ x + y), 0.25 * 4)
        y = y + 0.5 * RING @ x
    solution = run(PROBLEM, jd.MultiplierDPM(0.25, 0.5, 4), 50, x0=None)
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.rounds == 50


def test_pdm_with_private_sets():
    sets = jd.examples.example1().constraint
    x, w = np.full((20, 10), 5.0), np.zeros((20, 10))
    for _ in range(40):
        v = x - 0.5 * (w - np.roll(w, 1, 0))
        x, before = project(sets.a, sets.b, (v + 0.5 * A) / 1.5), x
        w = w + 0.25 * ((2 * x - before) - np.roll(2 * x - before, -1, 0))
    solution = run(jd.Problem(jd.functions.SquaredDistance(A), sets), jd.PDM(), 40)
    np.testing.assert_allclose(solution.x, x, atol=1e-11)
    assert solution.rounds == 80


def test_adm():
    z, u = np.full(10, 5.0), np.zeros((20, 10))
    for _ in range(10):
        x = oracles.prox_distance(A, z - u, 1 / 0.3)
        z = (x + u).mean(0)
        u = u + x - z
    solution = run(PROBLEM, jd.ADM(0.3), 10)
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.rounds == 410


def test_sequential_projection():
    problem = jd.examples.example2()
    x, point = np.full((20, 10), 5.0), np.full(10, 5.0)
    for k in range(47):
        x[k % 20] = point = project(
            problem.constraint.a[k % 20], problem.constraint.b[k % 20], point
        )
    np.testing.assert_allclose(run(problem, jd.SequentialProjection(), 47).x, x, atol=1e-12)


@pytest.mark.parametrize(("method", "peer"), [(jd.PGExtra, "pg_extra"), (jd.NIDS, "nids")])
def test_baselines_match_tvopt(method, peer):
    random, m, n = np.random.default_rng(0), 6, 3
    roots, c = random.normal(size=(m, n, n)), random.normal(size=(m, n))
    q, lap = roots @ roots.swapaxes(1, 2), oracles.laplacian(m, oracles.ring(m))
    theirs = {
        "f": costs.SeparableCost([costs.Quadratic(q[i], c[i][:, None]) for i in range(m)]),
        "g": costs.SeparableCost([costs.Norm_1(n, 0.1)] * m),
        "network": tvopt_networks.Network(lap < 0, np.eye(m) - lap / 5),
    }
    x0 = random.normal(size=(m, n))
    expected = getattr(distributed_solvers, peer)(theirs, 0.02, x_0=x0.T[:, None], num_iter=30)
    problem = jd.Problem(jd.functions.Quadratic(q, c) + jd.functions.L1(0.1))

    np.testing.assert_allclose(
        run(problem, method(0.02, 5), 30, x0).x, expected[:, 0].T, atol=1e-11
    )


def rounds_to(method, error, steps):
    options = {"history": ["error"], "reference": oracles.median(A)}
    history = run(PROBLEM, method, steps, **options).history
    (reached,) = np.nonzero(np.asarray(history["error"]) <= error)
    return int(history["rounds"][reached[0]])


def test_momentum_saves_nine_rounds_in_ten():
    plain = rounds_to(jd.DPM(), 1e-2, 25_000)
    assert plain == 21_938
    assert 10 * rounds_to(jd.AcceleratedDPM(), 1e-2, 2500) <= plain


@pytest.mark.parametrize("method", [jd.GPM, jd.SequentialProjection])
def test_projection_methods_refuse_an_objective(method):
    with pytest.raises(ValueError, match="would ignore the objective"):
        jd.solve(PROBLEM, method())


def test_adm_refuses_a_channel():
    with pytest.raises(ValueError, match="central average"):
        jd.solve(PROBLEM, jd.ADM(), channel=jd.channels.Bias(1.0))


@pytest.mark.parametrize("protocol", quick_only(["alone", "neighbours", "relay", "skip"], "relay"))
def test_news_travels_one_hop_a_round(protocol):
    """Agent 0's data alters when it settles; that must not reach anyone early either."""
    anchors, other = 0.01 * oracles.anchors(20, 2), 0.01 * oracles.anchors(20, 2)
    other[0] += 30
    method = jd.DPM(protocol=protocol, theta0=1.0)
    with pytest.warns(UserWarning, match="one stage") if protocol != "relay" else np.errstate():
        one, two = (
            run(
                jd.Problem(jd.functions.Distance(a)), method, 30, None, history=["x", "stage"]
            ).history
            for a in (anchors, other)
        )
    hops = np.minimum(np.arange(20), 20 - np.arange(20))
    for k in range(10):
        for name in ("x", "stage"):
            np.testing.assert_array_equal(one[name][k, hops > k], two[name][k, hops > k])
    assert one["stage"][-1].min() > 0
    assert (one["stage"] != two["stage"]).any()


def stages(protocol, anchors, steps):
    method, problem = jd.DPM(protocol=protocol), jd.Problem(jd.functions.Distance(anchors))
    history = jax.jit(lambda: run(problem, method, steps, history=["x", "stage"]).history)()
    moves = np.linalg.norm(np.diff(history["x"], axis=0), axis=-1)
    return np.asarray(history["stage"]), moves <= 0.5 / np.sqrt(len(anchors))


def test_the_first_stage_ends_as_each_protocol_says():
    anchors = A * np.linspace(0.1, 2, 20)[:, None] + 4
    hops = np.abs((np.arange(20)[:, None] - np.arange(20) + 10) % 20 - 10)

    stage, settled = stages("all", anchors, 100)
    assert np.argmax(stage > 0) == np.argmax(settled.all(1)) + 1

    stage, settled = stages("alone", anchors, 100)
    assert np.argmax(stage > 0, 0).min() == np.argmax(settled, 0).min() + 1

    stage, settled = stages("neighbours", anchors, 100)
    heard = np.where(hops <= 1, np.argmax(settled, 0), 0).max(1) + 2
    np.testing.assert_array_equal(np.argmax(stage > 0, 0), heard)

    stage, settled = stages("relay", anchors, 100)
    took = np.argmax(settled, 0) + 1
    ends = (took + hops).max(1)
    np.testing.assert_array_equal(np.argmax(stage > 0, 0), ends)

    anchors = np.where(np.arange(20)[:, None] < 6, 5.0, A)  # these six start at their anchors
    stage, settled = stages("skip", anchors, 100)
    took = np.argmax(settled, 0) + 1
    early = (took > 2 * took[:, None]).sum(1) > 10
    assert 0 < early.sum() < 20
    np.testing.assert_array_equal(stage[np.argmax(stage > 0, 0), np.arange(20)], 1 + early)
