"""Names for the shapes in signatures. There are m agents, each with n variables."""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int

Points: TypeAlias = Float[Array, "m n"]  # a row for each agent
Vector: TypeAlias = Float[Array, " n"]  # one agent's row, or one that all share
PerAgent: TypeAlias = Float[Array, " m"]
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
