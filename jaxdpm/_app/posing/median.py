"""Seeks the point with the least sum of distances to the rows."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdpm as jd
from jaxdpm._app.posing import base, globe
from jaxdpm._app.posing.agents import Shares, agents_of
from jaxdpm._app.posing.base import Choices, Posed, Say
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._app.tables import Table, roles
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import divide, norm, positive_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MAPS = 100  # a map's error is a share of the last move: under a quarter, up to 5,000 km
_SETTLED = 3e-6  # of the mean distance; a solve is accurate to about a third of that
_MOST_LABELS = 30  # more would hide the points


def _padded(values: np.ndarray, shares: Sequence[np.ndarray]) -> np.ndarray:
    """Returns each agent's rows of `values`, filled up with zeros."""
    stack = np.zeros((len(shares), max(map(len, shares)), *values.shape[1:]))
    for own, rows in zip(stack, shares, strict=True):
        own[: len(rows)] = values[rows]
    return stack


def _total_length(gaps: Array, weights: Array) -> Array:
    return weights @ norm(gaps.reshape(len(weights), -1))


def _shortened(gaps: Array, t: Array, weights: Array) -> Array:
    """Returns the prox of `_total_length`."""
    rows = gaps.reshape(len(weights), -1)
    return (rows * positive_part(1 - divide(t * weights, norm(rows)))[:, None]).ravel()


def _problem(points: np.ndarray, weights: np.ndarray, agents: Shares) -> jd.Problem:
    if len(agents.shares) == len(points):
        order = np.concatenate(agents.shares)
        return jd.Problem(
            jd.functions.Distance(points[order], weights[order]), None, agents.network
        )
    # An agent with several points has a copy of x for each, less that point.
    m, n = len(agents.shares), points.shape[1]
    copies = _padded(np.broadcast_to(np.eye(n), (len(points), n, n)), agents.shares)
    lengths = jd.functions.Custom(_total_length, _shortened, _padded(weights, agents.shares))
    offsets = _padded(points, agents.shares).reshape(m, -1)
    return jd.Problem(lengths.of(copies.reshape(m, -1, n), offsets), None, agents.network)


@dataclasses.dataclass
class Median(Posed):
    points: np.ndarray
    weights: np.ndarray
    agents: Shares

    def plane(self, median: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Returns the points and, last, their median in two coordinates; and the names of those."""
        points = np.vstack([self.points, median])
        if len(self.variables) == 1:
            return np.column_stack([points, np.zeros(len(points))]), [*self.variables, ""]
        widest = np.sort(np.argsort(-self.points.std(0))[:2])
        return points[:, widest], [self.variables[j] for j in widest]

    def draw(self, ax: "Axes", solution: jd.Solution) -> None:
        points, names = self.plane(np.asarray(solution.mean))
        sizes = 8 + 22 * self.weights / self.weights.mean() ** 0.5 / self.weights.max() ** 0.5
        ax.scatter(points[:-1, 0], points[:-1, 1], s=sizes, alpha=0.6, label="rows")
        if np.isfinite(points[-1]).all():
            ax.scatter(points[-1, 0], points[-1, 1], s=220, marker="*", color="C3", label="median")
        if len(self.agents.shares) == len(self.points) <= _MOST_LABELS:
            for name, (row,) in zip(self.agents.names, self.agents.shares, strict=True):
                where: Any = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": 8}
                ax.annotate(base.plain_text(name), points[row], **where)
        ax.set(xlabel=base.plain_text(names[0]), ylabel=base.plain_text(names[1]))
        if len(self.variables) > 2:
            ax.set_title(f"The two widest of {len(self.variables):,} columns")
        ax.legend()


class MedianOnGlobe(Median):
    """Its `points` are latitudes and longitudes, and its distances are in kilometres.

    A map centred at z keeps every distance and direction from z, and shortens no other distance.
    So the flat median on it is no worse than z on the globe, and is z itself at a minimum.
    """

    def solve(self, method: Method, **options: Any) -> jd.Solution:
        places = globe.on_sphere(self.points)
        centre, steps, rounds = globe.best_guess(places, self.weights), 0, 0
        for _ in range(_MOST_MAPS):
            flat = globe.mapped(centre, places)
            flat_problem = _problem(flat, self.weights, self.agents)
            solution = solve_with_progress(flat_problem, method, **options)
            steps, rounds = steps + int(solution.steps), rounds + int(solution.rounds)
            x, move = globe.unmapped(centre, solution.x), np.asarray(solution.mean)
            centre = globe.unmapped(centre, move)
            before = self.weights @ np.linalg.norm(flat, axis=1)
            total = self.weights @ globe.distances(centre, places)
            near = max(options["tol"] or 0, _SETTLED * total / self.weights.sum())
            if not solution.converged or np.linalg.norm(move) <= near or total >= before:
                break
        else:
            solution = dataclasses.replace(solution, status=jnp.int32(jd.Status.MAX_STEPS))
        changed: Any = {"objective": total, "steps": np.int32(steps), "rounds": np.int64(rounds)}
        changed |= {"x": globe.in_degrees(x), "mean": globe.in_degrees(centre)}
        return dataclasses.replace(solution, **changed)

    def report(self, solution: jd.Solution, say: Say) -> dict[str, Any]:
        distances = globe.distances(globe.on_sphere(solution.mean), globe.on_sphere(self.points))
        mean = float(np.average(distances, weights=self.weights))
        say(f"Mean distance over the globe: {mean:,.3f} km. The objective is in km too.")
        if distances[self.weights > 0].max() > globe.CONVEX_WITHIN:
            say("The points lie so far apart that another, distant, minimum may exist.")
        return {"mean_distance_km": mean}

    def plane(self, median: np.ndarray) -> tuple[np.ndarray, list[str]]:
        latitude, longitude = np.vstack([self.points, median]).T
        middle = np.nan_to_num(median[1])  # so that the date line does not cut the picture
        longitude = middle + (longitude - middle + 180) % 360 - 180
        return np.column_stack([longitude, latitude]), self.variables[::-1]

    def draw(self, ax: "Axes", solution: jd.Solution) -> None:
        super().draw(ax, solution)
        ax.xaxis.set_major_formatter(lambda east, _: f"{180 - (180 - east) % 360:.7g}")


def _map_columns(table: Table, columns: list[int], named: bool) -> list[int]:
    """Finds latitude and longitude: by their names, or else as --columns orders them."""
    found = roles.map_columns(table, columns) or (columns if named else [])
    if len(found) != 2 or (named and len(columns) != 2):
        raise ValueError(
            f"{table.path}: --geographic needs a latitude and a longitude in degrees. Name the "
            "two, in that order, with --columns"
        )
    return found


def pose(table: Table, choices: Choices, say: Say) -> Median:
    if choices.target is not None:
        raise ValueError("median takes no --target; use --columns to leave a column out")
    helpers, named = base.helper_columns(table, choices), base.named_columns(table, choices)
    columns = named or table.choose(None, [*helpers, *table.targets])
    if choices.geographic:
        columns = _map_columns(table, columns, named is not None)
    elif named is None:
        roles.refuse_non_coordinates(table, columns)
    table = base.without_gaps(table, columns + helpers, choices, say)
    points, weights = table.matrix(columns), base.row_weights(table, choices)
    agents, names = agents_of(table, choices, None, say), [table.names[j] for j in columns]
    if not choices.geographic:
        if roles.map_columns(table, columns):
            say("Degrees are taken as flat coordinates. For distances on a globe give --geographic")
        return Median(_problem(points, weights, agents), names, points, weights, agents)
    for j, degrees, what, limit in zip(
        columns, points.T, ("latitude", "longitude"), (90, 360), strict=True
    ):
        for i in np.flatnonzero(np.abs(degrees) > limit)[:1]:
            raise table.error(
                i, j, f"{degrees[i]:g} is no {what}, which is within ±{limit} degrees"
            )
    return MedianOnGlobe(_problem(points, weights, agents), names, points, weights, agents)
