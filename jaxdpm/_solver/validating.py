"""Faults that can show only once a run is traced. `request` refuses the others beforehand."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdpm._numerics.arrays import any_fault
from jaxdpm._numerics.axes import Flag
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import State


def is_invalid(setup: Setup, request: Request) -> Flag:
    """Whether any number of the problem or the request is meaningless."""
    invalid = setup.invalid | (request.max_steps < 0)
    for parameters in (request.method, *request.channels):
        invalid |= any_fault(parameters.faults(jnp))
    if request.x0 is not None:
        invalid |= ~jnp.all(jnp.isfinite(request.x0))
    elif request.state is None and setup.inside is not None:
        invalid |= ~setup.inside
    if request.tol is not None:
        invalid |= ~(request.tol >= 0) | jnp.isinf(request.tol)
    return invalid


def _layout(state: State) -> Any:
    return jax.tree.structure(state), [(x.shape, x.dtype) for x in jax.tree.leaves(state)]


def refuse_unlike(given: State, fresh: State) -> None:
    if _layout(given) != _layout(fresh):
        raise ValueError("state comes from another kind of method, problem, channel or precision")
