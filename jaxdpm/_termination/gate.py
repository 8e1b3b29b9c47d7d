"""Lets an accelerator put off the costly work between blocks of steps; see `lockstep`."""

from collections.abc import Callable

from jax import Array, lax

from jaxdpm._numerics.arrays import T, select


class Gate:
    """Stands before the stopping test and before a refit. It lives while one review is traced."""

    def __init__(self, is_open: bool = True) -> None:
        self.is_open = is_open
        self.wanted: Array | None = None  # whether work that it turned away was due

    def admits(self, wanted: Array) -> bool:
        """Whether to trace the work, which must itself do nothing unless it is `wanted`."""
        if not self.is_open:
            self.wanted = wanted if self.wanted is None else self.wanted | wanted
        return self.is_open

    def either(self, wanted: Array, work: Callable[[], T], otherwise: T) -> T:
        """For work that costs less than a wait for the device, which a closed gate always does."""
        if self.is_open:
            return lax.cond(wanted, work, lambda: otherwise)
        return select(wanted, work(), otherwise)
