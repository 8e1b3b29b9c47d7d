"""Runs that three processes and one must agree on. Each takes its process, or None for the one."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxdpm as jd
from examples.recent_methods import ProxSkip, TrimmedMean
from tests.network.own import Feedback

F, S, C, L = jd.functions, jd.sets, jd.coupling, jd.channels
M, N = 5, 3
_RANDOM = np.random.default_rng(0)
POINTS, START = 3 * _RANDOM.normal(size=(2, M, N))
ROWS = [_RANDOM.normal(size=(4 + i, N)) for i in range(M)]
EDGES = [(0, 1), (2, 1), (2, 3), (3, 4), (4, 0), (1, 3)]
GRAPH = jd.networks.from_edges(M, EDGES, [1, 2, 1, 0.5, 1, 1])
UNEVEN, WITH_NONE = (2, 1, 2), (0, 3, 2)


def own(me, counts=UNEVEN):
    return np.arange(M) if me is None else np.arange(sum(counts[:me]), sum(counts[: me + 1]))


def posed(me, agent, network=GRAPH, counts=UNEVEN, **options):
    build = jd.Problem.from_agents if me is None else jd.Problem.from_local_agents
    return build(list(map(agent, own(me, counts))), network, **options)


def smooth(i):
    fit = F.LeastSquares(ROWS[i], ROWS[i] @ POINTS[i])
    return jd.Agent(fit if i % 2 else fit + F.SquaredDistance(POINTS[i]))


def rough(i):
    return jd.Agent(F.Distance(POINTS[i]), S.Ball(POINTS[i], 8.0) if i % 2 else None)


def sets(i):
    return jd.Agent(None, S.Ball(POINTS[i], 6.0) if i % 2 else S.Box(POINTS[i] - 5, POINTS[i] + 5))


def _found(solution, **more):
    """What is "own" is joined over the processes, and the rest is the same in each."""
    common = {name: getattr(solution, name) for name in ("status", "objective", "prices")}
    return common | {"own": solution.local_x} | more


def steps(me, method, agent, network=GRAPH, **options):
    problem = posed(me, agent, network)
    options |= {"x0": START[own(me)], "tol": 0, "max_steps": 40, "key": 3}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* outside its convergence theory")
        solution = jd.solve(problem, method, **options)
    return _found(solution, work=solution.work, mean=solution.mean, gap=solution.disagreement)


def solved(me, agent, method=None, **options):
    return _found(jd.solve(posed(me, agent, **options), method))


def warm(me):
    """It goes on exactly on the same data, and starts warm when only one process's has changed."""

    def problem(shift):
        return posed(me, lambda i: jd.Agent(F.SquaredDistance(POINTS[i] + shift * (i == 2))))

    method, options = jd.NIDS(0.5), {"tol": 0, "max_steps": 10}
    first = jd.solve(problem(0.0), method, x0=0.0, **options)
    second = jd.solve(problem(0.0), method, state=first.state, **options)
    third = jd.solve(problem(1.0), method, state=second.state, **options)
    return _found(third, steps=third.steps, earlier=second.mean)


def tracking(me):
    def problem(limit):
        return posed(me, smooth, coupling=C.Budget(upper=limit))

    cold = jd.solve(problem(-3.0))
    again = jd.solve(problem(-3.001), state=cold.state)
    return _found(again, is_quicker=again.steps - cold.steps < cold.steps)


def history(me):
    metrics = ["x", "objective", "error", {"size": lambda x: jnp.sum(x * x)}]
    options = {"x0": 1.0, "reference": np.ones(N), "history": metrics, "history_every": 3}
    solution = jd.solve(posed(me, rough), jd.DPM(), tol=0, max_steps=10, **options)
    rows = list(jnp.swapaxes(solution.history.pop("x"), 0, 1))
    return _found(solution, own=rows, history=solution.history)


def _gradients(me, method, transform=lambda f: f, agent=F.SquaredDistance, **options):
    def loss(points):
        rows = dict(zip(own(me), points, strict=True))
        problem = posed(me, lambda i: jd.Agent(agent(rows[i], 1.0 + i)))
        solution = jd.solve(problem, method, x0=1.0, **options)
        return jnp.sum(jnp.sin(solution.x)) + solution.objective

    return {"own": list(transform(jax.grad(loss))(POINTS[own(me)]))}


def _of_vmap(gradient):
    return jax.jit(lambda points: jax.vmap(gradient)(jnp.stack([2 * points, points]))[1])


def own_function(me):
    """Its data has other shapes in each process, and it closes over an array of the process's."""

    def agent(i):
        weights = np.full(N, 1.0 + np.searchsorted(np.cumsum(UNEVEN), i, "right"))
        loss = F.Smooth(
            lambda x, a: jnp.sum(jnp.logaddexp(0, a @ x)) + weights @ x**2, data=ROWS[i]
        )
        return jd.Agent(loss)

    return _found(jd.solve(posed(me, agent, n=N), jd.DGD(0.05), x0=0.0, tol=0, max_steps=30))


def pytree(me):
    like = {"b": 0.0, "w": np.zeros(2)}

    def agent(i):
        point = {"b": POINTS[i, 0], "w": POINTS[i, 1:]}
        wide = F.LeastSquares(sparse.csr_array(ROWS[i]), 1.0)
        return jd.Agent(F.SquaredDistance(point) + wide if i == 3 else F.SquaredDistance(point))

    solution = jd.solve(posed(me, agent, like=like), jd.DGD(0.02), x0=like, tol=0, max_steps=30)
    return _found(solution, mean=solution.mean)


def named_budget(me):
    """The first process has no agents. A variable that two agents share counts once."""

    def agent(i):
        return jd.Agent(F.SquaredDistance(POINTS[i]), None, [f"own {i}", f"link {i // 2}", "all"])

    columns = {f"own {i}": 1.0 + i for i in own(me, WITH_NONE)}
    columns |= {"all": 2.0} if 0 in own(me, WITH_NONE) else {}
    budget = C.Budget(columns, upper=-4.0)
    return solved(me, agent, network=None, counts=WITH_NONE, coupling=budget)


def _stepping(*arguments, **options):
    return lambda me: steps(me, *arguments, **options)


_DIRECTED = jd.networks.directed(M, [(i, (i + 1) % M) for i in range(M)] + [(0, 2)])
_TURNS = jd.networks.varying([jd.networks.chain(M), jd.networks.star(M)])
_LOSSY = [L.Drop(0.2), L.Noise(0.01), L.Delay(1), L.Sleep(0.1)]
_UNEVEN_LINKS = [
    L.Quantize(bits=6),
    L.Drop(0.2, burst=3),
    L.Noise(np.arange(M) / 50, per="sender", fade=0.9),
    L.Delay(np.arange(M) % 2),
    L.Sleep(np.arange(M) / 20),
]
_FUSED = C.EdgeCost(F.L1(np.linspace(0.5, 3, len(EDGES))))
_FEW = {"tol": 0, "max_steps": 9}

# These give the same iterates, to rounding.
EXACT = {
    "DPM": _stepping(jd.DPM(), rough, None),
    **{
        f"DPM {name}": _stepping(jd.DPM(theta0=3.0, protocol=name), rough)
        for name in ("all", "alone", "neighbours", "relay", "skip")
    },
    "lossy DPM": _stepping(jd.DPM(), rough, channel=_LOSSY),
    "uneven links": _stepping(jd.DPM(), rough, channel=_UNEVEN_LINKS),
    "own channel": _stepping(jd.Choco(0.02), smooth, channel=[Feedback(), L.Quantize(1e-3)]),
    "AcceleratedDPM": _stepping(jd.AcceleratedDPM(), rough),
    "GPM": _stepping(jd.GPM(), sets, jd.networks.star(M)),
    "SequentialProjection": _stepping(jd.SequentialProjection(), sets),
    "ADM": _stepping(jd.ADM(1.0), rough),
    "PDM": _stepping(jd.PDM(), rough, channel=L.Drop(0.1)),
    "DecentralizedADMM": _stepping(jd.DecentralizedADMM(1.0), rough, _TURNS),
    "NIDS": _stepping(jd.NIDS(0.02), smooth),
    "PGExtra": _stepping(jd.PGExtra(0.02), smooth),
    "DGD": _stepping(jd.DGD(0.02), smooth),
    "GradientTracking": _stepping(jd.GradientTracking(0.02), smooth, _TURNS),
    "PushPull": _stepping(jd.PushPull(0.02), smooth, _DIRECTED),
    "Choco": _stepping(jd.Choco(0.02), smooth, channel=L.TopK(2)),
    "ProxSkip": _stepping(ProxSkip(), smooth),
    "TrimmedMean": _stepping(TrimmedMean(), smooth),
    "warm": warm,
    "history": history,
    "own function": own_function,
    "pytree": pytree,
    "unrolled": lambda me: _gradients(me, jd.DPM(), adjoint=jd.Unrolled(), **_FEW),
    "jit of vmap of grad": lambda me: _gradients(me, jd.NIDS(0.2), _of_vmap, tol=0, max_steps=400),
}
# These start elsewhere, or scale their steps by the start, so only their answers are the same.
SOLVED = {
    "MultiplierDPM": functools.partial(solved, agent=rough, method=jd.MultiplierDPM()),
    "sets apart": functools.partial(
        solved, agent=lambda i: jd.Agent(F.SquaredDistance(POINTS[i]), S.Ball(POINTS[i], 1.0))
    ),
    "unrolled default": lambda me: _gradients(
        me, None, adjoint=jd.Unrolled(), tol=0, max_steps=150
    ),
    "edge costs": functools.partial(solved, agent=smooth, coupling=_FUSED),
    "named budget": named_budget,
    "tracking": tracking,
    "median's gradient": lambda me: _gradients(me, None, agent=F.Distance),
}
RUNS = EXACT | SOLVED
