"""Runs DPM on Example 3 without the library, in the two ways that `jaxdpm bench` compares it with.

Each takes the anchors, every run's alpha and the number of steps, and returns every run's mean.
"""

import functools
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._backend.gpu.instructions import WARP

START, THETA, Q1, Q2 = 5.0, 0.5, 0.2, 0.5  # as in the paper's Example 3
CUDA_SOURCE = Path(__file__).parents[3] / "bench/dpm.cu"  # only a checkout has it
_OWN = 5  # agents in a thread, which takes the fewest instructions at 20 x 10


def _one_run(anchors: Array, alpha: Array, steps: int) -> Array:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, theta, sigma, taken = state
        away = x - alpha * (2 * x - jnp.roll(x, 1, 0) - jnp.roll(x, -1, 0)) - anchors
        length, reach = jnp.linalg.norm(away, axis=1, keepdims=True), alpha * sigma
        new = anchors + away * (1 - reach / jnp.maximum(length, reach))
        ends = jnp.linalg.norm(new - x) <= theta
        shrunk = jnp.where(ends, Q1 * theta, theta), jnp.where(ends, Q2 * sigma, sigma)
        # A stage's weight would underflow to 0 in a long run, and 0 / 0 would follow.
        return new, shrunk[0], jnp.maximum(shrunk[1], 1e-30), taken + 1

    one = jnp.ones_like(alpha)
    first: tuple[Array, ...] = jnp.full_like(anchors, START), THETA * one, one, jnp.int32(0)
    return lax.while_loop(lambda state: state[-1] < steps, step, first)[0].mean(0)


by_vmap = jax.jit(jax.vmap(_one_run, (None, 0, None)))


def has_cuda() -> bool:
    return CUDA_SOURCE.is_file() and shutil.which("nvcc") is not None


@functools.cache
def cuda_assembly(agents: int, variables: int, own: int) -> str:
    """Returns the PTX of the hand-written kernel, with so many agents in a thread."""
    sizes = f"-DAGENTS={agents}", f"-DVARIABLES={variables}", f"-DOWN={own}"
    command = ["nvcc", "-ptx", "-arch=sm_75", "-ftz=true", *sizes, "-o", "-", str(CUDA_SOURCE)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@jax.jit
def by_cuda(anchors: Array, alphas: Array, steps: int) -> Array:
    """It is launched as the generated kernel is, and is for float32 alone."""
    from jaxdpm._backend.gpu import ptx  # noqa: PLC0415 (LLVM is slow to load)

    (agents, variables), runs = anchors.shape, len(alphas)
    blocks = -(-runs // (WARP // (agents // _OWN)))
    operands = anchors, alphas, jnp.array([runs, steps], np.int32)
    results = [jax.ShapeDtypeStruct((runs, agents, variables), np.float32)]
    (x,) = ptx.launch(cuda_assembly(agents, variables, _OWN), blocks, WARP, operands, results)
    return jnp.mean(x, 1)


REFERENCES: dict[str, Callable[..., Array]] = {"vmap": by_vmap, "cuda": by_cuda}


def available(platform: str, dtype: str) -> list[str]:
    return ["vmap"] + ["cuda"] * ((platform, dtype) == ("gpu", "float32") and has_cuda())
