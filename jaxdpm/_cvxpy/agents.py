"""Makes a problem with an agent for each model."""

import dataclasses
import math
import weakref
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxdpm._cvxpy import checks
from jaxdpm._cvxpy.atoms import is_affine
from jaxdpm._cvxpy.maps import AffineMap, Values, picking
from jaxdpm._cvxpy.translation import Translation
from jaxdpm._jax.settings import own_settings
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._problem.coupling import Budget, Shared
from jaxdpm._problem.names import Names
from jaxdpm._problem.problem import Problem

AUXILIARY = "_auxiliary"  # the name of the variables that CVXPY adds
# Under `grad` a problem is built at every call. A model never changes, so its translation is kept.
_translations: "weakref.WeakKeyDictionary[cp.Problem, Translation]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class ArrayNames(Names):
    """An entry is named (variable, place), and points are dicts of whole arrays."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    are_arrays: ClassVar[bool] = True

    def _starts(self, name: str) -> dict[int, int]:
        return self.holders[name, 0]

    def by_agent(self, x: Any) -> list[Any]:
        x = np.asarray(x) if is_concrete(x) else x
        points: list[dict[str, Any]] = [{} for _ in self.rows]
        for name, shape in self.shapes:
            for i, start in self._starts(name).items():
                entries = x[..., i, start : start + math.prod(shape)]
                points[i][name] = entries.reshape(x.shape[:-2] + shape)
        return points

    def by_name(self, x: Any) -> dict[Any, Any]:
        points = self.by_agent(x)
        copies = {name: [points[i][name] for i in self._starts(name)] for name, _ in self.shapes}
        return {name: sum(own) / len(own) for name, own in copies.items()}

    def padded(self, what: str, points: Sequence[Any]) -> Any:
        shapes, xp = dict(self.shapes), np if is_concrete(points) else jnp

        def flat(i: int, point: Any) -> Any:
            if not isinstance(point, Mapping) or i >= len(self.rows):
                return point
            names = [entry[0] for entry in self.rows[i] if entry and entry[1] == 0]
            for name in names:
                if name not in point or np.shape(point[name]) != shapes[name]:
                    raise ValueError(f"{what} needs {name!r}, of shape {shapes[name]} (agent {i})")
            auxiliary = np.zeros(self.rows[i].count(None))
            return xp.concatenate([*(xp.ravel(xp.asarray(point[x])) for x in names), auxiliary])

        points = [points] * len(self.rows) if isinstance(points, Mapping) else points
        return super().padded(what, [flat(i, point) for i, point in enumerate(points)])


def _in_full(translation: Translation) -> Translation:
    """Returns it in all the entries of its outputs, which are variables, and then the rest.

    CVXPY leaves out the entries that an attribute decides, as of a symmetric matrix. Each of those
    gets an equation here, so that the agents' points are the variables themselves.
    """
    columns = AffineMap.stacked(translation.outputs).selection()[0]
    used, firsts = np.unique(columns, return_index=True)
    new = np.full(translation.n, -1)
    new[used[used >= 0]] = firsts[used >= 0]
    added = np.flatnonzero(new < 0)
    new[added] = len(columns) + np.arange(len(added))
    n = len(columns) + len(added)
    translation = translation.with_columns(new, n)
    if not len(decided := np.setdiff1d(np.arange(len(columns)), new)):
        return translation
    copied = AffineMap.stacked(translation.outputs)[decided]
    own = AffineMap.constant(picking(decided, n), np.zeros(len(decided)), copied.width)
    return translation.with_equations(dataclasses.replace(own, tensor=own.tensor - copied.tensor))


def _translated(model: cp.Problem, i: int) -> Translation:
    if not isinstance(model, cp.Problem) or model not in _translations:
        checks.check_model(model, f"model {i}")
        translation = Translation.of(model, model.parameters(), model.variables())
        _translations[model] = _in_full(translation)
    return _translations[model]


def _values(parameters: Sequence[cp.Parameter], given: Any) -> tuple[dict[int, Any], Any]:
    """Returns each parameter's value by its id, and their precision."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"values must map cvxpy.Parameters to arrays, not {given!r:.60}")
    found = {parameter.id: parameter.value for parameter in parameters}
    names = [parameter.name() for parameter in parameters]
    chosen = set()
    for key, value in (given or {}).items():
        if not isinstance(key, cp.Parameter):
            raise ValueError(f"values must have cvxpy.Parameters for keys, not {key!r:.60}")
        if key.id not in found:
            hint = suggestion(key.name(), names)
            raise ValueError(f"values: no model has this parameter {key.name()!r}; {hint}")
        found[key.id] = value
        chosen.add(key.id)
    arrays, dtype = checks.checked_values(parameters, list(found.values()))
    if chosen:  # CVXPY keeps its own values in float64, which must not raise the precision
        own = [parameter for parameter in parameters if parameter.id in chosen]
        dtype = checks.checked_values(own, [found[parameter.id] for parameter in own]).dtype
    return {key: array.astype(dtype) for key, array in zip(found, arrays, strict=True)}, dtype


def _checked_coupling(coupling: Any, held: set[int]) -> list[cp.Constraint]:
    constraints = list(coupling) if isinstance(coupling, list | tuple) else [coupling]
    for i, constraint in enumerate(constraints):
        kinds = cp.constraints.Equality | cp.constraints.Inequality
        if not (isinstance(constraint, kinds) and constraint.expr.is_affine()):
            raise ValueError(
                f"coupling {i} must be an affine equation or inequality of CVXPY, not "
                f"{constraint!s:.100}. Bound each curved part by a variable in its own model"
            )
        if not is_affine(constraint.expr):
            names = ", ".join(repr(parameter.name()) for parameter in constraint.parameters())
            raise ValueError(f"coupling {i} is not DPP in {names}")
        checks.check_leaves(constraint, f"coupling {i}")
        for variable in (
            variable for variable in constraint.variables() if variable.id not in held
        ):
            raise ValueError(f"coupling {i} has the variable {variable.name()!r}, but no model has")
    return constraints


def _budget(constraints: list[cp.Constraint], names: ArrayNames, values: Any, dtype: Any) -> Budget:
    """A shared variable counts once, at its first holder."""
    whole = cp.Problem(cp.Minimize(0), constraints)
    variables, parameters = whole.variables(), whole.parameters()
    outputs = [*variables, *(constraint.expr for constraint in constraints)]
    translation = Translation.of(cp.Problem(cp.Minimize(0)), parameters, outputs)
    new, m = np.full(translation.n, -1), len(names.rows)
    for variable, output in zip(variables, translation.outputs, strict=False):
        agent, start = next(iter(names.holders[variable.name(), 0].items()))
        columns = output.selection()[0]
        new[columns[columns >= 0]] = agent * names.width + start + np.flatnonzero(columns >= 0)
    rows = AffineMap.stacked(translation.outputs[len(variables) :])
    if np.any(np.append(new, 0)[rows.entries().columns] < 0):
        raise ValueError("a coupling has a cumulative sum that is too long: write it as a product")
    rows = rows.with_columns(new, m * names.width)
    own = Values([values[parameter.id] for parameter in parameters], dtype)
    a, upper = rows.matrix(own, dense=True).reshape(len(rows), m, -1), -rows.offset(own)
    is_equation = [np.full(c.size, isinstance(c, cp.constraints.Equality)) for c in constraints]
    xp: Any = np if is_concrete(upper) else jnp
    return Budget(a.swapaxes(0, 1), xp.where(np.concatenate(is_equation), upper, -np.inf), upper)


def _unique(leaves: Any) -> list[Any]:
    return list({leaf.id: leaf for leaf in leaves}.values())


def _in_common(
    models: Sequence[cp.Problem], translations: list[Translation], dtype: Any
) -> tuple[list[Translation], OrderedDict[str, np.ndarray]]:
    """Returns them in one vector, which ends with every agent's auxiliary variables, and `like`."""
    like = OrderedDict((v.name(), np.zeros(v.shape, dtype)) for v in models[0].variables())
    ends = dict(zip(like, np.cumsum([array.size for array in like.values()]), strict=True))
    first = named = sum(array.size for array in like.values())
    n, moved = named + sum(translation.n - named for translation in translations), []
    for model, translation in zip(models, translations, strict=True):
        places = [ends[v.name()] - v.size + np.arange(v.size) for v in model.variables()]
        places.append(first + np.arange(translation.n - named))
        first += translation.n - named
        moved.append(translation.with_columns(np.concatenate(places), n))
    if n > named:
        like[AUXILIARY] = np.zeros(n - named, dtype)
    return moved, like


@own_settings()
def from_cvxpy(
    models: Sequence[cp.Problem],
    coupling: Sequence[cp.Constraint] = (),
    network: Network | None = None,
    values: Mapping[cp.Parameter, Any] | None = None,
) -> Problem:
    """A problem with an agent for each CVXPY model. A variable in two models is shared.

    If all the models hold the same variables and there is no `coupling`, it is an ordinary
    consensus problem. Otherwise it is coupled. Either way `Solution.mean` has each variable by its
    name, in its own shape. A model that maximizes adds its negative to `Solution.objective`.

    Args:
        models: each a `cvxpy.Problem` that is DPP.
        coupling: affine constraints over several agents' variables. `Solution.prices` has their
            duals, one constraint after another, and each row by row.
        network: as for `Problem`.
        values: arrays for the parameters, which may be traced. The others keep their own `value`.

    Example:
        ```python
        import cvxpy as cp

        a, b = cp.Variable(name="a"), cp.Variable(name="b")
        plants = [cp.Problem(cp.Minimize(a**2)), cp.Problem(cp.Minimize(3 * b**2))]
        solution = jd.solve(jd.from_cvxpy(plants, [a + b >= 8]))
        assert np.allclose([solution.mean["a"], *solution.prices], [6, 12], atol=1e-2)
        ```
    """
    if not isinstance(models, list | tuple) or not models:
        raise ValueError(f"models must be a list of cvxpy.Problem, not {models!r:.60}")
    translations = [_translated(model, i) for i, model in enumerate(models)]
    variables = _unique(variable for model in models for variable in model.variables())
    checks.check_distinct_names(variables)
    coupling = _checked_coupling(coupling, {variable.id for variable in variables})
    parameters = _unique(p for part in (*models, *coupling) for p in part.parameters())
    arrays, dtype = _values(parameters, values)

    is_consensus = not coupling and all(len(m.variables()) == len(variables) for m in models)
    if is_consensus:
        translations, like = _in_common(models, translations, dtype)
    agents = [
        translation.agent(Values([arrays[p.id] for p in model.parameters()], dtype))
        for model, translation in zip(models, translations, strict=True)
    ]
    if is_consensus:
        return Problem.from_agents(agents, network, like=like)
    rows = []
    for model, translation in zip(models, translations, strict=True):
        row: list[Any] = [(v.name(), j) for v in model.variables() for j in range(v.size)]
        rows.append((*row, *[None] * (translation.n - len(row))))
    names = ArrayNames(tuple(rows), tuple((v.name(), v.shape) for v in variables))
    budget = [_budget(coupling, names, arrays, dtype)] if coupling else []
    return Problem.from_agents(agents, network, coupling=[Shared(names), *budget])
