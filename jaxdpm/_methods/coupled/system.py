"""Writes a coupled problem as  minimize f(x) + g(Kw - b),  where K never mixes two agents.

A budget  lower <= Σ A_i x_i <= upper  is a sum over the whole network. So each agent gets an equal
share of the bounds, and may trade it with its neighbours by a flow φ along each edge:

    lower / m  <=  A_i x_i + Σ (φ at agent i's ends of its edges)  <=  upper / m

Each end keeps its own copy of the flow, and the two must add up to 0. Summing over the agents
gives the budget back. w holds the points x and the flows, and the rows of K are:

    own      the agents' pieces that have a prox
    budget   each agent's row above
    flows    the two copies of each flow
    shared   the shared entries at each end of an edge, which must be equal
    edges    the points at each end of an edge, whose difference has a cost

The last three are the links. Their prox is all that needs a message.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._network.graphs import Network, linked
from jaxdpm._numerics import trees
from jaxdpm._numerics.arrays import Points
from jaxdpm._numerics.trees import Elementwise
from jaxdpm._optimality import program
from jaxdpm._optimality.program import Change, Point, Program
from jaxdpm._problem.coupling import Coupling, charges, use
from jaxdpm._problem.setup import Setup
from jaxdpm.sets._simple import Box


class Variables(NamedTuple):
    x: Points
    flows: Any  # (2, edges, p), or None


class LinkRows(NamedTuple):
    """Each is (2, edges, k), or None."""

    flows: Any = None
    shared: Any = None
    edges: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SystemRows(Elementwise):
    own: program.Rows
    budget: Any  # (m, p), or None
    links: LinkRows


def _mean_of_ends(values: Array) -> Array:
    """Returns it at both ends."""
    return (values + values[::-1]) / 2


class System(NamedTuple):
    whole: Program  # the same problem, with the couplings as rows over all the agents
    coupling: Coupling
    network: Network

    @classmethod
    def of(cls, setup: Setup) -> "System":
        assert setup.coupling is not None
        return cls(Program.of(setup), setup.coupling, setup.network)

    @property
    def own(self) -> Program:
        """Returns the agents' problems without the couplings."""
        return self.whole._replace(ties={})

    def total(self, flows: Array) -> Array:
        """Each agent adds up the values at its ends of the edges."""
        return self.network.collect(*(flows * linked(self.network)[:, None]))

    def at_ends(self, values: Array) -> Array:
        """Applies the transpose of `total`."""
        return jnp.stack(self.network.ends(values)) * linked(self.network)[:, None]

    def without_flows(self, x: Points) -> Variables:
        budget, edges = self.coupling.budget, len(self.network.edges)
        return Variables(x, budget and jnp.zeros((2, edges, len(budget.lower)), x.dtype))

    def rows(self, own: program.Rows, w: Variables, change: Change = lambda a: a) -> SystemRows:
        """Returns the `own` rows, and the couplings' part of Kw."""
        coupling, budget = self.coupling, self.coupling.budget
        shared = None if coupling.places is None else coupling.shared_ends(w.x)
        return SystemRows(
            own,
            budget and use(change(budget.a), w.x) + self.total(w.flows),
            LinkRows(w.flows, shared, coupling.cost and self.at_ends(w.x)),
        )

    def image(self, w: Variables) -> SystemRows:
        return self.rows(self.own.image(w.x), w)

    def sizes(self, w: Variables) -> SystemRows:
        """Adds up the sizes of the terms in each entry of `image`."""
        return self.rows(self.own.row_sizes(w.x), jax.tree.map(jnp.abs, w), jnp.abs)

    def adjoint(self, v: SystemRows, like: Points) -> Variables:
        x, flows = self.own.adjoint(v.own, like) + self.from_links(v.links, like), None
        if budget := self.coupling.budget:
            x += charges(budget.a, v.budget)
            flows = v.links.flows + self.at_ends(v.budget)
        return Variables(x, flows)

    def from_links(self, v: LinkRows, like: Points) -> Any:
        total = 0 if v.shared is None else self.coupling.from_shared_ends(v.shared, like)
        return total + (0 if v.edges is None else self.total(v.edges))

    def tied(self, v: SystemRows) -> SystemRows:
        """Averages over the rows that must share a penalty."""
        links = jax.tree.map(_mean_of_ends, v.links)
        if (edges := links.edges) is not None:
            tied = self.whole.ties["edges"].tied(edges[0].ravel()).reshape(edges.shape[1:])
            links = links._replace(edges=self.network.at_ends(jnp.broadcast_to(tied, edges.shape)))
        return SystemRows(self.own.tied(v.own) + trees.zeros(v.own), v.budget, links)

    def link_prox(self, u: LinkRows, r: LinkRows) -> LinkRows:
        edges = None
        if u.edges is not None:  # the mean of the two ends stays, and their difference has the cost
            difference = jnp.subtract(*u.edges)
            half = self.whole.ties["edges"].prox(difference.ravel(), r.edges[0].ravel() / 2) / 2
            halves = self.network.at_ends(jnp.stack([half, -half]).reshape(u.edges.shape))
            edges = _mean_of_ends(u.edges) + halves
        return LinkRows(
            None if u.flows is None else (u.flows - u.flows[::-1]) / 2,
            None if u.shared is None else _mean_of_ends(u.shared),
            edges,
        )

    def share(self) -> Box:
        """Returns the bounds on each agent's row of the budget."""
        budget, m = self.coupling.budget, self.network.size
        assert budget is not None
        return Box(budget.lower / m, budget.upper / m)

    def prox(self, u: SystemRows, r: SystemRows, links: LinkRows | None = None) -> SystemRows:
        """`links` may have been found already, from the messages that came."""
        return SystemRows(
            self.own.prox(u.own, r.own),
            None if u.budget is None else self.share().project(u.budget),
            self.link_prox(u.links, r.links) if links is None else links,
        )

    def in_whole(
        self, x: Points, z: SystemRows, y: SystemRows, r: SystemRows
    ) -> tuple[Point, program.Rows]:
        """Returns the point and the penalties in the rows of the `whole` problem."""
        ties = {}
        if z.budget is not None:
            ties["budget"] = (
                jnp.sum(z.budget, 0),
                jnp.mean(y.budget, 0),
                1 / jnp.sum(1 / r.budget, 0),
            )
        for name in {"shared", "edges"} & set(self.whole.ties):
            ends, pulls, penalties = (getattr(rows.links, name) for rows in (z, y, r))
            ties[name] = jax.tree.map(jnp.ravel, (ends[0] - ends[1], pulls[0], penalties[0] / 2))
        whole = [
            program.Rows(rows.own.own, {name: parts[k] for name, parts in ties.items()})
            for k, rows in enumerate((z, y, r))
        ]
        return Point(x, whole[0], whole[1]), whole[2]
