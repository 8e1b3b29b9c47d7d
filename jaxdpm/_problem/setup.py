"""Does the work that is needed once per problem, before any step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._jax.precision import refused_on_tpu
from jaxdpm._network.graphs import Network, mixing_spectrum
from jaxdpm._numerics.arrays import (
    Flag,
    Points,
    Scalar,
    Vector,
    divide,
    epsilon,
    norm,
    polar,
    probe,
)
from jaxdpm._problem.agents import Agents, has_faults
from jaxdpm._problem.coupling import Coupling
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.start import in_decades, inside_domains, without_outliers


class Setup(eqx.Module):
    """A problem with its matrices factorized and its scales measured.

    Attributes:
        network: the problem's.
        start: each agent's own point.
        length: the spread of the data, in units of x.
        step: a prox step that moves a point about that far: 1 / curvature.
    """

    agents: Agents
    network: Network
    start: Points
    length: Scalar
    step: Scalar
    invalid: Flag
    is_empty: Flag  # whether some agent's own set is
    inside: Flag | None  # whether `start` is in every function's domain, if one may have a domain
    coupling: Coupling | None = None
    reference: Any = None  # a solution that a stopping test measures from; see `Method.for_test`
    own_points: Points | None = None  # of private agents, whose `start` shows only their decades

    @classmethod
    def unmeasured(cls, problem: Problem, factorizes: bool = True) -> "Setup":
        """Returns it with a start of 0 and scales of 1. An empty set goes unnoticed."""
        m, n, dtype = problem.m, problem.n, problem.dtype
        assert n is not None
        agents, network = Agents.of(problem.kinds(), n, factorizes), problem.network.prepare()
        start, one = jnp.zeros((m, n), dtype), jnp.ones((), dtype)
        connected = network.lambda_2 > 4 * epsilon(start) * network.lambda_max / float(m) ** 2
        sound = connected & jnp.all(jnp.isfinite(network.weights) & (network.weights >= 0))
        invalid = has_faults(problem.kinds(), n) | ~sound
        if coupling := problem.coupling:
            invalid |= coupling.is_invalid(network, n)
            coupling = coupling.prepare(network, n)
        invalid = refused_on_tpu(invalid) if dtype.itemsize == 8 else invalid
        return cls(agents, network, start, one, one, invalid, jnp.asarray(False), None, coupling)

    @classmethod
    def of(cls, problem: Problem, factorizes: bool = True) -> "Setup":
        """Unless it `factorizes`, quadratic terms have no prox, and give a rougher start."""
        setup = cls.unmeasured(problem, factorizes)
        agents = setup.agents
        start, empty = agents.own_points(setup.start)
        if agents.are_private:
            setup, start = dataclasses.replace(setup, own_points=start), in_decades(start)
        if agents.any_term(lambda term: term.bounded_slope) and not problem.coupling:
            start = without_outliers(agents, start)
        if agents.any_term(lambda term: term.is_barrier):
            start = agents.balanced(start)
        inside = None
        if agents.has_domain:
            start, inside = inside_domains(agents, start, problem.structure)

        centre = jnp.mean(start, 0)
        spread, size = jnp.mean(polar(start - centre)[0]), polar(centre)[0]
        length = jnp.where(spread > 8 * epsilon(start) * size, spread, size)
        length = jnp.where(length > 0, length, 1)

        # Any fixed directions do, as long as they differ between agents and coordinates.
        away = jax.vmap(probe)(start, jnp.arange(len(start), dtype=start.dtype))
        gradients = agents.subgradients(centre + length * divide(away, norm(away)[:, None]))
        steepest = jnp.max(jnp.abs(gradients))  # a huge cost's square may overflow
        step = divide(length, steepest * jnp.mean(norm(divide(gradients, steepest))))
        step = jnp.where(jnp.isfinite(step) & (step > 0), step, 1)
        return dataclasses.replace(
            setup, start=start, length=length, step=step, is_empty=jnp.any(empty), inside=inside
        )

    def guarded(self) -> "Setup":
        """Returns it with the terms as a stopping test differentiates them."""
        coupling = self.coupling and self.coupling.with_cost(Agents.guarded)
        return dataclasses.replace(self, agents=self.agents.guarded(), coupling=coupling)

    def discounted(self, factors: Array | None) -> "Setup":
        """Returns it with each variable's linear cost times its factor."""
        return dataclasses.replace(self, agents=self.agents.discounted(factors))

    @property
    def rows(self) -> int:
        """The most rows of data that an agent has. Those that another lacks count as zeros."""
        return self.agents.rows

    def lipschitz(self) -> Scalar:
        """The largest Lipschitz constant of the agents' smooth gradients."""
        return self.agents.lipschitz(self.start)

    def mixing_spectrum(self) -> tuple[Scalar, Scalar]:
        """Of I - W: at most its least eigenvalue that is not 0, and at least its largest."""
        return mixing_spectrum(self.network)

    def spreads(self) -> Vector:
        """Returns the spread of the agents' own points in each variable, or 0 if none shows."""
        centre = jnp.mean(self.start, 0)
        spreads = jnp.mean(jnp.abs(self.start - centre), 0)
        return jnp.where(spreads > 8 * epsilon(centre) * jnp.abs(centre), spreads, 0)
