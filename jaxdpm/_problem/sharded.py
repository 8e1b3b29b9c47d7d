"""Networks whose agents lie in consecutive runs on the devices of a mesh.

Only the exchange between neighbours is written by hand. All else acts row by row or sums
over the agents, which the compiler partitions by itself.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from jaxdpm._network.graphs import Cycle, Network
from jaxdpm._numerics.arrays import Numbers
from jaxdpm._problem.shares import BY_AGENT, Lookup, Shares, padded, passed, run_length


class ShardedCycle(Cycle):
    mesh: Mesh = eqx.field(static=True)
    shares: Shares | None

    def roll(self, x: Array, shift: int) -> Array:
        def local(rows: Array) -> Array:
            if shift == 1:
                return jnp.concatenate([passed(rows[-1:], 1, self.mesh.size), rows[:-1]])
            return jnp.concatenate([rows[1:], passed(rows[:1], -1, self.mesh.size)])

        if len(x) % self.mesh.size:  # shard_map needs equal shares; the compiler does not
            x = lax.with_sharding_constraint(x, NamedSharding(self.mesh, BY_AGENT))
            return jnp.roll(x, shift, 0)
        return jax.shard_map(local, mesh=self.mesh, in_specs=BY_AGENT, out_specs=BY_AGENT)(x)


class ShardedGraph(Network):
    """Each edge lives with its tail. Loops of weight 0 give the devices equally many."""

    edges: Numbers
    weights: Numbers
    tails: Lookup
    heads: Lookup
    mesh: Mesh = eqx.field(static=True)
    shares: Shares | None

    @classmethod
    def of(cls, network: Network, mesh: Mesh, shares: Shares | None) -> "ShardedGraph":
        m, edges = network.size, np.asarray(network.edges)
        home = edges[:, 0] // run_length(m, mesh)

        def by_device(values: Any) -> list[np.ndarray]:
            return [np.asarray(values)[home == d] for d in range(mesh.size)]

        tails, heads = (Lookup.of(by_device(ends), m, mesh) for ends in edges.T)
        edges, weights = (padded(by_device(values)) for values in (edges, network.weights))
        spectrum = network.lambda_max, network.lambda_2
        return cls(m, *spectrum, edges, weights, tails, heads, mesh, shares, form=network.form)

    def ends(self, x: Array) -> tuple[Array, Array]:
        return self.tails(x), self.heads(x)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        points = jax.ShapeDtypeStruct((self.size, *at_tails.shape[1:]), at_tails.dtype)
        return jax.linear_transpose(lambda x: self.ends(x), points)((at_tails, at_heads))[0]
