"""Runs a function natively on a batch, at a chosen width and between guard pages."""

import jax

from jaxdpm._backend import Batch
from jaxdpm._backend.cpu import compiler, runtime
from jaxdpm._jax.equations import opened
from tests.helpers.guards import guarded, optimized

JOBS = 19  # more than the widest vector, and a multiple of none


def traced_batch(function, arguments):
    traced = jax.make_jaxpr(function)(*(x[0] for x in arguments))
    batch = Batch(JOBS, (False,) * len(traced.consts) + (True,) * len(arguments))
    return opened(traced), [batch], (*traced.consts, *arguments)


def in_lanes(function, arguments, width, optimize):
    traced, batches, operands = traced_batch(function, arguments)
    with guarded(width % 3 != 2, width), optimized(optimize):
        program = runtime.load(compiler.compile_program(traced, batches, 2, 1e9))
    assert program.code.width == width
    return jax.jit(lambda *operands: program(*operands))(*operands)
