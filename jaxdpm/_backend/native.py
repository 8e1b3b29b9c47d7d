"""Marks a computation for the compiler."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import jax
import jax.numpy as jnp

from jaxdpm._backend import unless_declined
from jaxdpm._numerics.arrays import Flag, T, for_any_lane


def natively(function: Callable[[], T], enabled: bool, wanted: Flag | None = None) -> T:
    """Returns `function()`, which has no derivative.

    Where it is not `wanted` the results may be ones instead, which are harmless to compute with.
    """
    # That module leans on JAX's extension interfaces, which a release may drop.
    call = unless_declined(partial(import_module, "jaxdpm._backend.call")) if enabled else None
    run = partial(call.bind, function, wanted) if call else function
    if wanted is None:
        return run()
    traced, shapes = jax.make_jaxpr(run, return_shape=True)()
    ones = [jnp.ones(aval.shape, aval.dtype) for aval in traced.out_avals]
    results = for_any_lane(wanted, lambda: jax.core.eval_jaxpr(traced.jaxpr, traced.consts), ones)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
