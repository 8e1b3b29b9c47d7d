"""Seeded problems with couplings, for `bench.statuses`.

Each is drawn and solved by CVXPY in natural units, and then posed in units that differ widely.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxdpm as jd
from bench.families import GRAPHS, PAIRS, M, N, weights
from jaxdpm._numerics.arrays import cast_floats
from tests.helpers.coupled import minimum

F, S, C = jd.functions, jd.sets, jd.coupling


class Drawn(NamedTuple):
    arguments: tuple[Any, ...]  # the objective, the constraint and the coupling
    units: np.ndarray  # x is this times its value in natural units
    best: np.ndarray | None  # None if there is no feasible point
    graph: Any = None


def _units(random: np.random.Generator, shape: Any, digits: float) -> np.ndarray:
    return 2.0 ** np.round(10 / 3 * digits * random.uniform(-1, 1, shape))


def _gap(random: np.random.Generator) -> float:
    """A third of the draws are infeasible, and another third barely feasible."""
    return float(random.choice([-1, 1, 0]) * 10 ** random.uniform(-4, 0))


def budgets(random: np.random.Generator, network: Any, digits: float) -> Drawn:
    """Half have linear costs. The first row is a limit, and the second an equation."""
    q = random.uniform(0.1, 2, (M, N)) * random.integers(2)
    c, most, a = (
        random.normal(size=(M, N)),
        random.uniform(0.5, 2, (M, N)),
        random.random((M, 2, N)),
    )
    x = cp.Variable((M, N))
    used = [cp.sum(cp.multiply(a[:, k], x)) for k in range(2)]
    rules = [
        x >= 0,
        x <= most,
        used[1] == (demand := random.uniform(0.2, 0.8) * np.sum(a[:, 1] * most)),
    ]
    limit = minimum(used[0], rules) * (1 - (_gap(random) or -0.3))
    minimum(cp.sum(cp.multiply(q, x**2) / 2 + cp.multiply(c, x)), [*rules, used[0] <= limit])
    units, rows, cost = (_units(random, shape, digits) for shape in ((M, N), 2, ()))
    objective = cost * F.Quadratic((q / units**2)[..., None] * np.eye(N), c / units)
    bounds = rows * [[-np.inf, demand], [limit, demand]]
    budget = C.Budget(rows[:, None] * a / units[:, None], *bounds)
    return Drawn((objective, S.Box(0, most * units), budget), units, x.value, network)


def shared(random: np.random.Generator, network: Any, digits: float) -> Drawn:
    """Each agent fits its stretch of a ring of variables. Two of the boxes may miss."""
    names = (np.arange(M)[:, None] + np.arange(N)) % M
    a, b = random.normal(size=(M, 2, N)), 3 * random.normal(size=(M, 2))
    lower, upper = -random.uniform(0.5, 3, (M, N)), random.uniform(0.5, 3, (M, N))
    if gap := _gap(random):
        upper[0, 1], lower[1, 0] = 0.25, 0.25 + gap / 4
    x = cp.Variable(M)
    fits = sum(
        cp.sum_squares(a[i] @ x[names[i]] - b[i]) / 2 + 0.3 * cp.norm1(x[names[i]])
        for i in range(M)
    )
    minimum(fits, [x[names.ravel()] >= lower.ravel(), x[names.ravel()] <= upper.ravel()])
    units, cost = _units(random, M, digits)[names], _units(random, (), digits)
    objective = cost * (F.LeastSquares(a / units[:, None], b) + F.L1(0.3, weights=1 / units))
    arguments = objective, S.Box(lower * units, upper * units), C.Shared(names)
    return Drawn(arguments, units, None if x.value is None else x.value[names])


def edge_costs(random: np.random.Generator, network: Any, digits: float) -> Drawn:
    """Total variation of any strength, between robust fits."""
    a, b = random.normal(size=(M, N + 2, N)), random.standard_t(2, (M, N + 2))
    x, weight, (i, j) = cp.Variable((M, N)), 10 ** random.uniform(-2, 1), network.edges.T
    fits = sum(cp.sum(cp.huber(a[k] @ x[k] - b[k], 2)) / 2 for k in range(M))
    minimum(fits + 0.05 * cp.sum_squares(x) + weight * network.weights @ cp.norm1(x[i] - x[j], 1))
    units, cost = _units(random, N, digits), _units(random, (), digits)
    objective = cost * (F.Huber(a / units, b, 2.0) + 0.1 * F.NormPower().of(np.diag(1 / units)))
    fused = C.EdgeCost(F.L1(cost * weight, weights=1 / units))
    return Drawn((objective, None, fused), units, x.value, network)


COUPLED = (budgets, shared, edge_costs)


def runs(family: Any, seed: int, method: str) -> Iterator[tuple[str, float, bool, Any, float]]:
    """Yields the precision, the units' range, feasibility, the solution and its error over tol."""
    random, digits = np.random.default_rng([seed, COUPLED.index(family), 1]), 2.0 * (seed % 3)
    network = jd.networks.from_edges(M, PAIRS, weights(GRAPHS[seed % len(GRAPHS)], random))
    arguments, units, best, graph = family(random, network, digits)
    for precision in () if family is edge_costs and method == "DPM" else ("float64", "float32"):
        objective, constraint, coupling = cast_floats(arguments, precision)
        own = getattr(jd, method)()
        solution = jd.solve(
            jd.Problem(objective, constraint, graph, coupling=coupling), own, max_steps=20_000
        )
        tol, error = max(own.relative_tol, 1e3 * np.finfo(precision).eps), 0.0
        if solution.converged and best is not None:
            error = (
                float(
                    np.max(np.abs(jax.device_get(solution.x) / units - best) / (1 + np.abs(best)))
                )
                / tol
            )
        elif solution.converged or (solution.status == jd.Status.INFEASIBLE and best is not None):
            error = np.inf
        yield precision, 100**digits, best is not None, solution, error
