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
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdpm._model.arrays import Numbers
from jaxdpm._model.network import Cycle, Network

AXIS = "agents"
BY_AGENT = PartitionSpec(AXIS)


def _passed(rows: Array, shift: int, devices: int) -> Array:
    return lax.ppermute(rows, AXIS, [(d, (d + shift) % devices) for d in range(devices)])


class ShardedCycle(Cycle):
    mesh: Mesh = eqx.field(static=True)

    def roll(self, x: Array, shift: int) -> Array:
        def local(rows: Array) -> Array:
            if shift == 1:
                return jnp.concatenate([_passed(rows[-1:], 1, self.mesh.size), rows[:-1]])
            return jnp.concatenate([rows[1:], _passed(rows[:1], -1, self.mesh.size)])

        if len(x) % self.mesh.size:  # shard_map needs equal shares; the compiler does not
            x = lax.with_sharding_constraint(x, NamedSharding(self.mesh, BY_AGENT))
            return jnp.roll(x, shift, 0)
        return jax.shard_map(local, mesh=self.mesh, in_specs=BY_AGENT, out_specs=BY_AGENT)(x)


class ShardedGraph(Network):
    """Each edge lives with its tail. Loops of weight 0 give the devices equally many."""

    edges: Numbers
    weights: Numbers
    tails: Numbers  # rows of the device's own agents
    heads: Numbers  # rows of the same, followed by those received for each of `shifts`
    sent: tuple[Numbers, ...]  # for each shift, the rows that a device sends that far back
    shifts: tuple[int, ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    @classmethod
    def of(cls, network: Network, mesh: Mesh) -> "ShardedGraph":
        m, devices, edges = network.size, mesh.size, np.asarray(network.edges)
        rows = -(-m // devices)
        home, row = np.divmod(edges, rows)
        heads, sent, shifts, offset = row[:, 1].copy(), [], [], rows
        for shift in range(1, devices):
            crossing = (home[:, 1] - home[:, 0]) % devices == shift
            if not crossing.any():
                continue
            wanted = [np.unique(row[crossing & (home[:, 1] == d), 1]) for d in range(devices)]
            for d, theirs in enumerate(wanted):
                cut = crossing & (home[:, 1] == d)
                heads[cut] = offset + np.searchsorted(theirs, row[cut, 1])
            sent.append(_padded(wanted))
            shifts.append(shift)
            offset += len(sent[-1]) // devices

        def laid_out(values: Any) -> np.ndarray:
            return _padded([np.asarray(values)[home[:, 0] == d] for d in range(devices)])

        edges, weights, tails, heads = map(laid_out, (edges, network.weights, row[:, 0], heads))
        return cls(
            m,
            network.lambda_max,
            network.lambda_2,
            edges,
            weights,
            tails,
            heads,
            tuple(sent),
            tuple(shifts),
            mesh,
        )

    def ends(self, x: Array) -> tuple[Array, Array]:
        def local(rows: Array, tails: Array, heads: Array, sent: Any) -> tuple[Array, Array]:
            pairs = zip(sent, self.shifts, strict=True)
            received = [_passed(rows[which], -shift, self.mesh.size) for which, shift in pairs]
            return rows[tails], jnp.concatenate([rows, *received])[heads]

        x = jnp.pad(x, [(0, -len(x) % self.mesh.size)] + [(0, 0)] * (x.ndim - 1))
        mapped = jax.shard_map(local, mesh=self.mesh, in_specs=BY_AGENT, out_specs=BY_AGENT)
        return mapped(x, self.tails, self.heads, self.sent)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        points = jax.ShapeDtypeStruct((self.size, *at_tails.shape[1:]), at_tails.dtype)
        return jax.linear_transpose(lambda x: self.ends(x), points)((at_tails, at_heads))[0]


def _padded(pieces: list[np.ndarray]) -> np.ndarray:
    longest = max(1, *map(len, pieces))
    return np.concatenate(
        [np.pad(p, [(0, longest - len(p))] + [(0, 0)] * (p.ndim - 1)) for p in pieces]
    )
