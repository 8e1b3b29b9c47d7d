"""Poses the regressions, with penalties as scikit-learn scales them.

With weights w, the weighted sum L of the rows' losses, and x' the coefficients but the intercept,
the agents together minimize

    L + ridge |x'|^2 / 2 + lasso (Σ w) |x'|_1

In Poisson regression the ridge is multiplied by Σ w too.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, special

import jaxdpm as jd
from jaxdpm._app.posing import base
from jaxdpm._app.posing.agents import Shares, agents_of
from jaxdpm._app.posing.base import Choices, Posed, Say
from jaxdpm._app.posing.losses import Loss, loss_of
from jaxdpm._app.posing.predictors import default_columns, predictors
from jaxdpm._app.tables import Table, roles
from jaxdpm._methods.base import Method
from jaxdpm._numerics.sparse import MANY_COLUMNS
from jaxdpm._terms.algebra import Function

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_AGENTS = 10
_UNEVEN = 10  # columns that differ in size by this factor slow down all methods but the default
_NEGLIGIBLE = 1e-5  # of the largest term of the fit: ten times the default tolerance
_INSIDE = 0.99  # a slope under this share of the lasso's holds its coefficient at 0


@dataclasses.dataclass
class Fit(Posed):
    a: Any  # dense or sparse
    b: np.ndarray
    weights: np.ndarray
    units: np.ndarray  # what each column was divided by
    thresholds: np.ndarray  # the lasso's weight on each coefficient
    target: str
    classes: list[Any] | None  # of a logistic fit: those of -1 and +1
    loss: Loss

    def solve(self, method: Method, **options: Any) -> jd.Solution:
        if options["tol"]:
            options["tol"] *= self.units.min()
        solution = super().solve(method, **options)
        if (self.units != 1).any():
            x = solution.x / self.units
            gap = self.problem.network.disagreement(x)
            solution = dataclasses.replace(solution, x=x, mean=x.mean(0), disagreement=gap)
        if self.thresholds.any():
            solution = dataclasses.replace(
                solution, mean=self._with_zeros(np.asarray(solution.mean))
            )
        return solution

    @np.errstate(over="ignore")
    def _with_zeros(self, x: np.ndarray) -> Any:
        """The agents' average is only near 0 where the lasso's answer is exactly 0."""
        held = self.thresholds > 0
        if self.loss.slope:
            slopes = self.weights * self.loss.slope(self.a @ x, self.b)
            held = np.abs(self.a.T @ slopes) < _INSIDE * self.thresholds
        terms = np.abs(x) * _sizes(self.a)
        size = max(terms.max(), 1 if self.loss.is_logarithmic else self.b.std())
        return np.where(held & (terms <= _NEGLIGIBLE * size), 0.0, x)

    @np.errstate(over="ignore")
    def _fitted(self, x: Any) -> np.ndarray:
        return np.exp(self.a @ x) if self.loss.is_logarithmic else self.a @ x

    def report(self, solution: jd.Solution, say: Say) -> dict[str, Any]:
        fitted, b, weights = self._fitted(np.asarray(solution.mean)), self.b, self.weights
        if (deviance := self.loss.deviance) is None:
            accuracy = float(np.average((fitted > 0) == (b > 0), weights=weights))
            say(f"Accuracy on these rows: {accuracy:.4f}")
            return {"accuracy": accuracy}
        # The score is the share of the best constant's loss that the fit removes.
        name, key = self.loss.score
        spread = float(weights @ deviance(self.loss.best_constant(b, weights), b))
        left = float(weights @ deviance(fitted, b))
        score = 1 - left / spread if np.ptp(b) and spread else np.nan
        defined = np.isfinite(score)
        say(f"{name} on these rows: {score:.6f}" if defined else f"{name} is not defined here")
        return {key: score}

    def draw(self, ax: "Axes", solution: jd.Solution) -> None:
        fitted, target = self._fitted(np.asarray(solution.mean)), base.plain_text(self.target)
        if not self.classes:
            ax.scatter(self.b, fitted, s=14, alpha=0.6, label="rows")
            ax.axline((self.b[0], self.b[0]), slope=1, color="0.3", lw=1, label="a perfect fit")
            ax.set(xlabel=f"observed {target}", ylabel=f"fitted {target}")
        else:
            names = [base.plain_text(f"{x:g}" if isinstance(x, float) else x) for x in self.classes]
            for sign, name in zip((-1, 1), names, strict=True):
                chances = special.expit(fitted[self.b == sign])
                ax.hist(chances, 20, range=(0, 1), alpha=0.6, label=f"observed {name}")
            ax.set(xlabel=f"fitted probability that {target} is {names[1]}", ylabel="rows")
        ax.legend()


def _signs(table: Table, target: int, say: Say) -> tuple[np.ndarray, list[Any]]:
    labels = table.labels(target)
    classes = np.unique(labels).tolist()
    if len(classes) != 2:
        raise ValueError(
            f"{table.path}, column {table.names[target]!r}: logistic regression needs two "
            f"classes, but there are {len(classes)}: {classes[:5]}"
        )
    say(f"Classes: {classes[0]!r} is -1 and {classes[1]!r} is +1")
    return np.where(labels == classes[1], 1.0, -1.0), classes


def _sizes(a: Any) -> np.ndarray:
    return np.sqrt((a * a).mean(0))


def _units(a: Any, say: Say) -> np.ndarray:
    sizes = _sizes(a)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    if sizes.max() <= _UNEVEN * sizes.min():
        return np.ones(len(sizes))
    say("The columns differ in size, so they were rescaled; the answer is in the file's units")
    return sizes


def _penalties(ridge: float, lasso: float, penalized: Any) -> list[Function]:
    """Returns one agent's share, where `penalized` takes x to the penalized coefficients."""
    terms: list[Function] = []
    if ridge:
        terms.append(jd.functions.LeastSquares(ridge**0.5 * penalized, 0.0))
    return [*terms, jd.functions.L1(lasso).of(penalized)] if lasso else terms


def _problem(
    loss: Any, a: Any, b: np.ndarray, weights: np.ndarray, agents: Shares, rest: list[Any]
) -> jd.Problem:
    def agent(own: np.ndarray) -> jd.Agent:
        given = {"weights": weights[own]} if (weights != 1).any() else {}
        return jd.Agent(sum(rest, loss(a[own], b[own], **given)))

    return jd.Problem.from_agents(list(map(agent, agents.shares)), agents.network)


def pose(table: Table, choices: Choices, rescale: bool, say: Say) -> Fit:
    for flag in ("ridge", "lasso"):
        if not 0 <= (getattr(choices, flag) or 0) < np.inf:
            raise ValueError(f"--{flag} must be finite and not negative")
    if not 0 < (level := 0.5 if choices.level is None else choices.level) < 1:
        raise ValueError("--level must lie strictly between 0 and 1")
    if choices.agents and choices.group is None:
        jd.split_rows(choices.agents, np.arange(table.rows))  # too many: say so before all else
    loss = loss_of(choices.kind, level)
    logistic, helpers = loss.deviance is None, base.helper_columns(table, choices)
    named, target = base.with_target(
        table, choices, lambda: roles.last_column(table, logistic, aside=helpers), helpers
    )
    columns = default_columns(table, target, helpers) if named is None else named
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers left to use")
    table = base.without_gaps(table, [*columns, *helpers, target], choices, say)
    say(f"Target: {table.names[target]!r}")
    a, variables = predictors(table, columns, choices.intercept, say)
    b, classes = _signs(table, target, say) if logistic else (table.values(target), None)
    for i in np.flatnonzero(b < 0)[:1] if loss.is_logarithmic else ():
        raise table.error(i, target, f"a count cannot be negative, and this is {b[i]:g}")
    weights, n = base.row_weights(table, choices), len(variables)
    agents = agents_of(table, choices, choices.agents or min(_DEFAULT_AGENTS, table.rows), say)

    m, units = len(agents.shares), _units(a, say) if rescale else np.ones(n)
    scaling, count = sparse.diags_array(1 / units, format="csr"), n - choices.intercept
    ridge, lasso = choices.ridge or 0, (choices.lasso or 0) * weights.sum()
    ridge *= weights.sum() if loss.is_logarithmic else 1
    penalized = scaling[:count] if n > MANY_COLUMNS else scaling[:count].toarray()
    rest = _penalties(ridge / m, lasso / m, penalized)
    problem = _problem(loss.term, a @ scaling, b, weights, agents, rest)
    thresholds = lasso * (np.arange(n) < count)
    about: Any = [table.names[target], classes, loss]
    return Fit(problem, variables, a, b, weights, units, thresholds, *about)
