"""Runs the passes in their order, and chooses the lanes, the threads and the effort."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from jaxdpm._backend import Batch, DeclinedError, log, passes
from jaxdpm._backend.allocation import Allocator, Arena
from jaxdpm._backend.cpu import algebra, machine
from jaxdpm._backend.cpu.lanes import Module, write_program
from jaxdpm._backend.fusion import Fusion
from jaxdpm._backend.ir import Node
from jaxdpm._backend.translation import Target, frontend

# Optimizing a statement repays its time after some 100,000 runs. The bar is lower than that, since
# a program is seldom called just once.
_HOT = 20_000
# Entries of an array that a core's second cache holds several times over. Lanes keep the arithmetic
# busier, so with them an array must fit in the first.
_CACHED = 2**14
_CACHE = 2**20  # bytes that a loop's value may take in all lanes: about a core's second cache
# Where jobs are skipped, most lanes may stay empty. From matrices of 16 x 16 on, vectors along the
# rows are nearly as fast as full lanes.
_CACHE_IF_SKIPPING = 2**14
_STREAMED = 2**22  # bytes of an array, beyond which one core mostly waits for memory
_LONG_ROW = 128  # entries; gathering whole rows of this length is as quick as copying


class Code(NamedTuple):
    """This is a compiled program, in a form that can be stored."""

    objects: tuple[bytes, ...]
    routines: tuple[str, ...]
    inputs: int
    width: int
    jobs: int
    threads: int
    arena: int  # bytes for each thread
    results: tuple[tuple[tuple[int, ...], str], ...]  # their shapes and types


def width_for(nodes: list[Node], jobs: int, skips: bool) -> int:
    """Returns the lanes of a vector, if there are jobs for them and they stay in the cache."""
    sizes = {4: 0, 8: 0}
    for x in nodes:
        if x.dtype.kind == "f" and not x.inline:
            sizes[x.dtype.itemsize] += 1
    width = machine.vector_bytes() // max(sizes, key=sizes.__getitem__)
    own = [x for x in nodes if x.op == "param" and x.region.kind == "loop" and len(x.shape) > 1]
    largest = max((math.prod(x.shape) * x.dtype.itemsize for x in own), default=0)
    most = _CACHE_IF_SKIPPING if skips else _CACHE
    return width if 2 * jobs >= width and jobs > 1 and width * largest <= most else 1


def _decline_one_large_job(nodes: list[Node]) -> None:
    """Here it would have one thread, where XLA spreads a gather over the cores."""
    for x in nodes:
        if x.op != "view" or not any(i.shape and not i.static for i in x.args[1:]):
            continue
        whole = x.args[0]
        kept = [length for length, a in zip(whole.shape, x.attr, strict=True) if a is not None]
        size = math.prod(whole.shape) * whole.dtype.itemsize
        if size >= _STREAMED and max(kept, default=0) < _LONG_ROW:
            raise DeclinedError(f"XLA's threads gather faster from {size / 1e6:,.0f} MB")


def compile_program(
    program: Any, batches: Sequence[Batch], cores: int, calls: float = 1, skips: bool = False
) -> Code:
    """`cores` may run it. `calls` is about how often it will be called.

    If it `skips`, its first input has a flag for each job, and only those that are set run.
    """
    began, sizes = time.perf_counter(), tuple(batch.size for batch in batches)
    if not (jobs := math.prod(sizes)):
        raise DeclinedError("the batch is empty")
    target = Target({}, large_products="blas" if jobs < cores else "own")
    whole = frontend.translate(program, batches, target)
    nodes = passes.eliminate_dead_code(whole)
    if jobs < cores:
        _decline_one_large_job(nodes)
    passes.find_resumable_loop(nodes)
    if (width := width_for(nodes, -(-jobs // cores), skips)) > 1:
        passes.analyse_divergence(nodes)
        passes.recompute_shifts(nodes)
    algebra.isolate_products(nodes)
    nodes = passes.eliminate_dead_code(whole)
    fusion = Fusion(passes.insert_copies(nodes), _CACHED // width**2)
    fusion.schedule(whole.region)
    buffers = len(program.invars) + len(program.outvars)
    arena = Arena(buffers)
    hot = math.inf if jax.config.read("jax_disable_most_optimizations") else _HOT / calls
    module = Module(fusion, width, hot, arena.fresh(4), skips)
    Allocator(fusion, arena, width, jobs).assign(whole.region)
    write_program(module, whole.region, buffers, arena.size)
    texts, translated = [module.text(part) for part in (False, True)], time.perf_counter()
    with ThreadPoolExecutor(1) as pool:  # LLVM leaves Python idle, and SciPy is slow to import
        pool.map(machine.fortran_address, module.routines)
        objects = [machine.compile_module(x, bool(k), width == 1) for k, x in enumerate(texts)]
    threads = min(cores, -(-jobs // width))
    log.debug(
        "native code for %d jobs, in %d lanes on %d threads: %.2f s to translate, %.2f s in LLVM",
        *(jobs, width, threads, translated - began, time.perf_counter() - translated),
    )
    results = tuple(((*sizes, *v.aval.shape), v.aval.dtype.name) for v in program.outvars)
    return Code(
        tuple(objects),
        tuple(sorted(module.routines)),
        buffers - len(results),
        width,
        jobs,
        threads,
        arena.size,
        results,
    )
