"""Launches small kernels on a card before the first real one, and compares them with XLA."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._backend import BLOCKS, STEPS, Batch, DeclinedError
from jaxdpm._backend.gpu import ptx
from jaxdpm._backend.gpu.compiler import compile_kernel
from jaxdpm._jax.equations import opened

_JOBS, _GROUPS = 40, 16  # so that groups take further jobs


def _step(_: Array, x: Array) -> Array:
    """It holds what a solve's step does: neighbours, and sums over all agents."""
    return (x + jnp.roll(x, 1, 0) + jnp.sin(jnp.roll(x, -1, 0))) / 4 + jnp.mean(x, 0)


def _length(entry: Array) -> Array:
    """A loop's length must not depend on rounding, so it is set by the sign of an input."""
    return jnp.where(entry > 0, 2, 3)


def _in_memory(x: Array) -> Array:
    x = lax.fori_loop(0, _length(x[0, 0]), _step, x)
    return x / jnp.sum(x * x)


def _in_registers(first: Array) -> Array:
    """The scopes mark its loops as those of a solve."""

    def block(_: Array, x: Array) -> Array:
        with jax.named_scope(STEPS):
            x = lax.fori_loop(0, _length(first[0, 0]), _step, x)
        return x / jnp.sqrt(jnp.sum(x * x))

    with jax.named_scope(BLOCKS):
        return lax.fori_loop(0, _length(first[0, 1]), block, first)


@functools.cache
def check_launches(device: Any) -> None:
    """Raises unless a kernel of each layout gives XLA's answers. 40 agents take two warps."""
    if (capability := float(getattr(device, "compute_capability", ptx.OLDEST))) < float(ptx.OLDEST):
        raise DeclinedError(f"the card's compute capability is {capability}, under {ptx.OLDEST}")
    for function, agents in ((_in_memory, 10), (_in_memory, 40), (_in_registers, 41)):
        x = np.random.default_rng(0).normal(size=(_JOBS, agents, 3)).astype(np.float32)
        with jax.default_device(device), jax.core.eval_context():
            program = opened(jax.make_jaxpr(function)(x[0]))
            kernel = compile_kernel(program, [Batch(_JOBS, (True,))], _GROUPS)
            (found,) = jax.jit(kernel.__call__)(x)
            if not np.allclose(found, jax.jit(jax.vmap(function))(x), rtol=1e-3, atol=1e-4):
                raise RuntimeError("a test kernel's answers differ from XLA's")
