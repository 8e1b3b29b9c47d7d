"""The planted objectives. Each agent has data of its own."""

import numpy as np

from bench.planted.terms import (
    Fields,
    Point,
    Scales,
    Term,
    length,
    norm_hessians,
    orthonormal,
    times,
)
from bench.planted.twists import Draw


class Function(Term):
    """An objective, sized so that the sum over the holders of a variable is of order 1."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.holders = np.bincount(self.holds.ravel())[self.holds]

    def tilt(self, data: Fields, x: np.ndarray, slope: np.ndarray) -> Fields:
        """Returns data with which the gradient at x is larger by `slope`."""
        raise NotImplementedError

    def shares(self, slope: np.ndarray) -> np.ndarray:
        """Splits each entry equally among its holders."""
        return slope[self.holds] / self.holders

    def wishes(self, shape: tuple[int, ...]) -> np.ndarray:
        """Draws the agents' own gradients or residuals, which set them against one another."""
        if self.draw.has("at-rest"):
            return np.zeros(shape)
        return self.random.normal(size=shape) / np.sqrt(self.holders.max())

    def roots(self, rows: int) -> np.ndarray:
        """Draws A_i = U_i diag(s) V', for which the eigenvalues of Σ A_i' A_i span 1 / κ to 1.

        The U_i of agents that hold the same variables are slices of one orthonormal matrix.
        Coupled agents have a U and a V each, so sharing variables may lower κ.
        """
        m, n = self.holds.shape
        singular = np.geomspace(1, self.draw.condition() ** -0.5, n)
        groups = m if self.draw.structure.coupled else 1
        blocks = [
            (orthonormal(self.random, m * rows // groups, n) * singular)
            @ orthonormal(self.random, n, n)
            for _ in range(groups)
        ]
        return np.reshape(blocks, (m, rows, n))


class Linear(Function):
    """f_i(x) = c_i'x."""

    moving = ("c",)

    def place(self, point: Point) -> Fields:
        return {"c": self.wishes(self.holds.shape)}

    def tilt(self, data: Fields, x: np.ndarray, slope: np.ndarray) -> Fields:
        return data | {"c": data["c"] + self.shares(slope)}

    def factors(self, scales: Scales) -> Fields:
        return {"c": scales.cost / scales.variables[self.holds]}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return self.add_vectors(data["c"])


class Quadratic(Linear):
    """f_i(x) = x'Q_i x / 2 + c_i'x."""

    def place(self, point: Point) -> Fields:
        roots = self.roots(self.holds.shape[1])
        q = roots.mT @ roots
        return {"q": q, "c": self.wishes(self.holds.shape) - times(q, point.x[self.holds])}

    def factors(self, scales: Scales) -> Fields:
        unit = scales.variables[self.holds]
        return {"q": scales.cost / (unit[:, :, None] * unit[:, None]), "c": scales.cost / unit}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        q = (data["q"] + data["q"].mT) / 2
        return self.add_vectors(times(q, x[self.holds]) + data["c"])

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self.add_matrices((data["q"] + data["q"].mT) / 2)


class LeastSquares(Function):
    """f_i(x) = |A_i x - b_i|² / 2. Agents that hold the same variables have 2n rows among them."""

    moving = ("b",)

    def place(self, point: Point) -> Fields:
        m, n = self.holds.shape
        rows = n + 1 if self.draw.structure.coupled else -(-2 * n // m)
        a = self.roots(rows)
        return {"a": a, "b": times(a, point.x[self.holds]) - self.wishes((m, rows))}

    def tilt(self, data: Fields, x: np.ndarray, slope: np.ndarray) -> Fields:
        """Lowers b by the least r with A'r = slope."""
        whole = self.spread(data["a"]).reshape(-1, self.size)
        residual = np.linalg.lstsq(whole.T, slope)[0]
        return data | {"b": data["b"] - residual.reshape(data["b"].shape)}

    def factors(self, scales: Scales) -> Fields:
        root = np.sqrt(scales.cost)
        return {"a": root / scales.variables[self.holds][:, None], "b": root}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        residual = times(data["a"], x[self.holds]) - data["b"]
        return self.add_vectors(times(data["a"].mT, residual))

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self.add_matrices(data["a"].mT @ data["a"])


class SquaredDistance(Function):
    """f_i(x) = w_i |x - center_i|² / 2."""

    moving = ("center",)

    def place(self, point: Point) -> Fields:
        weight = self.draw.clear(len(self.holds)) / self.holders.max()
        center = point.x[self.holds] - self.wishes(self.holds.shape) / weight[:, None]
        return {"center": center, "weight": weight}

    def tilt(self, data: Fields, x: np.ndarray, slope: np.ndarray) -> Fields:
        """Moves all holders' centres alike, so that a mask is the same to each."""
        weights = self.add_vectors(np.broadcast_to(data["weight"][:, None], self.holds.shape))
        return data | {"center": data["center"] - (slope / weights)[self.holds]}

    def factors(self, scales: Scales) -> Fields:
        unit = scales.variables[0]
        return {"center": unit, "weight": scales.cost / unit**2}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return self.add_vectors(data["weight"][:, None] * (x[self.holds] - data["center"]))

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self.add_matrices(data["weight"][:, None, None] * np.eye(self.holds.shape[1]))


class Distance(Function):
    """f_i(x) = w_i |x - center_i|, with x away from every centre."""

    moving = ("center", "weight")

    def _with_gradients(self, x: np.ndarray, gradients: np.ndarray) -> Fields:
        """A gradient g takes w = |g|, and a centre anywhere on the ray from x along -g."""
        weight = length(gradients)
        reach = self.draw.clear(len(weight)) / weight
        return {"center": x[self.holds] - reach[:, None] * gradients, "weight": weight}

    def _gradients(self, data: Fields, x: np.ndarray) -> np.ndarray:
        away = x[self.holds] - data["center"]
        return (data["weight"] / length(away))[:, None] * away

    def place(self, point: Point) -> Fields:
        gradients = self.wishes(self.holds.shape)
        if self.draw.is_thin:  # centres at an angle θ from a line give a curvature of θ² along it
            n = gradients.shape[1]
            gradients[:, 1:] *= self.draw.condition() ** -0.5
            gradients = gradients @ orthonormal(self.random, n, n)
        return self._with_gradients(point.x, gradients)

    def tilt(self, data: Fields, x: np.ndarray, slope: np.ndarray) -> Fields:
        return self._with_gradients(x, self._gradients(data, x) + self.shares(slope))

    def factors(self, scales: Scales) -> Fields:
        unit = scales.variables[0]
        return {"center": unit, "weight": scales.cost / unit}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return self.add_vectors(self._gradients(data, x))

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        curvatures = norm_hessians(x[self.holds] - data["center"])
        return self.add_matrices(data["weight"][:, None, None] * curvatures)

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        return [length(x[self.holds] - data["center"])]


class L1(Function):
    """f_i(x) = Σ_j w_ij |x_j|. It holds x_j at 0 as long as |force_j| < Σ_i w_ij."""

    moving = ("weights",)

    def place(self, point: Point) -> Fields:
        self.sparse = point.sparse
        self.signs = np.sign(point.x)
        return {"weights": 2 * self.draw.clear(self.holds.shape) / self.holders}

    def factors(self, scales: Scales) -> Fields:
        return {"weights": scales.cost / scales.variables[self.holds]}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return self.add_vectors(data["weights"]) * self.signs

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        room = self.add_vectors(data["weights"]) - np.abs(force)
        return [room[self.sparse], (self.signs * x)[~self.sparse]]


class Positive(L1):
    """f_i(x) = Σ_j w_ij max(x_j, 0), which is Σ_j w_ij (|x_j| + x_j) / 2."""

    def place(self, point: Point) -> Fields:
        return {"weights": 2 * super().place(point)["weights"]}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return self.add_vectors(data["weights"]) * (self.signs + 1) / 2

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        return super().margins({"weights": data["weights"] / 2}, x, multipliers, force)


class Max(Function):
    """f_i(x) = w_i max_j x_j, for agents that agree.

    The rows that bind tie the largest entries to the first of them. Their multipliers are their
    shares of Σ w_i, and the first has what is left.
    """

    moving = ("weight",)

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        count = self.size if draw.has("zero-x") else self.random.integers(1, 4)
        self.tops = self.random.permutation(self.size)[:count]
        self.multipliers = draw.clear(count - 1)
        self.rows = np.eye(self.size)[self.tops[1:]] - np.eye(self.size)[self.tops[0]]

    def shaped(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isin(np.arange(self.size), self.tops), x.max() + self.draw.clear(()), x)

    def place(self, point: Point) -> Fields:
        shares = self.draw.clear(len(self.holds))
        return {"weight": shares / shares.sum() * (self.multipliers.sum() + self.draw.clear(()))}

    def factors(self, scales: Scales) -> Fields:
        return {"weight": scales.cost / scales.variables[0]}

    def gradient(self, data: Fields, x: np.ndarray) -> np.ndarray:
        return data["weight"].sum() * np.eye(self.size)[self.tops[0]]

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rows @ x, self.rows

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        shares = np.append(multipliers, data["weight"].sum() - multipliers.sum())
        return [shares, x[self.tops[0]] - np.delete(x, self.tops)]


FUNCTIONS = {
    kind.__name__: kind
    for kind in (Linear, Quadratic, LeastSquares, SquaredDistance, Distance, L1, Positive, Max)
}
