"""Prints what a compiler made of each case, and fails if one breaks a limit."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from bench.accelerators import cases, listings, steps, targets
from bench.accelerators import kernels as gpu_kernels
from bench.accelerators.cases import Case
from bench.accelerators.listings import print_header, print_row
from jaxdpm._backend.tpu import kernel as tpu
from jaxdpm._drivers.workers import tpu as resident
from jaxdpm._drivers.workers import wide
from jaxdpm._jax.shapes import Shapes
from jaxdpm._problem.shard import split_over
from jaxdpm._problem.shares import AXIS, BY_AGENT

MOST_KERNELS = 4  # in a step of DPM's sweep on the H100
MOST_BUNDLES = 2  # for each instance and step of the resident kernel
# With no card to time kernels on, the tuner triples the time to compile and changes no count.
_GPU_OPTIONS = {"xla_gpu_experimental_enable_fusion_autotuner": False}


def _batch(case: Case, device: Any) -> tuple[Any, int]:
    jobs, path = case.jobs(), resident if case.program == "resident" else wide
    with mock.patch.object(wide, "device_memory", lambda _: targets.MEMORY[device.device_kind]):
        width = path.width_for(jobs, device, 1)
    pool = wide.empty_pool.eval_shape(Shapes.of(jobs.shapes), width, 2 * width)
    arguments = jobs.common, jobs.own(np.zeros(width, int)), np.int32(0), pool, np.False_
    program = wide.program_with(path.repeat_for(device))
    return program.lower(*targets.shapes_on(device, arguments)), width


def _sharded(case: Case, target: str) -> Any:
    mesh, problem = Mesh(np.array(targets.devices(target, 4)), (AXIS,)), case.posed()
    by_agent = set()

    def place(rows: Any, size: int, length: int) -> Any:
        by_agent.add(id(padded := np.resize(rows, (length, *rows.shape[1:]))))
        return padded

    def shape(x: Any) -> Any:
        split = NamedSharding(mesh, BY_AGENT if id(x) in by_agent else jax.P())
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=split)

    split = split_over(mesh, problem, problem.network, place)
    return jax.jit(case.solve).lower(jax.tree.map(shape, split))


def _lowered(case: Case, target: str) -> tuple[Any, int]:
    """And the number of lanes."""
    (device,) = targets.devices(target)
    if case.program == "solve":
        return jax.jit(case.solve).lower(targets.shapes_on(device, case.posed())), 1
    if case.program == "gradient":
        return jax.jit(case.gradient).lower(targets.shapes_on(device, cases.ANCHORS)), 1
    return (_sharded(case, target), 1) if case.program == "4 chips" else _batch(case, device)


def report(target: str, chosen: list[Case]) -> list[str]:
    """Returns the limits that were broken."""
    on_gpu, broken = target == "h100", []
    own = ["Searches in a step", "Waits per block"] if on_gpu else ["Estimated cycles per lane"]
    header = [target, "Lanes", "Kernels per step", *own, "Loops", "Temporaries, MB", "Compiling, s"]
    print_header(*header)
    for case in chosen:
        began = time.perf_counter()
        with mock.patch("jaxdpm._solver.request.wants_lockstep", lambda: on_gpu):
            lowered, lanes = _lowered(case, target)
        compiled = lowered.compile(_GPU_OPTIONS if on_gpu else {})
        listing = listings.Listing(compiled.as_text())
        faults = {"holds float64": "f64[" in listing.text}
        if case.program == "resident":
            faults["has no kernel"] = "tpu_custom_call" not in listing.text
            figures: list[Any] = ["one a block", *["-"] * len(own)]
        elif on_gpu:
            loop = listing.steps
            per_trip = case.block() / (loop.trips or case.block())
            kernels, waits = listing.kernels(loop) / per_trip, listing.waits(listing.blocks) + 1
            figures = [f"{kernels:.1f}", listing.waits(loop), waits]
            line_searches = int(case.method == "Centralized")  # a step of Newton's method needs one
            faults["waits more than once a block"] = waits > 1 + line_searches
            if case[:3] == ("DPM", "median", "sweep"):
                faults[f"has over {MOST_KERNELS} kernels a step"] = kernels > MOST_KERNELS
        else:
            figures = [
                listing.kernels(listing.steps),
                f"{listing.cycles(listing.steps) / lanes:,.1f}",
            ]
        if case.program == "4 chips":
            inside = [instruction.operation for instruction, _ in listing.inside(listing.steps)]
            faults["gathers from all chips in a step"] = any("all-gather" in op for op in inside)
        temporaries = compiled.memory_analysis().temp_size_in_bytes / 1e6
        seconds = time.perf_counter() - began
        loops = len(listing.all("while"))
        print_row(case.name, f"{lanes:,}", *figures, loops, f"{temporaries:,.1f}", f"{seconds:.0f}")
        broken += [f"{target}: {case.name} {fault}" for fault, holds in faults.items() if holds]
    print(flush=True)
    return broken


def _block_alone(case: Case, device: Any) -> Any:
    """The kernel with as little around it as can be, since libtpu dumps all that it compiles."""
    jobs = case.jobs()

    def block(common: Any, held: Any) -> Any:
        def one(held: Any) -> Any:
            return common.loop_of(held).take_steps(held.run, resident.repeat_for(device))

        return wide.each_lane(one)(held).state

    shapes = jax.tree.map(lambda x: x.update(shape=(*x.shape, 4 * tpu.LANES)), jobs.shapes[1])
    return jax.jit(block).lower(*targets.shapes_on(device, (jobs.common, shapes)))


def report_bundles() -> list[str]:
    header = ["Resident kernel", "Chip", "Bundles per instance and step", "And per block"]
    print_header(*header)
    broken = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["LIBTPU_INIT_ARGS"] = f"--xla_jf_dump_to={folder} --xla_jf_dump_llo_text=true"
        for case, target in (
            (case, target) for case in cases.RESIDENT for target in ("v5e", "v6e")
        ):
            _block_alone(case, targets.devices(target)[0]).compile()
            files = list(Path(folder).iterdir())
            (schedule,) = (f for f in files if re.search(r"resident.*\d-final_bundles.txt", f.name))
            each, rest = (count / tpu.LANES for count in listings.bundles(schedule))
            print_row(case.name, target, f"{each:.2f}", f"{rest:.2f}")
            if each + rest / case.block() > MOST_BUNDLES:
                broken.append(f"{target}: {case.name} takes over {MOST_BUNDLES} bundles")
            for file in files:
                file.unlink()
    print(flush=True)
    return broken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["kernels", "h100", "v5e", "bundles"])
    parser.add_argument("only", nargs="?", default="", help="a pattern for the cases' names")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def matching(every: list[Case]) -> list[Case]:
        return [case for case in every if re.search(options.only, case.name)]

    if options.target == "bundles":
        broken = report_bundles()
    elif options.target == "kernels":
        broken = steps.report([row for row in steps.ROWS if matching([steps.case_of(row)])])
        broken += gpu_kernels.report(matching([*cases.KERNELS, *cases.COUPLED_KERNELS]))
    elif options.target == "h100":
        broken = report("h100", matching(cases.EVERYWHERE))
    else:
        broken = report("v5e", matching([*cases.EVERYWHERE, Case("DPM", "median", "resident")]))
        broken += report("v6e", matching([Case("MultiplierDPM", "halfspaces", "resident", 0)]))
    sys.exit("\n".join(broken) or None)


if __name__ == "__main__":
    main()
