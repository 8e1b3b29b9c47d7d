"""Holds all the agents' private data, ready for steps: one vmap for each kind of agent."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._jax.shapes import Shapes
from jaxdpm._network.homes import Home
from jaxdpm._numerics.arrays import any_fault, is_concrete
from jaxdpm._numerics.sparse import Sparse, dense
from jaxdpm._terms.algebra import Function, Set
from jaxdpm._terms.base import Term
from jaxdpm._terms.emptiness import domains, is_empty, may_be_empty, project
from jaxdpm._terms.inner import Result
from jaxdpm._terms.pieces import Piece
from jaxdpm._terms.prox import plan

# Which terms a prox covers: all, all but the smooth ones, the sets alone, or none.
Scope = Literal["all", "nonsmooth", "sets", "none"]


class Kind(NamedTuple):
    """Holds the terms of agents that differ only in their numbers."""

    terms: tuple[Term, ...]
    size: int
    members: Array | None  # None: every agent, in order
    dtype: Any
    route: Any = None  # how their points reach them, if they are split over devices or processes


class _Own(NamedTuple):
    """Holds what one agent knows."""

    written: tuple[Any, ...]
    prepared: tuple[Any, ...]

    def value(self, x: Array) -> Array:
        values = (term.value(x) for term in self.written if isinstance(term, Function))
        return sum(values, jnp.zeros((), x.dtype))

    def part(self, part: Scope) -> tuple[Term, ...]:
        if part == "none":
            return ()
        if part == "sets":
            return tuple(term for term in self.prepared if isinstance(term, Set))
        return tuple(term for term in self.prepared if part == "all" or not term.smooth)

    def discounted(self, factors: Array) -> "_Own":
        written = (term.discounted(factors) if term.has_costs else term for term in self.written)
        return self._replace(written=tuple(written))

    def pieces(self, n: int) -> list[Piece]:
        return [piece for term in self.written for piece in term.pieces(n)]

    def smooth(self) -> list[Any]:
        return [term for term in self.prepared if term.smooth]

    def project(self, v: Array) -> Array:
        return project(self.part("sets"), v)


def _gradient_of_rows(term: Any, x: Array, rows: Array) -> Array:
    if isinstance(term.a, Sparse):
        raise ValueError(f"{term.name}: a batch of rows cannot be taken from a sparse matrix")

    def taken(axes: str, value: Array) -> Array:
        return value.at[rows].get(mode="fill", fill_value=0) if "k" in axes else value

    return jax.grad(term.map_fields(taken).value)(x)


def _sampled_gradient(term: Any, x: Array, draws: Array) -> Array:
    used = jnp.any(dense(term.a) != 0, 1)  # the rows after the last of these are padding
    count = (len(used) - jnp.argmax(used[::-1])).astype(x.dtype)
    rows = jnp.minimum(draws * count, count - 1).astype(jnp.int32)
    return count / len(draws) * _gradient_of_rows(term, x, rows)


def _agent_axes(term: Term, per_agent: bool) -> Any:
    return term.agent_axes() if per_agent else None


def _prepare_each(term: Term) -> Term:
    if term.pads:
        return jax.vmap(type(term).prepare)(term)
    # User code inside it keeps what it closes over as one copy, so the axes are found first.
    axes = term.agent_axes()
    shapes = jax.eval_shape(jax.vmap(type(term).prepare, (axes,)), term)
    return jax.vmap(type(term).prepare, (axes,), shapes.agent_axes())(term)


class _Group(eqx.Module):
    own: _Own
    members: Array | None
    route: Any
    per_agent: tuple[bool, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    @classmethod
    def of(cls, kind: Kind, n: int, factorizes: bool) -> "_Group":
        written, prepared = [], []
        for term in kind.terms:
            each = term.per_agent
            # A problem keeps its scalars as Python floats, which stacking turns into float64.
            term = term.expanded((kind.size,) if each else (), n).with_dtype(kind.dtype)
            written.append(term)
            if factorizes or not term.factorizes:
                mapped = each and type(term).prepare is not Term.prepare
                term = _prepare_each(term) if mapped else term.prepare()
            prepared.append(term)
        per_agent = tuple(term.per_agent for term in kind.terms)
        own = _Own(tuple(written), tuple(prepared))
        return cls(own, kind.members, kind.route, per_agent, kind.size, n)

    def _rows_of(self, array: Array) -> Array:
        if isinstance(self.route, Home):
            assert self.members is not None
            return self.route.there(array)[self.members - self.route.start]
        return array[self.members] if self.route is None else self.route.there(array)[: self.size]

    def map(self, function: Callable[..., Any], rows: Sequence[Array], *kept: Any) -> Any:
        """`rows` has an entry for every agent of the problem, `kept` for these alone."""
        if self.members is not None:
            rows = [self._rows_of(array) if array.ndim else array for array in rows]
        axes = [0 if array.ndim else None for array in rows] + [0] * len(kept)
        own = _Own(*(tuple(map(_agent_axes, terms, self.per_agent)) for terms in self.own))
        results = jax.vmap(function, (own, *axes), axis_size=self.size)(self.own, *rows, *kept)
        return self.route.kept(results) if isinstance(self.route, Home) else results


@functools.lru_cache(8)  # a trace asks some hundred times, about two or three sets of agents
def _shapes_of_pieces(groups: Shapes) -> list[tuple[Piece, int]]:
    """Returns the pieces with ones for their numbers, and how many agents have each."""
    found: list[tuple[Piece, int]] = []

    def look(group: _Group, own: _Own) -> None:
        shapes = Shapes.of(own.pieces(group.n)).tree()
        pieces = jax.tree.map(lambda x: np.broadcast_to(x.dtype.type(1), x.shape), shapes)
        found.extend((piece, group.size) for piece in pieces)

    for group in groups.tree():
        jax.eval_shape(lambda g: g.map(functools.partial(look, g), []), group)
    return found


def has_faults(kinds: Sequence[Kind], n: int) -> Array:
    found = jnp.asarray(False)
    for kind in kinds:
        for term in kind.terms:
            lead = (kind.size if term.per_agent else 1,)
            found |= any_fault(term.expanded(lead, n).faults(jnp))
    return found


class Agents(eqx.Module):
    """Points are (m, n) arrays; row i meets only the data of agent i."""

    groups: tuple[_Group, ...]
    order: Array | None  # where each agent stands among the groups laid end to end
    # On each variable's linear cost, (1, n) or (m, n). Values and pieces heed them, but no prox.
    factors: Array | None = None

    @classmethod
    def of(cls, kinds: Sequence[Kind], n: int, factorizes: bool = True) -> "Agents":
        gathered = [kind for kind in kinds if isinstance(kind.route, Home | None)]
        members = [kind.members for kind in gathered if kind.members is not None]
        order = jnp.argsort(jnp.concatenate(members)) if members else None
        return cls(tuple(_Group.of(kind, n, factorizes) for kind in kinds), order)

    @property
    def are_private(self) -> bool:
        """Returns whether they live in several processes, which must not pool their data."""
        return isinstance(self.groups[0].route, Home)

    @property
    def has_objective(self) -> bool:
        return self.any_term(lambda term: isinstance(term, Function))

    @property
    def has_sets(self) -> bool:
        return self.any_term(lambda term: isinstance(term, Set))

    @property
    def has_domain(self) -> bool:
        return self.any_term(lambda term: term.has_domain)

    def any_term(self, flag: Callable[[Any], bool]) -> bool:
        return any(flag(term) for group in self.groups for term in group.own.written)

    def nonsmooth_terms(self) -> list[str]:
        """Returns the names of those that have no gradient."""
        pairs = (pair for group in self.groups for pair in zip(*group.own, strict=True))
        return sorted({written.name for written, prepared in pairs if not prepared.smooth})

    def guarded(self) -> "Agents":
        """Returns the agents as the stopping test differentiates them."""
        return self._map_terms(lambda term: term.guarded())

    def checked(self) -> "Agents":
        """Returns the agents as a derivative of the solution takes them."""
        return self._map_terms(lambda term: term.checked())

    def discounted(self, factors: Array | None) -> "Agents":
        """Returns the agents with each variable's linear cost times its factor."""
        return dataclasses.replace(self, factors=factors)

    def _in_group(
        self, group: _Group, function: Callable[..., Any], rows: Sequence[Array], *kept: Any
    ) -> Any:
        if (factors := self.factors) is None:
            return group.map(function, rows, *kept)
        if len(factors) == 1:
            return group.map(
                lambda own, *rest: function(own.discounted(factors[0]), *rest), rows, *kept
            )
        return group.map(
            lambda own, by, *rest: function(own.discounted(by), *rest), [factors, *rows], *kept
        )

    def _map_terms(self, change: Callable[[Term], Term]) -> "Agents":
        return jax.tree.map(
            lambda node: change(node) if isinstance(node, Term) else node,
            self,
            is_leaf=lambda node: isinstance(node, Term),
        )

    def _merge(self, pieces: Sequence[Array]) -> Array:
        if self.are_private:
            return self._merge_by_process(pieces)
        if self.groups[0].route:
            whole: Any = 0
            for group, own in zip(self.groups, pieces, strict=True):
                whole = group.route.written(own, whole)
            return whole
        return pieces[0] if self.order is None else jnp.concatenate(pieces)[self.order]

    def _merge_by_process(self, pieces: Sequence[Array]) -> Array:
        assert self.order is not None
        by_home: dict[Home, list[Array]] = {}
        for group, own in zip(self.groups, pieces, strict=True):
            by_home.setdefault(group.route, []).append(own)
        parts = [
            home.back(jnp.concatenate(own)[self.order[home.start : home.stop] - home.start])
            for home, own in by_home.items()
        ]
        return jnp.concatenate(parts)

    def _map(self, function: Callable[..., Array], *rows: Array) -> Array:
        return self._merge([self._in_group(group, function, rows) for group in self.groups])

    def each(self, function: Callable[..., Any], rows: Sequence[Array], *kept: Any) -> Any:
        """Calls `function(pieces, *rows, *kept)` for each agent, which returns new (rows, kept).

        Rows have an entry for every agent. What is kept has a part for each kind of agent, since
        its shapes differ.
        """
        results = []
        for group, *own in zip(self.groups, *kept, strict=True):

            def one(agent: _Own, *arguments: Any, n: int = group.n) -> Any:
                return function(agent.pieces(n), *arguments)

            results.append(self._in_group(group, one, rows, *own))
        merged = jax.tree.map(lambda *parts: self._merge(parts), *(new for new, _ in results))
        return merged, tuple(new for _, new in results)

    def each_piece(self, function: Callable[..., Any], rows: Sequence[Array], *kept: Any) -> Any:
        """Returns `function(piece, *kept, *rows)` for every agent's pieces, laid out as `kept`."""

        def per_agent(pieces: list[Piece], *given: Any) -> Any:
            own, parts = given[: len(rows)], given[len(rows) :]
            return None, [function(*one, *own) for one in zip(pieces, *parts, strict=True)]

        return self.each(per_agent, rows, *kept)[1]

    def any_piece(self, flag: Callable[[Piece], bool]) -> bool:
        """`flag` may look at a piece's kind and shapes, but not at its numbers."""
        return any(flag(piece) for piece, _ in _shapes_of_pieces(Shapes.of(self.groups)))

    def rows_of_matrices(self) -> int:
        """Returns how many all the pieces have together."""
        pairs = _shapes_of_pieces(Shapes.of(self.groups))
        return sum(size * len(piece.matrix) for piece, size in pairs if piece.matrix is not None)

    def delivered(self, rows: Array) -> Array:
        """Returns the rows, each now with its agent. That matters only between processes."""
        return self._map(lambda _, row: row, rows) if self.are_private else rows

    def kept(self, parts: tuple[Any, ...]) -> tuple[Any, ...]:
        """Works as `delivered`, for what has a part for each kind."""
        pairs = zip(self.groups, parts, strict=True)
        return tuple(group.route.kept(part) for group, part in pairs) if self.are_private else parts

    def values(self, x: Array) -> Array:
        return self._map(_Own.value, x)

    def subgradients(self, x: Array) -> Array:
        """Returns a subgradient of each f_i."""
        return self._map(lambda own, x: jax.grad(own.value)(x), x)

    def smooth_gradient(self, x: Array) -> Array:
        def gradient(own: _Own, x: Array) -> Array:
            return sum((jax.grad(term.value)(x) for term in own.smooth()), jnp.zeros_like(x))

        return self._map(gradient, x)

    @property
    def rows(self) -> int:
        pairs = (pair for group in self.groups for pair in zip(*group.own, strict=True))
        counts = [term.a.shape[-2] for term, ready in pairs if term.by_rows and ready.smooth]
        if not counts:
            raise ValueError("a batch needs rows to draw from: LeastSquares, or a smooth loss")
        return max(counts)

    def _partial_gradient(self, of_rows: Any, share: float, x: Array, choice: Array) -> Array:
        def gradient(own: _Own, x: Array, choice: Array) -> Array:
            total = jnp.zeros_like(x)
            for term, prepared in zip(*own, strict=True):
                if prepared.smooth and term.by_rows:
                    total += of_rows(term, x, choice)
                elif prepared.smooth:
                    total += share * jax.grad(prepared.value)(x)
            return total

        return self._map(gradient, x, choice)

    def sampled_gradient(self, x: Array, draws: Array) -> Array:
        """Estimates `smooth_gradient` from the rows that `draws`, in [0, 1), point to."""
        _ = self.rows  # it refuses a problem that has none
        return self._partial_gradient(_sampled_gradient, 1, x, draws)

    def gradient_of_rows(self, x: Array, rows: Any) -> Array:
        """Returns NaN for an agent that names a row out of range, if that is only found traced."""
        rows = np.asarray(rows) if is_concrete(rows) else rows
        if rows.dtype.kind not in "iu" or rows.shape[:1] != (len(x),) or rows.ndim > 2:
            raise ValueError(
                f"rows must be whole numbers of shape ({len(x)},) or ({len(x)}, k), not "
                f"{rows.dtype}{list(rows.shape)}"
            )
        rows = rows.reshape(len(x), -1)
        inside = ((rows >= 0) & (rows < self.rows)).all(1, keepdims=True)
        if is_concrete(inside) and not inside.all():
            raise ValueError(f"rows must be from 0 to {self.rows - 1}")
        found = self._partial_gradient(_gradient_of_rows, rows.shape[1] / self.rows, x, rows)
        return jnp.where(inside, found, jnp.nan)

    def lipschitz(self, x: Array) -> Array:
        """Returns the largest Lipschitz constant of `smooth_gradient` over the agents."""

        def constant(own: _Own, x: Array) -> Array:
            return sum((term.lipschitz(x) for term in own.smooth()), jnp.zeros((), x.dtype))

        return jnp.max(self._map(constant, x))

    def project(self, v: Array) -> Array:
        return self._map(_Own.project, v)

    def excess(self, x: Array) -> Array:
        """Returns the largest amount by which a row breaks a constraint as it was written."""

        def excess(own: _Own, x: Array) -> Array:
            amounts = [term.excess(x) for term in own.written if isinstance(term, Set)]
            return jnp.max(jnp.stack([jnp.zeros((), x.dtype), *amounts]))

        return jnp.max(self._map(excess, x))

    def own_points(self, zeros: Array) -> tuple[Array, Array]:
        """Returns a point of each X_i that its agent's data suggests, and where X_i is empty."""

        def suggest(own: _Own, zero: Array) -> Array:
            anchors = (term.anchor() for term in own.prepared)
            return next((anchor for anchor in anchors if anchor is not None), zero)

        def missed(own: _Own, v: Array, x: Array) -> Array:
            if not may_be_empty(own.written):
                return jnp.asarray(False)
            pieces = [piece for piece in own.pieces(len(x)) if isinstance(piece.outer, Set)]
            extra = domains(own.prepared)
            sets = (*own.part("sets"), *extra)
            x = project(sets, v) if extra else x
            return is_empty(sets, [*pieces, *map(Piece, extra)], v, x)

        suggested = self._map(suggest, zeros)
        points = self.project(suggested)
        return points, self._map(missed, suggested, points)

    def balanced(self, x: Array) -> Array:
        """Moves points into the domains of barriers, which have no scale of their own."""

        def moved(own: _Own, x: Array) -> Array:
            for term in (term for term in own.written if term.is_barrier):
                x = term.balancing(x, gradient)
            return own.project(x)

        gradient = jnp.mean(self.subgradients(x), 0)
        return self._map(moved, x)

    def cold_start(self, x: Array, part: Scope = "all") -> tuple[Any, ...]:
        def start(own: _Own, x: Array) -> Any:
            return plan(own.part(part)).cold_start(x)

        return tuple(group.map(start, [x]) for group in self.groups)

    def prox(
        self, v: Array, t: Array, warm: tuple[Any, ...], accuracy: Array, part: Scope = "all"
    ) -> Result:
        """Takes step (5.2): each agent's minimizer over X_i of t f_i(x) + |x - v_i|^2 / 2."""

        def step(own: _Own, v: Array, t: Array, accuracy: Array, warm: Any) -> Result:
            return plan(own.part(part))(v, t, warm, accuracy)

        results = [
            group.map(step, [v, t, accuracy], kept)
            for group, kept in zip(self.groups, warm, strict=True)
        ]
        warm = tuple(result.warm for result in results)
        solved: Array | bool = True
        if jax.tree.leaves(warm):
            solved = jnp.all(jnp.stack([jnp.all(result.solved) for result in results]))
        work: dict[str, Any] = {}
        for name, counts in (pair for result in results for pair in (result.work or {}).items()):
            work[name] = work.get(name, 0) + jnp.sum(counts)
        return Result(self._merge([result.x for result in results]), warm, solved, work)

    def exact_prox(self, v: Array, t: Array, warm: tuple[Any, ...] | None = None) -> Result:
        warm = self.cold_start(v) if warm is None else warm
        return self.prox(v, t, warm, jnp.zeros((), v.dtype))
