"""Moves values along the edges of a connected, weighted graph, and mixes them by its W."""

import dataclasses
import functools
import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._numerics.arrays import Numbers, Points, Scalar, divide, norm

# A sum written out slot by slot pays in XLA, which runs gathers from points of so many bytes...
_MANY_BYTES = 2**22
_FEW_NEIGHBOURS = 32  # ...and it is quick to compile up to this many slots

# "mixing": the weights are those of a mixing matrix. "directed": only tails send.
NetworkForm = Literal["plain", "mixing", "directed"]


class _HasEdges:
    """These are not fields, so that a subclass may store these or compute them."""

    edges: Numbers
    weights: Numbers
    homes: Any = None  # see `homes.Homes`


class Network(eqx.Module, _HasEdges):
    """This is a graph on `size` agents, with `edges` (E, 2) and `weights` (E,).

    `lambda_max` bounds the Laplacian's eigenvalues from above, and `lambda_2` is, or
    estimates, the smallest one that is not zero. Edge e runs from its tail to its head;
    unless the network is directed, that only says which of the two keeps its variable in PDM.
    """

    size: int = eqx.field(static=True)
    lambda_max: Numbers
    lambda_2: Numbers
    form: NetworkForm = eqx.field(static=True, default="plain", kw_only=True)

    def prepare(self) -> "Network":
        """Returns the network as steps use it."""
        return self

    def at_agents(self, values: Array) -> Array:
        """Returns the values, each row now with its agent. That matters only between processes."""
        return values

    def at_ends(self, values: Array) -> Array:
        """Works as `at_agents`, for (2, edges, ...) values at the tails and at the heads."""
        return values

    def ends(self, x: Array) -> tuple[Array, Array]:
        """Returns the rows of `x` at each edge's tail and at its head."""
        return x[self.edges[:, 0]], x[self.edges[:, 1]]

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        """Returns for each agent, the sum of the values at its ends of the edges."""
        total = jnp.zeros((self.size, *at_tails.shape[1:]), at_tails.dtype)
        return total.at[self.edges[:, 0]].add(at_tails).at[self.edges[:, 1]].add(at_heads)

    def laplacian(self, x: Points) -> Points:
        tails, heads = self.ends(x)
        flow = self.weights[:, None] * (tails - heads)
        return self.collect(flow, -flow)

    def nearby_max(self, x: Array) -> Array:
        """Returns for each agent, the largest of its own row and its neighbours' rows."""
        tails, heads = self.ends(x)
        return x.at[self.edges[:, 0]].max(heads).at[self.edges[:, 1]].max(tails)

    def largest_degree(self) -> int:
        """Returns a bound that the shapes alone give."""
        return max(min(self.size - 1, len(self.edges)), 1)

    def edge_slots(self) -> Any:
        """Returns each agent's places among all tails, then all heads, and then one blank."""
        tails, heads = jnp.asarray(self.edges).T
        ends = jnp.where(jnp.tile(tails != heads, 2), jnp.concatenate([tails, heads]), self.size)
        degrees, turn = jnp.bincount(ends, length=self.size), jnp.arange(self.largest_degree())
        places = (
            jnp.argsort(ends).at[(jnp.cumsum(degrees) - degrees)[:, None] + turn].get(mode="clip")
        )
        return jnp.where(turn < degrees[:, None], places, len(ends))

    def gaps(self, x: Array) -> Array:
        """Returns the distance between the agents at the two ends of each edge."""
        tails, heads = self.ends(x)
        return norm(tails - heads)

    def disagreement(self, x: Points) -> Scalar:
        return norm(jnp.sqrt(self.weights) * self.gaps(x))


class Cycle(Network):
    """This is the ring (3.3): edge i joins agent i to i + 1. Two agents are joined twice."""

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
        xp = np if isinstance(self.lambda_max, np.ndarray) else jnp  # spares the host a device call
        return xp.ones(self.size, self.lambda_max.dtype)

    def edge_slots(self) -> Any:
        agents = np.arange(self.size, dtype=np.int32)
        return np.stack([self.size + np.roll(agents, 1), agents], 1)

    def roll(self, x: Array, shift: int) -> Array:
        return jnp.roll(x, shift, 0)

    def ends(self, x: Array) -> tuple[Array, Array]:
        return x, self.roll(x, -1)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        return at_tails + self.roll(at_heads, 1)

    def laplacian(self, x: Points) -> Points:
        # (5.3). Differences first: 2x - left - right would round at the size of x. In this form
        # two neighbours have one difference in common, which a GPU's thread computes once.
        return (x - self.roll(x, 1)) - (self.roll(x, -1) - x)

    def nearby_max(self, x: Array) -> Array:
        return jnp.maximum(x, jnp.maximum(self.roll(x, 1), self.roll(x, -1)))


class Graph(Network):
    """This is any other network. A step costs O(edges)."""

    edges: Numbers
    weights: Numbers
    # (m, largest degree): each agent's places among all tails, then all heads, then a blank.
    # None where a few agents have so many edges that the table would be mostly blanks.
    slots: Numbers

    @classmethod
    def of(
        cls, m: int, spectrum: Any, edges: np.ndarray, weights: Numbers, form: NetworkForm = "plain"
    ) -> "Graph":
        ends = edges.T.ravel()
        degrees, slots = np.bincount(ends, minlength=m), None
        if m * degrees.max() <= 4 * len(ends) + 256:
            slots = np.full((m, max(degrees.max(), 1)), len(ends), np.int32)
            slots[np.arange(slots.shape[1]) < degrees[:, None]] = np.argsort(ends, kind="stable")
        return cls(m, spectrum[0], spectrum[1], edges, weights, slots, form=form)

    def edge_slots(self) -> Any:
        return super().edge_slots() if self.slots is None else self.slots

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        if self.slots is None:
            return super().collect(at_tails, at_heads)
        blank = jnp.zeros((1, *at_tails.shape[1:]), at_tails.dtype)
        return jnp.sum(jnp.concatenate([at_tails, at_heads, blank])[self.slots], 1)

    def prepare(self) -> Network:
        m, edges, weights = self.size, self.edges, self.weights
        same = (m, self.lambda_max, self.lambda_2, edges, weights, self.slots)
        if m >= 32 and 16 * len(edges) >= m**2:
            return _DenseGraph(*same, laplacian_matrix(m, edges, weights), form=self.form)
        if self.slots is None:
            return self
        others = jnp.concatenate([edges[:, 1], edges[:, 0], jnp.zeros(1, edges.dtype)])[self.slots]
        others = jnp.where(self.slots < 2 * len(edges), others, jnp.arange(m, dtype="i4")[:, None])
        slot_weights = jnp.concatenate([weights, weights, jnp.zeros(1, weights.dtype)])[self.slots]
        return _TabledGraph(*same, others, slot_weights, form=self.form)


class TakesTurns:
    """Marks a network that is the union of graphs which take turns."""

    turns: Numbers  # (period, edges): the weights in each round, 0 where an edge is absent


class Varying(Graph, TakesTurns):
    turns: Numbers

    def prepare(self) -> Network:
        return self


class _TabledGraph(Graph):
    """Each agent reads its neighbours, which is faster than scattering from the edges."""

    neighbours: Array
    slot_weights: Array

    def laplacian(self, x: Points) -> Points:
        def differences(slots: Any) -> Array:
            places = x.at[self.neighbours[:, slots]]
            others = places.get(mode="promise_in_bounds", wrap_negative_indices=False)
            return self.slot_weights[:, slots, None] * (x[:, None] - others)

        degree = self.slot_weights.shape[1]
        if x.size * x.dtype.itemsize < _MANY_BYTES or degree > _FEW_NEIGHBOURS:
            return jnp.sum(differences(slice(None)), 1)
        # Slot by slot, the neighbours' rows are added as they are read, and never stored.
        return functools.reduce(
            jnp.add, (differences(slice(k, k + 1))[:, 0] for k in range(degree))
        )


class _DenseGraph(Graph):
    """With this many edges a matrix product is faster still."""

    matrix: Array

    def laplacian(self, x: Points) -> Points:
        return self.matrix @ x


def degree_of(edges: np.ndarray) -> int:
    """Returns the most of these edges that meet at one agent, but at least 1."""
    return max(int(np.bincount(edges.ravel(), minlength=1).max()), 1)


def laplacian_matrix(m: int, edges: Any, weights: Array) -> Array:
    half = jnp.zeros((m, m), weights.dtype).at[edges[:, 0], edges[:, 1]].add(weights)
    return jnp.diag(jnp.sum(half + half.T, 1)) - half - half.T


def linked(network: Network, weights: Array | None = None) -> Array:
    """Returns 1 for each edge that joins two agents, and 0 for one that is padding or is absent."""
    edges, weights = jnp.asarray(network.edges), network.weights if weights is None else weights
    return ((edges[:, 0] != edges[:, 1]) & (weights > 0)).astype(weights.dtype)


def metropolis(network: Network, weights: Array | None = None) -> Array:
    links = linked(network, weights)
    return links / (1 + jnp.maximum(*network.ends(network.collect(links, links))))


class Mixing(eqx.Module):
    """I - W is `scale` times the Laplacian of `network`."""

    network: Network
    scale: float = eqx.field(static=True, default=1.0)

    @classmethod
    def of(cls, network: Network) -> "Mixing":
        if isinstance(network, Cycle):
            return cls(network, 1 / 3)
        if network.form == "mixing":
            return cls(network)
        if isinstance(network, Graph):
            spectrum = network.size, network.lambda_max, network.lambda_2
            return cls(
                Graph(*spectrum, network.edges, metropolis(network), network.slots).prepare()
            )
        return cls(dataclasses.replace(network, weights=metropolis(network)))  # type: ignore[call-arg]


def mixing_spectrum(network: Network) -> tuple[Array, Array]:
    """Bounds I - W: under its least eigenvalue that is not 0, and over its largest."""
    if network.size == 1:
        return jnp.ones_like(network.lambda_2), jnp.ones_like(network.lambda_2)
    shares = network.weights if network.form == "mixing" else metropolis(network)
    ratios, links = divide(shares, network.weights), linked(network) > 0
    gap = network.lambda_2 * jnp.min(jnp.where(links, ratios, jnp.inf))
    if isinstance(network, TakesTurns):  # no agent keeps less than it gives to one neighbour
        most = jnp.max(network.collect(*[linked(network)] * 2))
        return gap / len(network.turns), 2 * most / (1 + most)
    discs = 2 * jnp.max(network.collect(shares, shares))  # Gershgorin's
    return gap, jnp.minimum(network.lambda_max * jnp.max(ratios), discs)
