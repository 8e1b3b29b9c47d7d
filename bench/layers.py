"""Batches of small problems and their gradients, posed for jaxdpm and for its fastest peers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from tests.helpers import oracles

COUNT, M, N = 256, 20, 10
_CHECKED = 32  # problems whose answers are compared with the truth


class Contest(NamedTuple):
    name: str
    truth: np.ndarray  # for the first few problems
    runners: dict[str, Callable[[], Any]]  # the peers' come first


def _contests(
    name: str,
    data: tuple[np.ndarray, ...],
    truth: Callable[..., tuple[np.ndarray, np.ndarray]],
    peers: dict[str, Callable[..., jax.Array]],
    problem: Callable[..., jd.Problem],
    method: Any = None,
    tol: float | None = None,
) -> list[Contest]:
    """The answers, and the gradient of a sum of them by `data[0]`. A peer takes a whole batch."""
    answers, gradients = map(np.array, zip(*map(truth, *(x[:_CHECKED] for x in data)), strict=True))
    functions, on_device = dict(peers), jax.device_put(data)
    for own in filter(None, (method, jd.Centralized())):
        functions[f"`{own.name}`"] = jax.vmap(
            lambda *one, own=own: jd.solve(problem(*one), own, tol=tol).mean
        )
    forward = {by: partial(jax.jit(f), *on_device) for by, f in functions.items()}
    backward = {
        by: partial(jax.jit(jax.grad(lambda *batch, f=f: f(*batch).sum())), *on_device)
        for by, f in functions.items()
    }
    if method:
        problems = jax.vmap(problem)(*data)
        forward[f"`{method.name}`, `solve_batch`"] = lambda: (
            jd.solve_batch(problems, method, tol=tol).mean
        )
    return [Contest(name, answers, forward), Contest("with gradients", gradients, backward)]


def _by_moreau(model: Any, parameter: Any, variable: Any, tol: float) -> Callable[..., jax.Array]:
    import moreau  # noqa: F401
    from cvxpylayers.jax import CvxpyLayer

    settings = {"ipm_settings": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)}
    layer = CvxpyLayer(model, [parameter], [variable], solver="MOREAU", solver_args=settings)
    return lambda batch: layer(batch)[0]


def medians() -> list[Contest]:
    import cvxpy as cp

    z, a = cp.Variable(N), cp.Parameter((M, N))
    model = cp.Problem(cp.Minimize(cp.sum(cp.norm(a - cp.outer(np.ones(M), z), axis=1))))
    # At its default of 1e-8 it is hardly faster, and its error is 3e-4.
    peer = _by_moreau(model, a, z, 1e-12)
    return _contests(
        "medians",
        (2.5 * np.random.default_rng(0).normal(size=(COUNT, M, N)),),
        partial(oracles.median_gradient, weights=np.ones(N)),
        {"Moreau": peer},
        lambda anchors: jd.Problem(jd.functions.Distance(anchors)),
        method=jd.MultiplierDPM(),
        tol=1e-6,
    )


def rows_in_halfspaces(count: int) -> tuple[np.ndarray, ...]:
    """Each agent has 5 targets and rows, and the normal of a halfspace."""
    random = np.random.default_rng(0)
    a, normals = random.normal(size=(count, M, 5, N)), random.normal(size=(count, M, N))
    return a.sum(-1) / 3 + random.normal(size=a.shape[:-1]), a, normals


def in_halfspaces(b: Any, a: Any, normals: Any) -> jd.Problem:
    return jd.Problem(jd.functions.LeastSquares(a, b), jd.sets.Halfspace(normals, 1.0))


def exact_fit(b: np.ndarray, a: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """CVXPY finds the halfspaces that bind; with those the answer is linear in b."""
    import cvxpy as cp

    rows, z = a.reshape(-1, N), cp.Variable(N)
    inside = normals @ z <= 1
    cp.Problem(cp.Minimize(cp.sum_squares(rows @ z - b.ravel())), [inside]).solve("CLARABEL")
    binding = normals[inside.dual_value > 1 - normals @ z.value]
    system = np.block([[rows.T @ rows, binding.T], [binding, np.zeros((len(binding),) * 2)]])
    inverse = np.linalg.inv(system)[:N]
    answer = inverse @ np.r_[rows.T @ b.ravel(), np.ones(len(binding))]
    return answer, (rows @ inverse[:, :N].sum(0)).reshape(b.shape)


def by_qpax(b: jax.Array, a: jax.Array, normals: jax.Array, accuracy: float) -> jax.Array:
    """qpax gets the data of all the agents at once."""
    import qpax

    rows, no_equations = a.reshape(-1, N), (jnp.zeros((0, N)), jnp.zeros(0))
    quadratic = rows.T @ rows, -rows.T @ b.ravel()
    settings = {"solver_tol": accuracy, "target_kappa": accuracy}
    return qpax.solve_qp_primal(*quadratic, *no_equations, normals, jnp.ones(M), **settings)


def least_squares() -> list[Contest]:
    pooled = partial(by_qpax, accuracy=1e-7)  # the loosest at which its errors are near jaxdpm's
    data = rows_in_halfspaces(COUNT)
    return _contests(
        "least squares",
        data,
        exact_fit,
        {"qpax": jax.vmap(pooled)},
        in_halfspaces,
        jd.AdaptiveDPM(),
    )
