"""What a run has cost: the part that every step shares, and the part that was counted as it ran."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.base import Method
from jaxdpm._network.exchanges import WORK, Tally
from jaxdpm._network.graphs import Network
from jaxdpm._network.mixing import linked
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.request import make_request
from jaxdpm._solver.stepping import Stepper


def rounds_after(steps: Array, each: Tally) -> Array:
    """It saturates, rather than wraps, without 64-bit mode."""
    steps = steps.astype(int)
    return jnp.minimum(steps, jnp.iinfo(steps.dtype).max // max(each.rounds, 1)) * each.rounds


def work_after(
    steps: Array, each: Tally, spent: dict[str, Array], network: Network
) -> dict[str, Array]:
    edges = jnp.sum(linked(network))
    shared: dict[str, Any] = each._asdict() | {"numbers": each.numbers * edges}
    return {name: steps.astype(edges.dtype) * shared[name] + spent.get(name, 0) for name in WORK}


def rounds_per_step(problem: Problem, method: Method) -> int:
    def first(problem: Problem, request: Any) -> Any:
        setup = Setup.of(problem)
        return Stepper.of(setup, request).fresh_state(setup.start)

    return jax.eval_shape(first, problem, make_request(problem, method, key=0)).each.rounds
