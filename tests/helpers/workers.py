"""Programs that tests start as processes of their own: `python -m tests.workers NAME ...`."""

import faulthandler
import re
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from examples.recent_methods import GTSAGA, ProxSkip, PushSum, TrimmedMean
from jaxdpm._app import cluster
from jaxdpm._drivers.sweeps.store import Store
from tests.helpers import oracles
from tests.network.own import Censor


def anchors(m=20, n=10):
    return jd.examples.example3(m, n).objective.center


GRID = {"alpha": [0.1, 0.2, 0.3, 0.4], "drop.probability": [0.0, 0.2], "seed": list(range(16))}


def noisy_sweep(**options):
    options = {"max_steps": 100, "keep_x": True} | options
    channel = [jd.channels.Drop(0), jd.channels.Noise(0.01)]
    problem, method = jd.examples.example3(6, 2), jd.DPM(sigma_min=0.2)
    return jd.sweep(problem, method, GRID, tol=0, channel=channel, **options)


def entry_sweep(**options):
    """It has 64 runs, in a table of 160 cells."""
    own = {"alpha": [0.1, 0.2], "bits": [2, 4]}
    entries = {
        "rough": jd.Entry(jd.DPM(), own, jd.channels.Quantize(bits=1)),
        "exact": jd.Entry(jd.DPM(), {"alpha": [0.2, 0.3, 0.4, 0.45]}),
    }
    options |= {"tol": 0, "max_steps": 20, "history": True, "channel": jd.channels.Drop(0.2, 3)}
    return jd.sweep(jd.examples.example3(6, 2), entries, {"seed": range(8)}, **options)


def slow_sweep(out, pause, sweep="noisy_sweep"):
    """Lingers after each block, and says so, which lets a test kill it on the way."""
    save = Store.save_block

    def save_slowly(*arguments):
        print("block", flush=True)
        save(*arguments)
        time.sleep(float(pause))

    Store.save_block = save_slowly
    return globals()[sweep](out=out)


def devices():
    jax.config.update("jax_num_cpu_devices", 4)
    one = noisy_sweep(devices=1)
    for count, path in ((3, "serial"), (4, "wide")):
        np.testing.assert_allclose(noisy_sweep(devices=count, path=path)["x"], one["x"], atol=1e-12)

    m = 36
    edges = [
        (i, (i + step) % m) for i in range(m) for step in (1, 13) if (i * step) % 5 < 4 or step == 1
    ]
    graph = jd.networks.from_edges(m, edges, 1 + np.arange(len(edges)) % 3)
    cases = [
        (jd.networks.cycle(m), jd.DPM(), 0, (1, 3)),
        (jd.networks.cycle(m), jd.MultiplierDPM(), 1e-6, (4,)),
        (graph, jd.PDM(), 0, (3, 4)),
        (graph, jd.AdaptiveDPM(), 1e-6, (4,)),
        (jd.networks.cycle(10), jd.DPM(), 0, (3,)),
        (jd.networks.star(10), jd.DPM(), 0, (4,)),
    ]
    for network, method, tol, counts in cases:
        problem = jd.Problem(jd.functions.Distance(anchors(network.size, 5)), None, network)

        def run(problem, method=method, tol=tol):
            return jd.solve(problem, method, x0=5.0, tol=tol, max_steps=1000 if tol else 50)

        expected = run(problem)
        for count in counts:
            split = jd.shard(problem, count)
            compiled = jax.jit(run).lower(split).compile()
            solution = compiled(split)
            np.testing.assert_allclose(solution.x, expected.x, atol=1e-10)
            np.testing.assert_allclose(solution.disagreement, expected.disagreement, atol=1e-10)
            assert (solution.status, solution.steps) == (expected.status, expected.steps)
            if network.size == m and count > 1:
                text, rows = compiled.as_text(), m // count
                assert solution.x.addressable_shards[0].data.shape == (rows, 5)
                assert "all-gather" not in text
                sent = re.findall(r"= f64\[(\d+),5\]\S* collective-permute", text)
                assert sent
                assert max(map(int, sent)) <= (rows if network is graph else 1)


def shares():
    """Agents of several kinds, in numbers that do not divide by the four devices."""
    jax.config.update("jax_num_cpu_devices", 4)
    m, f = 23, jd.functions
    a = anchors(m, 5)
    for network, is_square in (
        (jd.networks.cycle(m), np.arange(m) % 3 == 0),
        (jd.networks.chain(m), np.arange(m) < 6),
        (jd.networks.star(m), np.zeros(m, bool)),
    ):
        terms = [
            (f.SquaredDistance if s else f.Distance)(c) for s, c in zip(is_square, a, strict=True)
        ]
        problem = jd.Problem.from_agents(list(map(jd.Agent, terms)), network)
        split = jd.shard(problem, 4)
        rows = [x for x in jax.tree.leaves(split.objective) if x.shape[1:] == (5,)]
        assert sum(x.addressable_shards[0].data.shape[0] for x in rows) <= m // 4 + 2
        for method in (jd.DPM(), jd.AdaptiveDPM() if is_square[1] else jd.DGD(0.1)):
            found, expected = (
                jd.solve(p, method, x0=5.0, tol=0, max_steps=50) for p in (split, problem)
            )
            np.testing.assert_allclose(found.x, expected.x, atol=1e-10)
            np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-10)
            assert (found.status, found.steps) == (expected.status, expected.steps)


def coupled():
    """Each coupling, on a graph whose edges are regrouped by device."""
    jax.config.update("jax_num_cpu_devices", 4)
    a, c, edges = anchors(8, 2), jd.coupling, [*oracles.ring(8)[::-1], (0, 5), (2, 7), (1, 5)]
    graph = jd.networks.from_edges(8, edges, 1.0 + np.arange(11) % 3)
    budget = c.Budget(np.cos(a)[:, None], lower=-1.0, upper=-1.0)
    for coupling, method in (
        ([budget, c.Shared([[i, (i + 1) % 8] for i in range(8)])], jd.DPM()),
        ([budget, c.EdgeCost(jd.functions.L1(np.linspace(0.1, 1, 11)))], None),
    ):
        problem = jd.Problem(jd.functions.SquaredDistance(a), None, graph, coupling=coupling)
        found, expected = (
            jd.solve(p, method, tol=0, max_steps=300) for p in (jd.shard(problem, 4), problem)
        )
        for name in ("x", "prices", "objective", "disagreement"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)

    def total(a):
        problem = jd.shard(
            jd.Problem(jd.functions.SquaredDistance(a), None, graph, coupling=budget)
        )
        return jnp.sum(jd.solve(problem).x ** 2)

    # The budget is an equation, so x is the projection of a on a plane.
    normal = np.cos(a) / np.linalg.norm(np.cos(a))
    x = a - normal * (np.sum(np.cos(a) * a) + 1) / np.linalg.norm(np.cos(a))
    expected = 2 * (x - normal * np.sum(normal * x))
    np.testing.assert_allclose(jax.grad(total)(a), expected, atol=1e-4)


def recent():
    """The newer exchanges, on agents that are split over devices."""
    jax.config.update("jax_num_cpu_devices", 4)
    a, chords = anchors(10, 3), [*oracles.ring(10), (0, 5), (2, 7), (2, 5)]
    rows = jd.functions.LeastSquares(np.stack([a, a[::-1]], 1), 1.0)
    for method, objective, network in (
        (ProxSkip(), rows, jd.networks.cycle(10)),
        (GTSAGA(), rows, jd.networks.from_edges(10, chords)),
        (PushSum(), None, jd.networks.directed(10, chords)),
        (TrimmedMean(0), None, jd.networks.cycle(10)),
        (TrimmedMean(), None, jd.networks.from_edges(10, chords)),
    ):
        problem, options = jd.Problem(objective, None, network, n=3), {"tol": 0, "max_steps": 20}
        found, expected = (
            jd.solve(p, method, x0=a, key=0, **options) for p in (jd.shard(problem, 4), problem)
        )
        np.testing.assert_allclose(found.x, expected.x, atol=1e-10)
        assert (found.rounds, found.work) == (expected.rounds, expected.work)

    # These draw by agent, so the order of the edges does not matter.
    links, each = jd.channels, np.arange(10) / 30
    channels = [links.Quantize(bits=5), links.Noise(each, "sender"), Censor(), links.Sleep(each)]
    found, expected = (
        jd.solve(p, jd.GPM(), x0=a, key=0, channel=channels, **options)
        for p in (jd.shard(problem, 4), problem)
    )
    np.testing.assert_allclose(found.x, expected.x, atol=1e-10)
    assert found.work == expected.work


def calling_out(calls):
    """A projection that calls LAPACK on large stacks, or Python, on every core."""
    faulthandler.dump_traceback_later(300, exit=True)
    random = np.random.default_rng(0)
    centers = random.normal(size=(20, 900))

    def semidefinite(v):
        values, vectors = jnp.linalg.eigh(v.reshape(30, 30))
        return ((vectors * jnp.maximum(values, 0)) @ vectors.T).ravel()

    def in_python(v):
        return jax.pure_callback(lambda v: np.maximum(v, 0), v, v, vmap_method="expand_dims")

    projection = {"lapack": semidefinite, "python": in_python}[calls]
    problem = jd.Problem(jd.functions.SquaredDistance(centers), jd.sets.Custom(projection))
    options = {"tol": 0, "max_steps": 20}
    expected = jd.solve(problem, jd.PDM(0.5), **options).mean
    table = jd.sweep(problem, jd.PDM(), {"alpha": [0.5] * 16}, **options)
    batch = jd.solve_batch([problem] * 8, jd.PDM(0.5), path="wide", **options)
    for found in (*table["mean"].values, *batch.mean):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    print("finished")


def host(port, rank, out, pause):
    address, rank = f"127.0.0.1:{port}", int(rank)
    jax.distributed.initialize(
        address,
        2,
        rank,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
        coordinator_bind_address=address,
    )
    table = slow_sweep(out, pause)
    half = jd.Problem(jd.functions.Distance(anchors()[10 * rank : 10 * rank + 10]))
    solution = jd.solve(
        jd.shard(half, network=jd.networks.cycle(20)), jd.DPM(), x0=5.0, tol=0, max_steps=100
    )
    mine = solution.x.addressable_shards[0].data
    np.savez(f"{out}/{rank}.npz", x=mine, objective=table["objective"])


def late_host(port, rank):
    """The second comes later than the 30 s that a first collective would wait."""
    cluster.join(f"127.0.0.1:{port}", 2, int(rank))
    jax.devices()
    time.sleep(35 * int(rank))
    options = {"x0": 5.0, "tol": 0, "max_steps": 5}

    def sweep(change):
        problem = jd.Problem(jd.functions.Distance(anchors(6, 2) * (1 + change * int(rank))))
        return jd.sweep(problem, jd.DPM(), {"alpha": [0.1, 0.2]}, **options)

    expected = oracles.dpm(oracles.anchors(6, 2), 5.0, 5, 0.2)[0].mean(0)
    np.testing.assert_allclose(sweep(1e-15)["mean"][1], expected, atol=1e-12)
    settings = jd.Settings({"ratio": [0.05, 0.1, 0.2], "tau": [1, 1, 1]})
    problem = jd.examples.example3(6, 2)
    table = jd.sweep(problem, lambda ratio, tau: jd.DPM(ratio * tau, tau), settings, **options)
    np.testing.assert_allclose(table["mean"][2], expected, atol=1e-12)
    print("solved", flush=True)
    try:
        sweep(1e-3)
    except ValueError as error:
        print(error, flush=True)
    time.sleep(300)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    globals()[sys.argv[1]](*sys.argv[2:])
