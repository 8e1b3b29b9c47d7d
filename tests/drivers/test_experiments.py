"""A user's own method, and sweeps over problems and methods."""

import shutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxdpm as jd
from jaxdpm._app.benchmark.measure import compilations
from jaxdpm._drivers.sweeps.store import Store
from tests.helpers import ROOT, oracles
from tests.helpers.processes import jaxdpm
from tests.helpers.quadratics import BEST, EDGES, GRAPH, X0, C, M, Q, W, gradient, metropolis, posed
from tests.helpers.sweeps import version_1


class State(NamedTuple):
    x: jax.Array
    last: jax.Array


class ExactDiffusion(jd.extend.Method):
    alpha: float = jd.extend.parameter(default=0.1)
    mixes: int = 1

    def init(self, x, setup):
        return State(x, x)

    def step(self, state, agents):
        adapted = state.x - self.alpha * agents.gradient(state.x)
        x = adapted + state.x - state.last
        for _ in range(self.mixes):
            x = (x + agents.mix(x)) / 2
        return State(x, adapted)


def diffusion(alpha, steps, w=W, mixes=1, ridge=0):
    x = last = X0
    for _ in range(steps):
        adapted = x - alpha * (gradient(x) + ridge * x)
        x = np.linalg.matrix_power((np.eye(M) + w) / 2, mixes) @ (adapted + x - last)
        last = adapted
    return x


BRIEF = {"x0": X0, "tol": 0, "max_steps": 20, "keep_x": True}


def test_a_method_of_ones_own_stops_and_differentiates():
    def total(c):
        solution = jd.solve(
            jd.Problem(jd.functions.Quadratic(Q, c), network=GRAPH), ExactDiffusion(), tol=1e-9
        )
        return solution.mean.sum(), solution

    slope, solution = jax.grad(total, has_aux=True)(C)
    assert solution.converged
    assert oracles.distance(solution.x, BEST) <= 1e-9
    np.testing.assert_allclose(slope[2], -np.linalg.inv(Q.sum(0)).sum(0), atol=1e-8)


def test_it_sweeps_in_lanes_with_a_function_in_its_history():
    alphas, own = np.linspace(0.01, 0.2, 40), {"corner": lambda x: x[0, 1]}
    table = jd.sweep(posed(), ExactDiffusion(mixes=2), {"alpha": alphas}, history=own, **BRIEF)
    expected = diffusion(alphas[7], 20, mixes=2)
    np.testing.assert_allclose(table["x"][7], expected, atol=1e-12)
    np.testing.assert_allclose(table["history_corner"][7, [0, -1]], [X0[0, 1], expected[0, 1]])
    assert (table["rounds"] == 40).all()
    assert (table["gradients"] == 20 * M).all()


def wrong(init=None, step=None):
    members = {name: f for name, f in {"init": init, "step": step}.items() if f}
    return type("Wrong", (ExactDiffusion,), members)()


def in_a_loop(self, state, agents):
    return state._replace(x=jax.lax.fori_loop(0, 3, lambda _, x: agents.mix(x), state.x))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (wrong(init=lambda self, x, setup: (x, x)), "field x of shape"),
        (wrong(step=lambda self, s, agents: s._replace(last=s.x[0])), r"state\.last from"),
        (wrong(step=lambda self, s, agents: s.x), "the kind of state that it is given"),
        (wrong(step=lambda self, s, agents: agents.mix(s.x[0])), "a row for each"),
        (wrong(step=in_a_loop), "use a Python loop"),
        (jd.extend.Method(), "needs a method init"),
    ],
)
def test_a_wrong_method_gets_a_clear_error(method, message):
    with pytest.raises(ValueError, match=message):
        jd.solve(posed(), method)


def test_a_method_with_no_prox_refuses_other_terms_by_name():
    problem = jd.Problem(posed().objective + jd.functions.L1(), jd.sets.Box(0))
    with pytest.raises(ValueError, match="has Box and L1"):
        jd.solve(problem, ExactDiffusion())


GRAPHS = {"ring": oracles.ring(M), "own": EDGES, "star": [(0, i) for i in range(1, M)]}


def build(graph, ridge):
    network = jd.networks.cycle(M) if graph == "ring" else jd.networks.from_edges(M, GRAPHS[graph])
    return jd.Problem(jd.functions.Quadratic(Q + ridge * np.eye(3), C), network=network)


def experiment(method=ExactDiffusion, **options):
    grid = {"alpha": [0.01, 0.1, 0.2], "graph": list(GRAPHS), "rho": [0.5, 2], "ridge": [0.0, 1.0]}
    methods = {"mine": method(), "ADMM": jd.DecentralizedADMM()}

    def reference(problem):
        return -np.linalg.solve(problem.objective.q.sum(0), C.sum(0))

    return jd.sweep(build, methods, grid, reference=reference, history=True, **BRIEF, **options)


@pytest.mark.xdist_group("experiment")
def test_a_sweep_over_graphs_weights_and_methods():
    table = experiment()
    assert table["status"].dims == ("method", "alpha", "graph", "rho", "ridge")
    for graph, edges in GRAPHS.items():
        cell = table.sel({"method": "mine"}).sel(alpha=0.1, graph=graph, ridge=1.0)
        for x in cell["x"]:
            np.testing.assert_allclose(
                x, diffusion(0.1, 20, metropolis(edges), ridge=1), atol=1e-12
            )
        assert (cell["numbers"] == 20 * 2 * 3 * len(edges)).all()
    alone = jd.solve(build("star", 0), jd.DecentralizedADMM(2), x0=X0, tol=0, max_steps=20)
    cell = table.sel({"method": "ADMM"}).sel(alpha=0.2, graph="star", rho=2, ridge=0)
    np.testing.assert_allclose(cell["x"], alone.x, atol=1e-12)
    assert cell["error"] == pytest.approx(oracles.distance(alone.x, BEST))

    best = jd.best_settings(table, "alpha", "rho")
    xr.testing.assert_equal(
        best["error"].reset_coords(drop=True), table["error"].min(["alpha", "rho"])
    )
    ax = jd.plot.convergence(best.sel(ridge=1), against="numbers", ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines][2:4] == ["mine, star", "ADMM, ring"]
    assert ax.lines[2].get_xdata()[-1] == 20 * 2 * 3 * 5
    assert not ax.collections  # no band, without seeds


@pytest.mark.xdist_group("experiment")
def test_it_resumes_unless_the_methods_code_has_changed(tmp_path, monkeypatch):
    saved, save = [], Store.save_block

    def save_some(store, block, rows):
        if len(saved) == 22:  # within the second method
            raise KeyboardInterrupt
        saved.append(block)
        save(store, block, rows)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "save_block", save_some)
        with pytest.raises(KeyboardInterrupt):
            experiment(out=tmp_path)
    changed = {"step": lambda self, state, agents: State(agents.mix(state.x), state.x)}
    with pytest.raises(ValueError, match="method was other code"):
        experiment(type("ExactDiffusion", (ExactDiffusion,), changed), out=tmp_path)
    monkeypatch.setattr(Store, "save_block", lambda s, block, rows: saved.append(block))
    xr.testing.assert_identical(experiment(out=tmp_path), experiment())
    assert sorted(saved) == list(range(30))
    assert experiment(out=tmp_path).sel({"method": "ADMM"}).sel(graph="own")["x"].notnull().all()


def test_work_that_an_older_sweep_did_not_store_is_nan(tmp_path):
    table = version_1(shutil.copytree(ROOT / "tests/data/version1/interrupted", tmp_path / "out"))
    np.testing.assert_array_equal(table["proxes"], [np.nan, 120, np.nan])


def test_ten_random_graphs_compile_once():
    graphs = [jd.networks.erdos_renyi(M, 0.6, seed) for seed in range(10)]
    assert len({len(graph.edges) for graph in graphs}) > 3
    with compilations() as seen:
        found = jd.solve_batch(
            list(map(posed, graphs)), ExactDiffusion(), x0=X0, tol=0, max_steps=9
        )
    assert len(seen) <= 4  # the batch, moving its arguments, and stamping its states
    for graph, x in zip(graphs, found.x, strict=True):
        np.testing.assert_allclose(x, diffusion(0.1, 9, metropolis(graph.edges)), atol=1e-12)


def test_sizes_and_data_seeds_are_axes():
    def problem(n, seed):
        a = np.random.default_rng(seed).normal(size=(3, 4 + seed, n))
        return jd.Problem(jd.functions.LeastSquares(a, jnp.ones(a.shape[:2])))

    grid = {"n": [1, 2], "seed": [0, 1, 2]}
    table = jd.sweep(problem, jd.NIDS(), grid, tol=0, max_steps=400, history=True)
    for n, seed in ((1, 0), (2, 0), (2, 2)):
        a = problem(n, seed).objective.a.reshape(-1, n)
        expected = [*np.linalg.lstsq(a, np.ones(len(a)))[0], np.nan][:2]
        np.testing.assert_allclose(table["mean"].sel(n=n, seed=seed), expected, atol=1e-9)
    ax = jd.plot.convergence(table, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["n = 1", "n = 2"]
    assert len(ax.collections) == 2


@pytest.mark.slow
def test_a_config_sweeps_its_problem_and_methods(tmp_path):
    (tmp_path / "c.toml").write_text(f"""
        [problem.objective]
        kind = "SquaredDistance"
        center = {C.tolist()}
        [[compare]]
        kind = "DGD"
        [[compare]]
        kind = "GradientTracking"
        adapt_first = true
        [solve]
        x0 = 0.0
        tol = 0
        max_steps = 20
        [sweep]
        problem.network.kind = ["chain", "star"]
        problem.objective.weight = [1, 2]
        alpha = [0.05, 0.1]
    """)
    assert (
        "16 runs of DGD, GradientTracking"
        in jaxdpm("run", tmp_path / "c.toml", "--out", tmp_path).output
    )
    x = np.zeros_like(C)
    for _ in range(20):
        x = metropolis(GRAPHS["star"]) @ x - 0.05 * 2 * (x - C)
    errors = xr.load_dataset(tmp_path / "sweep.nc")["error"]
    assert errors.sel({"method": "DGD"})[1, 1, 0] == pytest.approx(
        oracles.distance(x, C.mean(0)), rel=1e-4
    )
