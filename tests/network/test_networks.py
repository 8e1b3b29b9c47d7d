import jax
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import jaxdpm as jd
from jaxdpm import networks
from tests.helpers import oracles

_weighted = nx.connected_watts_strogatz_graph(20, 4, 0.3, seed=0)
nx.set_edge_attributes(_weighted, {e: 1 + sum(e) % 3 for e in _weighted.edges}, "weight")
_many = nx.connected_watts_strogatz_graph(600, 4, 0.3, seed=0)
nx.set_edge_attributes(_many, {e: 1 + sum(e) % 3 for e in _many.edges}, "weight")
GRAPHS = {
    "chain": (networks.chain(7), nx.path_graph(7)),
    "dense": (networks.complete(40), nx.complete_graph(40)),
    "hub": (networks.star(60), nx.star_graph(59)),
    "pair": (networks.star(2), nx.path_graph(2)),
    "torus": (networks.torus(3, 4), nx.grid_2d_graph(3, 4, periodic=True)),
    "thin torus": (networks.torus(2, 5), nx.grid_2d_graph(2, 5, periodic=True)),
    "many agents": (networks.from_networkx(_many), _many),
    "labels": (networks.from_networkx(nx.relabel_nodes(_weighted, "n{}".format)), _weighted),
    "adjacency": (networks.from_adjacency(nx.to_numpy_array(_weighted)), _weighted),
    "sparse": (networks.from_adjacency(nx.to_scipy_sparse_array(_weighted)), _weighted),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_iterates_and_spectrum_follow_the_laplacian(name, monkeypatch):
    monkeypatch.setattr("jaxdpm._network.graphs._MANY_BYTES", 600 * 3 * 8)  # for "many agents"
    network, graph = GRAPHS[name]
    lap = nx.laplacian_matrix(graph).toarray()
    values, a = np.linalg.eigvalsh(lap), oracles.anchors(len(lap), 3)
    assert (network.lambda_2, network.lambda_max) == pytest.approx((values[1], values[-1]))
    solution = jd.solve(
        jd.Problem(jd.functions.Distance(a), None, network), jd.DPM(), tol=0, max_steps=30
    )
    x, _ = oracles.dpm(a, a, 30, alpha=1.6 / values[-1], lap=lap)
    np.testing.assert_allclose(solution.x, x, atol=1e-11)
    assert solution.disagreement == pytest.approx(np.sqrt(np.sum(x * (lap @ x))))


@pytest.mark.parametrize(
    ("network", "method"),
    [
        pytest.param(networks.star(1000), jd.MultiplierDPM(), marks=pytest.mark.slow),
        (networks.chain(1), jd.MultiplierDPM()),
        (GRAPHS["labels"][0], jd.PDM()),
    ],
    ids=["star of 1000", "one agent", "weighted"],
)
def test_default_steps_are_safe(network, method):
    a = np.random.default_rng(0).normal(size=(network.size, 2))
    solution = jd.solve(jd.Problem(jd.functions.Distance(a), None, network), method, tol=1e-6)
    assert solution.converged
    assert oracles.distance(solution.x, oracles.median(a)) <= 1e-5


@pytest.mark.parametrize("graph", [nx.path_graph(1600), nx.barabasi_albert_graph(1600, 2, seed=0)])
def test_a_large_graph_gets_a_safe_bound_and_a_fair_estimate(graph):
    values = np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())
    network = networks.from_networkx(graph)
    assert values[-1] <= network.lambda_max <= 1.1 * values[-1]
    assert values[1] <= network.lambda_2 * (1 + 1e-9) <= 2 * values[1]


def test_traced_weights_that_cut_the_graph_are_invalid():
    def status(weights):
        network = networks.from_edges(3, [(0, 1), (1, 2)], weights)
        problem = jd.Problem(jd.functions.Distance(np.eye(3)), None, network)
        return jd.solve(problem, jd.DPM(), tol=0, max_steps=1).status

    statuses = jax.vmap(status)(np.array([[1.0, 2], [1, 0], [3, -1]]))
    assert statuses.tolist() == [jd.Status.MAX_STEPS, jd.Status.INVALID, jd.Status.INVALID]


def test_parallel_edges_add():
    edges, weights = [(1, 2), (0, 1), (2, 1), (0, 1)], np.array([1.0, 2, 4, 8])
    for build in (networks.from_edges, jax.jit(lambda m, e, w: networks.from_edges(3, edges, w))):
        network = build(3, edges, weights)
        assert (network.edges.tolist(), network.weights.tolist()) == ([[1, 2], [0, 1]], [5, 10])
        assert network.lambda_2 == pytest.approx(
            np.linalg.eigvalsh(oracles.laplacian(3, edges, weights))[1]
        )


REFUSED = {
    "between 0 and 1 has -1": lambda: networks.from_edges(2, [(0, 1), (0, 1)], [2, -1]),
    "disconnected.*agent 0 to agent 2": lambda: networks.from_edges(4, [(0, 1), (2, 3)]),
    "falls into 2 pieces": lambda: networks.from_edges(2, [(0, 1)], [0.0]),
    "'a' to agent 'c'": lambda: networks.from_networkx(nx.Graph(["ab", "cd"])),
    "not negative.*between 1 and 2": lambda: networks.from_edges(3, [(0, 1), (1, 2)], [1, -1]),
    "the graph is directed;": lambda: networks.from_networkx(nx.DiGraph([(0, 1)])),
    "not symmetric": lambda: networks.from_adjacency(sparse.csr_array([[0, 1], [0, 0]])),
    "square": lambda: networks.from_adjacency(np.ones((2, 3))),
    "joined twice": lambda: networks.from_edges(2, [(0, 1), (1, 0)]),
    "joined to itself": lambda: networks.from_edges(2, [(0, 1), (1, 1)]),
    "outside 0 to 1": lambda: networks.from_edges(2, [(1, 2)]),
    "whole number": lambda: networks.cycle(0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_graph_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
