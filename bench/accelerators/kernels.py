"""The GPU's kernel for each method and coupling, and what `ptxas` makes of it."""

import os
import re
from typing import Any
from unittest import mock

import jax
import numpy as np

from bench.accelerators import cases, sass, targets
from bench.accelerators.cases import Case
from bench.accelerators.listings import Listing, print_header, print_row
from jaxdpm._app.benchmark import references
from jaxdpm._drivers.hosted import Native
from jaxdpm._drivers.workers import gpu

CARDS = ("sm_75", "sm_80", "sm_90")
# Seconds of `ptxas`, which the driver repeats at a first call. Couplings get the larger limit.
MOST_SECONDS = {"DPM": 10, "AdaptiveDPM": 60}
_LANES = 4096
# CUDA's own sine of a huge float32 takes one product in float64, so products are let pass.
_FLOAT64 = re.compile(r"\b(add|sub|fma|div|sqrt)\.\S*f64")


def _is_one_launch(function: Any, *arguments: Any) -> bool:
    (device,) = targets.devices("h100")
    compiled = jax.jit(function).lower(*targets.shapes_on(device, arguments)).compile()
    listing = Listing(compiled.as_text())
    return len(listing.all("custom-call")) == 1 and not listing.all("while")


def kernel_of(case: Case) -> Native:
    if not (native := gpu.kernel_for(case.jobs(), _LANES)):
        raise SystemExit(f"{case.name} is declined")
    return native


def _faults(case: Case) -> dict[str, bool]:
    jobs, native = case.jobs(), kernel_of(case)
    is_coupled = case in cases.COUPLED_KERNELS  # these take longest, so one card must do
    cards = [sass.assembled(native.code.assembly, x) for x in (CARDS[-1:] if is_coupled else CARDS)]
    layout = "registers" if cards[-1].count("VOTE") else "shared memory"
    figures = [(x.registers, x.spilled, x.count(sass.SPILLS), x.shared, x.seconds) for x in cards]
    *sizes, seconds = map(max, zip(*figures, strict=True))
    print_row(case.name, layout, *(f"{x:,}" for x in sizes), f"{seconds:.1f}")
    operands = *jax.tree.leaves((jobs.common, jobs.own(np.zeros(_LANES, int)))), np.int32(0)
    limit = MOST_SECONDS.get("AdaptiveDPM" if is_coupled else case.method, np.inf)
    return {
        "is not one launch": not _is_one_launch(native.run, *operands),
        "is slow to assemble": seconds > limit,
        "holds float64": bool(_FLOAT64.search(native.code.assembly)),
    }


def report(chosen: list[Case]) -> list[str]:
    """Returns the limits that were broken. Of the three cards, the largest figure is shown."""
    sizes = "Registers", "Spilled bytes", "Spills in the steps' loop", "Shared bytes"
    print_header("Kernel", "Steps in", *sizes, "`ptxas`, s")
    broken = [f"{c.name} {fault}" for c in chosen for fault, holds in _faults(c).items() if holds]
    median = Case("DPM", "median", "solve")
    with mock.patch.dict(os.environ, JAXDPM_PATH="resident"):
        mapped = jax.vmap(lambda a: median.solve(cases.PROBLEMS["median"](a)).mean)
        if not _is_one_launch(mapped, np.stack([cases.ANCHORS] * 8)):
            broken.append("`vmap` of `solve` is not one launch")
    arguments = cases.ANCHORS, np.ones(_LANES, np.float32), np.int32(1)
    if references.has_cuda() and not _is_one_launch(references.by_cuda, *arguments):
        broken.append("the hand-written kernel is not one launch")
    print(flush=True)
    return broken
