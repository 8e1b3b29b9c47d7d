"""Gives the agents' points as a function of the data, by the implicit function theorem.

If r(z, data) = 0 at a solution z, then dz = -(∂r/∂z)^-1 (∂r/∂data) ddata. Every residual r
here has a symmetric Jacobian of norm about 1, so MINRES solves that system, in both modes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import epsilon, is_float, norm, probe
from jaxdpm._numerics.minres import least_squares
from jaxdpm._numerics.newton import nearby_root
from jaxdpm._problem.setup import Setup
from jaxdpm._termination.estimate import averaged, held_apart
from jaxdpm._termination.status import Status, has_failed

_SOLVE_DIGITS = 0.8  # of those that the precision has
_NUDGE_DIGITS = 0.75  # well over rounding, and under the error of the linear solve
_ROUNDINGS = 30  # in a residual, with an inner solver's share; Newton's method stops there


class Answer(NamedTuple):
    """Holds what the derivative needs of a finished run."""

    summary: dict[str, Any]
    setup: Setup
    subgradients: Array
    weights: Array | None  # for a penalty method: sigma * tau, for each agent
    status: Array
    rule: Any
    # Of a run whose Newton's steps were taken elsewhere: whether `subgradients` are a root's.
    at_root: Array | None = None
    # Where a guess was tried, whether the solution is this answer. The other one means nothing.
    is_used: Array | None = None

    @property
    def in_doubt(self) -> Array:
        """Returns whether the run ended without having shown that it is near a solution."""
        return (self.status > Status.INCONSISTENT.value) & ~has_failed(self.status)


def by_minres(operator: Callable[[Any], Any], b: Any, limit: int) -> Any:
    accuracy = epsilon(jax.tree.leaves(b)[0]) ** _SOLVE_DIGITS
    solved = least_squares(operator, b, accuracy, limit)
    # A lane that the loss leaves out has b = 0, so it sends no NaN to shared data.
    return jax.tree.map(lambda x: jnp.where(solved.is_done, x, jnp.nan), solved.x)


def _coupled(vector: Any) -> Any:
    """Returns the vector with each part depending on all the others.

    JAX cannot differentiate or transpose a solve if only some parts of a side have a derivative.
    """
    zero = 0 * sum(jnp.sum(part) for part in jax.tree.leaves(vector))
    return jax.tree.map(lambda part: part + zero, vector)


def _mapped_as(data: list[Any], point: Any) -> Any:
    """Returns the point, which `vmap` now maps wherever it maps any of the data.

    JAX needs that of a rule's value, or a second derivative in nested batches has the wrong shape.
    """
    never = jnp.asarray(False)
    for array in data:
        never |= jnp.any(jnp.asarray(array)[None][:0] != 0)
    return jax.tree.map(lambda x: jnp.where(never, 0, x), point)


def as_root(limit: int, residual: Callable[[Any], Any], point: Any, solver: Any = by_minres) -> Any:
    """Returns `point`, differentiated as a root of `residual`."""

    def solve(operator: Callable[[Any], Any], b: Any) -> Any:
        return natively(lambda: solver(operator, b, limit), is_enabled())

    def tangent_solve(operator: Callable[[Any], Any], b: Any) -> Any:
        return _coupled(lax.custom_linear_solve(operator, _coupled(b), solve, symmetric=True))

    traced, shapes = jax.make_jaxpr(residual, return_shape=True)(point)

    def replayed(z: Any) -> Any:
        values = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(z))
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return lax.custom_root(
        replayed, _mapped_as(traced.consts, point), lambda _, z: z, tangent_solve
    )


@jax.custom_jvp
def _tied(x: Array, data: Any) -> Array:
    """Returns `x`, through which a NaN that flows back reaches every number of the data."""
    return x


@_tied.defjvp
@own_settings()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    total = sum(jnp.sum(t) for t in jax.tree.leaves(tangents[1]) if is_float(t))
    return primals[0], tangents[0] + jnp.asarray(0 * total, primals[0].dtype)


def nan_unless(trusted: Array, x: Array, data: Any) -> Array:
    """Returns `x`, whose derivative by `data` is NaN unless it is `trusted`.

    A product with NaN would also spoil a cotangent of 0. A linear solve may keep that.
    """

    def forward(_: Any, tangent: Array) -> Array:
        return jnp.where(trusted, tangent, jnp.nan)

    def reverse(_: Any, cotangent: Array) -> Array:
        return jnp.where(trusted | jnp.all(cotangent == 0), cotangent, jnp.nan)

    def tangent_solve(identity: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(identity, b, forward, reverse)

    x = _tied(x, data)
    return lax.custom_root(lambda z: z - x, lax.stop_gradient(x), lambda _, z: z, tangent_solve)


def _settled(
    residual: Callable[[Setup, Array], Array], answer: Answer, point: Array, wanted: Any
) -> tuple[Array, Array]:
    """Returns the root that Newton's method finds from `point`, and whether the result is one."""
    if answer.at_root is not None:
        return point, answer.at_root | ~wanted
    setup = eqx.tree_at(lambda s: s.agents, answer.setup, answer.setup.agents.guarded())
    eps, zero = epsilon(point), jnp.zeros((), point.dtype)

    def search() -> tuple[Array, Array]:
        noise = _ROUNDINGS * eps * norm(point, None)
        root = nearby_root(
            lambda z: (residual(setup, z), (zero, zero)), point, zero, noise, jnp.inf, wanted
        )
        # On a singular system it can fail from a point that is already good.
        good = root.first <= noise + eps**0.5 * setup.length
        return jnp.where(root.found, root.z, point), root.found | good

    return natively(search, is_enabled())


def penalized(limit: int, live: Setup, answer: Answer, used: Array | bool) -> tuple[Array, Array]:
    """Returns the minimizer of the penalized problem; of the penalty alone without weights."""
    fixed, x = answer.setup, answer.summary["x"]
    at = lax.stop_gradient(x)

    def residual(setup: Setup, z: Array) -> Array:
        v = averaged(setup, z)
        if answer.weights is None:
            new = setup.agents.project(v)
        else:
            new = setup.agents.exact_prox(v, answer.weights * 0.5 / fixed.network.lambda_max).x
        return jnp.where(used, averaged(fixed, z - new), z - at)

    point, trusted = _settled(residual, answer, at, answer.in_doubt & used)
    return as_root(limit, functools.partial(residual, live), point), trusted


class Rule(eqx.Module):
    """These conditions are written in the agents' proxes, so they serve any method."""

    def points_and_prices(self, limit: int, live: Setup, answer: Answer) -> tuple[Any, Array]:
        """Works as `points`, with the prices of a budget beside them."""
        points, trusted = self.points(limit, live, answer)
        return (points, None), trusted

    def points(self, limit: int, live: Setup, answer: Answer) -> tuple[Array, Array]:
        """Returns the points as a function of the data in `live`, and whether they are a solution.

        `limit` bounds the iterations of MINRES.
        """
        fixed, x = answer.setup, answer.summary["x"]
        if answer.weights is not None or not fixed.agents.has_objective:
            return penalized(limit, live, answer, True)
        base, sets_settled = jnp.broadcast_to(jnp.mean(x, 0), x.shape), jnp.asarray(True)
        if fixed.agents.has_sets:
            apart = held_apart(fixed, x) & (answer.status != Status.CONVERGED.value)
            nearest, sets_settled = penalized(limit, live, answer, apart)
            base = jnp.where(apart, nearest, base)

        def prox(setup: Setup, v: Array) -> Array:
            return setup.agents.exact_prox(v, fixed.step).x

        def residual(base: Array, setup: Setup, v: Array) -> Array:
            """This is zero exactly when prox(v) is a shift of `base` and the subgradients sum to 0.

            The graph does not appear, so a slow ring does not slow the linear solve.
            """
            return prox(setup, v) - base - jnp.mean(v - base, 0)

        v = lax.stop_gradient(x) + fixed.step * answer.subgradients
        held = functools.partial(residual, lax.stop_gradient(base))
        v, trusted = _settled(held, answer, v, answer.in_doubt)
        # A run can end with an agent exactly on a kink. The derivative evaluates the prox twice,
        # and rounding must not put the two on different sides.
        v *= 1 - epsilon(v) ** _NUDGE_DIGITS * probe(v)
        v = as_root(limit, functools.partial(residual, base, live), v)
        # At the root this is prox(v). A second prox could round to the other side of a kink.
        return base + jnp.mean(v - base, 0), trusted & sets_settled
