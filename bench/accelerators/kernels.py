"""The GPU's kernel for each method: what `ptxas` makes of it, and counts from its PTX."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from bench.accelerators import cases, targets
from bench.accelerators.cases import Case
from bench.accelerators.listings import Listing, print_header, print_row
from jaxdpm._backend.gpu.threads import STEP

CARDS = ("sm_75", "sm_80", "sm_90")
MOST_BARRIERS = 3  # in a step of DPM
MOST_SECONDS = {
    "DPM": 10,
    "AdaptiveDPM": 60,
}  # of `ptxas`, which the driver repeats at a first call
_LANES = 4096


class Assembled(NamedTuple):
    registers: int
    spilled: int  # bytes
    shared: int
    seconds: float


def _ptxas() -> Path:
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations if wheels else None
    own = [path for folder in folders or () for path in Path(folder).glob("*/bin/ptxas")]
    return Path(shutil.which("ptxas") or own[0])


def assembled(ptx: str, card: str) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "kernel.ptx")).write_text(ptx)
        command, began = [_ptxas(), "-v", "-arch", card, source], time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"ptxas refuses the kernel for {card}: {done.stderr}")
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem"
    counts = (sum(map(int, re.findall(pattern, done.stderr))) for pattern in patterns)
    return Assembled(*counts, time.perf_counter() - began)


def step_of(ptx: str) -> list[str]:
    """The instructions in the steps' loop, by LLVM's comments. An inner loop's count once."""
    blocks = re.split(r"\n(?=\$L__BB|// %bb\.)", ptx)

    def loop_of(block: str) -> str | None:
        found = re.search(r"Header=(BB\w+)", block) or re.match(r"\$L__(BB\w+):", block)
        return found[1] if found and "Loop" in block else None

    steps = loop_of(next(b for b in blocks if re.search(rf"// %{STEP}\d+\.trip\n", b)))
    loops = {steps} | {loop_of(block) for block in blocks if f"Parent Loop {steps} " in block}
    inside = "\n".join(block for block in blocks if loop_of(block) in loops)
    return re.findall(r"^\t(?:@!?%p\d+ )?([a-z][\w.]*)", inside, re.MULTILINE)


def _is_one_launch(function: Any, *arguments: Any) -> bool:
    (device,) = targets.devices("h100")
    compiled = jax.jit(function).lower(*targets.shapes_on(device, arguments)).compile()
    listing = Listing(compiled.as_text())
    return len(listing.all("custom-call")) == 1 and not listing.all("while")


def _faults(case: Case) -> dict[str, bool]:
    jobs = case.jobs()
    own = jax.tree.leaves(jobs.own(np.zeros(_LANES, int)))
    native = jobs.alone.native(_LANES, len(own), on_gpu=True)
    if native is None:
        return {"is declined": True}
    step, cards = step_of(native.code.assembly), [assembled(native.code.assembly, x) for x in CARDS]
    barriers = sum(name.startswith("bar") for name in step)
    # An address of no named space may be a global one.
    outside = sum(bool(re.match(r"(ld|st)\.(?!shared|param)", name)) for name in step)
    worst = Assembled(*map(max, zip(*cards, strict=True)))
    counts = len(step), barriers, outside, worst.registers, worst.spilled, worst.shared
    print_row(case.name, native.code.threads, *(f"{x:,}" for x in counts), f"{worst.seconds:.1f}")
    operands = *jax.tree.leaves(jobs.common), *own, np.int32(0)
    faults = {
        "is not one launch": not _is_one_launch(native.run, *operands),
        "is slow to assemble": worst.seconds > MOST_SECONDS.get(case.method, np.inf),
    }
    if case.method == "DPM":
        faults[f"does not have 1 to {MOST_BARRIERS} barriers"] = not 0 < barriers <= MOST_BARRIERS
        faults |= {"spills": worst.spilled > 0, "steps in global memory": outside > 0}
    return faults


def report(chosen: list[Case]) -> list[str]:
    """Returns the limits that were broken. Of the three cards, the largest figure is shown."""
    in_step = "Instructions in a step", "Barriers", "Accesses outside shared memory"
    print_header(
        "Kernel",
        "Threads in a block",
        *in_step,
        "Registers",
        "Spilled bytes",
        "Shared bytes",
        "`ptxas`, s",
    )
    broken = [f"{c.name} {fault}" for c in chosen for fault, holds in _faults(c).items() if holds]
    median = Case("DPM", "median", "solve")
    with mock.patch.dict(os.environ, JAXDPM_PATH="resident"):
        mapped = jax.vmap(lambda a: median.solve(cases.PROBLEMS["median"](a)).mean)
        if not _is_one_launch(mapped, np.stack([cases.ANCHORS] * 8)):
            broken.append("`vmap` of `solve` is not one launch")
    print(flush=True)
    return broken
