"""Communication networks: connected, undirected and weighted."""

from jaxdpm.networks._build import from_adjacency, from_edges, from_networkx
from jaxdpm.networks._named import chain, complete, cycle, star, torus

__all__ = [
    "chain",
    "complete",
    "cycle",
    "from_adjacency",
    "from_edges",
    "from_networkx",
    "star",
    "torus",
]
