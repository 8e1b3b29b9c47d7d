"""Writes any problem, with or without couplings, as

    minimize  f(x) + g(Kx - b)

f adds up the pieces that have a gradient, and g those that have a prox, sets among them. The rows
of K are the agents' own, and then the couplings':

    budget   Σ A_i x_i, which must lie between the bounds
    shared   the difference of a shared variable's two copies on an edge, which must be 0
    edges    x_i - x_j on an edge, which has a cost

Without a coupling all agents have one point. That consensus is eliminated rather than posed as
rows, so that a slow network does not slow the linear algebra.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._network.graphs import Network, linked
from jaxdpm._numerics.arrays import Points, Vector, divide, traced_by_shapes
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._numerics.trees import Elementwise
from jaxdpm._problem.agents import Agents
from jaxdpm._problem.names import Names
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.algebra import Function, is_set
from jaxdpm._terms.pieces import Piece
from jaxdpm.sets._simple import Box, Equations

Change = Callable[[Array], Array]  # of each entry of K; it must keep 0 and 1 as they are


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows(Elementwise):
    """Holds a value for each row of K. A piece without rows has None. Tied rows may share one."""

    own: Any  # for each kind of agent and each of its pieces, an array (agents, rows)
    ties: dict[str, Any]  # for each coupling, by the names above


class Point(NamedTuple):
    x: Points
    z: Rows  # stands for Kx - b
    y: Rows  # the multipliers


class _EdgeCosts(Function):
    """This is Σ w_e g_e(d_e), as a function of all the edges' differences d_e laid end to end."""

    functions: Agents  # one for each edge
    weights: Array

    @property
    def separable(self) -> bool:  # type: ignore[override]
        terms = self.functions.groups[0].own.prepared
        return len(terms) == 1 and terms[0].separable

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        return self.functions.any_term(lambda term: term.may_be_unbounded)

    def _by_edge(self, values: Array) -> Array:
        return values.reshape(len(self.weights), -1)

    def value(self, x: Vector) -> Array:
        return self.weights @ self.functions.values(self._by_edge(x))

    def tied(self, values: Array) -> Array:
        if self.separable:
            return values
        by_edge = self._by_edge(values)
        return jnp.broadcast_to(jnp.mean(by_edge, 1, keepdims=True), by_edge.shape).ravel()

    def prox(self, v: Vector, t: Array) -> Vector:
        steps = self.weights[:, None] * self._by_edge(t)
        steps = steps if self.separable else steps[:, 0]
        return self.functions.exact_prox(self._by_edge(v), steps).x.ravel()

    def recession(self, d: Array, slack: float) -> Array:
        def on_edge(pieces: list[Piece], d: Array) -> tuple[Any, None]:
            return sum(piece.recession(jnp.zeros_like(d), d, slack) for piece in pieces), None

        slopes = self.functions.each(on_edge, [self._by_edge(d)])[0]
        return jnp.sum(jnp.where(self.weights > 0, self.weights * slopes, 0))


class _Differences(Sparse):
    """Its entries are the tails' and then the heads'. Each is applied where its variable lies."""

    network: Network

    def with_values(self, values: Any) -> Sparse:
        return dataclasses.replace(self, values=values)

    def _products(self, factors: Array) -> Array:
        by_end = factors.reshape(2, len(self.network.edges), -1)
        return self.values * self.network.at_ends(by_end).ravel()

    def __matmul__(self, x: Array) -> Array:
        return jax.ops.segment_sum(self._products(x[self.columns]), self.rows, self.size[0])

    def __rmatmul__(self, v: Array) -> Array:
        return jax.ops.segment_sum(self._products(v[self.rows]), self.columns, self.size[1])


def _differences(places: Array, used: Array, columns: int, network: Network) -> Sparse:
    """Returns the rows x[places[0]] - x[places[1]], times `used`."""
    used = used.ravel()
    rows = jnp.tile(jnp.arange(len(used), dtype=jnp.int32), 2)
    parts = jnp.concatenate([used, -used]), rows, places.ravel(), (len(used), columns)
    return _Differences(*parts, network) if network.homes else Sparse(*parts)


def _ties(setup: Setup) -> dict[str, Piece]:
    """Returns the couplings as pieces of all the agents' points laid end to end."""
    coupling, network, start = setup.coupling, setup.network, setup.start
    ties: dict[str, Piece] = {}
    if coupling is None:
        return ties
    m, n = start.shape
    if budget := coupling.budget:
        blocks = jnp.broadcast_to(budget.a, (m, len(budget.lower), n))
        matrix: Any = jnp.swapaxes(blocks, 0, 1).reshape(-1, m * n)
        ties["budget"] = Piece(Box(budget.lower, budget.upper), matrix)
    if coupling.places is not None:
        matrix = _differences(coupling.places, coupling.used.astype(start.dtype), m * n, network)
        ties["shared"] = Piece(Equations.at(jnp.zeros(len(matrix), start.dtype)), matrix)
    if coupling.cost is not None:
        places = jnp.stack(network.ends(jnp.arange(m * n, dtype=jnp.int32).reshape(m, n)))
        matrix = _differences(places, jnp.repeat(linked(network), n), m * n, network)
        ties["edges"] = Piece(_EdgeCosts(coupling.cost, linked(network) * network.weights), matrix)
    return ties


class Program(NamedTuple):
    """Points and gradients are (m, n). `pooled` adds up those of agents who share one point."""

    agents: Agents
    ties: dict[str, Piece]
    shape: tuple[int, ...]  # (m, n)
    is_consensus: bool
    names: Names | None
    # A (slack, tilt) for each of the agents' pieces, once AdaptiveDPM has found that their sets
    # do not meet. See `adaptive.conflict`.
    amendments: Any = None

    @classmethod
    def of(cls, setup: Setup, amendments: Any = None) -> "Program":
        is_consensus = setup.coupling is None
        names = None if setup.coupling is None else setup.coupling.names
        return cls(setup.agents, _ties(setup), setup.start.shape, is_consensus, names, amendments)

    @property
    def sharers(self) -> int:
        """Returns how many agents share each variable."""
        return self.shape[0] if self.is_consensus else 1

    def pooled(self, values: Points) -> Array:
        return jnp.sum(values, 0, keepdims=True) if self.is_consensus else values

    def mean(self, values: Points) -> Array:
        return self.pooled(values) / self.sharers

    def over_copies(self, values: Points) -> Array:
        """Returns each variable's mean over all the agents that hold it."""
        if self.names is None:
            return self.mean(values)
        places = self.names.variables()
        totals = jax.ops.segment_sum(values.ravel(), places.ravel(), places.size)
        counts = np.bincount(places.ravel())[places].astype(values.dtype)
        return self.agents.delivered(totals[places] / counts)

    def any_piece(self, flag: Callable[[Piece], bool]) -> bool:
        return self.agents.any_piece(flag) or any(map(flag, self.ties.values()))

    def map(self, function: Callable[..., Any], points: list[Array], *rows: Rows) -> Any:
        """Returns the Rows of `function(piece, *rows, *points)`, with each piece's own parts."""

        def amended(piece: Piece, amendment: Any, *arguments: Any) -> Any:
            return function(piece.amended(*amendment), *arguments)

        points = [jnp.broadcast_to(x, self.shape) for x in points]
        own = [part.own for part in rows]
        if self.amendments is None:
            results = self.agents.each_piece(function, points, *own)
        else:
            results = self.agents.each_piece(amended, points, self.amendments, *own)
        ties = {
            name: function(piece, *(part.ties[name] for part in rows), *map(jnp.ravel, points))
            for name, piece in self.ties.items()
        }
        return Rows(results, ties)

    def map_split(self, function: Callable[..., Any], points: list[Array], *rows: Rows) -> Any:
        """Works as `map`, for the pieces of g alone."""

        def if_split(piece: Piece, *arguments: Any) -> Any:
            return function(piece, *arguments) if piece.form == "prox" else None

        return self.map(if_split, points, *rows)

    @traced_by_shapes
    def image(self, x: Points) -> Rows:
        """Returns Kx - b."""
        return self.map_split(Piece.at, [x])

    @traced_by_shapes
    def linear(self, x: Array, change: Change | None = None) -> Rows:
        """Returns Kx."""
        return self.map_split(lambda piece, x: piece.mapped(change).linear(x), [x])

    @traced_by_shapes
    def row_sizes(self, x: Points) -> Rows:
        """Returns |K| |x| + |b|, the sizes of the terms in `image`."""
        return self.map_split(lambda piece, x: piece.absolute().at(jnp.abs(x)), [x])

    @traced_by_shapes
    def adjoint(self, rows: Rows, like: Array, change: Change | None = None) -> Points:
        """Returns each agent's part of K'y. The pieces of f count too, if they have values."""

        def per_agent(pieces: list[Piece], total: Array, values: Any) -> tuple[Array, None]:
            for piece, y in zip(pieces, values, strict=True):
                if y is not None:
                    total += piece.mapped(change).adjoint(
                        jnp.broadcast_to(y, piece.at(total).shape)
                    )
            return total, None

        total = self.agents.each(per_agent, [jnp.zeros(self.shape, like.dtype)], rows.own)[0]
        for name, piece in self.ties.items():
            if rows.ties[name] is not None:
                total += piece.mapped(change).adjoint(rows.ties[name]).reshape(self.shape)
        return total

    def adjoint_sizes(self, rows: Rows, like: Array) -> Points:
        """Returns |K|' |y|, the sizes of the terms in `adjoint`."""
        return self.adjoint(abs(rows), like, jnp.abs)

    @traced_by_shapes
    def gradient(self, x: Points, forms: tuple[str, ...] | None = None) -> Points:
        """Returns that of f, or of its pieces with these `forms`."""

        def slopes(piece: Piece, x: Array) -> Array | None:
            counts = piece.form != "prox" if forms is None else piece.form in forms
            return piece.slopes(x) if counts else None

        return self.adjoint(self.map(slopes, [x]), x)

    @traced_by_shapes
    def prox(self, u: Rows, r: Rows) -> Rows:
        """Returns the z that minimizes g(z) + Σ r (z - u)² / 2."""
        return self.map_split(Piece.prox, [], u, r)

    @traced_by_shapes
    def tied(self, rows: Rows) -> Rows:
        """Averages over the rows that must share a penalty. One value then stands for them all."""
        return self.map_split(lambda piece, y: jnp.atleast_1d(piece.tied(y)), [], rows)

    @traced_by_shapes
    def of_sets(self, rows: Rows) -> Rows:
        """Returns the rows with zeros for those of functions."""
        return self.map_split(lambda piece, y: y if is_set(piece) else jnp.zeros_like(y), [], rows)

    @traced_by_shapes
    def row_curvatures(self, diagonal: Array) -> Rows:
        """Returns 1 / Σ_j (K_ij² / D_j): the curvature that a row meets, for a Hessian diag(D)."""
        compliances = self.tied(self.linear(1 / diagonal, jnp.square))
        return compliances.map(lambda c: divide(1.0, c, 1.0))
