"""Objectives f_i. Each field is shared, or per agent with one more leading axis."""

from jaxdpm.functions._custom import Custom, Smooth
from jaxdpm.functions._distance import Distance, SquaredDistance
from jaxdpm.functions._logarithms import Entropy, LogDet
from jaxdpm.functions._losses import Hinge, Huber, Logistic, Poisson, Quantile
from jaxdpm.functions._maxima import Max, Positive
from jaxdpm.functions._norms import L1, NormPower
from jaxdpm.functions._nuclear import NuclearNorm
from jaxdpm.functions._quadratic import LeastSquares, Linear, Quadratic

__all__ = [
    "L1",
    "Custom",
    "Distance",
    "Entropy",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Linear",
    "LogDet",
    "Logistic",
    "Max",
    "NormPower",
    "NuclearNorm",
    "Poisson",
    "Positive",
    "Quadratic",
    "Quantile",
    "Smooth",
    "SquaredDistance",
]
