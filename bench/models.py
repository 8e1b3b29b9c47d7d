"""Times `CvxpyLayer` beside cvxpylayers with Moreau, and beside the same problem in our terms."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from bench import measure, programs
from bench.programs import COUNT

F, S = jd.functions, jd.sets
_CHECKED = 4  # instances whose answers are compared with Clarabel's


class Model(NamedTuple):
    name: str
    problem: cp.Problem  # it has one parameter
    variable: cp.Variable
    inputs: np.ndarray
    by_hand: Callable[[jax.Array], jax.Array]
    settings: list[dict[str, Any]]  # Moreau's, of which the quickest counts


_FOR_QPS = [{"solver": "active_set"}, {"solver": "ipm"}]


def portfolio() -> Model:
    batch = programs.portfolios(50)
    w, returns = cp.Variable(50), cp.Parameter(50)
    gain = returns @ w - cp.quad_form(w, batch.q) / 2
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])

    def by_hand(one: jax.Array) -> jax.Array:
        return jd.solve(programs.posed(batch, one, batch.q), jd.Centralized()).mean

    return Model("portfolio of 50", problem, w, batch.inputs, by_hand, _FOR_QPS)


def control(horizon: int = 8) -> Model:
    batch = programs.controls(horizon)
    moves, pushes = (np.kron(x, np.eye(2)) for x in ([[1, 0.2], [0, 1]], [[0.02], [0.2]]))
    x, u, start = cp.Variable((horizon, 4)), cp.Variable((horizon, 2)), cp.Parameter(4)
    cost, constraints = 0, [u <= 1, u >= -1]
    for t in range(horizon):
        cost += cp.sum_squares(x[t]) / 2 + cp.sum_squares(u[t]) / 20
        constraints.append(x[t] == moves @ (x[t - 1] if t else start) + pushes @ u[t])

    def by_hand(one: jax.Array) -> jax.Array:
        both = jd.solve(programs.posed(batch, one, batch.q), jd.Centralized()).mean
        return both[x.size :].reshape(u.shape)

    problem = cp.Problem(cp.Minimize(cost), constraints)
    return Model("control of 48", problem, u, batch.inputs, by_hand, _FOR_QPS)


def rebalancing(n: int = 30) -> Model:
    random = np.random.default_rng(0)
    held = random.dirichlet(np.ones(n))
    root = np.r_[random.normal(size=(4, n)), np.diag(random.uniform(1, 2, n))]
    w, returns = cp.Variable(n), cp.Parameter(n)
    gain = returns @ w - 0.1 * cp.norm1(w - held)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= 0.5])

    def by_hand(one: jax.Array) -> jax.Array:
        cost = F.Linear(-one) + F.L1(0.1).of(np.eye(n), held)
        limits = S.Simplex() & S.Ball(radius=0.5).of(root)
        return jd.solve(jd.Problem(cost, limits), jd.Centralized()).mean

    inputs = 0.3 * random.normal(size=(COUNT, n))
    return Model("a risk cone, 30", problem, w, inputs, by_hand, [{}])


def layers(model: Model) -> Iterator[tuple[str, Callable[[jax.Array], jax.Array]]]:
    from cvxpylayers.jax import CvxpyLayer

    parts = model.problem, model.problem.parameters(), [model.variable]
    for settings in model.settings:
        problem = model.problem
        if settings.get("solver") == "active_set":  # it refuses a plain bound, but not twice one
            doubled = [type(c)(2 * c.args[0], 2 * c.args[1]) for c in problem.constraints]
            problem = cp.Problem(problem.objective, doubled)
        theirs = CvxpyLayer(problem, *parts[1:], solver="MOREAU", solver_args=settings)
        yield "theirs", lambda batch, layer=theirs: layer(batch)[0]
    yield "ours", lambda batch, layer=jd.CvxpyLayer(*parts): layer(batch)[0]  # noqa: B008
    yield "by hand", jax.vmap(model.by_hand)


def by_clarabel(model: Model, one: np.ndarray) -> np.ndarray:
    model.problem.parameters()[0].value = one
    model.problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return model.variable.value


def rows(model: Model) -> Iterator[list[Any]]:
    expected = np.array([by_clarabel(model, one) for one in model.inputs[:_CHECKED]])
    weights = np.cos(np.arange(model.variable.size)).reshape(model.variable.shape)
    names, functions = zip(*layers(model), strict=True)
    gradients = [jax.grad(lambda batch, f=f: jnp.sum(f(batch) * weights)) for f in functions]
    for label, each in (model.name, functions), ("with gradients", gradients):
        runs = [partial(jax.jit(f), jax.device_put(model.inputs)) for f in each]
        firsts, answers = zip(*map(measure.timed, runs), strict=True)
        if (
            each is functions
            and not max(abs(x[:_CHECKED] - expected).max() for x in answers) < 1e-3
        ):
            raise SystemExit(f"{model.name}: an answer is not Clarabel's")
        if not np.allclose(*answers[-2:], atol=1e-5):
            raise SystemExit(f"{label}: the layer differs from the problem posed by hand")
        times = 1e6 / COUNT * measure.in_turns(runs, repeats=11, budget=5)[:, 1]
        theirs, (ours, by_hand) = min(times[:-2]), times[-2:]
        yield [
            label,
            theirs,
            ours,
            by_hand,
            theirs / ours,
            ours / by_hand,
            firsts[names.index("ours")],
        ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(measure.hardware())
    header = [
        "µs each",
        "cvxpylayers",
        "CvxpyLayer",
        "By hand",
        "Theirs over ours",
        "Ours over by hand",
    ]
    found = [row for make in (portfolio, control, rebalancing) for row in rows(make())]
    measure.print_table([*header, "First call, s"], found)
