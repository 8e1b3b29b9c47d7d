"""Defines a network whose agents live in several processes.

It computes what any other does. It also says where each array lies: an agent's row with its
process, and a value at an edge's end with the agent there. The messages follow from that.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.graphs import Network, TakesTurns, degree_of
from jaxdpm._numerics.arrays import Numbers, Points, T
from jaxdpm._processes.owners import Constant, Owners, placed


def homes_of(counts: Sequence[int]) -> np.ndarray:
    """Returns each agent's process."""
    return np.repeat(np.arange(len(counts)), counts)


def agents_of(counts: Sequence[int], process: int) -> slice:
    return slice(sum(counts[:process]), sum(counts[: process + 1]))


@dataclasses.dataclass(frozen=True)
class Homes:
    counts: tuple[int, ...]  # of each process's agents, which are consecutive
    of_kinds: tuple[int, ...]  # each kind of agent has one process
    edges: Constant
    neighbours: tuple[tuple[int, int], ...]  # the processes that may send each other entries

    @classmethod
    def of(cls, counts: Any, of_kinds: Any, edges: np.ndarray, also: Any = ()) -> "Homes":
        """The pairs of agents in `also` may talk too, though they have no edge."""
        agents = homes_of(counts)
        pairs = agents[np.concatenate([edges, np.reshape(also, (-1, 2))]).astype(int)]
        pairs = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).tolist()
        return cls(tuple(counts), tuple(of_kinds), Constant(edges), tuple(map(tuple, pairs)))

    @property
    def of_agents(self) -> np.ndarray:
        return homes_of(self.counts)

    @property
    def of_ends(self) -> np.ndarray:
        """Returns (2, edges): the process at each tail, and at each head."""
        return self.of_agents[self.edges.array.T]

    def agents_of(self, process: int) -> slice:
        return agents_of(self.counts, process)

    def home(self, process: int) -> "Home":
        own = self.agents_of(process)
        return Home(process, own.start, own.stop)


def _at(homes: np.ndarray, x: Array, before: np.ndarray | None = None) -> Array:
    earlier = None if before is None else Owners.by_rows(before, x.ndim)
    return placed(x, Owners.by_rows(homes, x.ndim), earlier)


class Home(eqx.Module):
    """Leads between all the agents' rows and those of one process, which holds its own whole."""

    process: int = eqx.field(static=True)
    start: int = eqx.field(static=True)  # its agents are those from here...
    stop: int = eqx.field(static=True)  # ...to before here

    def _as_part(self, x: Array) -> Owners:
        return Owners.by_rows(np.array([self.process]), x.ndim)

    def there(self, rows: Array) -> Array:
        return placed(rows[self.start : self.stop], Owners(self.process), self._as_part(rows))

    def kept(self, tree: T) -> T:
        """Returns its arrays as this process's. Even zeros may have the shape of its data."""

        def own(x: Array) -> Array:
            return x if x.dtype == jax.dtypes.float0 else placed(x, Owners(self.process))

        return jax.tree.map(own, tree)

    def back(self, rows: Array) -> Array:
        return placed(rows, self._as_part(rows), Owners(self.process))


class PrivateGraph(Network):
    """`fingerprints` has a hash of each process's data, which never leaves that process."""

    weights: Numbers
    homes: Homes = eqx.field(static=True)
    fingerprints: Any = None

    @property
    def edges(self) -> Numbers:  # type: ignore[override]
        return self.homes.edges.array

    def largest_degree(self) -> int:
        return degree_of(self.edges)

    def at_agents(self, values: Array) -> Array:
        return _at(self.homes.of_agents, values)

    def at_ends(self, values: Array) -> Array:
        return _at(self.homes.of_ends, values)

    def ends(self, x: Array) -> tuple[Array, Array]:
        tails, heads = map(_at, self.homes.of_ends, super().ends(jnp.asarray(x)))
        return tails, heads

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        return super().collect(*map(_at, self.homes.of_ends, (at_tails, at_heads)))

    def nearby_max(self, x: Array) -> Array:
        return super().nearby_max(self.at_agents(jnp.asarray(x)))

    def laplacian(self, x: Points) -> Points:
        """Each end takes the difference itself, so that one exchange will do."""
        (tails, heads), (first, second) = self.ends(x), self.homes.of_ends
        at_tails = tails - _at(first, heads, second)
        at_heads = heads - _at(second, tails, first)
        return self.collect(self.weights[:, None] * at_tails, self.weights[:, None] * at_heads)


class _PrivateVarying(PrivateGraph, TakesTurns):
    turns: Numbers = None


def private(network: Network, homes: Homes) -> PrivateGraph:
    parts = network.size, network.lambda_max, network.lambda_2, network.weights, homes
    if isinstance(network, TakesTurns):
        return _PrivateVarying(*parts, None, network.turns, form=network.form)
    return PrivateGraph(*parts, form=network.form)
