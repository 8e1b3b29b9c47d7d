"""Runs native code with a forbidden page beside each buffer, so that a stray access crashes."""

import contextlib
import ctypes
import math
import mmap
import threading
import weakref
from unittest import mock

import jax

from jaxdpm._backend import allocation, call
from jaxdpm._backend.cpu import compiler, runtime

PAGE = mmap.PAGESIZE
_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
_lock = threading.Lock()


class Arena(allocation.Arena):
    """Each buffer has pages of its own, and touches the guard `after` them, or the one before."""

    def __init__(self, pointers, after):
        super().__init__(pointers)
        self.after, self.size = after, (self.size // PAGE + 2) * PAGE
        self.guards = [self.size - PAGE]

    def fresh(self, size):
        start, end = self.size, self.size + -(-size // PAGE) * PAGE
        self.size, self.guards = end + PAGE, [*self.guards, end]
        return allocation.Buffer("arena", end - size if self.after else start, size)


def _guarded(entry, arena, sizes, inputs):
    """Stands in for the program's entry. It runs that on guarded copies of the buffers."""
    copies = [arena.fresh(size).key for size in sizes]

    def run(buffers, _, queue):
        with _lock, mmap.mmap(-1, arena.size) as memory:
            base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
            for guard in arena.guards:
                assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(base + guard), PAGE, 0)
            theirs = (ctypes.c_size_t * len(sizes)).from_address(buffers)
            ours = (ctypes.c_size_t * len(sizes))(*(base + copy for copy in copies))
            for pair in zip(ours, theirs, sizes, strict=True):
                ctypes.memmove(*pair)
            _ENTRY(entry)(ours, base, queue)
            for pair in list(zip(theirs, ours, sizes, strict=True))[inputs:]:
                ctypes.memmove(*pair)

    return _ENTRY(run)


@contextlib.contextmanager
def guarded(after=True, width=None):
    """For what is compiled inside this block. With `width`, every batch gets so many lanes."""
    compile_program, load, choose = compiler.compile_program, runtime.load, compiler.width_for
    last = {}

    def new_arena(pointers):
        last["arena"] = Arena(pointers, after)
        return last["arena"]

    def compiled(program, batches, *rest):
        atoms = [*program.invars, *program.outvars]
        last["sizes"] = [
            v.aval.size
            * v.aval.dtype.itemsize
            * math.prod(b.size for b in batches if k >= len(b.mapped) or b.mapped[k])
            for k, v in enumerate(atoms)
        ]
        return compile_program(program, batches, *rest)

    def loaded(code):
        program = load(code)
        entry = _guarded(program.entry, last["arena"], last["sizes"], code.inputs)
        _KEPT.append(entry)
        runtime._loaded[program.digest][0].entry = ctypes.cast(entry, ctypes.c_void_p).value
        return program

    with (
        mock.patch.object(compiler, "Arena", new_arena),
        mock.patch.object(compiler, "compile_program", compiled),
        mock.patch.object(
            compiler, "width_for", lambda *a: width if width and a[1] > 1 else choose(*a)
        ),
        mock.patch.object(allocation, "_MOST_ON_STACK", 0),  # the stack has no guards
        mock.patch.object(runtime, "load", loaded),
        mock.patch.object(call, "_programs", weakref.WeakKeyDictionary()),
    ):
        yield


_KEPT = []  # XLA may call an entry after the block has ended


@contextlib.contextmanager
def optimized(wanted):
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
