"""Refuses the models and values that have no meaning here, and names the part to blame."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdpm._cvxpy.canonical import has_arguments
from jaxdpm._cvxpy.maps import Values
from jaxdpm._methods.base import Method
from jaxdpm._methods.centralized.method import Centralized
from jaxdpm._numerics.arrays import cast
from jaxdpm._numerics.inputs import as_numbers
from jaxdpm._problem.kinds import precision_of


def _culprit(node: Any, is_fine: Callable[[Any], bool]) -> Any:
    """Returns the innermost part that breaks a rule."""
    for argument in node.args if has_arguments(node) or isinstance(node, cp.Objective) else ():
        if not is_fine(argument):
            return _culprit(argument, is_fine)
    return node


def _names(leaves: Sequence[Any]) -> str:
    return ", ".join(repr(leaf.name()) for leaf in leaves)


def check_leaves(whole: Any, what: str) -> None:
    for variable in whole.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(f"{what} is not convex: {variable.name()!r} is an integer variable")
    for leaf in (*whole.variables(), *whole.parameters(), *whole.constants()):
        if leaf.is_complex():
            raise ValueError(
                f"{what} holds complex numbers, in {leaf!s:.60}: write their real and imaginary "
                "parts, or use CvxpySolver"
            )


def check_model(model: Any, what: str, gp: bool = False) -> None:
    if not isinstance(model, cp.Problem):
        raise ValueError(f"{what} must be a cvxpy.Problem, not {type(model)}")
    if not model.variables():
        raise ValueError(f"{what} has no variables")
    if any(isinstance(constraint, cp.FiniteSet) for constraint in model.constraints):
        raise ValueError(f"{what} has a FiniteSet, which takes integer variables")
    check_leaves(model, what)
    rules, parts = "dgp" if gp else "dcp", (model.objective, *model.constraints)

    def follows(node: Any) -> bool:
        return bool(node.is_dgp() if gp else node.is_dcp())

    def is_dpp(node: Any) -> bool:
        return bool(node.is_dpp(rules))

    for part in (part for part in parts if not follows(part)):
        raise ValueError(f"{what} is not {rules.upper()}, at {_culprit(part, follows)!s:.200}")
    if model.is_dpp(rules) or model.is_dpp(rules, quad_form_dpp="qp"):
        return
    part = next(part for part in (*parts[1:], *model.variables(), parts[0]) if not is_dpp(part))
    culprit = _culprit(part, is_dpp)
    raise ValueError(
        f"{what} is not DPP in {_names(culprit.parameters())}, at {culprit!s:.200}. "
        "Compute that part in JAX, and give it a parameter of its own"
    )


def checked_method(method: Any) -> Method:
    """One model has no agents to keep apart, so its default is the pooled solver."""
    if not isinstance(method, Method | None):
        raise ValueError(f"method must be one of jaxdpm's, such as Centralized(), not {method!r}")
    return method or Centralized()


def check_distinct_names(variables: Sequence[cp.Variable]) -> None:
    seen: dict[str, int] = {}
    for variable in variables:
        if seen.setdefault(variable.name(), variable.id) != variable.id:
            raise ValueError(
                f"two variables are named {variable.name()!r}. To share one, use the same "
                "cvxpy.Variable; otherwise give them different names"
            )


def checked_values(
    parameters: Sequence[cp.Parameter], given: Sequence[Any], may_be_batched: bool = False
) -> Values:
    """The values set the precision, as the data of a `Problem` does."""
    arrays = []
    for parameter, value in zip(parameters, given, strict=True):
        name, shape = f"parameter {parameter.name()!r}", parameter.shape
        if value is None:
            raise ValueError(f"{name} has no value")
        try:
            arrays.append(as_numbers(value))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        found = np.shape(arrays[-1])
        if found != shape and not (may_be_batched and found[1:] == shape):
            raise ValueError(
                f"{name} has shape {shape}, but its value has shape {found}"
                + "; a batch has one more axis in front" * may_be_batched
            )
    dtype = precision_of(arrays)
    return Values([cast(array, dtype) for array in arrays], dtype)
