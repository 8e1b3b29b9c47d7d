"""When to test a run of AdaptiveDPM, and what to say of it."""

import jax.numpy as jnp
from jax import lax

from jaxdpm._methods.adaptive import sizes as own_sizes
from jaxdpm._methods.adaptive.conditions import common
from jaxdpm._methods.adaptive.discounts import discounted
from jaxdpm._methods.adaptive.estimate import certify, is_within
from jaxdpm._methods.adaptive.rays import has_no_minimum
from jaxdpm._methods.adaptive.state import APART
from jaxdpm._numerics.arrays import only_if
from jaxdpm._numerics.axes import Flag
from jaxdpm._termination.gate import Gate
from jaxdpm._termination.status import Status
from jaxdpm._termination.stopping import BlockEnd, Watch

_QUIET_REFITS = 4  # with no move above rounding, after which a run has stalled
_LAST_BLOCK = 100  # a block that moves x by this many times the allowed error is not the last


def check(
    end: BlockEnd, watch: Watch, gate: Gate, relative_tol: float
) -> tuple[Watch, dict[Status, Flag]]:
    """Runs the test if it is due, and returns whether each status that it can give holds."""
    setup, own, tol, steps = end.setup, end.state, end.tol, end.now.steps
    on = jnp.asarray(True) if tol is None else tol > 0
    as_run = discounted(setup, own.discounts)
    sizes = own_sizes.measure(as_run, own, tol, relative_tol)
    stalled = on & (own.quiet >= _QUIET_REFITS)
    # The test costs many steps, so it waits for cheap signs, and backs off on failure.
    off_mean = jnp.abs(own.x - common(own))
    signs = jnp.maximum(off_mean, jnp.abs(own.x - end.before) / _LAST_BLOCK)
    likely = is_within(signs, sizes, tol) & (steps >= watch.next_test)
    # Agents near one point are near their mean. Far from it, Newton's method would take long.
    possible = is_within(off_mean / 2, sizes, tol)
    wanted = on & (likely | (possible & (stalled | end.is_last)))
    if own.objective is not None:
        wanted &= own.objective
    looks = wanted | (on & own.interval.is_over(end.age))
    unbounded = converged = no = jnp.asarray(False)
    if gate.admits(looks):
        unbounded = lax.cond(looks, lambda: has_no_minimum(setup, own), lambda: no)
        converged = only_if(wanted & ~unbounded, lambda: certify(as_run, own, sizes, tol))
    apart = own.conflict is not None and own.conflict.phase == APART
    return watch.after(wanted, steps), {
        Status.STALLED: stalled,
        Status.CONVERGED: converged,
        Status.INCONSISTENT: converged & apart,
        Status.UNBOUNDED: unbounded,
    }
