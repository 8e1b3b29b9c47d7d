"""Takes blocks of steps for an accelerator.

A GPU's host waits for the device at every branch, and at every trip of a loop whose length
depends on the data. So a block here has a fixed length, in which a run that has ended keeps its
values, and it closes with only the cheap part of its check. A run that is due for a stopping test
or a refit pauses until `check_paused`. Its results are those of `Loop.advance`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.arrays import select
from jaxdpm._solver.loop import Loop, Repeat, Run
from jaxdpm._termination.status import RUNNING
from jaxdpm._termination.stopping import Gate

# XLA merges the end of one step with the start of the next, and counts once for all of them.
_UNROLLED = 8
_SHORT_STEP = 500  # operations; a longer step gains little, and takes 8 times as long to compile
_MOST_BLOCKS = (
    32  # between calls of `check_paused`, so that under `vmap` no run is left paused for long
)


class Paced(NamedTuple):
    run: Run
    paused: Array
    before: Array  # the points at which its last block began

    @classmethod
    def of(cls, run: Run) -> "Paced":
        return cls(run, jnp.asarray(False), run.state.x)

    @property
    def running(self) -> Array:
        return (self.run.status == RUNNING) & ~self.paused


def repeat(step: Callable[[Any], Any], carry: Any, length: int, unroll: int = 1) -> Any:
    return lax.fori_loop(0, length, lambda _, carry: step(carry), carry, unroll=unroll)


def repeat_on_gpu(step: Callable[[Any], Any], carry: Any, length: int) -> Any:
    """Repeats the step with fewer kernels to launch."""
    program = str(jax.make_jaxpr(step)(carry))
    short = program.count(" = ") <= _SHORT_STEP and "while[" not in program
    return repeat(step, carry, length, _UNROLLED if short else 1)


def advance(loop: Loop, paced: Paced, repeat: Repeat) -> Paced:
    """Takes one block. A paused run takes no step, since it stands at the end of its last."""
    before = jnp.where(paced.paused, paced.before, paced.run.state.x)
    run, gate = loop.take_steps(paced.run, repeat), Gate(is_open=False)
    checked = loop.end_block(run, before, gate)
    if gate.wanted is None:
        return paced._replace(run=checked)
    paused = gate.wanted & (run.status == RUNNING)
    return Paced(select(paused, run, checked), paused, before)


def check_paused(loop: Loop, paced: Paced) -> Paced:
    """Gives a paused run its stopping test and its refit."""
    run = select(paced.paused, loop.end_block(paced.run, paced.before, Gate()), paced.run)
    return Paced(run, jnp.asarray(False), paced.before)


def run_while(unfinished: Callable[[Run], Array], loop: Loop, first: Run) -> Run:
    def goes_on(pair: tuple[Paced, Array]) -> Array:
        return unfinished(pair[0].run) & ~pair[0].paused & (pair[1] < _MOST_BLOCKS)

    def block(pair: tuple[Paced, Array]) -> tuple[Paced, Array]:
        return advance(loop, pair[0], repeat_on_gpu), pair[1] + 1

    def until_pause(run: Run) -> Run:
        return check_paused(
            loop, lax.while_loop(goes_on, block, (Paced.of(run), jnp.int32(0)))[0]
        ).run

    return lax.while_loop(unfinished, until_pause, first)
