"""A tuned comparison of two methods, here and in decent-bench, once their curves agree."""

from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure

M, N, STEPS, EVERY = 20, 10, 500, 10
GRAPHS = {"ring": jd.networks.cycle(M), "exponential": jd.networks.exponential(M)}
GRID = {"graph": list(GRAPHS), "seed": range(10), "alpha": np.geomspace(2e-3, 0.1, 12)}
METHODS = {"DGD": jd.DGD(), "AugDGM": jd.GradientTracking(adapt_first=True)}


def data(seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    roots = random.normal(size=(M, N, N))
    return roots @ roots.swapaxes(1, 2) / N + np.eye(N) / 10, random.normal(size=(M, N))


def solution(q: np.ndarray, c: np.ndarray) -> np.ndarray:
    return -np.linalg.solve(q.sum(0), c.sum(0))


def ours() -> Any:
    def build(graph: str, seed: int) -> jd.Problem:
        return jd.Problem(jd.functions.Quadratic(*data(seed)), network=GRAPHS[graph])

    def reference(problem: jd.Problem) -> np.ndarray:
        return solution(problem.objective.q, problem.objective.c)

    options: Any = {"max_steps": STEPS, "history": ["error"], "history_every": EVERY}
    return jd.sweep(build, METHODS, GRID, x0=0.0, tol=0, reference=reference, **options)


def theirs(method: str, graph: str, seed: int, alpha: float) -> list[float]:
    """Its bare steps, without the records and reports of its own benchmark runner."""
    import networkx
    from decent_array import interoperability as arrays
    from decent_bench import agents, algorithms, costs, networks

    arrays.set_backend("numpy")
    (q, c), links = data(seed), networkx.empty_graph(M)
    links.add_edges_from(GRAPHS[graph].edges.tolist())
    team = [
        agents.Agent(costs.QuadraticCost(*map(arrays.from_numpy, own)))
        for own in zip(q, c, strict=True)
    ]
    network, best, errors = networks.P2PNetwork(links, team), solution(q, c), []

    def record(step: int) -> None:
        if (step + 1) % EVERY == 0:
            errors.append(max(np.linalg.norm(arrays.to_numpy(one.x) - best) for one in team))

    getattr(algorithms.p2p, method)(alpha).run(network, STEPS, progress_callback=record)
    return errors


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    first, table = measure.timed(ours)
    runs, best = table["status"].size, jd.best_settings(table, "alpha").isel(seed=0)
    each, slow = measure.in_turns([ours], repeats=3, budget=10)[0, 1] / runs, []
    for method in METHODS:
        for graph in GRAPHS:
            cell = best.sel({"method": method, "graph": graph})
            arguments = method, graph, 0, cell["alpha"].item()
            seconds, errors = measure.timed(lambda arguments=arguments: theirs(*arguments))
            np.testing.assert_allclose(cell["history_error"][1:], errors, rtol=1e-6, atol=1e-12)
            slow.append(seconds)
    print(measure.hardware())
    peer = float(np.mean(slow))
    header = ["Runs", "ms a run", "With compiling", "decent-bench, ms", "Ratio", "With compiling"]
    row = [runs, 1e3 * each, 1e3 * first / runs, 1e3 * peer, peer / each, peer * runs / first]
    measure.print_table(header, [row])


if __name__ == "__main__":
    main()
