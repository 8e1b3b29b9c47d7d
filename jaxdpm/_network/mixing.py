"""The mixing matrix W of a network, kept as the Laplacian I - W."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdpm._network.graphs import Cycle, Graph, Network, Varying
from jaxdpm._numerics.arrays import divide


def linked(network: Network, weights: Array | None = None) -> Array:
    """1 for each edge that joins two agents, and 0 for one that is padding or is absent."""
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
    """Bounds on I - W: under its least eigenvalue that is not 0, and over its largest."""
    if network.size == 1:
        return jnp.ones_like(network.lambda_2), jnp.ones_like(network.lambda_2)
    shares = network.weights if network.form == "mixing" else metropolis(network)
    ratios, links = divide(shares, network.weights), linked(network) > 0
    gap = network.lambda_2 * jnp.min(jnp.where(links, ratios, jnp.inf))
    if isinstance(network, Varying):  # no agent keeps less than it gives to one neighbour
        most = jnp.max(network.collect(*[linked(network)] * 2))
        return gap / len(network.turns), 2 * most / (1 + most)
    discs = 2 * jnp.max(network.collect(shares, shares))  # Gershgorin's
    return gap, jnp.minimum(network.lambda_max * jnp.max(ratios), discs)
