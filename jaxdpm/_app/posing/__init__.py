"""Poses the standard problems of `jaxdpm solve` from a table."""

from jaxdpm._app.posing import inequalities, median
from jaxdpm._app.posing.base import Choices, Posed, Say
from jaxdpm._app.tables import Table

__all__ = ["Choices", "Posed", "pose"]

_FITS = ("least-squares", "logistic", "quantile", "poisson")
# The kinds that each flag is for, where that is not all of them.
_FLAGS = {
    "agents": _FITS,
    "intercept": _FITS,
    "ridge": _FITS,
    "lasso": _FITS,
    "weights": (*_FITS, "median"),
    "level": ("quantile",),
    "geographic": ("median",),
}


def pose(table: Table, choices: Choices, rescale: bool, say: Say) -> Posed:
    """`rescale` puts a fit's columns on one scale, for a method that needs it."""
    for flag, kinds in _FLAGS.items():
        given = getattr(choices, flag)
        if choices.kind not in kinds and given is not None and given is not False:
            each = ", and has one agent per row or --group" if flag == "agents" else ""
            raise ValueError(f"{choices.kind} takes no --{flag}{each}")
    if choices.kind in _FITS:
        from jaxdpm._app.posing import fits  # noqa: PLC0415 (SciPy is slow to import)

        return fits.pose(table, choices, rescale, say)
    return (median if choices.kind == "median" else inequalities).pose(table, choices, say)
