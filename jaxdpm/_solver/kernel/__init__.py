"""Lowers a traced loop in the form that XLA's CPU backend runs fastest.

None of these changes alters a result beyond the order of sums:

- Arrays are held with their axes reversed, so vector instructions run across the agents and
  not along a short row (`reversal`).
- Inside the steps, short sums and rolls are written so that they vectorize (`reversal`).
- A loop over small arrays compiles to one function, not a launch per operation (`evaluator`).
- A sweep may interleave a few instances, to make its rows long (`lanes`).

Methods know nothing of this, and other backends get the loop as it was traced.
"""

from jaxdpm._solver.kernel.primitive import as_kernel
from jaxdpm._solver.kernel.programs import STEPS
from jaxdpm._solver.kernel.reversal import MOST_AGENTS_LAST

__all__ = ["MOST_AGENTS_LAST", "STEPS", "as_kernel"]
