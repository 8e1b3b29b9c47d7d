"""Generates PTX with LLVM's NVPTX target, and has XLA launch it."""

import functools
import importlib.util
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm

from jaxdpm._backend import DeclinedError

ENTRY = "solve"
OLDEST = "7.5"  # compute capability. A newer card's driver compiles the same PTX
_TRIPLE = "nvptx64-nvidia-cuda"
_LAUNCH = "__gpu$xla.gpu.ptx"  # internal to XLA, which is one reason why kernels are opt-in


@functools.cache
def _libdevice() -> bytes:
    """Returns CUDA's mathematical functions, from JAX's wheels or from a toolkit."""
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations if wheels else None
    roots = [root for folder in folders or () for root in sorted(Path(folder).iterdir())]
    roots += [
        Path(os.environ[x]) for x in ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH") if x in os.environ
    ]
    roots += [Path(x).resolve().parents[1] for x in filter(None, [shutil.which("ptxas")])]
    for root in [*roots, Path("/usr/local/cuda")]:
        if (file := root / "nvvm/libdevice/libdevice.10.bc").is_file():
            return file.read_bytes()
    raise DeclinedError("CUDA's libdevice.10.bc was not found; set CUDA_HOME")


@functools.cache
def _target() -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    card = f"sm_{OLDEST.replace('.', '')}"
    target = llvm.Target.from_triple(_TRIPLE).create_target_machine(card, "+ptx70", 2)
    target.set_asm_verbosity(True)  # its comments name the loops
    return target


def assembly(text: str) -> str:
    """Returns the PTX of a module of LLVM IR."""
    target = _target()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = _TRIPLE, str(target.target_data)
        if "@__nv_" in text:
            library = llvm.parse_bitcode(_libdevice(), context)
            library.triple, library.data_layout = module.triple, module.data_layout
            module.link_in(library)
        for function in module.functions:
            if not function.is_declaration and function.name != ENTRY:
                function.linkage = "internal"
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        passes = llvm.create_pass_builder(target, tuning)
        passes.getModulePassManager().run(module, passes)
        return target.emit_assembly(module)  # type: ignore[no-any-return]


def launch(ptx: str, blocks: int, threads: int, operands: Sequence[Any], results: Any) -> Any:
    """The kernel gets the address of each operand, and then of each result."""
    escaped = ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    sizes = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": 0}
    sizes |= {f"{level}_{axis}": 1 for level in ("grid", "block") for axis in "yz"}
    fields = ", ".join(f"{name} = {size} : i32" for name, size in sizes.items())
    config = f'{{name = "{ENTRY}", kernel_type = "ptx", kernel_data = "{escaped}", {fields}}}'
    call = jax.ffi.ffi_call(
        _LAUNCH, results, custom_call_api_version=2, legacy_backend_config=config
    )
    return call(*operands)
