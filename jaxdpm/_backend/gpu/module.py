"""Wraps the kernel's body in a module, with the lines that find a thread's job and memory."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxdpm._backend.builder import table
from jaxdpm._backend.gpu.instructions import METADATA, WARP, DeviceBuilder
from jaxdpm._backend.gpu.layout import VECTOR, Memories
from jaxdpm._backend.gpu.ptx import ENTRY

# Subnormal numbers become 0, as in XLA's code for a CPU. That saves scaling each root and quotient.
_FLUSHES = '"denormal-fp-math-f32"="preserve-sign"'


class Block(NamedTuple):
    """A block has so many `runs`. A run is a warp, or all the threads of a job that has more."""

    threads: int  # of one job
    in_run: int  # jobs
    runs: int

    @classmethod
    def of(cls, threads: int, most_jobs: int) -> "Block":
        in_run = min(max(WARP // threads, 1), most_jobs)
        return cls(threads, in_run, most_jobs // in_run)

    @property
    def run(self) -> int:
        return max(self.threads, WARP)

    @property
    def jobs(self) -> int:
        return self.in_run * self.runs


def opening(code: DeviceBuilder, block: Block, memories: Memories, together: bool) -> str:
    """Returns the first lines. If groups run `together`, lanes without a job do not leave."""
    threads, in_run, run = block.threads, block.in_run, block.run
    tid, ctaid, nctaid = (
        code.call("i32", f"llvm.nvvm.read.ptx.sreg.{name}.x") for name in ("tid", "ctaid", "nctaid")
    )
    text = f"""
        %tid = {tid}
        %block = {ctaid}
        %blocks = {nctaid}
        %run = udiv i32 %tid, {run}
        %lane = urem i32 %tid, {run}
        %in.run = udiv i32 %lane, {threads}
        %thread.32 = urem i32 %lane, {threads}
        %thread = zext i32 %thread.32 to i64
        %first.lane = sub i32 %lane, %thread.32
        %lanes = shl i32 {2 ** min(threads, WARP) - 1}, {"%first.lane" if in_run > 1 else 0}
        %first.in.block = mul i32 %run, {in_run}
        %in.block = add i32 %first.in.block, %in.run
        %first.group = mul i32 %block, {block.jobs}
        %first.in.run = add i32 %first.group, %first.in.block
        %group.32 = add i32 %first.group, %in.block
        %group = zext i32 %group.32 to i64
        %groups.32 = mul i32 %blocks, {block.jobs}
        %groups = zext i32 %groups.32 to i64
        %jobs.32 = load i32, ptr %count
        %jobs = sext i32 %jobs.32 to i64
        %all.shared = addrspacecast ptr addrspace(3) @shared to ptr
        %shared = getelementptr [{memories.shared_size} x i8], ptr %all.shared, i32 %in.block
        call void @llvm.assume(i1 true) ["align"(ptr %shared, i64 {VECTOR})]
        %scratch = getelementptr [{memories.scratch_size} x i8], ptr %all.scratch, i64 %group
        %has.group = icmp ult i32 %in.run, {in_run}
        %has.job = icmp slt i32 {"%first.in.run" if together else "%group.32"}, %jobs.32
        %works = and i1 {"true" if together else "%has.group"}, %has.job
    """
    for name, starts in (("shared", memories.shared), ("scratch", memories.scratch)):
        for buffer, start in starts.items():
            text += f"%at{buffer.key} = getelementptr i8, ptr %{name}, i64 {start}\n"
    return f"{text}br i1 %works, label %work, label %idle\nidle:\nret void"


def text_of(
    code: DeviceBuilder, tables: Mapping[bytes, str], arguments: Iterable[str], shared: int
) -> str:
    """`arguments` name the kernel's pointers, and a block has `shared` bytes."""
    pointers = ", ".join(f"ptr %{name}" for name in arguments)
    lines = [
        *code.declarations,
        "declare void @llvm.assume(i1)",
        METADATA,
        *(table(name, data) for data, name in tables.items()),
        f"@shared = internal addrspace(3) global [{shared} x i8] undef, align 128",
        f"define ptx_kernel void @{ENTRY}({pointers}) convergent {_FLUSHES}",
        code.body(),
    ]
    return "\n".join(lines)
