"""Writes a coupled problem as  minimize f(x) + g(Kw - b),  where K never mixes two agents.

w holds the points x, and for a budget a loan at each end of each edge. The rows of K are:

    own      the agents' pieces that have a prox
    budget   A_i x_i plus agent i's loans, which must lie within its equal share of the bounds
    loans    each loan; the two on an edge must add up to 0
    shared   the shared entries at each end of an edge, which must be equal
    edges    the points at each end of an edge, whose difference has a cost

The last three are the links. Their prox is all that needs a message.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.adaptive.splits import is_set
from jaxdpm._network.graphs import Network, linked
from jaxdpm._numerics.arrays import Points
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.coupling import Coupling, charges, use
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.pieces import Piece
from jaxdpm.sets._simple import Box

Change = Callable[[Array], Array] | None  # of each entry of K, which keeps 0 and 1


class Variables(NamedTuple):
    x: Points
    loans: Any  # (2, edges, p), or None


class Links(NamedTuple):
    """Each is (2, edges, k), or None."""

    loans: Any = None
    shared: Any = None
    edges: Any = None


class Rows(NamedTuple):
    own: Any  # for each kind of agent and each piece, (agents, k) or None
    budget: Any  # (m, p), or None
    links: Links


class System(NamedTuple):
    agents: Agents
    coupling: Coupling
    network: Network

    @classmethod
    def of(cls, setup: Setup) -> "System":
        assert setup.coupling is not None
        return cls(setup.agents, setup.coupling, setup.network)

    def guarded(self) -> "System":
        return System(self.agents.guarded(), self.coupling.with_cost(Agents.guarded), self.network)

    def by_piece(self, function: Callable[..., Any], rows: list[Array], *kept: Any) -> Any:
        """Works as `Agents.each_piece` on the split pieces, which lays it out as `Rows.own`."""

        def of_piece(piece: Piece, *arguments: Any) -> Any:
            return function(piece, *arguments) if piece.form == "prox" else None

        return self.agents.each_piece(of_piece, rows, *kept)

    def total(self, loans: Array) -> Array:
        """Each agent adds up the values at its ends of the edges."""
        return self.network.collect(*(loans * linked(self.network)[:, None]))

    def at_ends(self, values: Array) -> Array:
        """Applies the transpose of `total`."""
        return jnp.stack(self.network.ends(values)) * linked(self.network)[:, None]

    def without_loans(self, x: Points) -> Variables:
        budget, edges = self.coupling.budget, len(self.network.edges)
        return Variables(x, budget and jnp.zeros((2, edges, len(budget.lower)), x.dtype))

    def _rows(self, own: Any, w: Variables, change: Change) -> Rows:
        coupling, budget = self.coupling, self.coupling.budget
        return Rows(
            own,
            budget and use(change(budget.a) if change else budget.a, w.x) + self.total(w.loans),
            Links(
                w.loans,
                None if coupling.places is None else coupling.shared_ends(w.x),
                coupling.cost and self.at_ends(w.x),
            ),
        )

    def image(self, w: Variables) -> Rows:
        return self._rows(self.by_piece(Piece.at, [w.x]), w, None)

    def linear(self, w: Variables, change: Change = None) -> Rows:
        own = self.by_piece(lambda p, x: (p.mapped(change) if change else p).linear(x), [w.x])
        return self._rows(own, w, change)

    def sizes(self, w: Variables) -> Rows:
        """Adds up the sizes of the terms in each entry of `image`."""
        w = jax.tree.map(jnp.abs, w)
        return self._rows(self.by_piece(lambda p, x: p.absolute().at(x), [w.x]), w, jnp.abs)

    def adjoint(self, v: Rows, like: Points, change: Change = None) -> Variables:
        def per_agent(pieces: list[Piece], x: Array, values: Any) -> Any:
            pairs = [(p, y) for p, y in zip(pieces, values, strict=True) if y is not None]
            parts = ((p.mapped(change) if change else p).adjoint(y) for p, y in pairs)
            return sum(parts, jnp.zeros_like(x)), None

        x, loans = self.agents.each(per_agent, [like], v.own)[0], None
        if budget := self.coupling.budget:
            x += charges(change(budget.a) if change else budget.a, v.budget)
            loans = v.links.loans + self.at_ends(v.budget)
        return Variables(x + self.from_links(v.links, like), loans)

    def from_links(self, v: Links, like: Points) -> Any:
        total = 0 if v.shared is None else self.coupling.from_shared_ends(v.shared, like)
        return total + (0 if v.edges is None else self.total(v.edges))

    def gradient(self, x: Points, sizes: bool = False) -> Points:
        """Returns that of f, which holds the pieces that are not split, or its terms' `sizes`."""

        def per_agent(pieces: list[Piece], x: Array) -> Any:
            total = jnp.zeros_like(x)
            for piece in (piece for piece in pieces if piece.form != "prox"):
                slopes = jax.grad(piece.outer.value)(piece.at(x))
                total += (
                    piece.absolute().adjoint(jnp.abs(slopes)) if sizes else piece.adjoint(slopes)
                )
            return total, None

        return self.agents.each(per_agent, [x])[0]

    @property
    def _is_cost_separable(self) -> bool:
        terms = self.coupling.cost.groups[0].own.prepared
        return len(terms) == 1 and terms[0].separable

    def tied(self, v: Rows) -> Rows:
        """Averages over the rows that must share a penalty."""

        def mean(x: Any, *axes: int) -> Any:
            return (
                None if x is None else jnp.broadcast_to(jnp.mean(x, axes, keepdims=True), x.shape)
            )

        own = self.by_piece(lambda piece, y: piece.tied(y) + jnp.zeros_like(y), [], v.own)
        across = () if v.links.edges is None or self._is_cost_separable else (2,)
        links = Links(
            mean(v.links.loans, 0), mean(v.links.shared, 0), mean(v.links.edges, 0, *across)
        )
        return Rows(own, v.budget, links)

    def link_prox(self, u: Links, r: Links) -> Links:
        edges = None
        if u.edges is not None:
            t = 2 * (linked(self.network) * self.network.weights)[:, None] / r.edges[0]
            t = t if self._is_cost_separable else t[:, 0]
            half = self.coupling.cost.exact_prox(u.edges[0] - u.edges[1], t).x / 2
            edges = jnp.mean(u.edges, 0) + jnp.stack([half, -half])
        return Links(
            None if u.loans is None else (u.loans - u.loans[::-1]) / 2,
            None if u.shared is None else (u.shared + u.shared[::-1]) / 2,
            edges,
        )

    def share(self) -> Box:
        """Returns the bounds on each agent's row of the budget."""
        budget, m = self.coupling.budget, self.network.size
        assert budget is not None
        return Box(budget.lower / m, budget.upper / m)

    def prox(self, u: Rows, r: Rows, links: Links | None = None) -> Rows:
        """`links` may have been found already, from the messages that came."""

        def of_piece(piece: Piece, u: Array, r: Array) -> Array:
            return piece.outer.prox(u, 1 / (r if piece.outer.separable else r[0]))

        return Rows(
            self.by_piece(of_piece, [], u.own, r.own),
            None if u.budget is None else self.share().project(u.budget),
            self.link_prox(u.links, r.links) if links is None else links,
        )

    def constraints_of(self, v: Rows) -> Rows:
        """Returns v with zeros in the rows of functions."""
        own = self.by_piece(lambda piece, y: y if is_set(piece) else jnp.zeros_like(y), [], v.own)
        return Rows(
            own, v.budget, v.links._replace(edges=jax.tree.map(jnp.zeros_like, v.links.edges))
        )
