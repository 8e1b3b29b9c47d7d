"""The accelerator path: many instances step together, and finished lanes are refilled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._drivers.jobs import Arguments, Common, Deliver, Jobs, Queue
from jaxdpm._model.arrays import select
from jaxdpm._solver.executables import executable, placed
from jaxdpm._solver.loop import Loop, Run
from jaxdpm._solver.memory import device_memory, tree_bytes
from jaxdpm._solver.solution import RUNNING

_MAX_WIDTH = 1 << 16
_WORKING_COPIES = 16  # of a lane's state: temporaries, and the stopping test's vectors
_BLOCKS_PER_CALL = 256  # keeps progress and Ctrl-C responsive


@functools.partial(jax.jit, donate_argnames="runs", keep_unused=True)
def advance_lanes(
    common: Common, own: Arguments, runs: Run, fresh: Array, idle: Array, enough: Array
) -> tuple[Run, Any]:
    """Restart the `fresh` lanes, and step until no more than `enough` lanes are running."""

    def begin(own: Arguments, run: Run, fresh: Array, idle: Array) -> tuple[Loop, Run]:
        loop = common.loop(own)
        run = select(fresh, loop.begin(), run)
        return loop, run._replace(status=jnp.where(idle, 0, run.status))

    def each(function: Any, runs: Run) -> Any:
        return jax.vmap(function, (axes, 0))(loops, runs)

    def busy(carry: tuple[Run, Array]) -> Array:
        return (jnp.sum(carry[0].status == RUNNING) > enough) & (carry[1] < _BLOCKS_PER_CALL)

    def block(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        return each(lambda loop, run: loop.advance(run, lockstep=True), carry[0]), carry[1] + 1

    # A shared problem stays one copy, and is not repeated for each lane.
    axes: Any = Loop(None if common.setup else 0, 0, 0, False)  # type: ignore[arg-type]
    with jax.default_matmul_precision("highest"):
        loops, runs = jax.vmap(begin, out_axes=(axes, 0))(own, runs, fresh, idle)
        runs, _ = lax.while_loop(busy, block, (runs, jnp.int32(0)))
        return runs, each(lambda loop, run: common.keep(loop.finish(run)), runs)


def lane_count(jobs: Jobs, device: Any, workers: int) -> int:
    """A power of two, so that sweeps of about one size share a compilation."""
    fits = device_memory(device) / 2 / (_WORKING_COPIES * tree_bytes(jobs.shapes))
    needed = (-(-jobs.total // workers) - 1).bit_length()
    limit = 64 if device.platform == "cpu" else _MAX_WIDTH
    return min(1 << needed, 1 << (int(np.clip(fits, 1, limit)).bit_length() - 1))


class WideWorker:
    def __init__(self, jobs: Jobs, device: Any, workers: int) -> None:
        self._jobs, self._device, self._width = jobs, device, lane_count(jobs, device, workers)
        self._common = placed(jobs.common, device)
        own, flags = jobs.own(np.zeros(self._width, int)), np.zeros(self._width, bool)
        examples = self._common, own, self._blank(), flags, flags, np.int32(0)
        self.program = executable(advance_lanes, *examples, device=device, tuned=False)

    def _blank(self) -> Run:
        _, (_, run, _) = self._jobs.shapes
        blank = jax.tree.map(lambda x: np.zeros((self._width, *x.shape), x.dtype), run)
        return jax.device_put(blank, self._device, may_alias=False)

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        width, runs = self._width, self._blank()
        numbers, idle = np.zeros(width, int), np.ones(width, bool)
        while not queue.closed:
            new = queue.take(int(idle.sum()))
            lanes, fresh = np.flatnonzero(idle)[: len(new)], np.zeros(width, bool)
            numbers[lanes], idle[lanes], fresh[lanes] = new, False, True
            if idle.all():
                return
            enough = np.int32(3 * width // 4 if queue.remaining else 0)
            own = self._jobs.own(numbers)
            runs, outputs = self.program.run(self._common, own, runs, fresh, idle.copy(), enough)
            ended = ~idle & (np.asarray(runs.status) != RUNNING)
            if ended.any():
                deliver(numbers[ended], jax.tree.map(lambda x, e=ended: np.asarray(x)[e], outputs))
            idle |= ended
