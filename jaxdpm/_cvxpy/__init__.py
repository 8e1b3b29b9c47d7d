"""Takes models that are written in CVXPY. Without it the public names exist, and say so."""

from typing import Any, NoReturn

try:
    from jaxdpm._cvxpy.agents import from_cvxpy
    from jaxdpm._cvxpy.layer import CvxpyLayer
    from jaxdpm._cvxpy.solver import CvxpySolver
except ImportError as error:
    if not (error.name or "").startswith("cvxpy"):
        raise
    _cause = error

    def _missing(*_: Any, **__: Any) -> NoReturn:
        """This needs CVXPY."""
        raise ImportError(
            "this needs CVXPY 1.10 or later, which is in the extra `cvxpy`: "
            "pip install 'jaxdpm[cvxpy]'"
        ) from _cause

    from_cvxpy = CvxpyLayer = CvxpySolver = _missing  # type: ignore[misc, assignment]

__all__ = ["CvxpyLayer", "CvxpySolver", "from_cvxpy"]
