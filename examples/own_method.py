"""A method of one's own against five standard ones, each tuned, on three graphs and ten seeds."""

import sys
from typing import NamedTuple

import jax
import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer

import jaxdpm as jd

PICTURE = sys.argv[1] if len(sys.argv) > 1 else "own_method.png"
jax.config.update("jax_enable_x64", True)
State = NamedTuple("State", [("x", jax.Array), ("before", jax.Array)])  # noqa: UP014


class Momentum(jd.extend.Method):  # diffusion with a heavy ball
    alpha: float = jd.extend.parameter(default=0.01)

    def init(self, x: jax.Array, setup: jd.extend.Setup) -> State:
        return State(x, x)

    def step(self, state: State, agents: jd.extend.Round) -> State:
        x = agents.mix(state.x - self.alpha * agents.gradient(state.x))
        return State(x + 0.8 * (state.x - state.before), state.x)


features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(0)) / features.std(0)
RING, EXPONENTIAL = jd.networks.cycle(20), jd.networks.exponential(20)


def build(graph: str, seed: int) -> jd.Problem:
    shares = jd.split_rows(20, features, 2 * labels - 1, labels=labels, concentration=2, seed=seed)
    ridge = jd.functions.SquaredDistance(0.0)
    agents = [jd.Agent(jd.functions.Logistic(*own) + ridge) for own in shares]
    graphs = {"ring": RING, "exponential": EXPONENTIAL}
    return jd.Problem.from_agents(
        agents, graphs.get(graph) or jd.networks.erdos_renyi(20, 0.2, seed)
    )


methods = {"mine": Momentum(), "DGD": jd.DGD(), "EXTRA": jd.PGExtra(), "NIDS": jd.NIDS()}
methods |= {"tracking": jd.GradientTracking(), "ADMM": jd.DecentralizedADMM()}
grid = {"graph": ["ring", "random", "exponential"], "seed": range(10)}
grid |= {"alpha": np.geomspace(1e-3, 0.3, 12), "rho": np.geomspace(0.3, 30, 12)}
options = {"x0": 0.0, "tol": 0, "max_steps": 100, "history": ["error"], "history_every": 5}
table = jd.sweep(
    build, methods, grid, reference=jd.solve(build("ring", 0), tol=1e-11).mean, **options
)
best = jd.best_settings(table, "alpha", "rho")
print(best["error"].median("seed").to_pandas())

figure, axes = pyplot.subplots(2, 3, figsize=(13, 7), sharey=True, layout="constrained")
for (top, bottom), graph in zip(axes.T, grid["graph"], strict=True):
    jd.plot.convergence(best.sel(graph=graph), ax=top).set_title(graph)
    jd.plot.convergence(best.sel(graph=graph), against="gradients", ax=bottom).set_xlim(0, 4000)
figure.savefig(PICTURE, dpi=90)
