"""Trains an encoder through a geometric-median layer while 3 agents in 10 send garbage.

Usage: python examples/robust_training.py [PICTURE]
"""

import sys
from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdpm as jd

STEPS = 200
random = np.random.default_rng(0)
targets = random.normal(size=(32, 2))
readings = (targets @ random.normal(size=(2, 4)))[:, None] + 0.1 * random.normal(size=(32, 10, 4))
readings[:, :3] = 10 * random.normal(size=(32, 3, 4))


def median(encoder: Any, readings: jax.Array, state: Any, max_steps: int) -> jd.Solution:
    problem = jd.Problem(jd.functions.Distance(jax.vmap(encoder)(readings)))
    return jd.solve(problem, state=state, max_steps=max_steps)


@jax.jit
def medians(encoder: Any, states: Any, max_steps: int = 5000) -> jd.Solution:
    return jax.vmap(median, (None, 0, 0, None))(encoder, readings, states, max_steps)


def through_median(encoder: Any, last: jd.Solution) -> tuple[jax.Array, jd.Solution]:
    solutions = medians(encoder, last.state)
    return solutions.mean, solutions


def through_average(encoder: Any, last: Any) -> tuple[jax.Array, Any]:
    return jax.vmap(encoder)(readings.mean(1)), last


def train(layer: Callable[..., Any], last: Any) -> tuple[list[float], list[Any], Any]:
    """The losses, the encoders, and what the layer last returned."""

    def loss(encoder: Any, last: Any) -> tuple[jax.Array, Any]:
        estimates, last = layer(encoder, last)
        return jnp.mean((estimates - targets) ** 2), last

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(encoder: Any, moments: Any, last: Any) -> Any:
        (value, last), gradient = jax.value_and_grad(loss, has_aux=True)(encoder, last)
        updates, moments = optimizer.update(gradient, moments)
        return optax.apply_updates(encoder, updates), moments, last, value

    encoder, moments, losses, encoders = first, optimizer.init(first), [], []
    for _ in range(STEPS):
        encoders.append(encoder)
        encoder, moments, last, value = step(encoder, moments, last)
        losses.append(float(value))
    chex.clear_trace_counter()
    return losses, encoders, last


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS), b1=0.7)
first = eqx.nn.Linear(4, 2, key=jax.random.key(0))
losses, encoders, last = train(through_median, medians(first, None, 0))
warm = last.steps.mean() / STEPS  # `steps` keeps counting
cold = np.mean([medians(encoder, None, 5000).steps for encoder in encoders[5::10]])
print(f"steps in a call: {cold:.0f} from a cold start, {warm:.0f} from a warm one")

curves = {"geometric median": losses, "average": train(through_average, None)[0]}
figure = Figure(layout="constrained")
ax = figure.subplots()
for name, losses in curves.items():
    print(f"{name}: final loss {losses[-1]:.4f}")
    ax.semilogy(losses, label=name)
ax.set(xlabel="training step", ylabel="mean squared error")
ax.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "robust_training.png")
assert curves["geometric median"][-1] < 0.1 * curves["average"][-1]
assert cold >= 3 * warm
