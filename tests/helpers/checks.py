"""Assertions about solutions and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm import Status


def check_both_modes(function, data, step=1e-5, tolerance=1e-5, least=1e-3):
    """Compares one seeded direction in and one out. A single program gives all three."""
    random = np.random.default_rng(0)
    data = jax.tree.map(lambda x: np.asarray(x, float), data)
    direction = jax.tree.map(lambda x: random.normal(size=x.shape), data)

    @jax.jit
    def everything(data):
        value, forward = jax.linearize(lambda d: function(*d), data)
        weights = jnp.cos(jnp.arange(value.size)).reshape(value.shape)
        (backward,) = jax.linear_transpose(forward, data)(weights)
        reverse = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, backward, direction)))
        return value, forward(direction), reverse, weights

    above, below = (
        everything(jax.tree.map(lambda x, d, h=h: np.asarray(x + h * d), data, direction))[0]
        for h in (step, -step)
    )
    value, forward, reverse, weights = everything(data)
    expected = (above - below) / (2 * step)
    assert np.abs(expected).max() >= least
    np.testing.assert_allclose(forward, expected, atol=tolerance, rtol=tolerance)
    np.testing.assert_allclose(reverse, np.vdot(weights, expected), atol=tolerance, rtol=tolerance)
    return value, forward


def check(solution, expected, steps=3000, status=Status.CONVERGED, rtol=0, atol=1e-5):
    assert (Status(int(solution.status)), solution.steps <= steps) == (status, True)
    expected = np.broadcast_to(expected, solution.x.shape)
    np.testing.assert_allclose(solution.x, expected, rtol, atol)
