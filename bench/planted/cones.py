"""The planted cones that act on triples. All the agents have the same one."""

import numpy as np
import scipy.linalg

from bench.planted.terms import Fields, Point, Scales, Term
from bench.planted.twists import Draw

INSIDE, ON_BOUNDARY, AT_APEX = range(3)


class Cone(Term):
    """h(u) <= 0 for each triple u. At the apex three rows bind, and on the boundary h does."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.states = self.random.choice(3, self.size // 3, p=[0.25, 0.6, 0.15])
        if draw.has("zero-x"):
            self.states[:] = AT_APEX
        own = [[[], draw.clear(1), self.polar_point()][state] for state in self.states]
        self.ends = np.cumsum(list(map(len, own)))[:-1]
        self.multipliers = np.concatenate(own)

    def point(self, slack: float) -> np.ndarray:
        """Draws a triple with h = -slack."""
        raise NotImplementedError

    def polar_point(self) -> np.ndarray:
        """Draws one well inside the polar cone."""
        raise NotImplementedError

    def polar_margin(self, data: Fields, v: np.ndarray) -> float:
        raise NotImplementedError

    def excess(self, data: Fields, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns h, its gradient and its Hessian."""
        raise NotImplementedError

    def shaped(self, x: np.ndarray) -> np.ndarray:
        slacks = self.draw.clear(len(self.states)) * (self.states == INSIDE)
        return (np.array(list(map(self.point, slacks))) * (self.states != AT_APEX)[:, None]).ravel()

    def place(self, point: Point) -> Fields:
        return {}

    def factors(self, scales: Scales) -> Fields:
        return {}

    def _triples(self, x: np.ndarray, multipliers: np.ndarray) -> zip:
        return zip(self.states, x.reshape(-1, 3), np.split(multipliers, self.ends), strict=True)

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, rows = [], []
        for state, u, _ in self._triples(x, self.multipliers):
            h, gradient = self.excess(data, u)[:2] if state == ON_BOUNDARY else (0, np.zeros(3))
            values.append([[], [h], u][state])
            rows.append([np.zeros((0, 3)), gradient[None], np.eye(3)][state])
        return np.concatenate(values), scipy.linalg.block_diag(*rows)

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        blocks = [
            own[0] * self.excess(data, u)[2] if state == ON_BOUNDARY else np.zeros((3, 3))
            for state, u, own in self._triples(x, multipliers)
        ]
        return scipy.linalg.block_diag(*blocks).astype(float)

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        def margin(state: int, u: np.ndarray, own: np.ndarray) -> float:
            if state == AT_APEX:
                return self.polar_margin(data, own)
            return own[0] if state == ON_BOUNDARY else -self.excess(data, u)[0]

        return [np.array([margin(*triple) for triple in self._triples(x, multipliers)])]


class ExponentialCone(Cone):
    """h = x - y log(z / y)."""

    def point(self, slack: float) -> np.ndarray:
        y, t = self.draw.clear(()), self.random.uniform(-2, 1.5)
        return np.array([t * y - slack, y, y * np.exp(t)])

    def polar_point(self) -> np.ndarray:
        a, c, slack = self.draw.clear(3)
        return np.array([a, a * (1 + np.log(c / a)) - slack, -c])

    def polar_margin(self, data: Fields, v: np.ndarray) -> float:
        return v[0] * (1 + np.log(-v[2] / v[0])) - v[1]

    def excess(self, data: Fields, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, y, z = u
        across = np.array([0, 1, -y / z])
        gradient = np.array([1, 1 - np.log(z / y), -y / z])
        return x - y * np.log(z / y), gradient, np.outer(across, across) / y


class PowerCone(Cone):
    """h = |z| - x^alpha y^(1 - alpha)."""

    moving = ("alpha",)

    def __init__(self, draw: Draw) -> None:
        self.alpha = draw.random.uniform(0.1, 0.9)
        super().__init__(draw)

    def point(self, slack: float) -> np.ndarray:
        x, y = self.draw.clear(2) + slack
        height = x**self.alpha * y ** (1 - self.alpha) - slack
        return np.array([x, y, self.random.choice([-1, 1]) * height])

    def polar_point(self) -> np.ndarray:
        return self.point(1.0) * [-self.alpha, self.alpha - 1, 1]

    def polar_margin(self, data: Fields, v: np.ndarray) -> float:
        return -self.excess(data, v / [-self.alpha, self.alpha - 1, 1])[0]

    def place(self, point: Point) -> Fields:
        return {"alpha": np.array([self.alpha])}

    def factors(self, scales: Scales) -> Fields:
        return {"alpha": 1.0}

    def excess(self, data: Fields, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (x, y, z), (alpha,) = u, data["alpha"]
        mean, sign = x**alpha * y ** (1 - alpha), np.sign(z.real)
        gradient = np.array([-alpha * mean / x, (alpha - 1) * mean / y, sign])
        across = np.array([1 / x, -1 / y, 0])
        return sign * z - mean, gradient, alpha * (1 - alpha) * mean * np.outer(across, across)


CONES = {kind.__name__: kind for kind in (ExponentialCone, PowerCone)}
