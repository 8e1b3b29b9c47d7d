"""Sets written by the user."""

from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from jaxdpm._model.terms import Set
from jaxdpm._model.user_code import UserTerm, as_closure
from jaxdpm._model.user_data import as_data


class Custom(UserTerm, Set):
    """A closed convex set given by `projection(v)`, or `projection(v, data_i)` with `data`.

    `data` is an array or a pytree of arrays, each with a leading agent axis.
    """

    projection: Any = eqx.field(converter=as_closure)
    data: Any = eqx.field(converter=as_data, default=None)

    signatures: ClassVar[dict[str, tuple[bool, bool]]] = {"projection": (False, True)}

    def project(self, v: Array) -> Array:
        return self.call(self.projection, v)
