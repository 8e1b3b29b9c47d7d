"""Runs the wide path with its steps in a TPU's kernel, once that is seen to agree with XLA."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend import log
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


def checked_worker(jobs: Jobs, device: Any, workers: int) -> wide.WideWorker | None:
    """Returns None if the XLA path must run instead."""
    try:
        repeat, width = repeat_for(device), width_for(jobs, device, workers)
        if not (fault := _difference(jobs, device, width, repeat)):
            program = wide.program_with(repeat)
            return wide.WideWorker(jobs, device, workers, "resident", program, width)
    except UnsuitedError as reason:
        log.info("the plain program runs: the TPU's kernel cannot take %s", reason)
        return None
    except Exception as error:  # Pallas is experimental, and a chip may be newer than this code
        fault = f"{error!r:.300}"
    warnings.warn(f'jaxdpm takes path="wide", as the resident kernel failed: {fault}', stacklevel=1)
    return None


@functools.partial(jax.jit, static_argnums=2)
def _first_block(common: Common, own: Arguments, repeat: Repeat) -> Any:
    """Returns the step counts, and the arrays with a row for each agent."""

    def one(own: Arguments) -> Any:
        held = common.task().begin(own)
        state = common.loop_of(held).take_steps(held.run, repeat).state
        rows = [x for x in jax.tree.leaves(state) if x.shape == state.x.shape]
        return state.steps, jnp.stack(rows).ravel()

    with own_settings():
        return jax.vmap(one)(own)


def _difference(jobs: Jobs, device: Any, width: int, repeat: Repeat) -> str | None:
    common = placed(jobs.common, device)
    numbers = np.linspace(0, jobs.total - 1, width).round().astype(int)

    def results(numbers: np.ndarray, repeat: Repeat) -> Any:
        return jax.device_get(_first_block(common, jobs.own(numbers), repeat))

    steps, values = results(numbers, repeat)
    expected_steps, expected = results(numbers, wide.repeat_for(device))
    with np.errstate(invalid="ignore"):
        allowed = np.finfo(expected.dtype).eps ** 0.5 * np.abs(expected).max(1)
        close = np.abs(values - expected).max(1) <= allowed
    lost = ~np.isfinite(values).all(1) & ~np.isfinite(expected).all(1)
    differing = ~((close | lost) & (steps == expected_steps))
    if differing.mean() > wide.MAY_DIFFER:
        return f"its first block differs from XLA's in {differing.sum():,} of {width:,} lanes"
    # Rounding follows the job, so a fault of a few lanes shows when the jobs change places.
    moved = results(numbers[::-1], repeat)[1][::-1]
    if not np.array_equal(moved, values, equal_nan=True):
        return "its results depend on the lane"
    return None
