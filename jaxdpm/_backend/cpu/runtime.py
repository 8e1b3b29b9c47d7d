"""Calls compiled code from an XLA program, through XLA's foreign function interface.

There is one handler, in `runtime.ll`, which finds a program by its digest. XLA supplies the memory
and the threads. Code is unloaded once Python has dropped it and no executable holds it.
"""

import ctypes
import functools
import hashlib
import pickle
import threading
import weakref
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdpm._backend import interrupts
from jaxdpm._backend.allocation import ALIGNMENT, POINTER
from jaxdpm._backend.cpu import lanes, machine
from jaxdpm._backend.cpu.compiler import Code

TARGET = "jaxdpm_native"
_CALL_BYTES = 128  # room for a %Call, before its addresses
_TRIVIAL = 2048  # operations; twice the number that XLA takes for trivial
_HANDLERS = ("instantiate", "execute")
_SERVICES = ("claim", "is_cancelled")  # which compiled code calls


class Claims(ctypes.Structure):
    """Jobs `next` to `count` - 1 wait. The host may close it or cancel it during a call."""

    _fields_ = [(name, ctypes.c_int64) for name in ("next", "count", "patience")]

    def __init__(self, count: int) -> None:
        super().__init__(0, count, 2**62)  # the host ends this call, and no interrupt does

    def close(self) -> None:
        """The jobs that have begun run to their ends."""
        self.count = 0

    def cancel(self) -> None:
        """The call returns after a block of steps, with results that mean nothing."""
        self.patience = -1

    def operand(self) -> np.ndarray:
        return np.array([ctypes.addressof(self)], np.uint64).view(np.uint32)


class _Record(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in ("link", "digest", "entry", "users", "jobs", "threads", "arena", "inputs")
    ]


@functools.cache
def library() -> Any:
    """Loads `runtime.ll`, and registers its handlers with XLA."""
    text = resources.files(__package__).joinpath("runtime.ll").read_text()
    names = (*_HANDLERS, *_SERVICES, "programs", "interrupts", "type_id", "type_info")
    linked = machine.link([machine.compile_module(text, False)], {}, [f"jaxdpm_{x}" for x in names])
    capsules = {name: jax.ffi.pycapsule(linked[f"jaxdpm_{name}"]) for name in names}
    jax.devices("cpu")  # until that back end has started, a refusal would come later and elsewhere
    jax.ffi.register_ffi_type(TARGET, {x: capsules[x] for x in ("type_id", "type_info")}, "cpu")  # type: ignore[arg-type]
    jax.ffi.register_ffi_target(TARGET, {stage: capsules[stage] for stage in _HANDLERS}, "cpu")
    interrupts.counters.append(ctypes.c_int64.from_address(linked["jaxdpm_interrupts"]))
    return linked


def _new_record() -> _Record:
    """It is never freed, since XLA may release a program while Python shuts down."""
    record, head = _Record(), ctypes.c_int64.from_address(library()["jaxdpm_programs"])
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(record))
    record.link, head.value = head.value, ctypes.addressof(record)
    return record


class Loaded:
    """This is loaded code. Hold it from lowering until XLA has compiled."""

    def __init__(self, code: Code, digest: int, entry: int) -> None:
        self.code, self.digest, self.entry = code, digest, entry
        self.arena = -(-code.arena // ALIGNMENT) * ALIGNMENT

    def __call__(self, *operands: Any) -> list[Any]:
        """After its own it takes a queue's operand, if the host hands out the jobs."""
        if len(operands) == self.code.inputs:
            # XLA runs a program that it takes for trivial on the caller's thread, where Ctrl-C
            # would have to wait. Computing these zeros makes the program look long enough.
            operands += (~lax.optimization_barrier(jnp.full(_TRIVIAL, 2**32 - 1, np.uint32)),)
        table = POINTER * (len(operands) + len(self.code.results) + 1)
        lines = (_CALL_BYTES + table + self.code.threads * self.arena) // ALIGNMENT + 2
        results = [*self.code.results, ((lines, ALIGNMENT // 4), "uint32")]
        shapes = [jax.ShapeDtypeStruct(*result) for result in results]
        return jax.ffi.ffi_call(TARGET, shapes)(*operands, program=np.int64(self.digest))[:-1]  # type: ignore[return-value]


_lock = threading.Lock()
_programs: weakref.WeakValueDictionary[int, Loaded] = weakref.WeakValueDictionary()
_loaded: dict[int, tuple[_Record, Any]] = {}
_unused: list[_Record] = []


def load(code: Code) -> Loaded:
    digest = int.from_bytes(hashlib.sha256(pickle.dumps(code)).digest()[:8]) >> 1 | 1
    with _lock:
        for old, (record, linked) in list(_loaded.items()):
            if old not in _programs and not record.users:
                record.digest = 0
                _unused.append(_loaded.pop(old)[0])
                linked.close()
        if digest not in _loaded:
            imports = {name: machine.fortran_address(name) for name in code.routines}
            imports |= {f"jaxdpm_{name}": library()[f"jaxdpm_{name}"] for name in _SERVICES}
            linked = machine.link(code.objects, imports, [lanes.ENTRY])
            _loaded[digest] = _unused.pop() if _unused else _new_record(), linked
        record, linked = _loaded[digest]
        program = _programs.setdefault(digest, Loaded(code, digest, linked[lanes.ENTRY]))
        record.entry, record.arena, record.inputs = program.entry, program.arena, code.inputs
        record.jobs, record.threads, record.digest = code.jobs, code.threads, digest
        return program
