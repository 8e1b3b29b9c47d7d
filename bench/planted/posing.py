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
from jaxdpm._network.homes import Homes, private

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


def _from_cvxpy(structure: Structure, data: Data) -> jd.Problem:
    import cvxpy as cp

    x, models, values = cp.Variable(structure.n, name="x"), [], {}

    def given(i: int, term: str, field: str, **attributes: bool) -> cp.Parameter:
        parameter = cp.Parameter(data[term][field].shape[1:], **attributes)
        values[parameter] = data[term][field][i]
        return parameter

    for i in range(structure.m):
        own = functools.partial(given, i)
        constraints = [x >= own("Box", "lower"), x <= own("Box", "upper")]
        if structure.has("Quadratic"):
            cost = cp.quad_form(x, own("Quadratic", "q", PSD=True)) / 2 + own("Quadratic", "c") @ x
            constraints.append(own("Affine", "a") @ x == own("Affine", "b"))
            constraints.append(own("Polyhedron", "a") @ x <= own("Polyhedron", "b"))
        else:  # w |x - c|² is not DPP, and |ax - b|² with a = √w and b = √w c is
            a, b = cp.Parameter(), cp.Parameter(structure.n)
            values[a] = data["SquaredDistance"]["weight"][i] ** 0.5
            values[b] = values[a] * data["SquaredDistance"]["center"][i]
            cost = cp.sum_squares(a * x - b) / 2 + own("Positive", "weights", nonneg=True) @ cp.pos(
                x
            )
        models.append(cp.Problem(cp.Minimize(cost), constraints))
    return jd.from_cvxpy(models, network=_network(structure), values=values)


def as_if_private(posed: jd.Problem) -> jd.Problem:
    """Returns it with the start and the test of agents in processes, but for one process to run."""
    homes = Homes.of([posed.m], [0], np.asarray(posed.network.edges))
    found = object.__new__(jd.Problem)
    vars(found).update(
        vars(posed),
        objective=(posed.objective,),
        constraint=(posed.constraint,),
        members=(np.arange(posed.m, dtype=np.int32),),
        network=private(posed.network, homes),
    )
    return found


def problem(structure: Structure, data: Data) -> jd.Problem:
    """Builds the problem from data that may be traced."""
    if structure.in_cvxpy:
        return _from_cvxpy(structure, data)
    functions, sets = (
        [
            _term(getattr(module, name), data[name])
            for name in structure.terms
            if name in dir(module)
        ]
        for module in (jd.functions, jd.sets)
    )
    order = math.isqrt(structure.n)
    posed = jd.Problem(
        functools.reduce(operator.add, functions),
        functools.reduce(operator.and_, sets) if sets else None,
        _network(structure),
        like=np.zeros((order, order)) if structure.has("Semidefinite") else None,
        coupling=_coupling(structure, data),
    )
    return as_if_private(posed) if structure.private else posed


def method(structure: Structure) -> Any:
    """Returns the structure's method, or None for the default."""
    return jd.Centralized() if structure.form == "pooled" or structure.centralized else None


def options(structure: Structure, tol: Any) -> dict[str, Any]:
    """Returns the other arguments of `jd.solve`."""
    common = {"tol": tol, "max_steps": MAX_STEPS}
    if structure.channel is None:
        return common
    links, is_first = jd.channels, np.arange(structure.m) == 0
    channels = {
        "Drop": links.Drop(0.3),
        "Sleep": links.Sleep(0.3),
        "outages": links.Drop(0.3, burst=40),  # longer than the interval between two refits
        "straggler": links.Sleep(0.9 * is_first),
        "fading": links.Noise(1.0 + is_first, per="sender", fade=0.9),
        "quantized": links.Quantize(bits=20),  # its error is near what the tests allow
    }
    return common | {"channel": channels[structure.channel], "key": 0}
