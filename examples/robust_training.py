"""Trains an encoder through a geometric-median layer while 3 agents in 10 send garbage.

Usage: python examples/robust_training.py [PICTURE]
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdpm as jd

random = np.random.default_rng(0)
targets = random.normal(size=(32, 2))
readings = (targets @ random.normal(size=(2, 4)))[:, None] + 0.1 * random.normal(size=(32, 10, 4))
readings[:, :3] = 10 * random.normal(size=(32, 3, 4))


def median(features: jax.Array) -> jax.Array:
    return jd.solve(
        jd.Problem(jd.functions.Distance(features)), jd.MultiplierDPM(), max_steps=500
    ).mean


def train(aggregate: Callable[[jax.Array], jax.Array]) -> list[float]:
    @jax.jit
    @jax.value_and_grad
    def loss(encoder: jax.Array) -> jax.Array:
        return jnp.mean((jax.vmap(aggregate)(readings @ encoder) - targets) ** 2)

    encoder, optimizer = jnp.eye(4, 2) / 10, optax.adam(0.05, b1=0.7)
    state, losses = optimizer.init(encoder), []
    for _ in range(100):
        value, gradient = loss(encoder)
        updates, state = optimizer.update(gradient, state)
        encoder = optax.apply_updates(encoder, updates)
        losses.append(float(value))
    return losses


curves = {"geometric median": train(median), "average": train(lambda features: features.mean(0))}
figure = Figure(layout="constrained")
ax = figure.subplots()
for name, losses in curves.items():
    print(f"{name}: final loss {losses[-1]:.4f}")
    ax.semilogy(losses, label=name)
ax.set(xlabel="training step", ylabel="mean squared error")
ax.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "robust_training.png")
assert curves["geometric median"][-1] < 0.1 * curves["average"][-1]
