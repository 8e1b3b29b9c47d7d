"""Runs the passes in their order, for a GPU."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._backend import Batch, DeclinedError, log, passes
from jaxdpm._backend.allocation import Arena
from jaxdpm._backend.gpu import ptx, threads, trips
from jaxdpm._backend.gpu.layout import ThreadAllocator, ThreadFusion
from jaxdpm._backend.gpu.linalg import FACTORIZATIONS
from jaxdpm._backend.translation import Target, frontend

_MOST_BUFFERS = 500  # a kernel's arguments must fit in 4 kB
# Groups of threads, each of which takes jobs in turn. At 20 x 10 an H100 runs some 8,000 at once.
_MOST_GROUPS = 1 << 15
_MOST_SCRATCH = 1 << 30  # bytes, for all groups
_COPIED = 1 << 13  # bytes of an input that the jobs share, up to which each group copies it
# With fewer jobs than a card has multiprocessors, XLA gives an array this large far more threads.
_FEW_JOBS, _LARGE = 64, 1 << 16


class Kernel(NamedTuple):
    """This is a compiled program, in a form that can be stored."""

    assembly: str
    blocks: int
    threads: int  # in a block
    inputs: int
    jobs: int
    results: tuple[tuple[tuple[int, ...], str], ...]  # their shapes and types; the last is scratch

    def __call__(self, *operands: Any) -> list[Any]:
        """After its own it may take the number of jobs to run. Later rows then mean nothing."""
        operands += (np.int32(self.jobs),) * (len(operands) == self.inputs)
        shapes = [jax.ShapeDtypeStruct(*result) for result in self.results]
        return list(ptx.launch(self.assembly, self.blocks, self.threads, operands, shapes)[:-1])


def compile_kernel(program: Any, batches: Sequence[Batch], groups: int | None = None) -> Kernel:
    began, sizes = time.perf_counter(), tuple(batch.size for batch in batches)
    inputs, jobs = len(program.invars), math.prod(sizes)
    if not jobs:
        raise DeclinedError("the batch is empty")
    if (buffers := inputs + len(program.outvars)) > _MOST_BUFFERS:
        raise DeclinedError(f"a kernel cannot take {buffers} arrays")
    target = Target(FACTORIZATIONS, _COPIED, sums_in_float64=False, large_products="plain")
    whole = frontend.translate(program, batches, target)
    nodes = passes.eliminate_dead_code(whole)
    largest = max((math.prod(x.shape) for x in nodes if x.op == "param"), default=0)
    if jobs < _FEW_JOBS and largest > _LARGE:
        raise DeclinedError(f"XLA spreads an array of {largest:,} numbers over the whole device")
    passes.find_resumable_loop(nodes)
    fusion = ThreadFusion(passes.insert_copies(nodes))
    fusion.schedule(whole.region)
    ThreadAllocator(fusion, Arena(buffers), jobs).assign(whole.region)
    function = threads.Function(fusion, whole.attr, trips.plan_for(whole.attr, fusion))
    function.write(whole.region)
    text, memories, block = function.finish(inputs, buffers - inputs)
    scratch = memories.scratch_size * block.jobs
    if scratch > _MOST_SCRATCH:
        raise DeclinedError(f"a block of threads would need {scratch / 1e9:.1f} GB")
    wanted = -(-min(jobs, groups or _MOST_GROUPS) // block.jobs)
    blocks = min(wanted, _MOST_SCRATCH // max(scratch, 1))
    results = tuple(((*sizes, *v.aval.shape), v.aval.dtype.name) for v in program.outvars)
    results += (((blocks, max(scratch // 4, 1)), "uint32"),)
    kernel = Kernel(ptx.assembly(text), blocks, block.run * block.runs, inputs, jobs, results)
    log.debug(
        "a kernel for %d jobs, %d in a block, with %d threads and %d bytes of shared memory each: "
        "%.2f s to compile",
        *(jobs, block.jobs, function.threads, memories.shared_size),
        time.perf_counter() - began,
    )
    return kernel
