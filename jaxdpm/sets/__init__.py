"""Private sets X_i. Each field is shared, or per agent with one more leading axis."""

from jaxdpm.sets._cones import ExponentialCone, PowerCone
from jaxdpm.sets._custom import Custom
from jaxdpm.sets._linear import Affine, Halfspace, Hyperplane, Polyhedron
from jaxdpm.sets._round import Ball, SecondOrderCone
from jaxdpm.sets._semidefinite import Semidefinite
from jaxdpm.sets._simple import Box, L1Ball, Simplex

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "Custom",
    "ExponentialCone",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "Polyhedron",
    "PowerCone",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
]
