"""Seeded random problems with independent answers, for the study of the statuses."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from scipy.special import expit, xlogy

import jaxdpm as jd
from tests.helpers import oracles

M, N = 12, 3
PAIRS = np.array(list(itertools.combinations(range(M), 2)))
GRAPHS = ("ring", "chain", "star", "complete", "weighted")


def weights(graph: str, random: np.random.Generator) -> np.ndarray:
    """Zero weights leave edges out, so that all graphs share one compilation."""
    i, j = PAIRS.T
    chain = j - i == 1
    extra = (random.random(len(i)) < 0.1) | chain
    return (
        {
            "ring": chain | (j - i == M - 1),
            "chain": chain,
            "star": i == 0,
            "complete": i >= 0,
            "weighted": extra * random.uniform(0.2, 5, len(i)),
        }[graph]
        .astype(np.float32)
        .astype(float)
    )


class Instance(NamedTuple):
    objective: Any
    constraint: Any
    error: Callable[[np.ndarray], float]  # the distance from the solution set
    scale: float = 1.0  # of the largest variable
    # What the error costs the objective, as a share of the objective's own size.
    loss: Callable[[np.ndarray], float] = lambda x: 0.0
    gap: float = 0.0  # by how much its sets miss, if the status must say so
    well_posed: bool = True  # it has a solution
    best: Any = None  # the solution, if there is only one
    scales: float = 1.0  # by what factor its variables' units differ
    units: Any = None  # of each variable, if they differ
    spread: float = 0.0  # of the agents' own answers, if that is far larger than the solution
    positive: bool = False  # whether a start must be, to lie in the objective's domain


# Data is rounded to float32 first, so that one reference serves both precisions.
def _exact(x: Any) -> np.ndarray:
    return np.asarray(x, np.float32).astype(float)


def _solved(
    objective: Any, constraint: Any, best: np.ndarray, cost: Callable[[Any], float], scale: float
) -> Instance:
    """With one solution, `best`. `cost` is the objective in NumPy, of a point for each agent."""
    best = np.broadcast_to(best, (M, N))
    size = max(abs(cost(best)), *(abs(cost(share * best) - cost(best)) for share in (0, 2)))

    def loss(x: np.ndarray) -> float:
        return abs(cost(best + (x - best).mean(0)) - cost(best)) / size

    return Instance(
        objective, constraint, lambda x: oracles.distance(x, best), scale, loss, best=best
    )


def _in_units(instance: Instance, units: Any) -> Instance:
    return instance._replace(units=np.asarray(units), scales=np.max(units) / np.min(units))


def _median(points: np.ndarray, best: np.ndarray, scale: float) -> Instance:
    def cost(x: np.ndarray) -> float:
        return np.linalg.norm(x - points, axis=1).sum()

    return _solved(jd.functions.Distance(points), None, best, cost, scale)


def _fit(a: np.ndarray, b: np.ndarray, best: np.ndarray, scale: float) -> Instance:
    def cost(x: np.ndarray) -> float:
        return np.sum(((a @ x[..., None])[..., 0] - b) ** 2) / 2

    return _solved(jd.functions.LeastSquares(a, b), None, best, cost, scale)


def _logistic(random: np.random.Generator, weight: float, units: np.ndarray) -> Instance:
    a, y = _exact(random.normal(size=(M, 4, N))), random.choice([-1.0, 1.0], (M, 4))
    z = cp.Variable(N)
    losses = cp.sum(cp.logistic(-cp.multiply(y.ravel(), a.reshape(-1, N) @ z)))
    # A weight of 100 already holds a coefficient at 0, and spares the reference its scale.
    penalty = np.minimum(M * weight / units, 100) @ cp.abs(z)
    z = oracles.minimize(z, losses + penalty, solver="SCS")
    free, rows = np.abs(z) > 1e-6, (y[..., None] * a).reshape(-1, N)
    z = np.where(free, z, 0)
    for _ in range(5):  # Newton's method, for the digits that a small unit magnifies
        wrong, used = expit(-rows @ z), rows[:, free]
        slope = M * weight / units[free] * np.sign(z[free]) - wrong @ used
        z[free] -= np.linalg.solve((used.T * wrong * (1 - wrong)) @ used, slope)
    best, a = z / units, a * units

    def cost(x: np.ndarray) -> float:
        return np.logaddexp(0, -y * (a @ x[..., None])[..., 0]).sum() + weight * np.abs(x).sum()

    objective = jd.functions.Logistic(a, y) + jd.functions.L1(weight)
    scale = 1 if (units == 1).all() else np.abs(best).max() or 1
    return _in_units(_solved(objective, None, best, cost, scale), 1 / units)


def median(random: np.random.Generator, w: np.ndarray) -> Instance:
    scale = 10 ** random.uniform(-2, 2)
    points = random.normal(size=(M, N)) * random.choice([1, 0.1], N)
    points[: random.integers(M // 2)] = points[0]  # often puts the answer on a kink
    points = _exact(scale * (points + random.choice([0, 10])))
    return _median(points, oracles.median(points), scale)


def least_squares(random: np.random.Generator, w: np.ndarray) -> Instance:
    """With condition numbers up to 1e6, whose flat directions hide behind fast ones."""
    rotation, _ = np.linalg.qr(random.normal(size=(N, N)))
    a = _exact(
        random.normal(size=(M, 2, N)) * np.geomspace(1, 10 ** -random.uniform(0, 3), N) @ rotation
    )
    b = _exact(a @ random.normal(size=N) + 0.01 * random.normal(size=(M, 2)))
    best = np.linalg.lstsq(a.reshape(-1, N), b.ravel())[0]
    return _fit(a, b, best, 1)


def _halfspaces(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    a = random.normal(size=(M, N))
    return _exact(a), _exact(
        a @ random.normal(size=N) + random.uniform(random.choice([-1, 0]), 1, M)
    )


def constrained(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Half of these have sets that do not meet."""
    (a, b), centers = _halfspaces(random), _exact(3 * random.normal(size=(M, N)))
    best = oracles.two_stage(a, b, centers, PAIRS[w > 0], w[w > 0])
    terms = jd.functions.SquaredDistance(centers), jd.sets.Halfspace(a, b)
    return _solved(*terms, best, lambda x: np.sum((x - centers) ** 2) / 2, 1)


def feasibility(random: np.random.Generator, w: np.ndarray) -> Instance:
    a, b = _halfspaces(random)
    if random.random() < 0.3:  # a thin wedge, whose point is far from where its sides are close
        a[1], b[1], b[2:] = _exact(-a[0] + 0.03 * a[1]), -b[0], 1e3

    def error(x: np.ndarray) -> float:
        return oracles.distance(x, oracles.two_stage(a, b, x, PAIRS[w > 0], w[w > 0]))

    return Instance(None, jd.sets.Halfspace(a, b), error)


def sparse_logistic(random: np.random.Generator, w: np.ndarray) -> Instance:
    return _logistic(random, 0.125, np.ones(N))


def unbounded(random: np.random.Generator, w: np.ndarray) -> Instance:
    slopes = random.normal(size=(M, N))
    slopes += 10 ** random.uniform(-4, 0) - slopes.mean(0)
    return Instance(jd.functions.Linear(slopes), None, lambda x: np.inf, well_posed=False)


def _units(random: np.random.Generator) -> np.ndarray:
    """Scales from 1e-6 to 1e9 for one column or for all; powers of 2, which round nothing."""
    powers = np.round(random.uniform(-6, 9, N) * np.log2(10))
    return 2 ** (powers if random.random() < 0.3 else powers * (np.arange(N) == 0))


def scaled_fit(random: np.random.Generator, w: np.ndarray) -> Instance:
    a, units = _exact(random.normal(size=(M, 2, N))), _units(random)
    if random.random() < 0.3:  # the scaled variable in rows of its own, where it disturbs no other
        a[:, 0, 1:] = a[:, 1, 0] = 0
    b = _exact(a @ random.normal(size=N) + 0.3 * random.normal(size=(M, 2)))
    best = np.linalg.lstsq(a.reshape(-1, N), b.ravel())[0] / units
    return _in_units(_fit(a * units, b, best, np.abs(best).max()), 1 / units)


def offset_fit(random: np.random.Generator, w: np.ndarray) -> Instance:
    """With an intercept, and a column such as Unix time that varies little about a large value."""
    offset, a = _exact(10 ** random.uniform(1, 9)), _exact(random.normal(size=(M, 2, N)))
    width = offset * 10 ** -random.uniform(1, 6)
    a[..., -1] = 1
    b = _exact(a @ random.normal(size=N) + 0.1 * random.normal(size=(M, 2)))
    a[..., 0] = _exact(offset + width * a[..., 0])
    centred = (a - [offset, 0, 0]) / [width, 1, 1]
    best = np.linalg.lstsq(centred.reshape(-1, N), b.ravel())[0] / [width, 1, 1]
    best[-1] -= offset * best[0]
    return _in_units(_fit(a, b, best, np.abs(best).max()), [1 / width, 1, offset / width])


def scaled_logistic(random: np.random.Generator, w: np.ndarray) -> Instance:
    return _logistic(random, random.choice([0, 0.125]), _units(random))


def scaled_program(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Linear; its slope is a mix of the sets' normals, so it is bounded."""
    a, b = _exact(random.normal(size=(M, N))), _exact(random.uniform(0.5, 2, M))
    c, units = _exact(-random.uniform(0, 1, (M, 1)) * a), _units(random)
    best = linprog(c.sum(0), a, b, bounds=(None, None)).x / units
    terms = jd.functions.Linear(c * units), jd.sets.Halfspace(a * units, b)
    instance = _solved(*terms, best, lambda x: np.sum(c * units * x), np.abs(best).max())
    return _in_units(instance, 1 / units)


def hidden_gap(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Two sets miss by a little in one variable, while the others are large."""
    gap, size = _exact(10 ** random.uniform(-6, 0)), _exact(10 ** random.uniform(0, 9))
    a, b = np.tile(-np.eye(N)[1:], (M // 2, 1)), _exact(-size * random.uniform(0.5, 1, M))
    a[0], b[0], a[1], b[1] = np.eye(N)[0], 0, -np.eye(N)[0], -gap
    lowest = -np.array([b[2::2].min(), b[3::2].min()])
    line = oracles.two_stage(
        a[:, :1], [0, -1] + [1] * (M - 2), np.zeros((M, 1)), PAIRS[w > 0], w[w > 0]
    )
    best = np.c_[gap * line, np.tile(lowest, (M, 1))]
    terms = jd.functions.Linear(np.tile([0.0, 1, 1], (M, 1))), jd.sets.Halfspace(a, b)
    instance = _solved(*terms, best, lambda x: x[:, 1:].sum(), size)._replace(gap=gap)
    return _in_units(instance, [gap, size, size])


def far_meeting(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Two sets meet only far along a variable that they barely depend on."""
    lean, a, b = _exact(10 ** random.uniform(-9, -1)), np.zeros((M, N)), np.ones(M)
    a[0], a[1], b[:2] = [1, lean, 0], [-1, lean, 0], -1

    def error(x: np.ndarray) -> float:
        return max(x[:, 1].max() + 1 / lean, 0)

    return _in_units(Instance(None, jd.sets.Halfspace(a, b), error), [1, 1 / lean, 1])


def outliers(random: np.random.Generator, w: np.ndarray) -> Instance:
    """A median with up to 5 of its 12 points anywhere out to 1e30, and the rest offset."""
    count, offset = random.integers(1, M // 2), random.choice([0, 10 ** random.uniform(0, 3)])
    points = random.normal(size=(M, N))
    far = points[:count] if random.random() < 0.5 else np.ones((count, N))
    points[:count] = far * 10 ** random.uniform(3, 30, (count, 1))
    points = _exact(random.permutation(points) + offset)
    return _median(points, oracles.median(points), 1)


def huge_costs(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Linear, with one cost of up to 1e30. Its variable is bounded alone, or only by other rows."""
    a, b = _exact(random.normal(size=(M, N))), _exact(random.uniform(0.5, 2, M))
    a[:2, 0], b[:2] = -1, 0.25
    a[0, 1:], a[1, 1:] = [(0, 0), (1, 0)][random.integers(2)], 0
    a[1, 1], a[2:6] = -a[0, 1], [[0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]]
    b[:2] += random.choice([0, 10]) * (a[0, 1] == 0)  # then other rows stop it, and it is paid
    c, huge = _exact(random.uniform(1, 9, N)), _exact(10 ** random.uniform(5, 30))
    # So large a cost comes first, and the others only choose among its minimizers.
    least = linprog(np.eye(N)[0], a, b, bounds=(None, None)).x[0]
    best = linprog(c, a, b, bounds=[(None, least + 1e-12), (None, None), (None, None)]).x
    terms = jd.functions.Linear(np.tile([huge, *c[1:]], (M, 1))), jd.sets.Halfspace(a, b)
    return _solved(*terms, best, lambda x: np.sum(c * x), 1)._replace(scales=float(huge))


def large_residuals(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Rows come in pairs, whose residuals of up to 1e7 cancel. Small integers round nothing."""
    size = 2.0 ** random.integers(7, 24)
    a = random.integers(-4, 5, (M, N)) + 5.0 * np.tile(np.eye(N), (M // N, 1))
    best, order = random.choice([-3.0, -1, 1, 2], N), random.permutation(2 * M)
    residuals = np.round(size * random.uniform(0.5, 1, M))
    a, b = np.r_[a, a], np.r_[a @ best + residuals, a @ best - residuals]
    instance = _fit(a[order].reshape(M, 2, N), b[order].reshape(M, 2), best, 1)
    return instance._replace(spread=size, scales=size)


def _likelihood(x: Any, data: Any) -> Any:
    rates = data["rows"] @ x
    return jnp.sum(rates - data["counts"] * jnp.log(rates))


def with_domain(random: np.random.Generator, w: np.ndarray) -> Instance:
    """Poisson's likelihood of counts with rates Ax. The usual start, 0, is outside its domain."""
    rows = _exact(random.uniform(0, 1, (M, 2, N)) ** 3 + 1e-3)
    scale = 10 ** random.uniform(0, 4)
    counts = random.poisson(rows @ (scale * random.uniform(0, 2, N) ** 2)) + 1.0
    a, y, best = rows.reshape(-1, N), counts.ravel(), np.ones(N)
    for _ in range(20_000):  # expectation maximization, which stays positive
        best *= (y / (a @ best)) @ a / a.sum(0)

    def cost(x: np.ndarray) -> float:
        return np.sum(a @ x[0] - xlogy(y, np.maximum(a @ x[0], 1e-3)))

    loss = jd.functions.Smooth(_likelihood, {"rows": rows, "counts": counts})
    instance = _solved(loss, jd.sets.Box(np.zeros(N)), best, cost, best.max())
    return instance._replace(positive=True)


ORDINARY = (median, least_squares, constrained, feasibility, sparse_logistic, unbounded)
RAW = (scaled_fit, offset_fit, scaled_logistic, scaled_program, hidden_gap, far_meeting, outliers)
EXTREME = (huge_costs, large_residuals, with_domain)  # drawn for the default method alone
FAMILIES = ORDINARY + RAW + EXTREME
