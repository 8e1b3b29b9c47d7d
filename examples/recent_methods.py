"""ProxSkip, GT-SAGA, push-sum and a trimmed mean, each written against `jaxdpm.extend`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from jaxdpm.extend import Method, Round, Setup, parameter


class State(NamedTuple):
    x: jax.Array
    y: Any = None
    table: Any = None


class ProxSkip(Method):
    """Takes local steps, and a round with probability p (Mishchenko et al., 2022)."""

    alpha: float = parameter(default=0.02)
    p: float = parameter("between 0 and 1", default=0.2)

    def init(self, x: jax.Array, setup: Setup) -> State:
        return State(x, jnp.zeros_like(x))

    def step(self, state: State, agents: Round) -> State:
        z = state.x - self.alpha * (agents.gradient(state.x) - state.y)
        talks = jax.random.bernoulli(agents.key(), self.p)
        x = (z + agents.mix(z, when=talks)) / 2  # (I + W) / 2 has no negative eigenvalue
        return State(x, state.y + self.p / self.alpha * (x - z))


class GTSAGA(Method):
    """Tracks the mean of SAGA's estimates, from one row a step (Xin, Khan and Kar, 2020)."""

    alpha: float = parameter(default=0.004)

    def init(self, x: jax.Array, setup: Setup) -> State:
        return State(x, jnp.zeros_like(x), jnp.zeros((len(x), setup.rows, x.shape[1]), x.dtype))

    def step(self, state: State, agents: Round) -> State:
        (m, rows, _), table = state.table.shape, state.table
        chosen = jax.random.randint(agents.key(), (m,), 0, rows)
        change = agents.gradient(state.x, rows=chosen) - table[jnp.arange(m), chosen]
        estimate = rows * change + table.sum(1)
        x, tracker = agents.mix((state.x, state.y + estimate))
        x -= self.alpha * (state.y + estimate)
        return State(x, tracker - estimate, table.at[jnp.arange(m), chosen].add(change))


class PushSum(Method):
    """Averages the starting points over one-way links (Kempe, Dobra and Gehrke, 2003)."""

    def init(self, x: jax.Array, setup: Setup) -> State:
        return State(x, (x, jnp.ones_like(x[:, :1])))

    def step(self, state: State, agents: Round) -> State:
        total, weight = agents.push(state.y)
        return State(total / weight, (total, weight))


class TrimmedMean(Method):
    """Averages the neighbours without the `trim` least and largest values (Yin et al., 2018)."""

    trim: int = 1

    def init(self, x: jax.Array, setup: Setup) -> State:
        return State(x)

    def step(self, state: State, agents: Round) -> State:
        values, heard = agents.neighbours(state.x)
        ordered = jnp.sort(jnp.where(heard[..., None], values, jnp.inf), 1)
        ranks = jnp.arange(heard.shape[1])
        kept = (ranks >= self.trim) & (ranks < heard.sum(1, keepdims=True) - self.trim)
        total = state.x + jnp.where(kept[..., None], ordered, 0).sum(1)
        return State(total / (1 + kept.sum(1, keepdims=True)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    a, b, points = (random.normal(size=shape) for shape in ((8, 5, 3), (8, 5), (8, 3)))
    fit, best = jd.functions.LeastSquares(a, b), np.linalg.lstsq(a.reshape(-1, 3), b.ravel())[0]
    one_way = jd.networks.directed(8, [(0, 4), *((i, (i + 1) % 8) for i in range(8))])
    runs = [
        (ProxSkip(), jd.Problem(fit), best),
        (GTSAGA(), jd.Problem(fit), best),
        (PushSum(), jd.Problem(n=3, network=one_way), points.mean(0)),
    ]
    for method, problem, answer in runs:
        run = jd.solve(problem, method, x0=points, key=0, reference=answer, target_error=1e-8)
        assert run.status == jd.Status.TARGET_REACHED
        print(f"{method.name}: 1e-8 after {run.steps} steps and {run.rounds} rounds")


if __name__ == "__main__":
    main()
