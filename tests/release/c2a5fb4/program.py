"""A user's program for release c2a5fb4, with every name, argument, flag and config key it added.

Never edit a call here to suit a later release. `python program.py FOLDER` writes its answers to
FOLDER/answers.json, and `answers.json` beside this file is what that release wrote.

`AdaptiveDPM` and `Centralized` promise a solution, and not the way to it. So of those only
converged answers to problems with one solution are recorded.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import jaxdpm as jd
from jaxdpm import coupling, extend, functions, networks, plot, sets

jax.config.update("jax_enable_x64", True)
os.chdir(sys.argv[1])
answers = {}
points = np.array([[0.0, 1], [2, 0], [3, 3], [1, 1.5], [0, 4], [5, 2]])
a, y = (
    np.cos(np.arange(36.0) ** 2).reshape(6, 3, 2),
    np.sign(np.sin(np.arange(1.0, 19))).reshape(6, 3),
)
counts, weights = np.arange(18.0).reshape(6, 3) % 4, np.arange(18.0).reshape(6, 3) % 5 / 2
fit = jd.Problem(functions.LeastSquares(a, y))

# The new terms, weights and factors, and the centralized method.
losses = (
    functions.LeastSquares(a, y, weights=weights)
    + 0.5 * functions.Logistic(a, y, weights=weights)
    + functions.Hinge(a, y, weights=weights) / 4
    + functions.Huber(a, counts, weights=weights)
    + functions.Quantile(a=a, y=counts, level=0.7, weights=weights)
    + functions.Poisson(a=a, y=counts, weights=weights)
    + functions.L1(0.1, weights=[0.0, 1])
)
s = jd.solve(jd.Problem(losses), jd.Centralized(), tol=1e-8)
answers["losses"] = [*s.mean, s.objective, s.status, s.rounds]
mixture = jd.Problem(functions.Entropy(weight=2.0) + functions.Linear(points), sets.Simplex())
s = jd.solve(mixture, tol=1e-8)
answers["entropy"] = [*s.mean, s.objective, s.status]
covariances = np.einsum("mki,mkj->mij", a, a)
likelihood = functions.LogDet(weight=0.5) + functions.Linear(covariances)
s = jd.solve(jd.Problem(likelihood, like=np.eye(2)), jd.PDM(), x0=np.eye(2), tol=0, max_steps=50)
answers["logdet"] = s.x
apart = jd.Problem(constraint=sets.Box(lower=points, upper=points + 1))
answers["apart"] = jd.solve(apart, jd.Centralized()).status
answers["statuses"] = [
    [status, bool(status.advice)] for status in (jd.Status.TARGET_REACHED, jd.Status.INFEASIBLE)
]
frame = pd.DataFrame({"u": [1, 2, 4], "v": pd.array([True, False, True], "boolean")})
s = jd.solve(jd.Problem(functions.SquaredDistance(frame)), jd.NIDS(), tol=0, max_steps=5)
answers["frame"] = s.x


# Couplings.
def plants(demand):
    budget = coupling.Budget(a=[[1.0, 0], [1, 2]], lower=[demand, -np.inf], upper=[np.inf, 30])
    return jd.Problem(functions.SquaredDistance(points), coupling=budget)


s = jd.solve(plants(15.0), tol=1e-9)
answers["budget"] = [*np.ravel(s.x), *s.prices, s.objective, s.status]
fields = "x mean objective disagreement violation conflict error steps rounds status admissible"
copy = jd.Solution(*(getattr(s, name) for name in fields.split()), None, s.state, prices=s.prices)
answers["copy"] = copy.prices
answers["marginal cost"] = jax.grad(lambda d: jd.solve(plants(d), tol=1e-9).objective)(15.0)
s = jd.solve(plants(15.0), jd.DPM(), tol=0, max_steps=30)
answers["budget by DPM"] = [*np.ravel(s.x), *s.prices, s.rounds]
ties = [
    coupling.Shared(names=[["a", None], ["a", "b"], [None, "b"]]),
    coupling.EdgeCost(function=functions.L1(0.25)),
]
tied = jd.Problem(functions.SquaredDistance(points[:3]), None, networks.chain(3), coupling=ties)
s = jd.solve(tied, tol=1e-9)
answers["shared and edges"] = [*np.ravel(s.x), s.mean["a"], s.mean["b"], s.objective, s.status]
towns = [
    jd.Agent(functions.SquaredDistance([1.0, 2]), variables=["hydro", "line"]),
    jd.Agent(functions.SquaredDistance([3.0, 4, 5]), variables=["coal", "gas", "line"]),
]
cap = coupling.Budget({"coal": 2.0, "gas": 1.0}, upper=5)
s = jd.solve(jd.Problem.from_agents(towns, coupling=cap), tol=1e-9)
answers["names"] = [s.x[0]["hydro"], s.x[1]["coal"], s.mean["gas"], s.mean["line"], *s.prices]


# A method of one's own, with the new members, and data that moves.
class State(NamedTuple):
    x: jax.Array
    mass: jax.Array


class Tracker(extend.Method):
    alpha: float = extend.parameter(default=0.05)

    def init(self, x, setup):
        return State(x, jnp.full_like(x, setup.rows))

    def warm_start(self, state, setup):
        return state

    def step(self, state, agents):
        rows = (agents.step + jnp.arange(len(state.x))) % 3
        x = state.x - self.alpha * agents.gradient(state.x, rows=rows)
        x = agents.mix(x, when=agents.step % 2 == 0)
        heard, arrived = agents.neighbours(x=x)
        x += 0.1 * jnp.sum((heard - x[:, None]) * arrived[..., None], 1)
        mass = agents.push(y=state.mass + x, when=agents.step % 3 == 0)
        return State(x + 0.01 * mass, mass)


first = jd.solve(fit, Tracker(), x0=1.0, tol=0, max_steps=7)
moved = jd.Problem(functions.LeastSquares(a, y + 0.1))
s = jd.solve(moved, Tracker(), tol=0, max_steps=7, state=first.state)
answers["own"] = [*np.ravel(s.x), s.steps, s.rounds, s.work["gradients"], s.work["numbers"]]

# The rounds to an error.
best_fit = np.linalg.lstsq(a.reshape(-1, 2), y.ravel())[0]
goal = {"x0": 1.0, "reference": best_fit}
s = jd.solve(fit, jd.NIDS(), **goal, target_error=0.01, max_rounds=500)
answers["target"] = [s.rounds, s.error, s.status, s.converged]
s = jd.solve_batch([fit, moved], jd.NIDS(), **goal, target_error=0.001, max_rounds=60)
answers["batch"] = [s.rounds, s.error, s.status]

# Settings that are no grid, and a method that is built from them.
listed = jd.Settings(columns={"ratio": [0.1, 0.3, 0.45, 0.6], "tau": [1, 2, 0.5, 1]})
sample = jd.Settings.sobol(count=8, log=["tau"], whole=["k"], seed=3, tau=(0.5, 2), k=(1, 4))
for name, settings, method in [
    ("sample", sample, lambda k, tau: jd.DPM(0.1 * k * tau, tau)),
    ("listed", listed, lambda ratio, tau: jd.DPM(ratio * tau, tau)),
]:
    table = jd.sweep(fit, method, settings, **goal, target_error=0.1, max_rounds=200, out=name)
    answers[name] = [table[key] for key in ("tau", "rounds", "error", "status", "admissible")]
best = jd.best_settings(table, "ratio", admissible=True)
answers["best"] = [best["ratio"], best["tau"], best["rounds"], table.attrs["target_error"]]
ax, *axes = Figure().subplots(1, 3)
marks = {"mine": {"ratio": 0.3, "tau": 1.0}}
answers["heatmap"] = plot.heatmap(table, "ratio", "tau", ax=ax, marks=marks) is ax
plot.slices(table=table, metric="error", axes=axes)
answers["slices"] = [ax.has_data() for ax in axes]


# The command.
def jaxdpm(line, **variables):
    command, env = [sys.executable, "-m", "jaxdpm", *line.split()], os.environ | variables
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, env=env).stdout


rows = np.column_stack([a.reshape(-1, 2), counts.ravel()])
np.savetxt("counts.csv", rows, delimiter=",", header="u,v,count", comments="")
found = json.loads(
    jaxdpm("solve poisson counts.csv --ridge 0.1 --intercept --agents 3 --tol 1e-8 --json")
)
answers["poisson"] = [*found["mean"], found["d2"]]
Path("line.csv").write_text("u,y\n1,1\n1,2\n1,3\n1,4\n1,100\n")
found = json.loads(
    jaxdpm(
        "solve quantile line.csv --level 0.7 --agents 2 --method Centralized --precision float32 "
        "--json"
    )
)
answers["quantile"] = np.round([*found["mean"], found["d2"]], 2)

Path("matrix.toml").write_text("""
method = { kind = "PDM" }
solve = { x0 = [1, 0, 0, 1], tol = 0, max_rounds = 20 }
[problem]
m = 3
n = 4
objective = [
    { kind = "LogDet", factor = 0.5 },
    { kind = "NuclearNorm", weight = 0.1 },
    { kind = "Linear", c = [2, 1, 1, 2] },
]
constraint = { kind = "Semidefinite" }
""")
jaxdpm("run matrix.toml --out matrix")
stored = xr.load_dataset("matrix/solution.nc")
answers["config matrix"] = [*stored["mean"], stored["rounds"]]

Path("settings.csv").write_text("ratio,tau\n0.2,0.5\n0.4,1.5\n")
for name, settings in {
    "sobol": """sobol = 4
ratio = { start = 0.1, stop = 0.4, log = true }
tau = { start = 1, stop = 3, whole = true }""",
    "lists": "ratio = [0.1, 0.3]\ntau = [1, 2]",
    "file": 'file = "settings.csv"',
}.items():
    Path(f"{name}.toml").write_text(f"""
problem = {{ objective = {{ kind = "SquaredDistance", center = {points.tolist()} }} }}
method = {{ kind = "DPM", alpha = "ratio * sqrt(tau ** 2) / exp(log(2 - 1)) + 0.01" }}
solve = {{ target_error = 0.5, max_rounds = 100 }}
[settings]
{settings}
""")
    jaxdpm(f"run {name}.toml --out {name}", JAXDPM_PATH="wide" if name == "file" else "serial")
    table = xr.load_dataset(f"{name}/sweep.nc")
    answers[f"config {name}"] = [table[key] for key in ("ratio", "tau", "rounds", "disagreement")]
answers["config files"] = [table.attrs["path"] == "wide", Path("sobol/slices.png").exists()]

numbers = {name: np.ravel(np.array(value, float)).tolist() for name, value in answers.items()}
Path("answers.json").write_text(json.dumps(numbers, indent=0))
