"""Runs the wide path with its steps in a TPU's kernel, once that is seen to agree with XLA."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend.tpu import block, kernel
from jaxdpm._backend.tpu.block import UnsuitedError
from jaxdpm._drivers.workers import wide
from jaxdpm._drivers.workers.jobs import Arguments, Common, Jobs
from jaxdpm._jax.executables import placed
from jaxdpm._jax.memory import device_cache
from jaxdpm._jax.settings import own_settings
from jaxdpm._solver.loop import Repeat

_CHIP_SHARE = 0.75  # the rest of the chip's memory is left to XLA
_INTERPRETED_CHIP = 128 << 20  # so that the interpreter takes what a v5e would


@functools.cache
def repeat_for(device: Any) -> Repeat:
    interpreted = device.platform != "tpu"
    memory = int(_CHIP_SHARE * (_INTERPRETED_CHIP if interpreted else device_cache(device)))
    launch = functools.partial(kernel.launch, memory=memory, interpreted=interpreted)
    return functools.partial(block.repeat, launch=launch)


def width_for(jobs: Jobs, device: Any, workers: int) -> int:
    """The cache sets no limit, since a kernel takes one tile at a time."""
    fitting, tile = wide.most_lanes(jobs, device), kernel.LANES
    if fitting < tile:
        raise UnsuitedError("a tile that does not fit on the device")
    wanted = 0 if device.platform == "cpu" else wide.lanes_needed(jobs, workers)
    return max(min(wanted, fitting), tile)


def worker_for(jobs: Jobs, device: Any, workers: int) -> wide.WideWorker:
    """Raises if the wide path must run instead."""
    repeat, width = repeat_for(device), width_for(jobs, device, workers)
    common = placed(jobs.common, device)

    def rows(repeat: Repeat, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(_first_block(common, jobs.own(numbers), repeat))

    kernel_rows, plain_rows = (
        functools.partial(rows, x) for x in (repeat, wide.repeat_for(device))
    )
    numbers = np.linspace(0, jobs.total - 1, width).round().astype(int)
    wide.check_kernel(kernel_rows, plain_rows, numbers, 1 / 2)
    return wide.WideWorker(jobs, device, workers, "resident", repeat, width)


@functools.partial(jax.jit, static_argnums=2)
def _first_block(common: Common, own: Arguments, repeat: Repeat) -> Any:
    """Returns each job's steps, and then the entries of its arrays with a row for each agent."""

    def one(own: Arguments) -> Any:
        held = common.task().begin(own)
        state = common.loop_of(held).take_steps(held.run, repeat).state
        rows = [x for x in jax.tree.leaves(state) if x.shape == state.x.shape]
        return jnp.append(state.steps.astype(state.x.dtype), jnp.stack(rows))

    with own_settings():
        return jax.vmap(one)(own)
