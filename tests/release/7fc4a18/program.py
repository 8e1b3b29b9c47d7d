"""A user's program for release 7fc4a18, with every name, argument, flag and config key that it had.

Never edit a call here to suit a later release. `python program.py FOLDER` writes its answers to
FOLDER/answers.json, and `answers.json` beside this file is what that release wrote.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import xarray as xr
from matplotlib.figure import Figure

import jaxdpm as jd
from jaxdpm import channels, examples, functions, networks, plot, sets

jax.config.update("jax_enable_x64", True)
os.chdir(sys.argv[1])
answers = {}
points = np.array([[0.0, 1], [2, 0], [3, 3], [1, 1.5], [0, 4], [5, 2]])
median = jd.Problem(objective=functions.Distance(center=points, weight=2.0))
a, b = np.array([[1.0, 0.5], [0, 1], [1, -1]]), np.array([1.0, -1, 1])

# Terms, each with an agent of its own.
objectives = [
    functions.L1(weight=0.1),
    functions.Custom(
        function=lambda x, c: jnp.sum((x - c) ** 2) / 2,
        proximal=lambda v, t, c: (v + t * c) / (1 + t),
        data=points[0],
    ),
    functions.Huber(a=a, b=b, delta=0.5),
    functions.LeastSquares(a=a, b=b),
    functions.Linear(c=b[:2]) + functions.SquaredDistance(center=points[1], weight=3.0),
    functions.Logistic(a=a, y=b),
    functions.NormPower(d=2, b=3, weight=0.5),
    functions.Quadratic(q=a.T @ a, c=b[:2]),
    functions.Smooth(function=lambda x, c: jnp.sum(jnp.logaddexp(x, c)), data=points[2]),
]
constraints = [
    sets.Affine(a=[[1.0, 1]], b=[1.0]),
    sets.Ball(center=[0.0, 0], radius=5.0),
    sets.Box(lower=-3.0, upper=3.0) & sets.Halfspace(a=[1.0, 0], b=2.0),
    sets.Custom(projection=lambda v, c: jnp.minimum(v, c), data=points[5]),
    sets.Hyperplane(a=[2.0, 2], b=2.0),
    sets.L1Ball(center=0.0, radius=4.0),
    sets.Polyhedron(a=a, b=b + 4),
    sets.SecondOrderCone(apex=[0.0, -3], slope=2.0),
    sets.Simplex(total=1.0),
]
agents = [jd.Agent(objective=f) for f in objectives] + [jd.Agent(constraint=s) for s in constraints]
mixed = jd.Problem.from_agents(agents=agents, network=networks.complete(m=18), n=2)
solution = jd.solve(problem=mixed, method=jd.MultiplierDPM(), tol=0, max_steps=1500)
answers["terms"] = [*solution.mean, solution.objective, mixed.m, mixed.n, mixed.dtype.itemsize]
answers["rows"] = [len(share) for (share,) in jd.split_rows(4, points)]
answers["no rows"] = len(jd.split_rows([1, 5], points, points))

# Networks and examples.
graph = nx.path_graph("abc")
graph.edges["a", "b"]["cost"] = 2.0
for name, network in {
    "chain": networks.chain(m=4),
    "cycle": networks.cycle(m=5),
    "star": networks.star(m=4),
    "torus": networks.torus(rows=3, cols=4),
    "adjacency": networks.from_adjacency(matrix=[[0, 2], [2, 0]]),
    "edges": networks.from_edges(m=3, edges=[(0, 1), (1, 2)], weights=[1.0, 3.0]),
    "networkx": networks.from_networkx(graph=graph, weight="cost"),
}.items():
    spectrum = [network.lambda_max, network.lambda_2]
    answers[name] = [network.size, len(network.edges), np.sum(network.weights), *spectrum]
meeting, missing = examples.example1(m=6, n=2), examples.example2(m=6, n=2)
noisy, bias = examples.example4(m=6, n=2, amplitude=0.05)

# Methods, for a fixed number of steps.
stages = {"tol": 0, "max_steps": 30, "x0": 5.0}
for problem, method in [
    (median, jd.ADM(rho=1.5)),
    (median, jd.NIDS(alpha=0.2, tau=4.5)),
    (median, jd.PDM(alpha=0.4, beta=0.2)),
    (median, jd.PGExtra(alpha=0.2, tau=4.5)),
    (median, jd.MultiplierDPM(alpha=0.2, beta=0.9, sigma=0.7)),
    (meeting, jd.SequentialProjection()),
    (missing, jd.GPM(alpha=0.5, tau=1.5)),
    (
        examples.example3(m=6, n=2),
        jd.DPM(
            alpha=0.3, tau=1.1, q1=0.3, q2=0.6, theta0=1, sigma0=2, sigma_min=0.5, protocol="relay"
        ),
    ),
    (median, jd.DPM(schedule=lambda s: (0.5 / (s + 1) ** 3, 1 / (s + 1)))),
    (
        median,
        jd.AcceleratedDPM(
            alpha=0.2, tau=1.1, q1=0.3, q2=0.6, theta0=1, sigma0=2, sigma_min=1e-3, schedule=None
        ),
    ),
]:
    s = jd.solve(problem, method, **stages)
    facts = [s.steps, s.rounds, s.status, s.converged, s.admissible, s.disagreement, s.violation]
    answers[f"method {len(answers)}"] = [*np.ravel(s.x), *s.conflict, *facts]
names = "CONVERGED INCONSISTENT MAX_STEPS LAST_STAGE STALLED DIVERGED INVALID".split()  # noqa: SIM905
answers["statuses"] = [jd.Status[name] for name in names if jd.Status[name].advice]

# One run with every option, and its derivatives.
links = [
    bias,
    channels.Bias(offset=0.01),
    channels.Delay(steps=1, capacity=2),
    channels.Drop(probability=0.1),
    channels.Noise(scale=0.01),
    channels.Quantize(step=1e-3),
    channels.Sleep(probability=0.1),
]
metrics = "x mean objective disagreement violation error delta_p delta_s delta_d stage theta sigma"
recorded = jd.solve(
    noisy,
    jd.DPM(),
    x0=5.0,
    tol=0,
    max_steps=20,
    channel=links,
    key=3,
    history=metrics.split(),
    history_every=5,
    reference=[0.0, 0],
)
answers["history"] = [x for name in metrics.split() for x in np.ravel(recorded.history[name])]
answers["history"] += [recorded.error, *recorded.history["steps"], *recorded.history["rounds"]]
first = jd.solve(median, jd.PDM(), tol=0, max_steps=10)
answers["continued"] = jd.solve(median, jd.PDM(), tol=0, max_steps=10, state=first.state).mean
copy = jd.Solution(
    x=first.x,
    mean=first.mean,
    objective=first.objective,
    disagreement=first.disagreement,
    violation=first.violation,
    conflict=first.conflict,
    error=first.error,
    steps=first.steps,
    rounds=first.rounds,
    status=first.status,
    admissible=first.admissible,
    history=first.history,
    state=first.state,
)
answers["copy"] = copy.converged


def layer(points, adjoint, steps):
    problem = jd.Problem(
        functions.Distance(points), constraint=sets.Box(), network=networks.cycle(6), n=2
    )
    return jd.solve(problem, jd.PDM(), tol=0, max_steps=steps, adjoint=adjoint).mean[0]


answers["implicit"] = jax.grad(layer)(points, jd.Implicit(max_iterations=500), 2000)
answers["unrolled"] = jax.grad(layer)(points, jd.Unrolled(), 9)
sharded = jd.shard(problem=median, devices=1, network=None)
answers["shard"] = jd.solve(sharded, jd.DPM(), **stages).x

# Many runs.
table = jd.sweep(
    problem=median,
    method=jd.DPM(),
    grid={"alpha": [0.1, 0.3], "drop.probability": [0.0, 0.2]},
    x0=5.0,
    tol=0,
    max_steps=20,
    channel=channels.Drop(0.1),
    key=1,
    history=True,
    history_every=10,
    reference=[1.0, 1.5],
    keep_x=True,
    out="swept",
    attrs={"note": "mine"},
    devices=1,
    path="serial",
    progress=True,
)
for name in ("x", "mean", "error", "rounds", "status", "admissible", "history_objective"):
    answers[f"sweep {name}"] = table[name].values
batch = jd.solve_batch(
    problems=[median, median],
    method=jd.PDM(),
    x0=points[:2, None],
    tol=0,
    max_steps=20,
    channel=channels.Noise(0.01),
    key=2,
    history=["error"],
    history_every=10,
    reference=[1.0, 1.5],
    state=None,
    devices=1,
    path="wide",
    progress=False,
)
answers["batch"] = batch.history["error"]
tuned = jd.tune(
    problems=[median],
    method=jd.DPM(),
    rounds=10,
    x0=5.0,
    reference=np.array([[[1.0, 1.5]]]),
    fields=["alpha"],
    search={"q1": [0.1, 0.2]},
    optimizer=optax.sgd(0.01),
    iterations=2,
)
answers["tuned"] = [tuned.alpha, tuned.q1]
left, middle, right = Figure().subplots(1, 3)
answers["pictures"] = [
    plot.convergence(result=recorded, metric="error", ax=left, label="mine") is left,
    plot.heatmap(table=table, x="alpha", y="drop.probability", metric="error", ax=middle) is middle,
    plot.paths(result=recorded, problem=noisy, ax=right) is right,
]


# The command.
def jaxdpm(line):
    command = [sys.executable, "-m", "jaxdpm", *line.split()]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


Path("data.csv").write_text("u;v;y\n1;0,5;1\n0;1;-1\n1;-1;1\n2;1;-1\n1;3;1\n0;2;-1\n")
Path("edges.txt").write_text("0 1\n1 2\n")
dialect = "header = true, delimiter = ';', decimal = ',', encoding = 'utf-8'"
Path("sweep.toml").write_text(f"""
seed = 4
precision = "float32"
[problem]
m = 3
n = 2
[[problem.objective]]
kind = "LeastSquares"
a = {{ file = "data.csv", columns = ["u", "v"], split = true, {dialect} }}
b = {{ file = "data.csv", column = "y", split = true }}
[[problem.constraint]]
kind = "Box"
upper = 2.0
[problem.network]
kind = "from_edges"
file = "edges.txt"
[[channel]]
kind = "Quantize"
step = 0.0
[method]
kind = "DPM"
q2 = 0.6
[solve]
x0 = 1.0
tol = 0
max_steps = 20
history = ["objective"]
history_every = 10
[sweep]
alpha = {{ start = 0.01, stop = 0.4, count = 2, log = true }}
""")
Path("compare.toml").write_text("""
seeds = [0, 1]
problem = { example = 4, m = 6, n = 2, amplitude = 0.05 }
solve = { tol = 0, max_steps = 20 }
compare = [{ kind = "DPM" }, { kind = "PDM", label = "mine" }]
""")
Path("tune.toml").write_text("""
problem.objective = { kind = "Distance", center = { normal = [6, 2], scale = 2.5 } }
tune = { rounds = 10, iterations = 1, fields = ["alpha"] }
""")
jaxdpm("run sweep.toml --out sweep")
jaxdpm("run compare.toml --out compare")
jaxdpm("tune tune.toml --out tune")
jaxdpm("reproduce 3 --out paper")
jaxdpm("plot sweep --metric objective --out sweep.png")
answers["config"] = xr.load_dataset("sweep/sweep.nc")["mean"].values
answers["comparison"] = xr.load_dataset("compare/comparison.nc")["mean"].values
answers["files"] = [Path(f).exists() for f in ("tune/tuned.toml", "paper/table3.csv", "sweep.png")]
answers["flags"] = ["--distributed" in jaxdpm("run --help"), "--out" in jaxdpm("demo --help")]
answers["version"] = jaxdpm("--version").strip() == jd.__version__
answers["fit"] = json.loads(
    jaxdpm(
        "solve least-squares data.csv --columns u,v --target y --agents 3 --intercept "
        "--method MultiplierDPM --network edges.txt --tol 1e-8 --max-steps 50000 --out fit --json "
        "--header --delimiter ; --decimal , --encoding utf-8"
    )
)["mean"]
Path("rows.txt").write_text("1 1\n2 -1\n3 1\n-1 -1\n")
Path("limits.txt").write_text("1 1\n-1 -1\n")
for kind in ("median rows.txt", "logistic rows.txt --agents 2", "inequalities limits.txt"):
    answers[kind] = json.loads(jaxdpm(f"solve {kind} --no-header --tol 1e-7 --json"))["mean"]

numbers = {name: np.ravel(np.array(value, float)).tolist() for name, value in answers.items()}
Path("answers.json").write_text(json.dumps(numbers, indent=0))
