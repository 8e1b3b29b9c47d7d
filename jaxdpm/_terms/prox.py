"""This is the one place that chooses how to compute the prox of a sum of terms."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxdpm._terms.algebra import Set
from jaxdpm._terms.base import Term
from jaxdpm._terms.inner import DualAscent, ProxGradient, Result, Solver


class Exact(Solver):
    """Applies closed forms in turn, inside at most one term with a `search`."""

    chain: tuple[Term, ...]
    searched: Term | None = None

    def prox(self, v: Array, t: Array) -> Array:
        def closed_form(v: Array, t: Array) -> Array:
            for term in self.chain:
                v = term.prox(v, t)
            return v

        if self.searched is None:
            return closed_form(v, t)
        if len(self.chain) == 1:
            return self.searched.restricted(self.chain[0], v, t)
        return self.searched.search(closed_form, v, t)

    def __call__(self, v: Array, t: Array, warm: Any, accuracy: Array) -> Result:
        return Result(self.prox(v, t), warm, True)


class Absorbing(Solver):
    """Linear terms and squared distances only shift v and shorten t."""

    terms: tuple[Term, ...]
    rest: Solver

    def cold_start(self, x: Array) -> Any:
        return self.rest.cold_start(x)

    def __call__(self, v: Array, t: Array, warm: Any, accuracy: Array) -> Result:
        for term in self.terms:
            v, t = term.absorb(v, t)
        return self.rest(v, t, warm, accuracy)


def _has_closed_form(terms: Sequence[Term]) -> bool:
    if len(terms) <= 1:
        return all(term.has_prox for term in terms)
    # In one dimension, clipping after the prox is the constrained prox.
    functions = sum(not isinstance(term, Set) for term in terms)
    return functions <= 1 and all(term.separable for term in terms)


def _exact(terms: tuple[Term, ...]) -> Exact | None:
    if _has_closed_form(terms):
        return Exact(terms)
    for place, term in enumerate(terms):
        others = terms[:place] + terms[place + 1 :]
        # The dual ascent is the quicker way for these sums, but it stalls on a steep term.
        joins = term.joins_separable and any(one.steep and one.separable for one in others)
        if (term.searchable or joins) and _has_closed_form(others):
            return Exact(others, term)
    return None


def plan(terms: tuple[Term, ...]) -> Solver:
    """Returns the cheapest correct solver for prepared terms, functions before sets."""
    if isotropic := tuple(term for term in terms if term.isotropic):
        return Absorbing(isotropic, plan(tuple(term for term in terms if not term.isotropic)))
    if exact := _exact(terms):
        return exact
    if smooth := tuple(term for term in terms if term.smooth):
        return ProxGradient(smooth, plan(tuple(term for term in terms if not term.smooth)))
    # The last term with a prox is a set if there is one, which the result then meets exactly.
    main = max((place for place, term in enumerate(terms) if term.has_prox), default=None)
    if main is None:
        return DualAscent(None, terms)
    return DualAscent(terms[main], terms[:main] + terms[main + 1 :])
