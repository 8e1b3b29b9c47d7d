"""Finds the library's objects by the names that a config or a flag gives."""

from typing import Any

import jaxdpm as jd
from jaxdpm._methods.base import Method
from jaxdpm._numerics.inputs import suggestion

NEED_CODE = ("Smooth", "Custom", "from_networkx", "schedule", "varying")


def _is_method(name: str) -> bool:
    if "Cvxpy" in name:  # loading it would import CVXPY, which is slow and may be missing
        return False
    return name[0].isupper() and issubclass(getattr(jd, name), Method)


def methods() -> list[str]:
    return list(filter(_is_method, jd.__all__))


def lookup(module: Any, name: str, where: str) -> Any:
    """In `jaxdpm` itself, only the methods count."""

    def counts(known: str) -> bool:  # asked of few names, since each imports its module
        return _is_method(known) if module is jd else known not in NEED_CODE

    for known in module.__all__:
        if known.lower() == name.lower().replace("-", "") and counts(known):
            return getattr(module, known)
    hint = suggestion(name, filter(counts, module.__all__))
    raise ValueError(f"{where}: unknown kind {name!r}; {hint}")
