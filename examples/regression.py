"""Lasso and constrained logistic regression, with the rows split unevenly over agents."""

import cvxpy as cp
import jax
import numpy as np
from sklearn import datasets, preprocessing

import jaxdpm as jd

jax.config.update("jax_enable_x64", True)


def check(name: str, solution: jd.Solution, z: cp.Variable, central: cp.Problem) -> None:
    central.solve(solver="SCS", eps=1e-10)
    gap = np.abs(solution.x - z.value).max()
    print(f"{name}: {jd.Status(int(solution.status)).name}, {gap:.1e} from the central answer")
    assert solution.converged
    assert gap < 1e-5


a, b = map(preprocessing.scale, datasets.load_diabetes(return_X_y=True))
shares = jd.split_rows([5, 37, 100, 120, 180], a, b)
agents = [jd.Agent(jd.functions.LeastSquares(*rows) + jd.functions.L1(4.0)) for rows in shares]
solution = jd.solve(jd.Problem.from_agents(agents), jd.MultiplierDPM(), tol=1e-6)
z = cp.Variable(10)
check(
    "lasso", solution, z, cp.Problem(cp.Minimize(cp.sum_squares(a @ z - b) / 2 + 20 * cp.norm1(z)))
)

a, labels = datasets.load_breast_cancer(return_X_y=True)
a, y = preprocessing.scale(a[:, :10]), 2 * labels - 1
first, second, *others = (
    jd.functions.Logistic(*rows) for rows in jd.split_rows([19, 100, 150, 300], a, y)
)
agents = [
    jd.Agent(first, jd.sets.Ball(0, 2)),
    jd.Agent(second, jd.sets.Box(-0.75, 0.75)),
    *map(jd.Agent, others),
]
solution = jd.solve(
    jd.Problem.from_agents(agents, jd.networks.star(4)), jd.MultiplierDPM(), tol=1e-6
)
loss = cp.sum(cp.logistic(-cp.multiply(y, a @ z)))
check("logistic", solution, z, cp.Problem(cp.Minimize(loss), [cp.norm(z) <= 2, cp.abs(z) <= 0.75]))
