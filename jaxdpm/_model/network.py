"""How values move along the edges of a connected, undirected, weighted graph."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._model.arrays import Numbers, norm


class Network(eqx.Module):
    """A graph on `size` agents, with `edges` (E, 2) and `weights` (E,).

    `lambda_max` bounds the Laplacian's eigenvalues from above, and `lambda_2` is, or
    estimates, the smallest one that is not zero. Edge e runs from its tail to its head;
    the direction only says which of the two keeps the edge's variable in PDM.
    """

    size: int = eqx.field(static=True)
    lambda_max: Numbers
    lambda_2: Numbers
    edges: eqx.AbstractVar[Numbers]
    weights: eqx.AbstractVar[Numbers]

    def prepare(self) -> "Network":
        """The network as steps use it."""
        return self

    def ends(self, x: Array) -> tuple[Array, Array]:
        """The rows of `x` at each edge's tail and at its head."""
        return x[self.edges[:, 0]], x[self.edges[:, 1]]

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """For each agent, the sum of the values at its ends of the edges."""
        total = jnp.zeros((self.size, *at_tails.shape[1:]), at_tails.dtype)
        return total.at[self.edges[:, 0]].add(at_tails).at[self.edges[:, 1]].add(at_heads)

    def laplacian(self, x: Array) -> Array:
        tails, heads = self.ends(x)
        flow = self.weights[:, None] * (tails - heads)
        return self.collect(flow, -flow)

    def nearby_max(self, x: Array) -> Array:
        """For each agent, the largest of its own row and its neighbours' rows."""
        tails, heads = self.ends(x)
        return x.at[self.edges[:, 0]].max(heads).at[self.edges[:, 1]].max(tails)

    def gaps(self, x: Array) -> Array:
        """The distance between the agents at the two ends of each edge."""
        tails, heads = self.ends(x)
        return norm(tails - heads)

    def disagreement(self, x: Array) -> Array:
        return norm(jnp.sqrt(self.weights) * self.gaps(x))


class Cycle(Network):
    """The paper's ring (3.3): edge i joins agent i to i + 1. Two agents are joined twice."""

    @classmethod
    def of(cls, m: int) -> "Cycle":
        lambda_2 = 4 * math.sin(math.pi / max(m, 2)) ** 2
        return cls(m, np.asarray(4.0), np.asarray(lambda_2))  # 4 is Lemma 4.1

    @property
    def edges(self) -> Numbers:  # type: ignore[override]
        agents = np.arange(self.size, dtype=np.int32)
        return np.stack([agents, np.roll(agents, -1)], axis=1)

    @property
    def weights(self) -> Numbers:  # type: ignore[override]
        return jnp.ones(self.size, self.lambda_max.dtype)

    def ends(self, x: Array) -> tuple[Array, Array]:
        return x, jnp.roll(x, -1, 0)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        return at_tails + jnp.roll(at_heads, 1, 0)

    def laplacian(self, x: Array) -> Array:
        # (5.3). Differences first: 2x - left - right would round at the size of x.
        return (x - jnp.roll(x, 1, 0)) + (x - jnp.roll(x, -1, 0))

    def nearby_max(self, x: Array) -> Array:
        return jnp.maximum(x, jnp.maximum(jnp.roll(x, 1, 0), jnp.roll(x, -1, 0)))


class Graph(Network):
    """Any other network. A step costs O(edges)."""

    edges: Numbers
    weights: Numbers

    def prepare(self) -> Network:
        if self.size < 16 or 16 * len(self.edges) < self.size**2:
            return self
        matrix = laplacian_matrix(self.size, self.edges, self.weights)
        return _DenseGraph(
            self.size, self.lambda_max, self.lambda_2, self.edges, self.weights, matrix
        )


class _DenseGraph(Graph):
    """With this many edges a matrix product beats gathers and scatters."""

    matrix: Array

    def laplacian(self, x: Array) -> Array:
        return self.matrix @ x


def laplacian_matrix(m: int, edges: Any, weights: Array) -> Array:
    half = jnp.zeros((m, m), weights.dtype).at[edges[:, 0], edges[:, 1]].add(weights)
    return jnp.diag(jnp.sum(half + half.T, 1)) - half - half.T
