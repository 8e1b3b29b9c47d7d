"""Counts the machine instructions of a step in the GPU's kernel, and in the hand-written one."""

from typing import NamedTuple

from bench.accelerators import sass
from bench.accelerators.cases import Case
from bench.accelerators.kernels import kernel_of
from bench.accelerators.listings import print_header, print_row
from jaxdpm._app.benchmark import references
from jaxdpm._backend.gpu.instructions import WARP
from jaxdpm._backend.gpu.registers import COPIES

CARD = "sm_90"
_HAND_WRITTEN_COPIES = 2  # of a step in its loop


class Row(NamedTuple):
    method: str
    problem: str
    size: tuple[int, int]
    own: int | None = None  # agents in a thread of the hand-written kernel, at their best
    limit: float | None = None


ROWS = [
    Row("DPM", "median", (10, 2), 10),
    Row("DPM", "median", (20, 10), 5, limit=80),
    Row("DPM", "median", (50, 10), 5),
    Row("DPM", "median", (100, 20), 4, limit=950),
    Row("GPM", "halfspaces", (20, 10)),
    Row("NIDS", "lasso", (20, 10)),
]


def case_of(row: Row, tol: float | None = None) -> Case:
    return Case(row.method, row.problem, "swept kernel", tol, size=row.size)


def _hand_written(row: Row) -> str:
    if not row.own or not references.has_cuda():
        return "-"
    code = sass.assembled(references.cuda_assembly(*row.size, row.own), CARD)
    return f"{len(code.step) / _HAND_WRITTEN_COPIES / (WARP // (row.size[0] // row.own)):.1f}"


def report(chosen: list[Row]) -> list[str]:
    """Returns the limits that were broken. A warp's instructions are divided by its instances."""
    counts = "At tol=0", "At the default tol", "By hand", "Limit", "Spills", "Shared accesses"
    print_header(f"{CARD}, for an instance and step", "Instances in a warp", *counts)
    broken = []
    for row in chosen:
        kernels = [kernel_of(case_of(row, tol)).code for tol in (0, None)]
        codes = [sass.assembled(kernel.assembly, CARD) for kernel in kernels]
        in_warp = [round(kernel.jobs / kernel.blocks) for kernel in kernels]
        each = [len(code.step) / COPIES / n for code, n in zip(codes, in_warp, strict=True)]
        spills, shared = (max(code.count(x) for code in codes) for x in (sass.SPILLS, sass.SHARED))
        name = f"{row.method}, {row.problem}, {row.size[0]} x {row.size[1]}"
        figures = *(f"{count:.1f}" for count in each), _hand_written(row), row.limit or "-"
        print_row(name, in_warp[0], *figures, spills, shared)
        faults = {
            "does not keep its steps in registers": not all(code.count("VOTE") for code in codes),
            f"takes over {row.limit} instructions": row.limit and max(each) > row.limit,
            "touches memory in a step": row.limit and spills + shared,
        }
        broken += [f"{name} {fault}" for fault, holds in faults.items() if holds]
    print(flush=True)
    return broken
