"""States a structure's data as a problem of the library."""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from bench.planted.structures import Structure
from bench.planted.terms import Data, Fields

MAX_STEPS = 20_000


def _network(structure: Structure) -> Any:
    match structure.graph:
        case None:
            return None
        case "torus":
            return jd.networks.torus(2, structure.m // 2)
        case "erdos_renyi":
            return jd.networks.erdos_renyi(structure.m, 0.25)
    return getattr(jd.networks, structure.graph)(structure.m)


def _coupling(structure: Structure, data: Data) -> Any:
    if structure.form == "shared":
        return jd.coupling.Shared(structure.holds)
    if structure.form != "budget":
        return None
    a = data["Budget"]["a"].reshape(-1, structure.m, structure.n).swapaxes(0, 1)
    b = data["Budget"]["b"][0]
    xp = np if isinstance(b, np.ndarray) else jnp  # JAX might round concrete float64 data
    lower = xp.where(structure.budget_senses > 0, -math.inf, b)
    upper = xp.where(structure.budget_senses < 0, math.inf, b)
    return jd.coupling.Budget(a, lower, upper)


def _term(kind: Any, fields: Fields) -> Any:
    """A term with a single copy is stated without an agent axis."""
    return kind(**{name: value[0] if len(value) == 1 else value for name, value in fields.items()})


def problem(structure: Structure, data: Data) -> jd.Problem:
    """Builds the problem from data that may be traced."""
    functions, sets = (
        [
            _term(getattr(module, name), data[name])
            for name in structure.terms
            if name in dir(module)
        ]
        for module in (jd.functions, jd.sets)
    )
    order = math.isqrt(structure.n)
    return jd.Problem(
        functools.reduce(operator.add, functions),
        functools.reduce(operator.and_, sets) if sets else None,
        _network(structure),
        like=np.zeros((order, order)) if structure.has("Semidefinite") else None,
        coupling=_coupling(structure, data),
    )


def method(structure: Structure) -> Any:
    """Returns the structure's method, or None for the default."""
    return jd.Centralized() if structure.form == "pooled" or structure.centralized else None


def options(structure: Structure, tol: Any) -> dict[str, Any]:
    """Returns the other arguments of `jd.solve`."""
    common = {"tol": tol, "max_steps": MAX_STEPS}
    if structure.channel is None:
        return common
    return common | {"channel": getattr(jd.channels, structure.channel)(0.3), "key": 0}
