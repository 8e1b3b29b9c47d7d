"""The CPU path for a sweep with a plain step: each core steps a few instances together.

Steps are never masked. All lanes stop when one ends, that one alone is replaced, and the
others carry over from one chunk of jobs to the next.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._drivers import chunks
from jaxdpm._drivers.jobs import Arguments, Common, Deliver, Jobs, Queue, begin, finish
from jaxdpm._model.arrays import select
from jaxdpm._solver.executables import placed
from jaxdpm._solver.kernel import MOST_AGENTS_LAST, as_kernel, lanes
from jaxdpm._solver.layout import Layout
from jaxdpm._solver.loop import Loop, Run
from jaxdpm._solver.solution import RUNNING

_ROW_BYTES = 640  # from this length on, LLVM vectorizes a row and does not unroll it
_MAX_WIDTH = 8  # a sweep of one setting still pays for every lane


class _Lane(NamedTuple):
    ticket: Any  # the job's number plus one, or 0 while the lane is empty
    settings: Any  # the job's own values in one row, which compiles sooner than many scalars
    run: Run


class _Chunk(NamedTuple):
    packed: _Lane
    taken: Array
    done: Array
    outputs: Any  # the ticket and the output of each job, in the order in which they ended


def _unravel(settings: Array, like: Arguments) -> Arguments:
    leaves, structure = jax.tree.flatten(like)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
    parts = (
        settings[start : start + leaf.size]
        if leaf.shape
        else lax.index_in_dim(settings, start, 0, False)
        for start, leaf in zip(starts, leaves, strict=False)
    )
    return jax.tree.unflatten(structure, parts)


def _reviewed(loop: Loop, run: Run) -> tuple[Array, Array]:
    new = loop.review(run, run.state.x)  # only the stopping test looks back, and it is off
    return select(loop.goes_on(run), (run.status, run.end), (new.status, new.end))


def _until_one_ends(each: Callable[..., Any], run: Run, idle: Array) -> Run:
    goes_on, review = each(Loop.goes_on), each(_reviewed)
    step = each(lambda loop, run: loop.step(run.state))

    def block(run: Run) -> Run:
        state = lax.while_loop(
            lambda state: jnp.all(idle | goes_on(run._replace(state=state))),
            lambda state: step(run._replace(state=state)),
            run.state,
        )
        status, end = review(run._replace(state=state))
        return run._replace(state=state, status=status, end=end)

    return lax.while_loop(lambda run: jnp.all(idle | (run.status == RUNNING)), block, run)


class _Like(eqx.Module):
    """The shapes of a job's own values."""

    layout: Layout = eqx.field(static=True)


@functools.partial(jax.jit, keep_unused=True)
def _run_lanes(
    common: Common, like: _Like, jobs: Any, count: Array, packed: _Lane, blank: Any
) -> _Chunk:
    """Run until `count` more jobs have begun; with none to begin, until all lanes are empty."""
    width = len(packed.ticket)

    def loop(settings: Array) -> Loop:
        return common.loop(_unravel(settings, like.layout.tree()))

    def replace_one(chunk: _Chunk) -> _Chunk:
        ticket, settings = chunks.row(jobs, chunk.taken)
        new = _Lane(jnp.where(count > 0, ticket, 0), settings, begin(loop(settings)))

        def each(function: Callable[[Loop, Run], Any]) -> Any:
            def of_lane(settings: Array, run: Run) -> Any:
                return function(loop(settings), run)

            return functools.partial(lanes.in_lanes(of_lane, new[1:], width), chunk.packed.settings)

        idle = (chunk.packed.ticket == 0) & (count == 0)
        packed = chunk.packed._replace(run=_until_one_ends(each, chunk.packed.run, idle))
        ended = ~idle & (packed.run.status != RUNNING)
        place = jnp.max(jnp.where(ended, jnp.arange(width, dtype="i4"), 0))
        old = lanes.get(packed, place, new)
        output = common.keep(finish(loop(old.settings), old.run))
        return _Chunk(
            lanes.put(packed, place, new),
            chunk.taken + 1,
            chunk.done + (old.ticket > 0),
            chunks.with_row(chunk.outputs, chunk.done, (old.ticket, output)),
        )

    def unfinished(chunk: _Chunk) -> Array:
        return jnp.where(count > 0, chunk.taken < count, jnp.any(chunk.packed.ticket > 0))

    first = _Chunk(packed, jnp.int32(0), jnp.int32(0), blank)
    with jax.default_matmul_precision("highest"):
        return as_kernel(lambda: lax.while_loop(unfinished, replace_one, first), common.tuned)


class InterleavedWorker:
    def __init__(self, jobs: Jobs, device: Any, workers: int, width: int) -> None:
        output, (own, run, _) = jobs.shapes
        self._jobs, self._workers, self._width = jobs, workers, width
        self._capacity = max(chunks.capacity_for((output, own)), width)
        self._like = _Like(Layout.of(own))
        ticket = jax.ShapeDtypeStruct((), np.int32)
        count = sum(leaf.size for leaf in jax.tree.leaves(own))
        settings = jax.ShapeDtypeStruct((count,), run.state.x.dtype)
        self._common = placed(jobs.common, device)
        self._blank = chunks.zeros_on(device, (ticket, output), self._capacity)
        self._empty = chunks.zeros_on(device, lanes.shapes(_Lane(ticket, settings, run), width))
        examples = self._arguments(np.zeros(0, int), self._empty)
        self.program = chunks.compiled(_run_lanes, device, *examples)

    def _arguments(self, numbers: np.ndarray, packed: _Lane) -> tuple[Any, ...]:
        padded, count = chunks.padded(numbers, self._capacity), np.int32(len(numbers))
        jobs = padded.astype(np.int32) + 1, np.column_stack(jax.tree.leaves(self._jobs.own(padded)))
        return self._common, self._like, jobs, count, packed, self._blank

    def __call__(self, queue: Queue, deliver: Deliver) -> None:
        def run(numbers: np.ndarray, packed: _Lane) -> _Lane:
            chunk = self.program.run(*self._arguments(numbers, packed))
            if done := int(chunk.done):
                tickets, outputs = jax.tree.map(lambda x: np.asarray(x)[:done], chunk.outputs)
                deliver(tickets - 1, outputs)
            return chunk.packed

        packed = self._empty
        for numbers in chunks.chunks(queue, self._workers, self._capacity, 4 * self._width):
            packed = run(numbers, packed)
        if not queue.closed:
            run(np.zeros(0, int), packed)


_refused: set[Layout] = set()  # so that a step with no packed form is traced for it only once


def _width(jobs: Jobs) -> int:
    """How many lanes to run, or 0 where one instance at a time is the faster.

    The number of jobs has no say, so that a larger grid needs no new compilation.
    """
    _, (own, _, _) = jobs.shapes
    setup, (_, request) = jobs.common.setup, eqx.combine(jobs.common.arguments, own)
    if not setup or request.tests or request.recording or request.channels or request.method.adapts:
        return 0
    m = len(setup.start)
    if m > MOST_AGENTS_LAST or jobs.total >= np.iinfo(np.int32).max:
        return 0
    needed = -(-_ROW_BYTES // (m * setup.start.dtype.itemsize))
    return min(1 << (needed - 1).bit_length(), _MAX_WIDTH)


def interleaved_worker(jobs: Jobs, device: Any, workers: int) -> InterleavedWorker | None:
    if (width := _width(jobs)) and jobs.layout not in _refused:
        try:
            return InterleavedWorker(jobs, device, workers, width)
        except lanes.NoRuleError:
            _refused.add(jobs.layout)
    return None
