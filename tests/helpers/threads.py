"""Runs the GPU's kernel on this CPU: its own LLVM IR, with `threads.c` in place of the device."""

import contextlib
import ctypes
import functools
import math
import mmap
import os
import re
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path
from unittest import mock

import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxdpm._backend import call
from jaxdpm._backend.cpu import machine
from jaxdpm._backend.gpu import compiler, ptx
from jaxdpm._drivers import hosted
from jaxdpm._drivers.workers import gpu, paths

_DEVICE = {
    "llvm.nvvm.barrier0": "emulated_block_barrier",
    "llvm.nvvm.bar.warp.sync": "emulated_warp_barrier",
    "llvm.nvvm.vote.any.sync": "emulated_any",
    "llvm.nvvm.sqrt.approx.ftz.f": "emulated_root",
    "llvm.nvvm.div.full.ftz": "emulated_quotient",
    **{f"llvm.nvvm.shfl.sync.{x}.i32": f"emulated_shuffle_{x}" for x in ("idx", "down", "bfly")},
    **{f"llvm.nvvm.read.ptx.sreg.{x}.x": f"emulated_{x}" for x in ("tid", "ctaid", "nctaid")},
}
_FAULTS = (None, "threads wait for ever at a barrier", "a barrier has the wrong mask")
_lock = threading.Lock()


@functools.cache
def _device():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), f"{folder}/threads.so"
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "-pthread", source, "-o", library, "-lm"], check=True
        )
        return ctypes.CDLL(library)


@functools.lru_cache(8)
def _linked(text, count):
    for name, stand_in in _DEVICE.items():
        text = text.replace(f"@{name}(", f"@{stand_in}(")
    text = text.replace("@__nv_", "@").replace("ptx_kernel ", "")
    text = re.sub("= load (?=float|double)", "= load volatile ", text)  # as in `cpu.lanes`
    loads = (
        f"%p{k} = getelementptr ptr, ptr %all, i64 {k}\n%a{k} = load ptr, ptr %p{k}"
        for k in range(count)
    )
    arguments = ", ".join(f"ptr %a{k}" for k in range(count))
    entry = [
        "define void @entry(ptr %all) {",
        *loads,
        f"call void @{ptx.ENTRY}({arguments})",
        "ret void }",
    ]
    imports = {x: ctypes.cast(_device()[x], ctypes.c_void_p).value for x in _DEVICE.values()}
    code = machine.compile_module("\n".join([text, *entry]), False)
    return machine.link([code], imports, ["entry"])


def _guarded(shape, dtype):
    """An array of garbage that ends at a forbidden page."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    pages = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, pages + mmap.PAGESIZE), np.uint8)
    assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + pages), 1, 0)
    memory[:pages] = 0xFF
    return memory[pages - size : pages].view(dtype).reshape(shape)


def run(text, blocks, threads, operands, results, seed):
    """With seed 0 the threads are real. Otherwise they take turns in an order that it shuffles."""
    buffers = [_guarded(x.shape, x.dtype) for x in (*operands, *results)]
    for buffer, x in zip(buffers, operands, strict=False):
        buffer[...] = x
    addresses = (ctypes.c_void_p * len(buffers))(*(x.ctypes.data for x in buffers))
    with _lock:
        entry = ctypes.c_void_p(_linked(text, len(buffers))["entry"])
        fault = _device().launch(entry, addresses, blocks, threads, seed)
    assert not fault, _FAULTS[fault]
    return [x.copy() for x in buffers[len(operands) :]]


@contextlib.contextmanager
def launched_by(launch, checked):
    """In this block kernels are chosen and compiled anew, and `launch` runs them."""
    hosted._hosted.cache_clear()
    with (
        mock.patch.dict(os.environ, JAXDPM_PATH="resident"),
        mock.patch.object(ptx, "launch", launch),
        mock.patch.object(call, "_programs", weakref.WeakKeyDictionary()),
        mock.patch.object(compiler, "_FEW_JOBS", 0),  # it would leave one large job to XLA
        mock.patch.object(gpu, "_check", gpu._check if checked else lambda *_: None),
    ):
        yield
    hosted._hosted.cache_clear()


@contextlib.contextmanager
def emulated(seeds=(0, 1), change=lambda text: text, checked=True):
    """In this block the CPU stands in for a GPU with JAXDPM_PATH=resident. It yields the launches.

    Each is run once for each seed, and must give the same bits. `change` may spoil the IR. Unless
    it is `checked`, a kernel is not compared with the wide path.
    """
    launches = []

    def launch(text, blocks, threads, operands, results):
        def on_host(_, outputs, *inputs):
            launches.append(text)
            given = list(map(np.asarray, inputs))
            first, *others = (run(text, blocks, threads, given, results, seed) for seed in seeds)
            for other in others:  # the last is scratch memory
                same = (a.tobytes() == b.tobytes() for a, b in zip(first[:-1], other, strict=False))
                assert all(same), "the results depend on the order of the threads"
            for output, x in zip(outputs, first, strict=True):
                np.asarray(output)[...] = x

        # `pure_callback` copies large operands on XLA's own threads, and can wait there for ever.
        return buffer_callback(on_host, list(results))(*operands)

    with (
        launched_by(launch, checked),
        mock.patch.object(ptx, "assembly", change),
        mock.patch.object(call, "_for_cpu", call._for_gpu),
        mock.patch.object(paths, "KERNEL_PLATFORMS", ("cpu",)),
        mock.patch.object(gpu, "check_launches", id),
    ):
        yield launches
