"""Recovers three agents' private bounds from the decisions that the network was seen to reach.

Usage: python examples/recover_constraints.py [PICTURE]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdpm as jd

normals, hidden = np.array([[1.0, 0.2], [-0.6, 1.0], [-0.5, -1.0]]), jnp.array([1.0, 1.5, 0.7])
wishes = 3 * np.random.default_rng(0).normal(size=(24, 3, 2))


def decisions(bounds: jax.Array) -> jax.Array:
    def decide(wish: jax.Array) -> jax.Array:
        problem = jd.Problem(jd.functions.SquaredDistance(wish), jd.sets.Halfspace(normals, bounds))
        return jd.solve(problem, jd.MultiplierDPM()).mean

    return jax.vmap(decide)(wishes)


observed = decisions(hidden)
misfit = jax.jit(jax.grad(lambda bounds: jnp.mean((decisions(bounds) - observed) ** 2)))
bounds, optimizer = jnp.full(3, 0.2), optax.sgd(1.0, momentum=0.5)
state, path = optimizer.init(bounds), [bounds]
for _ in range(60):
    updates, state = optimizer.update(misfit(bounds), state)
    bounds = optax.apply_updates(bounds, updates)
    path.append(bounds)

figure = Figure(layout="constrained")
ax = figure.subplots(
    subplot_kw={"xlabel": "gradient step", "ylabel": "bound (dotted: the true one)"}
)
ax.plot(np.array(path), label=[f"agent {i}" for i in range(3)])
ax.hlines(hidden, 0, len(path), "0.4", "dotted")
ax.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "recover_constraints.png")
print(f"recovered {bounds}; the true bounds are {hidden}")
assert jnp.abs(bounds - hidden).max() < 1e-2
