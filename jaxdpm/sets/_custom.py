"""Defines sets written by the user."""

from typing import Any, ClassVar

import equinox as eqx

from jaxdpm._numerics.arrays import Vector
from jaxdpm._terms.algebra import Set
from jaxdpm._terms.user_code import UserTerm, as_closure
from jaxdpm._terms.user_data import as_data


class Custom(UserTerm, Set):
    """A closed convex set given by `projection(v)`, or `projection(v, data_i)` with `data`.

    `data` is an array or a pytree of arrays, each with a leading agent axis.

    Example:
        ```python
        positive = S.Custom(lambda v: jnp.maximum(v, 0))
        problem = jd.Problem(F.SquaredDistance([-1.0, 2]), positive)
        assert np.allclose(jd.solve(problem).mean, [0, 2], atol=1e-3)
        ```
    """

    projection: Any = eqx.field(converter=as_closure)
    data: Any = eqx.field(converter=as_data, default=None)

    signatures: ClassVar[dict[str, tuple[bool, bool]]] = {"projection": (False, True)}

    def project(self, v: Vector) -> Vector:
        return self.call(self.projection, v)
