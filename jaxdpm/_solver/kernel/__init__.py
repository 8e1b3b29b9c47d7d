"""Lowers a traced loop in the form that XLA's CPU backend runs fastest.

Three changes, none of which alters a result beyond the order of sums:

- Arrays are held with their axes reversed, so vector instructions run across the agents and
  not along a short row (`reversal`).
- Inside the steps, short sums and rolls are written so that they vectorize (`reversal`).
- A loop over small arrays compiles to one function, not a launch per operation (`evaluator`).

Methods know nothing of this, and other backends get the loop as it was traced.
"""

from jaxdpm._solver.kernel.evaluator import STEPS
from jaxdpm._solver.kernel.primitive import as_kernel

__all__ = ["STEPS", "as_kernel"]
