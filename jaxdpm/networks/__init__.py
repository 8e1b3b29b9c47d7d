"""Communication networks."""

from jaxdpm.networks._build import from_adjacency, from_edges, from_networkx
from jaxdpm.networks._families import (
    chain,
    complete,
    cycle,
    erdos_renyi,
    exponential,
    geometric,
    star,
    torus,
)
from jaxdpm.networks._forms import directed, from_mixing, varying

__all__ = [
    "chain",
    "complete",
    "cycle",
    "directed",
    "erdos_renyi",
    "exponential",
    "from_adjacency",
    "from_edges",
    "from_mixing",
    "from_networkx",
    "geometric",
    "star",
    "torus",
    "varying",
]
