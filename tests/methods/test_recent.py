"""The methods of `examples/recent_methods.py`: their known results, and their costs by hand."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from examples.recent_methods import GTSAGA, ProxSkip, PushSum, State, TrimmedMean
from tests.helpers import oracles

F, M, N, ROWS = jd.functions, 8, 3, 5
_random = np.random.default_rng(0)
A, B, POINTS = (_random.normal(size=shape) for shape in ((M, ROWS, N), (M, ROWS), (M, N)))
FIT, BEST = jd.Problem(F.LeastSquares(A, B)), np.linalg.lstsq(A.reshape(-1, N), B.ravel())[0]
ARCS = [(0, 4), (0, 2), *oracles.ring(M)]


def test_each_is_short():
    for method in (ProxSkip, GTSAGA, PushSum, TrimmedMean):
        assert len(inspect.getsourcelines(method)[0]) < 20


def test_proxskip_is_exact_and_pays_only_when_it_talks():
    run = jd.solve(FIT, ProxSkip(), key=0, tol=0, max_steps=1000, history=["y"])
    np.testing.assert_allclose(run.x, np.broadcast_to(BEST, (M, N)), atol=1e-10)
    # The control variate changes in a round alone, until the agents agree to rounding.
    talks = np.any(np.diff(run.history["y"][:301], axis=0) != 0, (1, 2))
    np.testing.assert_array_equal(run.history["rounds"][1:301], np.cumsum(talks))
    assert run.rounds == run.history["rounds"][-1]
    assert 160 < run.rounds < 240
    assert (run.work["numbers"], run.work["gradients"]) == (run.rounds * 2 * M * N, 1000 * M)
    short = jd.solve(FIT, ProxSkip(), key=0, tol=0, max_rounds=20)
    assert (short.rounds, short.steps) == (20, np.argmax(run.history["rounds"] == 20))


class Sometimes(jd.extend.Method):
    every: int = 1

    def init(self, x, setup):
        return State(x)

    def step(self, state, agents):
        return State(agents.mix(state.x, when=agents.step % self.every == 0))


def test_a_skipped_round_moves_neither_the_graph_nor_the_channel():
    turns = jd.networks.varying([jd.networks.cycle(M), jd.networks.star(M), jd.networks.chain(M)])

    def run(every, **options):
        problem = jd.Problem(n=N, network=turns)
        return jd.solve(problem, Sometimes(every), x0=POINTS, tol=0, max_steps=5 * every, **options)

    always, seldom = run(1), run(3, channel=jd.channels.Delay(0), key=0)
    np.testing.assert_allclose(seldom.x, always.x, atol=1e-14)
    assert (seldom.rounds, seldom.work["numbers"]) == (5, 2 * N * (8 + 7 + 7 + 8 + 7))
    assert seldom.state.memory.in_transit[0][1] == 5


def test_gt_saga_is_exact_from_one_row_a_step_on_ragged_data():
    shares = jd.split_rows([5, 3, 7, 5, 4, 6, 5, 5], A.reshape(-1, N), B.ravel())
    ridge = F.SquaredDistance(np.zeros(N))
    problem = jd.Problem.from_agents([jd.Agent(F.LeastSquares(*own) + ridge) for own in shares])
    run, rows = jd.solve(problem, GTSAGA(), key=0, tol=0, max_steps=3000), A.reshape(-1, N)
    best = np.linalg.solve(rows.T @ rows + M * np.eye(N), rows.T @ B.ravel())
    np.testing.assert_allclose(run.x, np.broadcast_to(best, (M, N)), atol=1e-9)
    assert (run.rounds, run.work["gradients"]) == (3000, 3000 * M)
    assert run.work["numbers"] == 3000 * 2 * M * 2 * N


@pytest.mark.parametrize("drop", [0.0, 0.3])
def test_push_sum_finds_the_mean_and_is_charged_once(drop):
    problem = jd.Problem(n=N, network=jd.networks.directed(M, ARCS))
    options = {"channel": jd.channels.Drop(drop), "key": 0, "tol": 0, "x0": POINTS}
    run = jd.solve(problem, PushSum(), max_steps=400, **options)
    np.testing.assert_allclose(run.x, np.broadcast_to(POINTS.mean(0), (M, N)), atol=1e-12)
    assert (run.rounds, run.work["numbers"]) == (400, 400 * len(ARCS) * (N + 1))
    if not drop:
        shares = np.eye(M)
        shares[*np.transpose(ARCS)[::-1]] = 1
        shares /= shares.sum(0)
        first = jd.solve(problem, PushSum(), max_steps=1, **options).x
        np.testing.assert_allclose(first, shares @ POINTS / shares.sum(1)[:, None], atol=1e-14)


HUB = [(0, i) for i in range(1, 40)] + [(1, 2), (2, 3), (1, 3), (1, 4)]
GRAPHS = {
    "cycle": (jd.networks.cycle(M), oracles.ring(M), 0),
    "torus": (jd.networks.torus(3, 4), None, 1),
    "hub": (jd.networks.from_edges(40, HUB), HUB, 1),
    "directed": (jd.networks.directed(M, ARCS), ARCS, 0),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_trimmed_mean_equals_the_transcription(name):
    network, edges, trim = GRAPHS[name]
    arcs = [*map(tuple, np.asarray(network.edges) if edges is None else edges)]
    arcs += [(j, i) for i, j in arcs if name != "directed"]
    x = start = np.random.default_rng(1).normal(size=(network.size, N))
    for _ in range(3):
        heard = [np.sort(x[[i for i, j in arcs if j == own]], 0) for own in range(len(x))]
        x = np.array(
            [np.mean([own, *z[trim : len(z) - trim]], 0) for own, z in zip(x, heard, strict=True)]
        )
    run = jd.solve(
        jd.Problem(n=N, network=network), TrimmedMean(trim), x0=start, tol=0, max_steps=3
    )
    np.testing.assert_allclose(run.x, x, atol=1e-14)
    assert (run.rounds, run.work["numbers"]) == (3, 3 * len(arcs) * N)


def test_a_trimmed_mean_outlasts_a_liar_and_lost_messages():
    channels = [jd.channels.Bias(np.outer(np.arange(M) == 0, [1e6] * N)), jd.channels.Drop(0.2)]
    problem = jd.Problem(n=N, network=jd.networks.complete(M))
    x = jd.solve(problem, TrimmedMean(), x0=POINTS, channel=channels, key=0, tol=0, max_steps=99).x
    assert (POINTS.min(0) <= x).all()
    assert (x <= POINTS.max(0)).all()
    assert np.ptp(x, axis=0).max() < 1e-9


def test_a_sweep_records_the_methods_own_state():
    grid = {"p": [0.2, 1.0]}
    table = jd.sweep(
        FIT, ProxSkip(), grid, key=0, tol=0, max_steps=1000, history=["y"], history_every=500
    )
    assert table["history_y"].dims == ("p", "iteration", "agent", "variable")
    gradients = np.einsum("ikn,ik->in", A, A @ BEST - B)  # which the control variates learn
    np.testing.assert_allclose(table["history_y"][:, -1], [gradients] * 2, atol=1e-8)
    assert table["rounds"][1] == 1000


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda agents, x: agents.mix(x, when=x[:, 0] > 0), "one boolean"),
        (lambda agents, x: agents.gradient(x, rows=np.full(M, ROWS)), "from 0 to 4"),
        (lambda agents, x: agents.gradient(x, rows=jnp.zeros(M)), "whole numbers"),
        (lambda agents, x: agents.gradient(x, 2, np.zeros(M, int)), "not both"),
    ],
)
def test_a_wrong_use_is_named(use, message):
    class Wrong(Sometimes):
        def step(self, state, agents):
            return State(use(agents, state.x))

    with pytest.raises(ValueError, match=message):
        jd.solve(FIT, Wrong())


@pytest.mark.slow
def test_a_batch_of_proxskip_unrolls_to_the_true_gradient():
    def total(b):
        problem = jd.Problem(F.LeastSquares(A, b))
        return jd.solve(
            problem, ProxSkip(), key=0, tol=0, max_steps=900, adjoint=jd.Unrolled()
        ).mean.sum()

    found = jax.grad(lambda b: jax.vmap(total)(b).sum())(np.stack([B, -B]))
    np.testing.assert_allclose(found[1].ravel(), np.linalg.pinv(A.reshape(-1, N)).sum(0), atol=1e-8)
