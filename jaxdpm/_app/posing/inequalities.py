"""Seeks a point that meets every row's a . x <= b, or the rows that stand in its way."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxdpm as jd
from jaxdpm._app.posing import base
from jaxdpm._app.posing.agents import Shares, agents_of
from jaxdpm._app.posing.base import Choices, Posed, Say
from jaxdpm._app.tables import Table, roles
from jaxdpm._terms.algebra import Set

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISE = 1e-3  # of the largest pull; a run's tolerance leaves less than that on any row
_MOST_SHOWN = 20  # rows, in the report and in the picture
_MOST_GAPS = 5


@dataclasses.dataclass
class Inequalities(Posed):
    a: np.ndarray  # with each row turned into a . x <= b, or an equation
    b: np.ndarray
    equations: np.ndarray
    labels: list[str]
    agents: Shares

    def excess(self, x: Any) -> np.ndarray:
        """Returns by how much each row is broken, in its own units; negative where it has room."""
        over = self.a @ np.asarray(x) - self.b
        return np.where(self.equations, np.abs(over), over)

    def conflicts(self, solution: jd.Solution) -> np.ndarray:
        """Returns the rows that hold the agents apart, from the one that pulls hardest.

        At rest, the neighbours' pull on an agent is a combination of its binding rows' normals.
        """
        from scipy.optimize import nnls  # noqa: PLC0415 (slow to import)

        x, pulls = np.asarray(solution.x), np.zeros(len(self.b))
        forces = -np.asarray(self.problem.network.laplacian(solution.x))
        lengths = np.maximum(np.linalg.norm(self.a, axis=1), np.finfo(float).tiny)
        near = _NOISE * np.max(solution.conflict)
        for own, point, force in zip(self.agents.shares, x, forces, strict=True):
            own = own[(self.a[own] @ point - self.b[own]) / lengths[own] >= -near]
            if len(own):
                normals = self.a[own] / lengths[own, None]
                both = np.vstack([normals, -normals * self.equations[own, None]])
                pulls[own] = nnls(both.T, force)[0].reshape(2, -1).sum(0)
        # Rows that pull alike go by how far they are missed, and then by their order in the file.
        shares = np.round(pulls / pulls.max() / _NOISE)
        rows = np.flatnonzero(shares)
        misses = np.round(self.excess(solution.mean)[rows] / lengths[rows] / near)
        return rows[np.lexsort((-misses, -shares[rows]))]

    def report(self, solution: jd.Solution, say: Say) -> dict[str, Any]:
        if solution.status != jd.Status.INCONSISTENT:
            return {}
        rows, excess = self.conflicts(solution), self.excess(solution.mean)
        say(f"These {len(rows):,} rows cannot all hold, largest conflict first:")
        for i in rows[:_MOST_SHOWN]:
            say(f"  {self.labels[i]}: the average point misses it by {max(excess[i], 0):.6g}")
        if len(rows) > _MOST_SHOWN:
            say(f"  and {len(rows) - _MOST_SHOWN:,} more, which --json lists")
        edges, gaps = np.asarray(self.problem.network.edges), np.asarray(solution.conflict)
        worst = np.argsort(-gaps)[:_MOST_GAPS]
        listed = ", ".join(f"{edges[e, 0]}-{edges[e, 1]} ({gaps[e]:.3g})" for e in worst)
        say(f"Largest gaps, between agents counted from 0: {listed}")
        return {"conflicting_rows": [self.labels[i] for i in rows]}

    def draw(self, ax: "Axes", solution: jd.Solution) -> None:
        excess = self.excess(solution.mean)
        rows = np.argsort(-excess)[:_MOST_SHOWN][::-1]
        broken = (excess[rows] > 0) & (solution.status != jd.Status.CONVERGED)
        places, colours = np.arange(len(rows)), np.where(broken, "C3", "C0")
        ax.barh(places, -excess[rows], color=colours)
        ax.scatter(-excess[rows], places, color=colours, s=12)  # shows a row with no room at all
        ax.set_yticks(places, [base.plain_text(self.labels[i]) for i in rows])
        ax.axvline(0, color="0.3", lw=1)
        ax.set_xlabel("room at the average point, in each row's units; negative if broken")
        if len(rows) < len(excess):
            ax.set_title(f"The {len(rows)} tightest of {len(excess):,} rows")


def _set(a: np.ndarray, b: np.ndarray, equations: np.ndarray) -> Set:
    if len(b) == 1:
        return (jd.sets.Hyperplane if equations[0] else jd.sets.Halfspace)(a[0], b[0])
    return jd.sets.Polyhedron(np.vstack([a, -a[equations]]), np.r_[b, -b[equations]])


def pose(table: Table, choices: Choices, say: Say) -> Inequalities:
    sense, helpers = roles.sense_column(table), base.helper_columns(table, choices)
    aside = helpers + ([] if sense is None else [sense])
    named, limit = base.with_target(
        table, choices, lambda: roles.limit_column(table, sense, helpers), aside
    )
    if named is None:
        columns = table.choose(None, [limit, *aside])
        roles.refuse_identifiers(table, columns, [limit])
        if sense is None:
            roles.refuse_unread_senses(table, columns, limit, helpers)
    elif not (columns := [j for j in named if j not in aside]):
        raise ValueError(f"{table.path} has no column of numbers left to use")
    table = base.without_gaps(table, [*columns, *aside, limit], choices, say)
    say(f"Target: {table.names[limit]!r}")
    signs = np.ones(table.rows) if sense is None else roles.senses(table, sense)
    equations, signs = signs == 0, np.where(signs == 0, 1, signs)
    a, b = signs[:, None] * table.matrix(columns), signs * table.values(limit)
    agents = agents_of(table, choices, None, say)
    if choices.group is None and not equations.any():
        problem = jd.Problem(None, jd.sets.Halfspace(a, b), agents.network)
    else:
        each = [jd.Agent(None, _set(a[own], b[own], equations[own])) for own in agents.shares]
        try:
            problem = jd.Problem.from_agents(each, agents.network)
        except ValueError as error:
            if choices.group is None:
                raise
            raise ValueError(
                f"{error}. Groups count from 0; leave --group out to see which rows conflict"
            ) from None
    names, labels = [table.names[j] for j in columns], roles.row_labels(table, aside)
    return Inequalities(problem, names, a, b, equations, labels, agents)
