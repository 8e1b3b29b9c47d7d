"""The field's standard methods, the networks and channels that they need, and their costs."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from tvopt import costs, distributed_solvers
from tvopt import networks as tvopt_networks

import jaxdpm as jd
from tests.helpers import oracles
from tests.helpers.quadratics import (
    BEST,
    EDGES,
    GRAPH,
    STEPS,
    X0,
    C,
    M,
    N,
    Q,
    W,
    _random,
    gradient,
    metropolis,
    posed,
)

ARCS = [*oracles.ring(M), (0, 2), (0, 3), (0, 4), (3, 1)]
TURNS = [[(0, 1), (2, 3), (4, 5)], [(1, 2), (3, 4)], [(0, 5)]]


def run(method, network=GRAPH, steps=STEPS, x0=X0, **options):
    return jd.solve(posed(network), method, x0=x0, tol=0, max_steps=steps, **options)


def tvopt_problem(**more):
    f = costs.SeparableCost([costs.Quadratic(Q[i], C[i][:, None]) for i in range(M)])
    return {"f": f, "network": tvopt_networks.Network(oracles.laplacian(M, EDGES) < 0, W)} | more


def test_dgd_with_a_diminishing_step_and_a_given_matrix():
    x, lazy = X0, (np.eye(M) + W) / 2
    for k in range(STEPS):
        x = lazy @ x - 0.1 / (k + 1) ** 0.5 * gradient(x)
    found = run(jd.DGD(0.1, decay=0.5), jd.networks.from_mixing(lazy))
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    counts = {"gradients": M * STEPS, "proxes": 0, "numbers": 2 * 7 * N * STEPS, "sums": 0}
    counts["bits_sent"] = 64 * counts["numbers"]
    assert (found.rounds, found.work) == (STEPS, counts)


def test_dgd_with_a_prox_equals_tvopt():
    theirs = tvopt_problem(g=costs.SeparableCost([costs.Norm_1(N, 0.1)] * M))
    expected = distributed_solvers.dpgm(theirs, 0.1, x_0=X0.T[:, None], num_iter=STEPS)
    problem = jd.Problem(posed().objective + jd.functions.L1(0.1), network=GRAPH)
    found = jd.solve(problem, jd.DGD(0.1), x0=X0, tol=0, max_steps=STEPS)
    np.testing.assert_allclose(found.x, expected[:, 0].T, atol=1e-12)
    assert found.work["proxes"] == M * STEPS


def test_the_error_of_dgd_is_in_proportion_to_its_step():
    grid = {"alpha": [1e-3, 5e-4, 2.5e-4]}
    errors = jd.sweep(posed(), jd.DGD(), grid, tol=0, max_steps=60_000, reference=BEST)["error"]
    np.testing.assert_allclose(errors.values[:-1] / errors.values[1:], 2, rtol=0.02)


@pytest.mark.parametrize("varies", [False, True])
def test_diging(varies):
    x, y = X0, gradient(X0)
    for k in range(STEPS):
        w = metropolis(TURNS[k % 3]) if varies else W
        x, before = w @ x - 0.02 * y, x
        y = w @ y + gradient(x) - gradient(before)
    found = run(jd.GradientTracking(0.02), jd.networks.varying(TURNS) if varies else GRAPH)
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    assert (found.rounds, found.work["numbers"]) == (STEPS, 4 * N * STEPS * (2 if varies else 7))


def test_adapt_then_combine_equals_its_paper_and_tvopt():
    x, y = X0, gradient(X0)
    for _ in range(STEPS):
        x, before = W @ (x - 0.05 * y), x
        y = W @ (y + gradient(x) - gradient(before))
    theirs = distributed_solvers.aug_dgm(tvopt_problem(), 0.05, x_0=X0.T[:, None], num_iter=STEPS)
    found = run(jd.GradientTracking(0.05, adapt_first=True))
    for expected in (x, theirs[:, 0].T):
        np.testing.assert_allclose(found.x, expected, atol=1e-12)
    assert found.rounds == 2 * STEPS


def test_admm_equals_its_paper_and_tvopt():
    neighbours = nx.Graph(EDGES).adj
    z = {(i, j): np.zeros(N) for i in range(M) for j in neighbours[i]}
    for _ in range(STEPS):
        x = [
            np.linalg.solve(
                Q[i] + 0.8 * len(neighbours[i]) * np.eye(N),
                sum(z[i, j] for j in neighbours[i]) - C[i],
            )
            for i in range(M)
        ]
        z = {(i, j): 0.3 * z[i, j] + 0.7 * (1.6 * x[j] - z[j, i]) for i, j in z}
    theirs, _ = distributed_solvers.admm(tvopt_problem(), 0.8, 0.7, num_iter=STEPS)
    for expected in (x, theirs[:, 0].T):
        np.testing.assert_allclose(
            run(jd.DecentralizedADMM(0.8, 0.7), x0=0.0).x, expected, atol=1e-12
        )


def test_push_pull():
    hears = np.eye(M)
    hears[tuple(np.transpose(ARCS)[::-1])] = 1
    rows, columns = hears / hears.sum(1, keepdims=True), hears / hears.sum(0)
    assert not np.allclose(rows.sum(0), 1)
    x, y = X0, gradient(X0)
    for _ in range(STEPS):
        x, before = rows @ (x - 0.05 * y), x
        y = columns @ y + gradient(x) - gradient(before)
    found = run(jd.PushPull(0.05), jd.networks.directed(M, ARCS))
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    assert (found.rounds, found.work["numbers"]) == (STEPS, 2 * N * len(ARCS) * STEPS)


def test_choco():
    x, public = X0, np.zeros((M, N))
    for _ in range(STEPS):
        v = x - 0.05 * gradient(x)
        sizes = np.abs(v - public)
        public = public + np.where(sizes == sizes.max(1, keepdims=True), v - public, 0)
        x = v + 0.3 * (W @ public - public)
    found = run(jd.Choco(0.05, gamma=0.3), channel=jd.channels.TopK(1))
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    assert found.work["numbers"] == 2 * 2 * 7 * STEPS  # a value and its place, each way


DEFAULTS = {
    "tracking": (jd.GradientTracking(), GRAPH, {}),
    "tracking, varying": (jd.GradientTracking(), jd.networks.varying(TURNS), {}),
    "push-pull, directed": (jd.PushPull(), jd.networks.directed(M, ARCS), {}),
    "admm, losses": (jd.DecentralizedADMM(), GRAPH, {"channel": jd.channels.Drop(0.4), "key": 0}),
}


@pytest.mark.parametrize("case", DEFAULTS)
def test_the_exact_methods_converge_at_their_defaults(case):
    method, network, options = DEFAULTS[case]
    found = jd.solve(posed(network), method, tol=1e-8, **options)
    assert found.status == jd.Status.CONVERGED
    assert oracles.distance(found.x, BEST) <= 1e-8


def test_choco_at_its_defaults_nears_the_solution_with_one_random_entry():
    found = run(jd.Choco(decay=0.6), steps=40_000, channel=jd.channels.RandK(1), key=0)
    assert oracles.distance(found.x, BEST) < 0.02 * oracles.distance(X0, BEST)
    assert found.work["numbers"] == 2 * 7 * 40_000


def test_a_minibatch_is_unbiased_for_agents_with_unequal_rows():
    a, b = _random.normal(size=(12, N)), _random.normal(size=12)
    shares = jd.split_rows([2, 7, 3], a, b)
    agents = [jd.Agent(jd.functions.LeastSquares(*own)) for own in shares]
    options = {"x0": 0.0, "tol": 0, "max_steps": 1, "keep_x": True}
    problem, method = jd.Problem.from_agents(agents), jd.DGD(0.01, batch=2)
    steps = jd.sweep(problem, method, {"seed": range(4000)}, **options)["x"].values / 0.01
    error = np.abs(steps.mean(0) - [y @ rows for rows, y in shares])
    assert (steps.std(0) > 0.01).all()
    assert (error < 4 * steps.std(0) / 4000**0.5).all()
    with pytest.raises(ValueError, match="pass key="):
        jd.solve(problem, method)


@pytest.mark.parametrize(
    ("method", "network", "message"),
    [
        (jd.DGD(), jd.networks.directed(M, ARCS), "directed; use PushPull"),
        (jd.DPM(), jd.networks.directed(M, ARCS), "directed; use PushPull"),
        (jd.NIDS(), jd.networks.varying(TURNS), "use GradientTracking"),
        (jd.Choco(), jd.networks.varying(TURNS), "use GradientTracking"),
    ],
)
def test_a_method_refuses_a_network_that_it_cannot_work_on(method, network, message):
    with pytest.raises(ValueError, match=message):
        run(method, network)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda n: n.directed(3, [(0, 1), (1, 2)]), "not strongly connected"),
        (lambda n: n.varying([[(0, 1)], [(2, 3)]]), "disconnected"),
        (lambda n: n.varying([n.cycle(3), n.cycle(4)]), "one size"),
        (lambda n: n.from_mixing(0.9 * W), "row 0 sums to 0.9"),
        (lambda n: n.erdos_renyi(50, 0.01), "raise p"),
        (lambda n: n.geometric(50, 0.01), "raise radius"),
    ],
)
def test_a_meaningless_network_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(jd.networks)


def test_the_families_of_graphs():
    circulant = nx.circulant_graph(12, [1, 2, 4, 8])
    assert nx.utils.edges_equal(jd.networks.exponential(12).edges.tolist(), circulant.edges)
    counts = np.zeros((8, 8))
    for seed in range(300):
        counts[tuple(jd.networks.erdos_renyi(8, 0.7, seed).edges.T)] += 1
    np.testing.assert_allclose(counts[np.triu_indices(8, 1)] / 300, 0.7, atol=0.1)
    points = np.random.default_rng(3).random((30, 2))
    near = np.triu(np.linalg.norm(points[:, None] - points, axis=2) <= 0.5, 1)
    np.testing.assert_array_equal(jd.networks.geometric(30, 0.5, 3).edges, np.argwhere(near))


def test_rows_skewed_by_label():
    labels = np.arange(600) % 3

    def purity(concentration):
        shares = jd.split_rows(20, np.arange(600), labels=labels, concentration=concentration)
        assert sorted(np.concatenate([rows for (rows,) in shares])) == list(range(600))
        return np.mean([np.bincount(labels[rows]).max() / len(rows) for (rows,) in shares])

    assert purity(0.05) > 0.8 > 0.5 > purity(100)


@pytest.mark.parametrize(
    ("method", "rounds", "numbers", "sums"),
    [(jd.DPM(0.2), 1, 2 * 7 * N, 1), (jd.PDM(), 2, 2 * 7 * N, 0), (jd.ADM(), 2 * M + 1, 0, 1)],
)
def test_the_costs_of_the_papers_methods(method, rounds, numbers, sums):
    found = run(method, steps=4, history=["objective"], history_every=2)
    each = {"rounds": rounds, "numbers": numbers, "sums": sums, "proxes": M, "gradients": 0}
    for name, cost in each.items():
        np.testing.assert_array_equal(found.history[name], [0, 2 * cost, 4 * cost])


def test_inner_iterations_are_counted():
    calls = []

    @jax.custom_jvp
    def watched(x):
        return jnp.sum(jnp.cosh(x - 1))

    @watched.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda _: calls.append(1), primals[0])
        return watched(*primals), jnp.sinh(primals[0] - 1) @ tangents[0]

    problem = jd.Problem(jd.functions.Smooth(watched), network=jd.networks.cycle(1), n=2)

    def counts(steps):
        calls.clear()
        work = jd.solve(problem, jd.DecentralizedADMM(1.0), tol=0, max_steps=steps).work
        jax.effects_barrier()
        return np.array([len(calls), work["gradients"]])

    seen, counted = counts(6) - counts(2)
    # Outside its iterations, a prox checks its result and readies its derivative.
    assert 4 * 2 < counted <= seen <= counted + 4 * 5
