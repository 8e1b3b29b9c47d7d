"""What ties together agents that have variables of their own, for `Problem(..., coupling=)`."""

from jaxdpm._problem.coupling import Budget, EdgeCost, Shared

__all__ = ["Budget", "EdgeCost", "Shared"]
