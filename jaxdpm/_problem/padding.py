"""Gives problems one shape, so that they share a compiled program."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdpm._jax.shapes import Shapes
from jaxdpm._network.graphs import Cycle, Graph, Network
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._problem.problem import Problem
from jaxdpm._terms.base import Term, agreed_length, map_terms


def shapes_of(tree: Any) -> Any:
    return Shapes.of(tree).untyped()


def _padded_graphs(networks: Sequence[Network]) -> Sequence[Network]:
    """Loops of weight 0 fill up the edges."""
    if len(set(map(shapes_of, networks))) == 1 or not {*map(type, networks)} <= {Cycle, Graph}:
        return networks
    graphs = [
        Graph.of(n.size, (n.lambda_max, n.lambda_2), np.asarray(n.edges), n.weights, n.form)
        for n in networks
    ]
    edges, tabled = max(len(g.edges) for g in graphs), all(g.slots is not None for g in graphs)
    degree = max(g.slots.shape[1] for g in graphs) if tabled else 0

    def padded(graph: Graph) -> Graph:
        own, slots = len(graph.edges), None
        if tabled:
            slots = np.where(graph.slots < own, graph.slots, graph.slots + edges - own)
            slots = np.where(graph.slots == 2 * own, 2 * edges, slots).astype(np.int32)
            slots = np.pad(slots, [(0, 0), (0, degree - slots.shape[1])], constant_values=2 * edges)
        pairs = np.pad(graph.edges, [(0, edges - own), (0, 0)])
        weights = np.pad(graph.weights, (0, edges - own))
        spectrum = graph.lambda_max, graph.lambda_2
        return Graph(graph.size, *spectrum, pairs, weights, slots, form=graph.form)

    return list(map(padded, graphs))


def _rows(term: Term) -> int:
    """Returns 0 if the term has no rows that could be added to."""
    if not term.pads or any(isinstance(value, Sparse) for _, _, value in term.fields()):
        return 0
    return agreed_length("k", term.sizes()) or 0


def _padded_terms(problems: Sequence[Problem]) -> list[Any]:
    """Rows of zeros fill up the data."""
    terms = [(p.objective, p.constraint) for p in problems]
    if len({jax.tree.structure(pair) for pair in terms}) > 1:
        return terms
    counts = []
    for pair in terms:
        counts.append(own := list[int]())
        map_terms(lambda term, own=own: own.append(_rows(term)) or term, pair)

    def padded(pair: Any, n: int) -> Any:
        wanted = iter(zip(np.min(counts, 0), np.max(counts, 0), strict=True))

        def pad(term: Term) -> Term:
            least, most = next(wanted)
            m = agreed_length("m", term.sizes())
            return term.expanded((m,) if m else (), n, np, int(most)) if 0 < least < most else term

        return map_terms(pad, pair)

    return [padded(pair, p.n or 0) for pair, p in zip(terms, problems, strict=True)]


def padded_alike(problems: Sequence[Problem]) -> list[Problem]:
    """Gives them equally many edges and rows of data, where those are all that sets them apart."""
    if len(set(map(shapes_of, problems))) == 1 or len({(p.m, p.n) for p in problems}) > 1:
        return list(problems)
    assert is_concrete(problems)
    networks: Sequence[Network] = [problem.network for problem in problems]
    if not any(problem.coupling and problem.coupling.has_edge_data for problem in problems):
        networks = _padded_graphs(networks)

    def parts(problem: Problem) -> Any:
        return problem.objective, problem.constraint, problem.network

    return [
        eqx.tree_at(parts, problem, (*terms, network), is_leaf=lambda x: x is None)
        for problem, terms, network in zip(problems, _padded_terms(problems), networks, strict=True)
    ]
