"""Seeded problems of every shape, graph, kind of term and precision."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxdpm as jd

F, S, N, C = jd.functions, jd.sets, jd.networks, jd.channels


def _network(random, m):
    path = np.c_[np.arange(m - 1), np.arange(1, m)]
    extra = random.integers(m, size=(m, 2))
    edges = np.r_[path, np.sort(extra[extra[:, 0] != extra[:, 1]])]  # some are parallel
    dense = np.triu(random.random((m, m)) < 0.5, 1) + np.eye(m, k=1)
    rows = max(r for r in range(1, int(m**0.5) + 1) if m % r == 0)
    kinds = {
        "cycle": lambda: N.cycle(m),
        "chain": lambda: N.chain(m),
        "star": lambda: N.star(m),
        "complete": lambda: N.complete(m),
        "torus": lambda: N.torus(rows, m // rows),
        "edges": lambda: N.from_edges(m, edges, random.uniform(0.5, 2, len(edges))),
        "adjacency": lambda: N.from_adjacency(dense + dense.T),
        "networkx": lambda: N.from_networkx(nx.random_labeled_tree(m, seed=m)),
    }
    name = random.choice([*kinds, "cycle", "cycle"])  # the cycle has a driver of its own
    return name, kinds[name]()


def _changing(random, m, name):
    """A directed or a varying network, where the method takes one."""
    ring = np.c_[np.arange(m), np.roll(np.arange(m), 1)]
    kinds = {
        "directed": lambda: N.directed(m, np.r_[ring, [(0, j) for j in range(1, m, 2)]]),
        "varying": lambda: N.varying([ring[::2], ring[1::2]]),
    }
    kind = random.choice([*kinds]) if name == "PushPull" else "varying"
    return kind, kinds[kind]()


def _baseline(random, name):
    """With the options that change its program."""
    if name == "GradientTracking":
        return jd.GradientTracking(adapt_first=bool(random.integers(2)))
    return jd.DGD(decay=random.choice([0, 0.5])) if name == "DGD" else getattr(jd, name)()


def _terms(random, m, n, dtype):
    """Each maps a vector p, which may be traced, to a term. Every set holds 0."""

    def normal(*shape):
        return random.normal(size=shape).astype(dtype)

    k = int(random.choice([1, 3, n, 35]))
    lead = (m,) if random.random() < 0.7 else ()  # a matrix for each agent, or one for all
    a, b, c = normal(*lead, k, n) / dtype(k + n) ** 0.5, normal(m, k), normal(m, n)
    w, rows = np.eye(n, dtype=dtype) + normal(n, n) / dtype(4 * n**0.5), normal(m, k, n) / dtype(n)
    turn, few = np.linalg.qr(w)[0], a[..., : max(1, min(k, n // 2)), :]
    d, power = random.choice([1, 2, np.inf]), random.choice([1, 2, 3])

    def softmax(x, p, data):
        return -jax.nn.log_softmax(data["rows"] @ (x - p))[0] + data["ridge"] * x @ x

    def spectral(v, p):  # the largest entry's bound, found by LAPACK
        top = (
            jnp.linalg.eigvalsh(jnp.diag(1 + p[:3] ** 2))[-1] + 0 * jnp.linalg.qr(v[:, None])[1][0]
        )
        return jnp.clip(v, -top, top)

    # A NumPy scalar sets no precision and a traced one does, so lone weights are JAX arrays.
    functions = {
        "Distance": lambda p: F.Distance(c + p),
        "SquaredDistance": lambda p: F.SquaredDistance(c - p),
        "Linear": lambda p: F.Linear(c * p) + F.SquaredDistance(p),
        "Quadratic": lambda p: F.Quadratic(w.T @ w, c + p),
        "LeastSquares": lambda p: F.LeastSquares(a, b + p[0]),
        "Logistic": lambda p: F.Logistic(a + p / 9, np.sign(b)),
        "Huber": lambda p: F.Huber(a, b + p[0]),
        "L1": lambda p: F.L1(jnp.square(p[0])),
        "NormPower": lambda p: F.NormPower(d, power, jnp.square(p[0])),
        "own product": lambda p: F.Smooth(lambda x, c: jnp.sum((w @ x - c) ** 2 + (p * x) ** 2), c),
        "own softmax": lambda p: F.Smooth(
            lambda x, data: softmax(x, p, data), {"rows": rows, "ridge": 0.5}
        ),
        "own prox": lambda p: F.Custom(
            lambda x, c: jnp.sum(jnp.abs(turn @ (x - p) - c)),
            lambda v, t, c: v - jnp.clip(turn @ (v - p) - c, -t, t) @ turn,
            c,
        ),
    }
    sets = {
        "Halfspace": lambda p: S.Halfspace(c + p, 0.5),
        "Hyperplane": lambda p: S.Hyperplane(c[0] + p, 0.0),
        "Box": lambda p: S.Box(-1 - p**2, np.abs(c)),
        "Ball": lambda p: S.Ball(p / n, 2.0),
        "L1Ball": lambda p: S.L1Ball(p / n, 2.0),
        "Affine": lambda p: S.Affine(few, 0.0),
        "Polyhedron": lambda p: S.Polyhedron(few, 0.2 + p[0] ** 2),
        "SecondOrderCone": lambda p: S.SecondOrderCone(-np.eye(n, dtype=dtype)[-1], 1 + p[0] ** 2),
        "own box": lambda p: S.Custom(lambda v: jnp.clip(turn @ v, -1 - p**2, 0.5) @ turn),
        "own LAPACK": lambda p: S.Custom(lambda v: spectral(v, p)),
        "Simplex": lambda p: S.Simplex(1 + jnp.square(p[0])),  # the exception, so it is drawn alone
    }
    return functions, sets


class Draw(NamedTuple):
    label: str
    build: Callable[[Any], jd.Problem]
    vectors: np.ndarray  # arguments for `build`
    method: Any
    options: dict[str, Any]
    shares: np.ndarray  # of the method's step, which a sweep takes


def draw(seed):
    """From seed 1,000 on, the method is the default one; from 2,000 on, one of `BASELINES`.

    From 3,000 on, most steps fit in a GPU's registers, and many runs end at different steps.
    """
    random, is_ragged = np.random.default_rng(seed), seed >= 3000
    largest = (70, 14) if is_ragged else (70, 40)
    m, n = (int(np.ceil(random.uniform(0, most**0.5) ** 2)) for most in largest)
    m = n if random.random() < 0.15 else m
    dtype = [np.float32, np.float64][random.integers(2)]
    (graph, network), (functions, sets) = _network(random, m), _terms(random, m, n, dtype)
    name = random.choice(["MultiplierDPM", "DPM"] * 2 + [*METHODS])
    name = "AdaptiveDPM" if 1000 <= seed < 3000 else name
    method = getattr(jd, name)()
    if is_ragged:
        graph, network = "cycle", N.cycle(m)
        functions = {key: functions[key] for key in ("Distance", "SquaredDistance", "Linear")}
        sets = {key: sets[key] for key in ("Halfspace", "Box", "Ball")}
        # This ends a run within a block of steps, where the stopping test ends it after one.
        if random.random() < 0.5:
            name, method = "DPM", jd.DPM(sigma_min=0.2)
    elif seed >= 2000:
        name = random.choice(BASELINES)
        method = _baseline(random, name)
        if name != "Choco" and m > 2 and random.random() < 0.4:
            graph, network = _changing(random, m, name)
    smooth = name in SMOOTH_METHODS
    functions = {key: functions[key] for key in SMOOTH} if smooth else functions
    objective = random.choice([*functions], 0 if name == "GPM" else 1 + (random.random() < 0.2))
    constraint = random.choice([*sets], random.choice([0, 1, 2], p=[0.55, 0.38, 0.07]))
    constraint = random.choice([*sets], 1) if name == "GPM" else constraint
    objective, constraint = (x[: 1 if is_ragged else None] for x in (objective, constraint))
    constraint = [] if smooth else ["Simplex"] if "Simplex" in constraint else constraint

    def build(p):
        def joined(join, makers, names):
            return (
                functools.reduce(join, [makers[name](p) for name in names]) if len(names) else None
            )

        terms = joined(operator.add, functions, objective), joined(operator.and_, sets, constraint)
        return jd.Problem(*terms, network, n=n)

    options = {"tol": 0, "max_steps": 40}
    if random.random() < 0.15:
        options = {"tol": 1e-2, "max_steps": 320}
    if is_ragged:
        options = {"tol": 0.1, "max_steps": 300}
    if random.random() < 0.15:
        options |= {"history": True, "history_every": 7}
    if random.random() < 0.15 and name != "ADM":
        channel = [C.Drop(0.1), C.Sleep(0.1), C.Noise(0.001), C.Bias(0.001)][random.integers(4)]
        options |= {"channel": channel, "key": seed}
    if name == "Choco":
        options |= {"channel": [C.TopK, C.RandK][random.integers(2)](1 + n // 2), "key": seed}
    about = [f"{m}x{n}", graph, dtype.__name__, name, *objective, *constraint, *[*options][2::2]]
    label = ", ".join(map(str, [*about, f"tol={options['tol']}"]))
    vectors = random.uniform(-1, 1, (3, n)).astype(dtype)
    shares = np.linspace(0.2, 0.9, 70) if is_ragged else np.linspace(0.5, 0.9, 6)
    return Draw(label, build, vectors, method, options, shares)


METHODS = ("MultiplierDPM", "DPM", "AcceleratedDPM", "GPM", "PDM", "ADM", "PGExtra", "NIDS")
SMOOTH_METHODS = ("GradientTracking", "PushPull", "Choco")
BASELINES = ("DecentralizedADMM", "DGD", *SMOOTH_METHODS)
SMOOTH = ("SquaredDistance", "Linear", "Quadratic", "LeastSquares", "Logistic", "Huber")
SMOOTH += ("own product", "own softmax")
