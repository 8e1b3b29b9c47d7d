"""Gives the form that a method takes on a coupled problem."""

import dataclasses
from typing import Any

from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled.methods import CoupledAdaptiveDPM, CoupledDPM
from jaxdpm._methods.penalty.dpm import DPM
from jaxdpm._problem.coupling import Coupling

_FORMS: dict[type, Any] = {AdaptiveDPM: CoupledAdaptiveDPM, DPM: CoupledDPM}


def check_takes(method: Method, coupling: Coupling) -> None:
    if type(method) not in _FORMS:
        raise ValueError(
            f"{method.name} makes all the agents agree, and cannot take a coupling; use "
            "AdaptiveDPM, the default, or DPM"
        )
    if isinstance(method, DPM) and coupling.cost is not None:
        raise ValueError("DPM takes budgets and shared variables, but no EdgeCost; use AdaptiveDPM")
    if isinstance(method, AdaptiveDPM) and method.alpha is not None:
        raise ValueError("AdaptiveDPM.alpha is a step toward consensus, so a coupling takes none")


def for_coupling(method: Method) -> Method:
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return _FORMS[type(method)](**fields)  # type: ignore[no-any-return]
