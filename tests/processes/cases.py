"""Problems of unlike agents for three processes. Each agent has one array, its `data`, to vary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxdpm as jd

F, S, C = jd.functions, jd.sets, jd.coupling


class Case(NamedTuple):
    counts: tuple[int, ...]  # of each process's agents
    data: list[np.ndarray]
    agent: Callable[[int, Any], jd.Agent]
    coupling: Callable[[range], Any] = lambda _: None
    network: Any = None

    def own(self, process):
        return range(sum(self.counts[:process]), sum(self.counts[: process + 1]))

    def _posed(self, build, numbers, data):
        data = [self.data[i] for i in numbers] if data is None else data
        agents = list(map(self.agent, numbers, data))
        return build(agents, self.network, coupling=self.coupling(numbers))

    def whole(self, data=None):
        return self._posed(jd.Problem.from_agents, range(len(self.data)), data)

    def local(self, process, data=None):
        return self._posed(jd.Problem.from_local_agents, self.own(process), data)


def lasso_rows(rows=(30, 12, 20, 9), n=6):
    random = np.random.default_rng(0)
    truth = np.where(np.arange(n) % 3 == 2, 0, random.normal(size=n) + 1)
    matrices = [random.normal(size=(k, n)) for k in rows]
    return matrices, [a @ truth + 0.5 * random.normal(size=len(a)) for a in matrices]


def lasso(rows=(30, 12, 20, 9), n=6):
    """One agent has the penalty, one a robust loss, and one a bound. The data is their targets."""
    a, b = lasso_rows(rows, n)

    def agent(i, b):
        fit = F.Huber(a[i], b, 1.0) if i == 2 else F.LeastSquares(a[i], b)
        return jd.Agent(fit + F.L1(6.0) if i == 0 else fit, S.Box(upper=1.0) if i == 3 else None)

    return Case((1, 2, 1), b, agent, network=jd.networks.chain(4))


DEMAND = np.array([5.0, 9, 12, 7])
WEIGHTS = (0.5, 0.8, 0.3, 1.0, 0.6)
CAPACITY, RAMP, STORE = 3.3, 1.1, 0.7


def dispatch():
    """Four plants and a battery meet a demand in four hours. The data is each one's prices."""
    random, hours = np.random.default_rng(1), len(DEMAND)
    prices = [random.uniform(1, 3, hours) for _ in range(4)] + [random.uniform(0, 0.2, 2 * hours)]
    output = [np.eye(hours)] * 4 + [np.c_[np.eye(hours), -np.eye(hours)]]  # it gives, and takes

    def agent(i, prices):
        cost = F.Quadratic(WEIGHTS[i] * np.eye(len(prices)), prices)
        if i == 4:
            return jd.Agent(cost, S.Box(0, STORE) & S.Affine(output[4].sum(0)[None], np.zeros(1)))
        ramps = S.Box(-RAMP, RAMP).of(np.diff(np.eye(hours), axis=0))
        return jd.Agent(cost, S.Box(0, CAPACITY) & ramps if i == 2 else S.Box(0, CAPACITY))

    def coupling(numbers):
        return C.Budget([output[i] for i in numbers], DEMAND, DEMAND)

    return Case((2, 1, 2), prices, agent, coupling)


# A grid of seven buses in three regions. Each line has two buses, a susceptance and a limit.
REGIONS = ((0, 1, 2), (3, 4), (5, 6))
LINES = (
    (0, 1, 10, 3),
    (1, 2, 8, 3),
    (0, 2, 6, 3),
    (2, 3, 5, 0.6),
    (3, 4, 9, 3),
    (4, 5, 7, 3),
    (5, 6, 8, 3),
    (3, 6, 4, 3),
)
COSTS = {0: (0.4, 1.0), 1: (0.7, 1.2), 4: (0.9, 3.0), 6: (0.6, 2.5)}  # of the generators, by bus
MOST_POWER = 4.0


def power_flow():
    """This is a DC optimal power flow. A region shares the angles of its tie lines' ends."""
    loads = [np.array([0.31, 0.52, 0.93]), np.array([1.14, 0.45]), np.array([0.86, 0.67])]

    def agent(i, loads):
        buses = REGIONS[i]
        lines = [line for line in LINES if set(line[:2]) & set(buses)]
        angles = sorted({bus for line in lines for bus in line[:2]})
        plants = [bus for bus in buses if bus in COSTS]
        names = [f"angle {bus}" for bus in angles] + [f"power {bus}" for bus in plants]
        unit = dict(zip(names, np.eye(len(names)), strict=True))
        flows = np.array([b * (unit[f"angle {j}"] - unit[f"angle {k}"]) for j, k, b, _ in lines])
        leaves = np.array([[(bus == j) - (bus == k) for j, k, *_ in lines] for bus in buses])
        made = np.array([unit.get(f"power {bus}", np.zeros(len(names))) for bus in buses])
        limits = np.array([line[3] for line in lines], float)
        q, c = (sum(COSTS[bus][k] * unit[f"power {bus}"] for bus in plants) for k in (0, 1))
        lower = np.array([0 if name[0] == "p" or name == "angle 0" else -np.inf for name in names])
        upper = np.array(
            [MOST_POWER if x[0] == "p" else 0 if x == "angle 0" else np.inf for x in names]
        )
        own = S.Affine(made - leaves @ flows, loads) & S.Box(-limits, limits).of(flows)
        return jd.Agent(F.Quadratic(np.diag(q), c), own & S.Box(lower, upper), names)

    return Case((1, 1, 1), loads, agent)


CASES = {"lasso": lasso, "dispatch": dispatch, "power_flow": power_flow}


def loss(numbers, points, prices):
    """Returns a loss on these agents' points, and on the prices, which counts once."""
    total = 0.0 if prices is None else prices @ np.arange(1.0, 1 + len(prices))
    for i, point in zip(numbers, points, strict=True):
        entries = [point[name] for name in sorted(point)] if isinstance(point, dict) else point
        total += sum(np.cos(i + 3 * j) * entry for j, entry in enumerate(entries))
    return total
