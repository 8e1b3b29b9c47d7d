"""Solves a median of few points in many dimensions in the span of the points.

The agents start at their centres, and every step combines their points linearly. So m
coordinates in an orthonormal basis describe the whole run, and its state has m x m numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import divide
from jaxdpm._optimality.implicit import Answer, Rule
from jaxdpm._optimality.program import Program
from jaxdpm._problem.problem import Problem
from jaxdpm.functions._distance import Distance

_LEAST_WIDTH = 1024  # a narrower run is cheap as it is...
_LEAST_RATIO = 8  # ...as is one with under this many variables for each agent


class Span(NamedTuple):
    origin: Float[Array, " n"]
    basis: Float[Array, "m n"]  # orthonormal rows

    def lifted(self, coordinates: Float[Array, "*lead m"]) -> Float[Array, "*lead n"]:
        return self.origin + coordinates @ self.basis

    def lifted_answer(self, answer: Answer) -> Answer:
        """Data can move out of the span, so the derivative is taken in all the variables."""
        _, root = answer.rule.root(answer)
        x, _, y = root.point
        subgradients = Program.of(answer.setup).adjoint(y, x)
        # Only the sum x + step * subgradients is used, and `summary` holds the run's own x.
        subgradients += (x - answer.rule.state.x) / answer.setup.step
        subgradients @= self.basis
        return answer._replace(subgradients=subgradients, rule=Rule(), at_root=root.is_found)


def reduced(problem: Problem) -> tuple[Span, Problem] | None:
    """Returns None unless the problem is a median that is wide enough to gain."""
    term, m, n = problem.objective, problem.m, problem.n or 0
    is_median = type(term) is Distance and problem.constraint is None
    wide = n >= max(_LEAST_WIDTH, _LEAST_RATIO * m) and not hasattr(problem.network, "mesh")
    if not (is_median and wide and jnp.shape(centres := term.center) == (m, n)):
        return None
    # The origin is a centre of middling size: an outlier there would round the others away.
    origin = centres[jnp.argsort(jnp.max(jnp.abs(centres), 1))[(problem.m - 1) // 2]]
    sizes = jnp.max(jnp.abs(centres - origin), 1, keepdims=True)
    q, r = unstacked(jnp.linalg.qr, divide(centres - origin, sizes).T)
    median = Distance(sizes * r.T, problem.objective.weight)
    return Span(origin, q.T), Problem(median, None, problem.network)
