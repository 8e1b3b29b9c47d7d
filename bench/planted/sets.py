"""The planted sets that are not given by a matrix of rows."""

import itertools
import math

import numpy as np

from bench.planted.terms import Fields, Point, Scales, Term, length, norm_hessians, orthonormal
from bench.planted.twists import Draw

UNBOUNDED = 0.2  # the share of the bounds that do not bind which are infinite


class Box(Term):
    """lower_i <= x <= upper_i. Of the copies that bound a variable, at most one binds."""

    moving = ("lower", "upper")

    def place(self, point: Point) -> Fields:
        self.side = point.side
        shuffled = self.random.permutation(self.holds.size)
        _, first = np.unique(self.holds.flat[shuffled], return_index=True)
        self.owners = shuffled[first]  # for each variable, the entry of the data that may bind
        data = {}
        for name, side in ("lower", -1), ("upper", 1):
            room = self.draw.slack(self.holds.shape)
            room[self.random.random(room.shape) < UNBOUNDED] = np.inf
            room.flat[self.owners[self.side == side]] = 0
            data[name] = point.x[self.holds] + side * room
        return data

    def factors(self, scales: Scales) -> Fields:
        return dict.fromkeys(self.moving, scales.variables[self.holds])

    def pin(self, data: Fields, x: np.ndarray) -> np.ndarray:
        x = np.where(self.side < 0, data["lower"].ravel()[self.owners], x)
        return np.where(self.side > 0, data["upper"].ravel()[self.owners], x)

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        below = np.delete(x[self.holds] - data["lower"], self.owners[self.side < 0])
        above = np.delete(data["upper"] - x[self.holds], self.owners[self.side > 0])
        return [below, above, (self.side * force)[self.side != 0]]


class Simplex(Term):
    """x >= 0 and Σ_j x_j = total_i."""

    moving = ("total",)

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.multipliers = draw.free_multipliers(len(self.holds))
        self.norm = math.sqrt(self.holds.shape[1])  # that of a row of ones

    def place(self, point: Point) -> Fields:
        self.held = point.side != 0
        return {"total": point.x[self.holds].sum(axis=1)}

    def factors(self, scales: Scales) -> Fields:
        return {"total": scales.variables[0]}

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = x[self.holds].sum(axis=1) - data["total"]
        ones = self.spread(np.ones(self.holds.shape)[:, None])[:, 0]
        return excess / self.norm, ones / self.norm

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        return [x[~self.held], -force[self.held]]


class Ball(Term):
    """|x - center_i| <= radius_i."""

    moving = ("center", "radius")

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        copies = len(self.holds)
        least = int(draw.structure.flat)  # a flat objective needs the sphere's curvature
        is_slack = draw.has("at-rest") or draw.is_thin  # a ball's push would widen a thin cloud
        most = 0 if is_slack else min(copies, self.size // 2)
        count = self.random.integers(least, most + 1)
        self.binds = self.random.permutation(copies) < count
        self.multipliers = draw.clear(count)

    def place(self, point: Point) -> Fields:
        normals = self.random.normal(size=self.holds.shape)
        reach = self.draw.clear(len(normals))
        center = point.x[self.holds] - (reach / length(normals))[:, None] * normals
        return {"center": center, "radius": reach + ~self.binds * self.draw.slack(reach.shape)}

    def factors(self, scales: Scales) -> Fields:
        return dict.fromkeys(self.moving, scales.variables[0])

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        away = x[self.holds] - data["center"]
        excess = length(away) - data["radius"]
        normals = self.spread((away / length(away)[:, None])[:, None])[:, 0]
        return excess[self.binds], normals[self.binds]

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(self.holds))
        weights[self.binds] = multipliers
        curvatures = norm_hessians(x[self.holds] - data["center"])
        return self.add_matrices(weights[:, None, None] * curvatures)

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        room = data["radius"] - length(x[self.holds] - data["center"])
        return [room[~self.binds], multipliers]


def _basis(order: int, sign: int) -> np.ndarray:
    """Returns an orthonormal basis of the matrices with M' = sign M."""
    basis = []
    for i, j in itertools.combinations_with_replacement(range(order), 2):
        matrix = np.zeros((order, order))
        matrix[i, j] += 1
        matrix[j, i] += sign
        if matrix.any():
            basis.append(matrix / np.linalg.norm(matrix))
    return np.reshape(basis, (len(basis), order, order))


class Semidefinite(Term):
    """X = X' has no negative eigenvalue.

    Let U and V span the range and the null space of the planted X. Matrices near it have the
    same rank where a Schur complement vanishes:

        W'XW = 0,    W = V - PXV,    P = U (U'XU)⁻¹ U'.

    So the rows that bind are X - X' = 0 and -W'XW = 0. The latter has a multiplier Λ that is
    positive definite. With Z = WΛW', its part of the gradient is -Z, whose differential is
    P dX Z + Z dX P.
    """

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.order = math.isqrt(self.size)
        rank = 0 if draw.has("zero-x") else self.random.integers(1, self.order)
        vectors = orthonormal(self.random, self.order, self.order)
        self.range, self.null = np.split(vectors, [rank], axis=1)
        self.skew = _basis(self.order, -1).reshape(-1, self.size)
        self.symmetric = _basis(self.order - rank, 1)
        self.solution = ((self.range * draw.clear(rank)) @ self.range.T).ravel()
        dual = np.tensordot(self.symmetric, np.diag(draw.clear(self.order - rank)))
        self.multipliers = np.concatenate([draw.free_multipliers(len(self.skew)), dual])

    def _matrices(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns X, P and W."""
        matrix = x.real.astype(float).reshape(self.order, self.order)
        matrix = (matrix + matrix.T) / 2
        inverse = self.range @ np.linalg.solve(self.range.T @ matrix @ self.range, self.range.T)
        return matrix, inverse, self.null - inverse @ matrix @ self.null

    def _dual(self, multipliers: np.ndarray) -> np.ndarray:
        """Returns Λ."""
        return np.tensordot(multipliers[len(self.skew) :].astype(float), self.symmetric, 1)

    def place(self, point: Point) -> Fields:
        return {}

    def factors(self, scales: Scales) -> Fields:
        return {}

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, _, null = self._matrices(x)
        complement = (null @ self.symmetric @ null.T).reshape(-1, self.size)
        jacobian = np.concatenate([self.skew, -complement])
        return jacobian @ x, jacobian

    def hessian(self, data: Fields, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        _, inverse, null = self._matrices(x)
        dual = null @ self._dual(multipliers) @ null.T
        return np.kron(inverse, dual) + np.kron(dual, inverse)

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        matrix, _, _ = self._matrices(x)
        primal = self.range.T @ matrix @ self.range
        return [np.linalg.eigvalsh(primal), np.linalg.eigvalsh(self._dual(multipliers))]


SETS = {kind.__name__: kind for kind in (Box, Simplex, Ball, Semidefinite)}
