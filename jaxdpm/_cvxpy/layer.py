"""Defines a model as a differentiable function of its parameters."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._cvxpy import checks
from jaxdpm._cvxpy.atoms import is_affine
from jaxdpm._cvxpy.canonical import in_logarithms
from jaxdpm._cvxpy.constraints import is_plainly_empty
from jaxdpm._cvxpy.maps import AffineMap, Values
from jaxdpm._cvxpy.translation import Translation
from jaxdpm._jax.settings import own_settings
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.coupling import Budget
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.solution import Solution
from jaxdpm._solver.solve import solve
from jaxdpm._termination.status import Status

_OPTIONS = ("tol", "max_steps", "adjoint")  # those of `solve` that `solver_args` may hold


class _Priced(NamedTuple):
    """This is `expression` <= 0, or = 0. As rows of a budget it has the duals for its prices."""

    dual: cp.Variable
    expression: cp.Expression
    is_equation: bool


def _with_prices(model: cp.Problem, duals: set[int]) -> tuple[cp.Problem, list[_Priced]]:
    """Takes out the constraints whose duals are asked for. A curved one leaves a copy behind."""
    rest, priced = [], []
    for constraint in model.constraints:
        own = constraint.dual_variables
        if not any(dual.id in duals for dual in own):
            rest.append(constraint)
        elif isinstance(constraint, cp.constraints.Equality | cp.Zero):
            priced.append(_Priced(own[0], constraint.expr, True))
        elif isinstance(constraint, cp.constraints.Inequality):
            bound = constraint.expr
            if not is_affine(bound):
                bound = cp.Variable(constraint.shape)
                rest.append(constraint.expr <= bound)
            priced.append(_Priced(own[0], bound, False))
        else:
            copies = [cp.Variable(argument.shape) for argument in constraint.args]
            rest.append(constraint.copy(copies))
            for dual, copy, argument in zip(own, copies, constraint.args, strict=True):
                priced.append(_Priced(dual, copy - argument, True))
    return cp.Problem(model.objective, rest), priced


def _checked_leaves(model: cp.Problem, parameters: Any, variables: Any) -> None:
    for name, given, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(given, list | tuple) or not all(isinstance(x, kind) for x in given):
            raise ValueError(f"{name} must be a list of cvxpy.{kind.__name__}, not {given!r:.80}")
    listed, own = [p.id for p in parameters], {p.id for p in model.parameters()}
    for parameter in (*model.parameters(), *parameters):
        if parameter.id not in own or listed.count(parameter.id) != 1:
            raise ValueError(
                f"parameters must list each of the model's once, and no other: {parameter.name()!r}"
            )
    duals = [dual for constraint in model.constraints for dual in constraint.dual_variables]
    known = {variable.id for variable in (*model.variables(), *duals)}
    for variable in (variable for variable in variables if variable.id not in known):
        raise ValueError(f"the model has no variable {variable.name()!r}")


def _known_options(solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
    given = dict(solver_args or {})
    if others := [name for name in given if name not in _OPTIONS]:
        warnings.warn(
            f"solver_args: {', '.join(others)} belong to another solver, and are ignored; "
            f"this one takes {', '.join(_OPTIONS)}",
            stacklevel=3,
        )
    return {name: value for name, value in given.items() if name in _OPTIONS}


class CvxpyLayer:
    """A CVXPY model as a JAX function of its parameters, in place of cvxpylayers' layer.

    `layer(*values)` returns a tuple, with an array for each of the `variables`. They are NaN unless
    the run converged. A value may have one more axis in front, which makes a batch. CVXPY runs only
    here, so a call works under every transformation, and in the precision of the values.

    Args:
        model: a `cvxpy.Problem` that is DPP.
        parameters: all the model's, in the order in which a call gives their values.
        variables: those to return. One of a constraint's `dual_variables` gives its dual.
        method: omitted, `Centralized()`.
        gp: whether the model is a geometric program.
        solver_args: any of `solve`'s `tol`, `max_steps` and `adjoint`. A call takes them too.
        canon_backend: as for CVXPY.
        solver: is ignored, as are `verbose` and a call's `warm_start`. For a warm start, pass a
            solution's `state` to the method `solve`.

    Example:
        ```python
        import cvxpy as cp

        x, target = cp.Variable(2), cp.Parameter(2)
        model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
        (nearest,) = jd.CvxpyLayer(model, [target], [x])(jnp.array([1.0, 0.5]))
        assert np.allclose(nearest, [0.75, 0.25], atol=1e-4)
        ```
    """

    def __init__(
        self,
        model: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        method: Method | None = None,
        *,
        gp: bool = False,
        solver_args: Mapping[str, Any] | None = None,
        canon_backend: str | None = None,
        solver: Any = None,
        verbose: bool = False,
    ) -> None:
        checks.check_model(model, "the model", gp)
        _checked_leaves(model, parameters, variables)
        self._method, self._options = checks.checked_method(method), _known_options(solver_args)
        self._parameters, self._wanted = list(parameters), [variable.id for variable in variables]
        self._variables, self._is_geometric = model.variables(), gp
        self._sign = -1 if isinstance(model.objective, cp.Maximize) else 1

        duals = set(self._wanted) - {variable.id for variable in self._variables}
        if gp and duals:
            raise ValueError("a layer gives no duals of a geometric program")
        model, logarithms = in_logarithms(model) if gp else (model, {})
        model, self._priced = _with_prices(model, duals)
        self._logged = [i for i, p in enumerate(parameters) if p.id in logarithms]
        leaves = [*parameters, *(logarithms[parameters[i].id] for i in self._logged)]
        outputs = [logarithms.get(variable.id, variable) for variable in self._variables]
        outputs += [row.expression for row in self._priced]
        self._translation = Translation.of(model, leaves, outputs, canon_backend=canon_backend)
        # A call's own program leaves out the metrics, which can cost more than the solve.
        self._call = eqx.filter_jit(_batched(self._parameters, self._answers))
        self._solve = eqx.filter_jit(_batched(self._parameters, self._solution))

    def __call__(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        options = self._options | _known_options(solver_args)
        answers, status = self._call(self._checked(values), options)
        if is_concrete(status) and (failed := np.extract(np.asarray(status) > 0, status)).size:
            worst = Status(int(failed[0]))
            warnings.warn(
                f"{failed.size} of {np.size(status)} runs did not converge, so their answers are "
                f"NaN. The first is {worst.name}. {worst.advice}",
                stacklevel=2,
            )
        return answers

    def solve(self, *values: Any, **options: Any) -> Solution:
        """Returns the whole `Solution`, whose `mean` has all the model's variables by name.

        Its `objective` is the model's own. The `options` are those of `jaxdpm.solve`, such as
        `tol` or `state`.
        """
        checks.check_distinct_names(self._variables)
        return self._solve(self._checked(values), self._options | options)

    def _checked(self, values: Sequence[Any]) -> Values:
        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name() for parameter in self._parameters)
            raise ValueError(f"the layer takes a value for each of ({names}), not {len(values)}")
        return checks.checked_values(self._parameters, values, may_be_batched=True)

    def _budget(self, values: Values) -> Budget | None:
        if not self._priced:
            return None
        rows = AffineMap.stacked(self._translation.outputs[len(self._variables) :])
        is_equation = np.concatenate(
            [np.full(p.expression.size, p.is_equation) for p in self._priced]
        )
        upper = -rows.offset(values)
        lower = jnp.where(is_equation, upper, -jnp.inf)
        return Budget(rows.matrix(values, dense=True), lower, upper)

    def _run(self, values: Values, options: dict[str, Any]) -> tuple[Solution, dict[int, Array]]:
        """Returns also each variable and dual by its id."""
        logs = [jnp.log(values.arrays[i]) for i in self._logged]
        values, n = values._replace(arrays=[*values.arrays, *logs]), self._translation.n
        agent = self._translation.agent(values)
        like = np.zeros(n, values.dtype)  # it sets the precision of a model without data
        budget = self._budget(values)
        problem = Problem(agent.objective, agent.constraint, like=like, coupling=budget)
        solution = solve(problem, self._method, **options)
        is_empty = is_plainly_empty(agent.constraint, n) & (solution.status == Status.INVALID.value)
        status = jnp.where(is_empty, Status.INFEASIBLE.value, solution.status)

        found, x = {}, jnp.append(solution.mean, jnp.zeros(1, values.dtype))
        for variable, output in zip(self._variables, self._translation.outputs, strict=False):
            value = _picked(x, output.selection()[0]).reshape(variable.shape)
            found[variable.id] = jnp.exp(value) if self._is_geometric else value
        start = 0
        for row in self._priced:
            assert solution.prices is not None
            found[row.dual.id] = solution.prices[start : start + row.dual.size].reshape(
                row.dual.shape
            )
            start += row.dual.size
        return dataclasses.replace(solution, status=status), found

    def _answers(self, values: Values, options: dict[str, Any]) -> tuple[Any, Array]:
        solution, found = self._run(values, options)
        # Adding the NaN keeps the derivative that the run has, where `where` would make it 0.
        failed = jnp.where(solution.status == Status.CONVERGED.value, 0, jnp.nan)
        answers = tuple(found[wanted] + failed.astype(values.dtype) for wanted in self._wanted)
        return answers, solution.status

    def _solution(self, values: Values, options: dict[str, Any]) -> Solution:
        solution, found = self._run(values, options)
        mean = {variable.name(): found[variable.id] for variable in self._variables}
        objective = self._sign * solution.objective
        return dataclasses.replace(
            solution,
            x={name: value[None] for name, value in mean.items()},
            mean=mean,
            objective=jnp.exp(objective) if self._is_geometric else objective,
        )


def _picked(x: Array, places: np.ndarray) -> Array:
    """A slice has a far quicker derivative than a gather."""
    first = int(places[0])
    is_run = first >= 0 and np.array_equal(places, first + np.arange(len(places)))
    return x[first : first + len(places)] if is_run else x[places]


def _batched(parameters: Sequence[cp.Parameter], one: Callable[..., Any]) -> Callable[..., Any]:
    """Maps it over the values that have one more axis, and then over a `state` too."""

    @own_settings()
    def call(values: Values, options: dict[str, Any]) -> Any:
        pairs = list(zip(parameters, values.arrays, strict=True))
        sizes = {p.name(): len(array) for p, array in pairs if array.ndim > p.ndim}
        if not sizes:
            return one(values, options)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the parameters' batches differ in size: {sizes}")

        def instance(arrays: Sequence[Array], state: Any) -> Any:
            return one(values._replace(arrays=arrays), options | {"state": state})

        axes = [0 if array.ndim > p.ndim else None for p, array in pairs]
        return jax.vmap(instance, (axes, 0))(values.arrays, options.get("state"))

    return call
