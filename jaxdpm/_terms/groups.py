"""Defines terms that act alike on each run of a few variables, such as a product of cones."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxdpm._numerics.arrays import polar
from jaxdpm._terms.base import Term


class InGroups(Term):
    """One term stands for all the groups, so a hundred of them compile as quickly as one."""

    pads_variables: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """Returns the number of variables in a group."""
        raise NotImplementedError

    def with_dimension(self, n: int, dtype: Any) -> Self:
        if n % self.size:
            raise ValueError(
                f"{self.name} takes {self.size} variables at a time, but has {n}; "
                "choose them with `.of(a)`"
            )
        return self

    def by_group(self, values: Array) -> Array:
        return values.reshape(-1, self.size)

    def tied(self, values: Array) -> Array:
        """Each group has a penalty of its own."""
        if jnp.size(values) <= self.size:
            return jnp.mean(values)
        return jnp.repeat(jnp.mean(self.by_group(values), 1), self.size)

    def coupled_length(self, values: Array) -> Array:
        return jnp.repeat(polar(self.by_group(values))[0], self.size)
