"""Calls LLVM itself, to optimize, to generate this processor's code, and to load it."""

import ctypes
import functools
import importlib
import itertools
from collections.abc import Iterable
from typing import Any

import llvmlite.binding as llvm

_libraries = itertools.count()


@functools.cache
def processor() -> tuple[str, str]:
    """Returns the processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_bytes() -> int:
    """Where a register has 16 bytes, as on Arm, a vector takes two, to hide their latency."""
    return 64 if "+avx512f" in processor()[1].split(",") else 32


@functools.cache
def _target(level: int) -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The older linker may put two sections over 2 GB apart, beyond the small model's reach.
    model = "small" if _linker()[1] else "large"
    return target.create_target_machine(
        name, features, level, reloc="pic", codemodel=model, jit=True
    )


def compile_module(text: str, optimize: bool, vectorize: bool = False) -> bytes:
    """Returns an object file. Optimizing takes some twenty times as long."""
    target = _target(2 * optimize)
    # A context keeps every constant that it has seen, so each module gets its own.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        if optimize:
            tuning = llvm.create_pipeline_tuning_options(2)
            tuning.loop_unrolling = False  # `kernels` has done it where it pays
            tuning.loop_vectorization = tuning.loop_interleaving = vectorize
            tuning.slp_vectorization = vectorize
            passes = llvm.create_pass_builder(target, tuning)
            passes.getModulePassManager().run(module, passes)
        return target.emit_object(module)  # type: ignore[no-any-return]


def fortran_address(routine: str) -> int:
    """SciPy exports its BLAS and LAPACK for this use, and XLA calls the same."""
    library = "blas" if routine[1:] in ("gemm", "syrk", "trsm") else "lapack"
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    capsule, python = module.__pyx_capi__[routine], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return get(("PyCapsule_GetPointer", python))(capsule, name(capsule))  # type: ignore[no-any-return]


@functools.cache
def _linker() -> tuple[Any, bool]:
    """Returns it, and whether it is JITLink. On Windows llvmlite has only the older one."""
    processor()
    try:
        return llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True), True
    except RuntimeError:
        return llvm.create_lljit_compiler(use_jit_link=False, suppress_errors=True), False


def link(objects: Iterable[bytes], imports: dict[str, int], exports: Iterable[str]) -> Any:
    """Returns a library that gives addresses until it is closed. A missing symbol raises."""
    library = llvm.JITLibraryBuilder().add_current_process()
    for data in objects:
        library.add_object_img(data)
    for name, address in imports.items():
        library.import_symbol(name, address)
    for name in exports:
        library.export_symbol(name)
    return library.link(_linker()[0], f"jaxdpm{next(_libraries)}")
