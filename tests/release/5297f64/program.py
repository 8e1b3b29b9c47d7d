"""A user's program for release 5297f64, with every name, argument, flag and config key it added.

Never edit a call here to suit a later release. `python program.py FOLDER` writes its answers to
FOLDER/answers.json, and `answers.json` beside this file is what that release wrote.
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import xarray as xr
from matplotlib.figure import Figure

import jaxdpm as jd
from jaxdpm import channels, extend, functions, networks, plot, sets

jax.config.update("jax_enable_x64", True)
os.chdir(sys.argv[1])
answers = {}
points = np.array([[0.0, 1], [2, 0], [3, 3], [1, 1.5], [0, 4], [5, 2]])
a, y = (
    np.cos(np.arange(36.0) ** 2).reshape(6, 3, 2),
    np.sign(np.sin(np.arange(1.0, 19))).reshape(6, 3),
)
fit = jd.Problem(functions.LeastSquares(a, y))

# The default method, the new terms, and variables with a structure.
problem = jd.Problem(
    functions.Hinge(a=a, y=y) + functions.SquaredDistance(points) + functions.L1(0.1).of(a=a[0]),
    sets.Ball(radius=1.5).of(a=a[1], b=0.1),
)
solution = jd.solve(problem, tol=1e-8)
answers["default"] = [*solution.mean, solution.objective, solution.status]
answers["report"] = "CONVERGED" in str(solution)
matrices = np.sin(np.arange(24.0)).reshape(6, 2, 2) + np.eye(2)
square = jd.Problem(
    functions.SquaredDistance(matrices) + functions.NuclearNorm(weight=0.1),
    sets.Semidefinite(),
    like=np.zeros((2, 2)),
)
answers["matrix"] = jd.solve(square, jd.PDM(), tol=0, max_steps=500).mean
like = {"shift": 0.0, "slope": 0.0}
own = functions.Smooth(lambda p: (p["shift"] - 3) ** 2 + jnp.cosh(p["slope"] - p["shift"]))
agents = [jd.Agent(own), jd.Agent(constraint=sets.Box(upper={"shift": 1.0, "slope": 9.0}))]
tree = jd.solve(jd.Problem.from_agents(agents, like=like), jd.AdaptiveDPM(alpha=0.2), tol=1e-8)
answers["tree"] = [tree.mean["shift"], tree.mean["slope"], tree.status]
answers["statuses"] = [jd.Status.UNBOUNDED, bool(jd.Status.UNBOUNDED.advice)]
shares = jd.split_rows(3, np.arange(12.0), labels=np.arange(12) % 2, concentration=2.0, seed=1)
answers["rows"] = np.concatenate([share for (share,) in shares])

# Networks.
mixing = networks.from_mixing(matrix=(np.ones((6, 6)) + 2 * np.eye(6)) / 8)
one_way = networks.directed(m=6, edges=[(i, (i + 1) % 6) for i in range(6)] + [(0, 3)])
turns = networks.varying(networks=[[(0, 1), (2, 3), (4, 5)], [(1, 2), (3, 4)]], m=6)
for name, network in {
    "erdos_renyi": networks.erdos_renyi(m=8, p=0.4, seed=2),
    "geometric": networks.geometric(m=8, radius=0.6, seed=2),
    "exponential": networks.exponential(m=8),
    "mixing": mixing,
    "directed": one_way,
    "varying": turns,
}.items():
    spectrum = [network.lambda_max, network.lambda_2]
    answers[name] = [network.size, len(network.edges), np.sum(network.weights), *spectrum]


# A method of one's own, with every member that it may use.
class State(NamedTuple):
    x: jax.Array
    seen: jax.Array


class Everything(extend.Method):
    alpha: float = extend.parameter(domain="positive and finite", default=None)
    share: float = extend.parameter("between 0 and 1", default=0.5)
    repeats: int = 2

    def resolve(self, setup):
        scale = setup.mixing_spectrum()[1] * setup.step / setup.length / setup.network.size
        return self.with_defaults(alpha=0.5 / (setup.lipschitz() + scale))

    def conditions(self, setup):
        return {"alpha K < 1": self.alpha * setup.lipschitz() < 1}

    def init(self, x, setup):
        return State(x, 0.1 * setup.start)

    def step(self, state, agents):
        x = state.x - self.alpha * agents.gradient(x=state.x, batch=2)
        for _ in range(self.repeats):
            x = agents.mix(x=x)
        x -= 0.1 * agents.laplacian(x=x, remember=agents.step > 3)
        x, seen = agents.pull_push(x=x, y=state.seen)
        sent, mixed = agents.broadcast(x=x)
        heard, delivered = agents.swap(values=agents.ends(x=x))
        seen += 0.01 * agents.collect(at_tails=heard[0] * delivered, at_heads=heard[1] * delivered)
        x += self.share * agents.share_sent * (mixed - sent) + 1e-3 * agents.sum(values=seen)
        active = jax.random.bernoulli(agents.key(), 0.9, (len(x),))
        return State(agents.prox(v=x, t=self.alpha, active=active), seen)


# Methods, for a fixed number of steps.
for network, method, channel in [
    (None, jd.DGD(alpha=0.1, batch=2, decay=0.5), None),
    (turns, jd.GradientTracking(alpha=0.05, batch=None, adapt_first=True), None),
    (one_way, jd.PushPull(alpha=0.05, batch=None), None),
    (mixing, jd.Choco(alpha=0.05, batch=None, decay=0.1, gamma=0.3), channels.TopK(k=1)),
    (None, jd.DecentralizedADMM(rho=0.7, relaxation=0.6), channels.Drop(0.2)),
    (None, Everything(), channels.RandK(k=1)),
]:
    problem = jd.Problem(fit.objective, network=network)
    s = jd.solve(problem, method, x0=1.0, tol=0, max_steps=20, channel=channel, key=5)
    work = [s.work[name] for name in ("gradients", "proxes", "numbers", "sums")]
    answers[type(method).__name__] = [*np.ravel(s.x), s.rounds, s.status, s.admissible, *work]
fields = "x mean objective disagreement violation conflict error steps rounds status admissible"
copy = jd.Solution(*(getattr(s, name) for name in fields.split()), None, s.state, work=s.work)
answers["copy"] = copy.work["numbers"]

# A warm start on new data, a batch, and a gradient, with no method named.
first = jd.solve(fit, tol=1e-8)
moved = jd.Problem(functions.LeastSquares(a, y + 0.1))
answers["warm"] = jd.solve(moved, tol=1e-8, state=first.state).mean
answers["batch"] = jd.solve_batch([fit, moved], tol=1e-8).mean
answers["gradient"] = jax.grad(
    lambda y: jd.solve(jd.Problem(functions.LeastSquares(a, y)), tol=1e-8).mean[0]
)(y)


# A sweep of problems and methods.
def build(graph):
    return jd.Problem(fit.objective, network=graph)


table = jd.sweep(
    build,
    {"DGD": jd.DGD(), "NIDS": jd.NIDS()},
    {"graph": {"chain": networks.chain(6), "star": networks.star(6)}, "alpha": [0.02, 0.1]},
    x0=lambda problem: np.ones(problem.n),
    reference=lambda problem: np.linalg.lstsq(a.reshape(-1, 2), y.ravel())[0],
    tol=0,
    max_steps=20,
    history=["error", {"first": lambda x: x[0, 0]}],
    history_every=10,
    out="swept",
)
for name in ("mean", "error", "gradients", "numbers", "history_first", "history_numbers"):
    answers[f"sweep {name}"] = table[name].values
best = jd.best_settings(table, "alpha")
answers["best"] = best["alpha"].values
ax = Figure().subplots()
answers["picture"] = plot.convergence(best, "error", against="gradients", ax=ax) is ax


# The command.
def jaxdpm(line):
    command = [sys.executable, "-m", "jaxdpm", *line.split()]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


book = openpyxl.Workbook()
book.active.append(["notes"])
sheet = book.create_sheet("data")
sheet.append(["site", "u", "v", "w", "y"])
for i, (row, label) in enumerate(zip(a.reshape(-1, 2), y.ravel(), strict=True)):
    sheet.append(["abc"[i % 3], row[0], None if i == 4 else row[1], 1.5 + i % 2, label + row[0]])
costs = book.create_sheet("costs")
for cell in ("c", 0.5, -0.25):
    costs.append([cell])
book.save("data.xlsx")
answers["fit"] = json.loads(
    jaxdpm(
        "solve least-squares data.xlsx --sheet data --target y --group site --weights w "
        "--ridge 0.5 --lasso 0.01 --drop-missing --tol 1e-8 --json --out fit"
    )
)["mean"]
Path("places.csv").write_text("latitude,longitude\n10,179\n12,-178\n15,177\n9,-179.5\n")
found = json.loads(jaxdpm("solve median places.csv --geographic --json"))
answers["globe"] = [*np.round(found["mean"], 2), round(found["mean_distance_km"], 1)]
Path("sweep.toml").write_text("""
compare = [{ kind = "DGD" }, { kind = "NIDS" }]
solve = { tol = 0, max_steps = 20 }
[problem]
m = 4
[[problem.objective]]
kind = "SquaredDistance"
center = { normal = [4, 2] }
[[problem.objective]]
kind = "Linear"
c = { file = "data.xlsx", sheet = "costs", column = "c" }
[sweep]
alpha = [0.1, 0.2]
problem.seed = [0, 1]
problem.network.kind = ["chain", "star"]
""")
with socket.create_server(("127.0.0.1", 0)) as free:
    port = free.getsockname()[1]
jaxdpm(f"run sweep.toml --out sweep --coordinator 127.0.0.1:{port} --processes 1 --process-id 0")
answers["config"] = xr.load_dataset("sweep/sweep.nc")["mean"].values
answers["flags"] = [flag in jaxdpm("bench --help") for flag in ("--precision", "--out", "--json")]

numbers = {name: np.ravel(np.array(value, float)).tolist() for name, value in answers.items()}
Path("answers.json").write_text(json.dumps(numbers, indent=0))
