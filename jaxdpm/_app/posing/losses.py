"""Lists what differs between the kinds of regression. z = Ax is the linear predictor."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jaxdpm as jd


def _mean(b: np.ndarray, weights: np.ndarray) -> float:
    return float(np.average(b, weights=weights))


class Loss(NamedTuple):
    term: Callable[..., Any]
    slope: Callable[[Any, Any], Any] | None  # by z, for targets b; None if it has kinks
    deviance: Callable[[Any, Any], Any] | None  # of a fitted value from b; None for classes
    score: tuple[str, str] = "D²", "d2"  # its name in a report, and in a stored result
    best_constant: Callable[[np.ndarray, np.ndarray], float] = _mean
    is_logarithmic: bool = False  # whether the fitted value is exp(z)


def loss_of(kind: str, level: float) -> Loss:
    """`level` is that of a quantile."""
    terms = jd.functions
    return {
        "least-squares": Loss(
            terms.LeastSquares, np.subtract, lambda fitted, b: (b - fitted) ** 2, ("R²", "r2")
        ),
        "logistic": Loss(terms.Logistic, lambda z, b: -b * special.expit(-b * z), None),
        "quantile": Loss(
            functools.partial(terms.Quantile, level=level),
            None,
            lambda fitted, b: np.maximum(fitted - b, 0) + level * (b - fitted),
            best_constant=lambda b, w: np.quantile(b, level, weights=w, method="inverted_cdf"),
        ),
        "poisson": Loss(
            terms.Poisson,
            lambda z, b: np.exp(z) - b,
            lambda fitted, b: special.kl_div(b, fitted),
            is_logarithmic=True,
        ),
    }[kind]
