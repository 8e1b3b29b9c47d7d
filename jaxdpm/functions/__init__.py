"""Objectives f_i. Each field is shared, or per agent with one more leading axis."""

from jaxdpm.functions._custom import Custom, Smooth
from jaxdpm.functions._distance import Distance, SquaredDistance
from jaxdpm.functions._losses import Hinge, Huber, Logistic
from jaxdpm.functions._norms import L1, NormPower
from jaxdpm.functions._nuclear import NuclearNorm
from jaxdpm.functions._quadratic import LeastSquares, Linear, Quadratic

__all__ = [
    "L1",
    "Custom",
    "Distance",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Linear",
    "Logistic",
    "NormPower",
    "NuclearNorm",
    "Quadratic",
    "Smooth",
    "SquaredDistance",
]
