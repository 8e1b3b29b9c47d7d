"""The reduced Newton step asks whether the objective can still fall, along any direction.

The error estimate sees the problem through a prox with one step for all variables.
A direction that curves a hundred million times less than another is lost to it in rounding.
This step takes the functions' own gradients and curvatures, one conjugate direction at a time.
That does not depend on the variables' units, and measures each curvature on its own scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import divide, epsilon, norm, probe
from jaxdpm._problem.setup import Setup
from jaxdpm._termination import constants as const

Operator = Callable[[Array], Array]


class ReducedStep(NamedTuple):
    step: Array  # Newton's, to the minimum along the directions that no set or kink holds
    error_bound: Array  # of that step; infinite where the objective falls without curving
    flattest: Array  # the least curvature that is not zero, or 0 if there is none
    gradient_sizes: Array  # for each variable, summed over the agents
    curvature: Operator  # along a move of each agent, or of all alike


def faint_level(x: Array) -> float:
    """Returns a curvature of a prox that the error estimate is sure to see."""
    return max(100 * epsilon(x), 1e-7)


def _repeat(count: Any, body: Callable[[Array, Any], Any], first: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, first)


class _Free(NamedTuple):
    """Holds directions that no set or kink resists; rows of zeros stand for the others.

    They are computed, so p among them is off by about eps * (touch . |p|) * lean.
    """

    rows: Array
    basis: Array  # the unit vector that each row grew from
    touch: Array  # how much the sets and kinks have to do with each variable
    lean: Array


def _free_directions(stiffness: Operator, basis: Array, unsettled: Array) -> _Free:
    """Returns the part of the span of `basis` that `stiffness` does not resist, by elimination.

    A variable whose subgradients are `unsettled` counts as free, since what holds it may let go.
    """
    level, held = faint_level(basis), basis * ~unsettled

    def measure(i: Array, matrix: Array) -> Array:
        return matrix.at[i].set(held @ stiffness(held[i]))

    matrix = _repeat(len(basis), measure, jnp.zeros((len(basis),) * 2, basis.dtype))
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, rows, lean = carry
        pivot = jnp.argmax(jnp.diagonal(matrix))
        shares = (matrix[:, pivot] / matrix[pivot, pivot]).at[pivot].set(1)[:, None]
        lean = jnp.hypot(lean, rows[pivot] * roots[pivot] / matrix[pivot, pivot])
        return matrix - shares * matrix[pivot], rows - shares * rows[pivot], lean

    _, rows, lean = lax.while_loop(
        lambda carry: jnp.max(jnp.diagonal(carry[0])) > level,
        eliminate,
        (matrix, basis, jnp.zeros_like(basis[0])),
    )
    return _Free(rows, basis, roots @ basis, lean)


class _Descent(NamedTuple):
    directions: Array  # those found so far, each scaled to curvature 1
    left: Array  # of each row's curvature, the part that they do not explain; -inf once used
    gradient: Array  # after the step
    removed: Array  # the sizes of what the step took from the gradient
    step: Array
    error_bound: Array  # squared
    flattest: Array


def _descend(hessian: Operator, gradient: Array, free: _Free, noise: Array, sizes: Array) -> Any:
    """Minimizes the quadratic model over the `free` directions, by pivoted Gram-Schmidt.

    `noise` holds samples of the gradient's rounding error, and `sizes` the terms that it sums.
    """
    eps, rows = epsilon(gradient), free.rows
    used = jnp.any(rows != 0, 1)
    probes = jnp.concatenate([rows, jnp.stack([free.lean, free.lean * probe(gradient)])])
    measured = _repeat(
        len(probes),
        lambda i, measured: measured.at[i].set(probes[i] @ hessian(probes[i])),
        jnp.zeros_like(probes[:, 0]),
    )
    leans = const.DIRECTION_ROUNDINGS * jnp.abs(rows) @ free.touch
    # The curvature by which each row's rounding errors are to be judged.
    own = measured[:-2] + jnp.max(measured[-2:]) * (leans / const.DEPENDENT) ** 2

    def take(k: Array, d: _Descent) -> _Descent:
        pivot = jnp.argmax(jnp.where(d.left > -jnp.inf, divide(d.left, own), -jnp.inf))
        # Where most of the curvature cancels, what remains must be found again, and again.
        delicate = ~(d.left[pivot] > eps**0.5 * own[pivot])

        def conjugate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            p = pair[0] - (d.directions @ pair[1]) @ d.directions
            return p, hessian(p)

        first = rows[pivot], jnp.zeros_like(gradient)
        p, bent = _repeat(jnp.where(delicate, 4, 2), conjugate, first)
        curvature, derivative = p @ bent, p @ d.gradient

        def remeasure(i: Array, error: Array) -> Array:  # another length rounds differently
            factor = 1.1 + 0.19 * i.astype(p.dtype)
            return jnp.maximum(error, jnp.abs(p @ hessian(factor * p) / factor - curvature))

        error = _repeat(const.NOISE_SAMPLES * delicate, remeasure, jnp.zeros_like(curvature))
        gross = own @ (free.basis @ p) ** 2  # the curvature if nothing cancelled
        # x . Qx errs by about eps * gross, as Q itself does. |Ax|^2 errs far less.
        margin = jnp.where(error > 1e-3 * eps * gross, const.DIRECTION_ROUNDINGS, const.SIGNIFICANT)
        curved = curvature > margin * error + (const.DEPENDENT * eps) ** 2 * gross
        inverse = jnp.where(curved, divide(1.0, curvature), 0)
        forward_error = norm(noise @ p) / len(noise) ** 0.5
        leak = (free.touch * (free.lean @ jnp.abs(d.gradient)) + d.removed) @ jnp.abs(p)
        falls = ~(
            jnp.abs(derivative)
            <= const.SIGNIFICANT * forward_error
            + eps * (sizes @ jnp.abs(p) / 2 + const.DIRECTION_ROUNDINGS * leak)
        )
        return _Descent(
            d.directions.at[k].set(p * jnp.sqrt(inverse)),
            (d.left - (rows @ bent * jnp.sqrt(inverse)) ** 2).at[pivot].set(-jnp.inf),
            d.gradient - derivative * inverse * bent,
            d.removed + jnp.abs(derivative * inverse * bent),
            d.step - derivative * inverse * p,
            d.error_bound
            + jnp.where(~curved & falls, jnp.inf, (forward_error * inverse * norm(p)) ** 2),
            jnp.where(curved, jnp.minimum(d.flattest, curvature / (p @ p)), d.flattest),
        )

    zero = jnp.zeros((), rows.dtype)
    left, zeros = jnp.where(used, measured[:-2], -jnp.inf), jnp.zeros_like(gradient)
    first = _Descent(jnp.zeros_like(rows), left, gradient, zeros, zeros, zero, zero + jnp.inf)
    end = _repeat(jnp.sum(used), take, first)
    return end.step, jnp.sqrt(end.error_bound), jnp.where(end.flattest < jnp.inf, end.flattest, 0)


def _candidates(gradient: Array, hessian: Operator, stiffness: Operator | None) -> Array:
    """Returns unit vectors for all variables, or for the free ones furthest from a minimum."""
    n = len(gradient)
    if n <= const.MOST_VARIABLES:
        return jnp.eye(n, dtype=gradient.dtype)
    trial = probe(gradient)
    distances = jnp.abs(gradient) / (jnp.abs(hessian(trial)) + jnp.finfo(trial.dtype).tiny)
    if stiffness is not None:
        distances *= jnp.abs(stiffness(trial)) <= faint_level(trial)
    return jax.nn.one_hot(lax.top_k(distances, const.MOST_VARIABLES)[1], n, dtype=gradient.dtype)


def _finite(x: Array) -> Array:
    """A user's function may have a NaN gradient at its kink, where the prox holds x anyway."""
    return jnp.where(jnp.isnan(x), 0, x)


def reduced_newton_step(setup: Setup, goal: Array, inputs: Array, points: Array) -> ReducedStep:
    """Steps from `goal`, the estimated solution, where the prox took `inputs` to `points`."""
    agents, eps = setup.agents, epsilon(points)
    gradients, linear = jax.linearize(agents.subgradients, points)
    sizes = jnp.sum(jnp.abs(_finite(gradients)), 0)
    gradient = _finite(jnp.sum(gradients + linear(goal - points), 0))

    def hessian(p: Array) -> Array:
        return _finite(jnp.sum(linear(jnp.broadcast_to(p, points.shape)), 0))

    def sample(i: Array, noise: Array) -> Array:
        # Far enough to round anew, and so near that a second difference holds nothing else.
        nudge = 256 * eps * jnp.where(i % 2, -points, points) * probe(points, i // 2)
        change = jnp.sum(_finite(agents.subgradients(points + nudge) - gradients), 0)
        return noise.at[i // 2].add(change / 6**0.5)  # (1, -2, 1) has six times the variance

    noise = jnp.zeros((const.NOISE_SAMPLES, len(gradient)), points.dtype)
    noise = _repeat(2 * const.NOISE_SAMPLES, sample, noise)

    if agents.any_term(lambda term: not term.smooth):
        cold, exactly = agents.cold_start(points, "nonsmooth"), jnp.zeros((), points.dtype)
        _, nonsmooth_prox = jax.linearize(
            lambda v: agents.prox(v, setup.step, cold, exactly, "nonsmooth").x,
            inputs - setup.step * agents.smooth_gradient(points),
        )

        def stiffness(p: Array) -> Array:
            return jnp.mean(p - nonsmooth_prox(jnp.broadcast_to(p, points.shape)), 0)

        imbalance = jnp.abs(jnp.sum(goal - points, 0))
        rounding = const.DIRECTION_ROUNDINGS * eps * jnp.sum(jnp.abs(inputs), 0)
        unsettled = (sizes > 0) & (imbalance > 0.01 * setup.step * sizes + rounding)
        free = _free_directions(stiffness, _candidates(gradient, hessian, stiffness), unsettled)
    else:
        zeros = jnp.zeros_like(gradient)
        basis = _candidates(gradient, hessian, None)
        free = _Free(basis, basis, zeros, zeros)
    step, error_bound, flattest = _descend(hessian, gradient, free, noise, sizes)

    def curvature(moves: Array) -> Array:
        moves = jnp.broadcast_to(moves, points.shape)
        return jnp.sum(_finite(moves * linear(moves)))

    return ReducedStep(step, error_bound, flattest, sizes, curvature)
