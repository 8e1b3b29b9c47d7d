"""The median of 32 gradients of a million numbers each, beside Weiszfeld's iteration unrolled.

Usage: python -m bench.aggregation
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from bench.measure import hardware, in_turns, peak_growth, print_table
from tests.helpers import oracles

AGENTS, CORRUPTED = 32, 6
LIKE = {"b": jnp.zeros(1000), "w": jnp.zeros((999, 1000))}


def ours(gradients: Any) -> Any:
    return jd.solve(jd.Problem(jd.functions.Distance(gradients), like=LIKE)).mean


def weiszfeld(gradients: Any, steps: int) -> Any:
    def mean(pulls: jax.Array) -> Any:
        return jax.tree.map(lambda a: jnp.tensordot(pulls / pulls.sum(), a, 1), gradients)

    def step(pulls: jax.Array, _: None) -> tuple[jax.Array, None]:
        gaps = jax.tree.map(lambda a, z: (a - z).reshape(AGENTS, -1), gradients, mean(pulls))
        return jax.lax.rsqrt(sum(jnp.sum(gap**2, 1) for gap in jax.tree.leaves(gaps))), None

    # Recomputing a step is faster than storing its gaps, and keeps the memory linear.
    return mean(jax.lax.scan(jax.checkpoint(step), jnp.ones(AGENTS), length=steps)[0])


def _flat(tree: Any, *lead: int) -> np.ndarray:
    return np.concatenate([np.reshape(x, (*lead, -1)) for x in jax.tree.leaves(tree)], -1)


def main() -> None:
    random = np.random.default_rng(0)
    scales = np.r_[np.full(CORRUPTED, 1e3), np.ones(AGENTS - CORRUPTED)]
    weights = jax.tree.map(lambda x: random.standard_normal(x.shape, "f"), LIKE)
    data = jax.tree.map(
        lambda x: jnp.stack([np.float32(s) * random.standard_normal(x.shape, "f") for s in scales]),
        LIKE,
    )
    truth = oracles.median_gradient(_flat(data, AGENTS), np.float64(_flat(weights)))

    def with_gradient(median: Callable[[Any], Any]) -> Any:
        def both(data: Any, weights: Any) -> Any:
            value, pull = jax.vjp(median, data)
            return value, pull(weights)[0]

        return partial(jax.jit(both).lower(data, weights).compile(), data, weights)

    def errors(results: Any) -> np.ndarray:
        pairs = zip((_flat(results[0]), _flat(results[1], AGENTS)), truth, strict=True)
        return np.array([np.linalg.norm(got - true) / np.linalg.norm(true) for got, true in pairs])

    runners = {"jaxdpm": (ours, with_gradient(ours))}
    reached = errors(runners["jaxdpm"][1]())
    for steps in range(4, 60, 2):  # about the fewest that are as accurate
        peer = partial(weiszfeld, steps=steps)
        if (errors((compiled := with_gradient(peer))()) <= reached).all():
            break
    runners[f"Weiszfeld, {steps} steps"] = peer, compiled

    size, rows = sum(x.nbytes for x in jax.tree.leaves(data)), []
    forward = in_turns([partial(jax.jit(f), data) for f, _ in runners.values()], budget=20)
    backward = in_turns([compiled for _, compiled in runners.values()], budget=20)
    for i, (name, (_, compiled)) in enumerate(runners.items()):
        growth, results = peak_growth(compiled)
        times = forward[i, 0], backward[i, 0]
        rows.append([name, *times, *errors(results), 1 + 1e6 * growth / size])
    print(hardware())
    header = ["Median, s", "With gradient, s", "Error", "Of the gradient", "Peak memory / data"]
    print_table(["", *header], rows)


if __name__ == "__main__":
    main()
