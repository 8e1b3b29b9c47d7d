"""Problems in which agents have variables of their own, each with its answer by CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import networkx as nx
import numpy as np

import jaxdpm as jd

F, S, C = jd.functions, jd.sets, jd.coupling


class Answer(NamedTuple):
    cost: float  # infinite if there is no feasible point
    x: Any = None  # None where it is not unique
    prices: Any = None


class Case(NamedTuple):
    problem: jd.Problem
    answer: Any  # a function, since CVXPY takes its time


def regular(m, seed=0):
    return jd.networks.from_networkx(nx.random_regular_graph(4, m, seed=seed))


def minimum(cost, constraints=(), tol=1e-11):
    model = cp.Problem(cp.Minimize(cost), list(constraints))
    return model.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)


def plants(m, seed=0):
    """Each has a quadratic and a linear cost, and a capacity."""
    random = np.random.default_rng(seed)
    return random.uniform(0.02, 0.2, m), random.uniform(10, 40, m), random.uniform(50, 400, m)


def dispatching(q, c, most, demand, network=None):
    cost = F.Quadratic(q[:, None, None], c[:, None])
    return jd.Problem(
        cost, S.Box(0, most[:, None]), network, coupling=C.Budget(None, demand, demand)
    )


def dispatch(m, network=None, load=0.6):
    q, c, most = plants(m)

    def answer():
        x = cp.Variable(m)
        met = cp.sum(x) == load * most.sum()
        cost = minimum(q @ x**2 / 2 + c @ x, [met, x >= 0, x <= most])
        return Answer(cost, x.value[:, None], np.atleast_1d(met.dual_value))

    return Case(dispatching(q, c, most, load * most.sum(), network), answer)


def vehicles(m, network=None, slots=24, limit=1.0, seed=0):
    """Each must take its energy, in slots of 20 minutes, at a price of its own."""
    random = np.random.default_rng(seed)
    prices = random.uniform(19, 35, slots) + random.uniform(-0.3, 0.3, (m, slots))
    power, need = random.uniform(3, 5, (m, 1)), random.uniform(2, 7, (m, 1)) * slots / 24
    own = S.Box(0, power * np.ones(slots)) & S.Box(need, need + 3).of(np.full((1, slots), 1 / 3))
    problem = jd.Problem(F.Linear(prices), own, network, coupling=C.Budget(upper=limit * m))

    def answer():
        x = cp.Variable((m, slots))
        energy, fits = cp.sum(x, 1, keepdims=True) / 3, cp.sum(x, 0) <= limit * m
        rules = [fits, x >= 0, x <= power, energy >= need, energy <= need + 3]
        return Answer(minimum(cp.sum(cp.multiply(prices, x)), rules), x.value, fits.dual_value)

    return Case(problem, answer)


def network_lasso(m, n=3, weight=0.5, seed=0):
    """Nodes in the plane fit a few noisy rows each, of a model that changes by quadrant."""
    random = np.random.default_rng(seed)
    places, a = random.uniform(-1, 1, (m, 2)), random.normal(size=(m, n + 1, n))
    models = random.normal(size=(4, n))[(places > 0) @ [1, 2]]
    b = np.einsum("ikn,in->ik", a, models) + 0.3 * random.normal(size=a.shape[:2])
    nearest = np.argsort(((places[:, None] - places) ** 2).sum(-1))[:, 1:6]
    pairs = np.unique(np.sort(np.c_[np.repeat(np.arange(m), 5), nearest.ravel()]), axis=0)
    network = jd.networks.from_edges(m, pairs, random.uniform(0.5, 1.5, len(pairs)))
    cost = C.EdgeCost(F.Distance(np.zeros(n), weight))

    def answer():
        x, (i, j) = cp.Variable((m, n)), network.edges.T
        fits = sum(
            cp.sum_squares(cp.sum(cp.multiply(a[:, k], x), 1) - b[:, k]) for k in range(n + 1)
        )
        total = fits / 2 + weight * network.weights @ cp.norm(x[i] - x[j], axis=1)
        return Answer(minimum(total), x.value)

    return Case(jd.Problem(F.LeastSquares(a, b), None, network, coupling=cost), answer)


class Grid(NamedTuple):
    """A power grid, per unit. The angle of bus 0 is 0."""

    demand: np.ndarray  # of each bus
    lines: np.ndarray  # (from, to)
    susceptance: np.ndarray
    rating: np.ndarray
    at: np.ndarray  # the bus of each generator
    bounds: np.ndarray  # (2, generators)
    costs: np.ndarray  # (2, generators): q and c, in q p^2 / 2 + c p


def random_grid(side, seed=0):
    random, graph = np.random.default_rng(seed), nx.grid_2d_graph(side, side)
    lines = np.array(nx.convert_node_labels_to_integers(graph).edges)
    at = np.arange(0, side**2, 2)
    susceptance, rating = (
        10 ** random.uniform(0.5, 1.5, len(lines)),
        random.uniform(0.6, 1.5, len(lines)),
    )
    costs = random.uniform([[100], [1000]], [[900], [4000]], (2, len(at)))
    bounds = np.outer([0, 1], random.uniform(1.5, 3, len(at)))
    return Grid(random.uniform(0.2, 0.8, side**2), lines, susceptance, rating, at, bounds, costs)


def power_flow(grid, areas):
    """DC optimal power flow. An area keeps a copy of the angle at the far end of each tie line."""
    buses, count = len(grid.demand), len(grid.at)
    incidence = np.eye(buses)[grid.lines[:, 0]] - np.eye(buses)[grid.lines[:, 1]]
    flows = np.c_[np.zeros((len(incidence), count)), grid.susceptance[:, None] * incidence]
    balance = np.c_[np.eye(buses)[:, grid.at], np.zeros((buses, buses))] - incidence.T @ flows
    names = np.array([f"power {g}" for g in range(count)] + [f"angle {b}" for b in range(buses)])
    q, c = np.pad(grid.costs, [(0, 0), (0, buses)])
    bounds = np.c_[grid.bounds, np.zeros(2), np.outer([-np.inf, np.inf], np.ones(buses - 1))]
    groups = nx.community.greedy_modularity_communities(
        nx.Graph(grid.lines.tolist()), cutoff=areas, best_n=areas
    )
    agents = []
    for own in map(sorted, groups):
        used, lines = np.abs(balance[own]).sum(0) > 0, np.isin(grid.lines, own).any(1)
        rows, ratings = flows[lines][:, used], np.tile(grid.rating[lines], 2)
        rules = S.Affine(balance[own][:, used], grid.demand[own]) & S.Polyhedron(
            np.r_[rows, -rows], ratings
        )
        cost = F.Quadratic(np.diag(q[used]), c[used])
        agents.append(jd.Agent(cost, rules & S.Box(*bounds[:, used]), variables=names[used]))

    def answer():
        x = cp.Variable(len(names))
        rules = [balance @ x == grid.demand, cp.abs(flows @ x) <= grid.rating, x[count] == 0]
        rules += [x[:count] >= grid.bounds[0], x[:count] <= grid.bounds[1]]
        cost = minimum(q @ x**2 / 2 + c @ x, rules)
        return Answer(
            cost, None if x.value is None else dict(zip(names.tolist(), x.value, strict=True))
        )

    return Case(jd.Problem.from_agents(agents), answer)
