"""Writes the kernel's LLVM IR.

A group of threads runs one job after another, each from start to end.

Groups of up to a warp wait only for their own threads, so several share a block without keeping
step with one another.
"""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdpm._backend.allocation import POINTER, Buffer, Place
from jaxdpm._backend.builder import METADATA, Builder, Value, index, table
from jaxdpm._backend.fusion import Step, domain
from jaxdpm._backend.gpu.barriers import Access, Loop, Phase, barrier_lines
from jaxdpm._backend.gpu.layout import VECTOR, WARP, Memories, ThreadFusion, threads_for
from jaxdpm._backend.gpu.ptx import ENTRY
from jaxdpm._backend.ir import INDEX, Region
from jaxdpm._backend.kernels import Index, Kernel, Memory

STEP = "step"  # the label of the steps' loop, by which it can be found in the PTX
_UNROLLED = 128, 2000  # trips and statements: enough for an agent's 10 x 10 matrix


class _WatchedMemory(Memory):
    """Notes which threads touch each buffer."""

    row: Value | None = None  # the counter of the loop that the threads share out
    accesses: set[Access]
    pointers: dict[Buffer, str]  # to double buffers, and the variables that hold them

    def _note(self, place: Place, at: Index, writes: bool) -> None:
        own = next((k for k, i in enumerate(at) if i is self.row and place.strides[k]), None)
        owners = None if own is None else (own, place.strides, place.dtype.itemsize)
        if place.buffer.kind == "arena" or place.buffer in self.pointers:
            self.accesses.add(Access(place.buffer, writes, owners))

    def load(self, place: Place, at: Index) -> Value:
        self._note(place, at, False)
        return super().load(place, at)

    def store(self, place: Place, at: Index, x: Value, valid: Value | None = None) -> None:
        self._note(place, at, True)
        super().store(place, at, x, valid)


class Function:
    """All is one function, so that scalars can stay in registers.

    It takes the addresses of the inputs, the number of jobs, the results and scratch memory.
    """

    def __init__(self, fusion: ThreadFusion, inputs: int, results: int) -> None:
        self.fusion, self.threads = fusion, threads_for(fusion.rows)
        self._inputs, self._buffers = inputs, inputs + results
        self._declarations: dict[str, None] = {}
        self._tables: dict[bytes, str] = {}
        self.code = Builder(1, self._declarations, "__nv_")
        self.memory = _WatchedMemory(self.code, self._start)
        self._opening, self._thread = self.code.reserve(), Value("%thread", INDEX)
        self.code.label("work")
        self._parts: list[Phase | Loop] = []
        self._frequency, self._pointers = 1.0, dict[Buffer, str]()
        self.memory.pointers = self._pointers
        self._uses, self._of_steps = collections.defaultdict[Buffer, float](float), set[Buffer]()

    def _start(self, buffer: Buffer) -> str:
        if buffer.kind == "table":
            return self._tables.setdefault(buffer.key, f"@table{len(self._tables)}")
        if buffer.kind == "arena":
            self._uses[buffer] += self._frequency
            return f"%at{buffer.key}"
        if buffer in self._pointers:
            return self.code.pure(f"load ptr, ptr {self._pointers[buffer]}").text
        return f"%buffer{buffer.key // POINTER}"

    @contextlib.contextmanager
    def _phase(self) -> Iterator[None]:
        self._parts.append(phase := Phase(self.code.reserve(), set()))
        self.memory.accesses = phase.accesses
        with self.code.scope():
            yield

    @contextlib.contextmanager
    def _nested(self, loop: Loop, trips: float) -> Iterator[None]:
        self._parts.append(loop)
        outer = self._parts, self._frequency
        self._parts, self._frequency = loop.body, self._frequency * trips
        with self.code.scope():
            yield
        self._parts, self._frequency = outer

    @contextlib.contextmanager
    def _shared_out(self, length: int) -> Iterator[Value]:
        """Loops over the indices that are this thread's: its own number, and then every so many."""
        code, i = self.code, self._thread
        with contextlib.ExitStack() as stack:
            if length > self.threads:
                turn = stack.enter_context(code.loop(-(-length // self.threads)))
                i = code.apply("add", code.apply("mul", turn, index(self.threads)), i)
            if length % self.threads:
                stack.enter_context(code.when(code.apply("lt", i, index(length)).text))
            self.memory.row = i
            yield i
            self.memory.row = None

    def _copy(self, source: Place, target: Place, size: int) -> None:
        if source.buffer == target.buffer:
            return
        word, count = np.dtype(f"u{source.dtype.itemsize}"), size // source.dtype.itemsize
        ends = [Place(place.buffer, (1,), word, False) for place in (source, target)]
        with self._phase(), contextlib.ExitStack() as stack:
            i = stack.enter_context(self._shared_out(count)) if count > 1 else index(0)
            self.memory.store(ends[1], (i,), self.memory.load(ends[0], (i,)))

    def steps(self, region: Region) -> None:
        for step in region.steps:
            if (x := step.opaque) is None or x.op == "put":
                self._arrays(step, _UNROLLED if region.is_step else (0, 0))
            elif x.op == "jobs":
                self._jobs(x.attr)
            else:
                self._loop(x.attr)

    def _arrays(self, step: Step, unrolled: tuple[int, int]) -> None:
        x, code = step.nest.nodes[0], self.code
        if step.opaque and x.args[0].op != "undefined":
            self._copy(x.args[0].place, x.place, x.place.buffer.size)
        kernel = Kernel(self.memory, self.fusion, step, unrolled)
        with self._phase():
            if self.fusion.is_shared_out(x):
                with self._shared_out(domain(x)[self.fusion.loops(x)[0]]) as i:
                    kernel.write_row(i)
            elif math.prod(x.shape) > 1:  # a put whose writes may collide
                with code.when(code.apply("eq", self._thread, index(0)).text):
                    kernel.write()
            else:  # threads that rounded a scalar differently could part at a branch
                with code.exactly():
                    kernel.write()

    def _loop(self, region: Region) -> None:
        code, carries = self.code, region.carries
        for c in carries:
            if c.init.op != "undefined":
                self._copy(c.init.place, c.result.place, c.result.place.buffer.size)
        swaps, buffers = dict[Buffer, Buffer](), dict[Buffer, tuple[Buffer, Buffer]]()
        for c in (c for c in carries if c.alternates):
            pair = c.param.place.buffer, c.target.buffer
            homes = c.result.place.buffer, c.spare.buffer
            swaps |= dict(zip(pair, pair[::-1], strict=True))
            buffers |= dict.fromkeys(pair, homes)
            for pointer, home in zip(pair, homes, strict=True):
                self._pointers[pointer] = code.alloca("ptr")
                with code.scope():
                    code.write(f"store ptr {self._start(home)}, ptr {self._pointers[pointer]}")
        loop = Loop(code.reserve(), [], region.kind == "loop", swaps, buffers)
        name = code.name(STEP if region.is_step else "region")
        with self._nested(loop, region.trips):
            code.write(f"br label %{name}.test")
            code.label(f"{name}.test")
            flag = self.memory.load(carries[0].param.place, ())
            code.write(f"br i1 {flag.text}, label %{name}.trip, label %{name}.done")
            code.label(f"{name}.trip")
            self.steps(region)
            stored = {x.attr for x in region.nodes if x.op == "store"}
            for c in (c for c in carries if c not in stored):
                self._copy(c.next.place, c.target, c.result.place.buffer.size)
            for pointer, start in [(swaps[old], self._start(old)) for old in swaps]:
                code.write(f"store ptr {start}, ptr {self._pointers[pointer]}")
            code.write(f"br label %{name}.{'test' if loop.repeats else 'done'}")
        code.label(f"{name}.done")
        if region.is_step:
            self._of_steps |= {access.buffer for access in loop.accesses}
        for c in (c for c in carries if c.alternates):
            with code.scope():
                now, home = (self._start(p.buffer) for p in (c.param.place, c.result.place))
                branch = Loop(code.reserve(), [], False, {}, {})
                with code.when(code.assign(f"icmp ne ptr {now}, {home}")), self._nested(branch, 1):
                    self._copy(c.spare, c.result.place, c.spare.buffer.size)

    def _jobs(self, region: Region) -> None:
        code = self.code
        counter = code.alloca("i64")
        code.write(f"store i64 %group, ptr {counter}")
        with self._nested(Loop(code.reserve(), [], True, {}, {}), 1):
            code.write("br label %jobs.test")
            code.label("jobs.test")
            job = Value(code.assign(f"load i64, ptr {counter}"), INDEX)
            more = code.apply("lt", job, Value("%jobs", INDEX)).text
            code.write(f"br i1 {more}, label %jobs.trip, label %jobs.done")
            code.label("jobs.trip")
            for x in (x for x in region.nodes if x.op == "job"):
                self.memory.store(x.place, (), job)
            self.steps(region)
            code.write(f"store i64 {code.assign(f'add i64 {job.text}, %groups')}, ptr {counter}")
            code.write("br label %jobs.test")
        code.label("jobs.done")

    def finish(self) -> tuple[str, Memories, int]:
        """Returns the module, its memories, and the threads of a block."""
        code, threads = self.code, self.threads
        memories = Memories.of(self._uses, self._of_steps, threads)
        # A run of threads is a warp, or the block where one job fills it.
        run, jobs = max(threads, WARP), memories.jobs_in_block
        in_run = min(run // threads, jobs)
        runs = jobs // in_run
        wait = code.call("void", "llvm.nvvm.barrier0", attributes="convergent nounwind")
        if threads <= WARP:
            name = "llvm.nvvm.bar.warp.sync"
            wait = code.call("void", name, "i32 %lanes", attributes="convergent nounwind")
        for line in barrier_lines(self._parts):
            code.fill(line, wait)
        registers = {
            name: code.call("i32", f"llvm.nvvm.read.ptx.sreg.{name}.x")
            for name in ("tid", "ctaid", "nctaid")
        }
        opening = f"""
            %tid = {registers["tid"]}
            %block = {registers["ctaid"]}
            %blocks = {registers["nctaid"]}
            %run = udiv i32 %tid, {run}
            %lane = urem i32 %tid, {run}
            %in.run = udiv i32 %lane, {threads}
            %thread.32 = urem i32 %lane, {threads}
            %thread = zext i32 %thread.32 to i64
            %first.lane = sub i32 %lane, %thread.32
            %lanes = shl i32 {2 ** min(threads, WARP) - 1}, %first.lane
            %first.in.block = mul i32 %run, {in_run}
            %in.block = add i32 %first.in.block, %in.run
            %first.group = mul i32 %block, {in_run * runs}
            %group.32 = add i32 %first.group, %in.block
            %group = zext i32 %group.32 to i64
            %groups.32 = mul i32 %blocks, {in_run * runs}
            %groups = zext i32 %groups.32 to i64
            %jobs.32 = load i32, ptr %count
            %jobs = sext i32 %jobs.32 to i64
            %all.shared = addrspacecast ptr addrspace(3) @shared to ptr
            %shared = getelementptr [{memories.shared_size} x i8], ptr %all.shared, i32 %in.block
            call void @llvm.assume(i1 true) ["align"(ptr %shared, i64 {VECTOR})]
            %scratch = getelementptr [{memories.scratch_size} x i8], ptr %all.scratch, i64 %group
            %has.group = icmp ult i32 %in.run, {in_run}
            %has.job = icmp slt i64 %group, %jobs
            %works = and i1 %has.group, %has.job
        """
        for name, starts in (("shared", memories.shared), ("scratch", memories.scratch)):
            for buffer, start in starts.items():
                opening += f"%at{buffer.key} = getelementptr i8, ptr %{name}, i64 {start}\n"
        code.fill(
            self._opening, f"{opening}br i1 %works, label %work, label %idle\nidle:\nret void"
        )
        pointers: list[Any] = [f"ptr %buffer{k}" for k in range(self._buffers)]
        pointers.insert(self._inputs, "ptr %count")
        shared = f"[{memories.shared_size * in_run * runs} x i8] undef, align 128"
        lines = [
            *self._declarations,
            "declare void @llvm.assume(i1)",
            METADATA,
            *(table(name, data) for data, name in self._tables.items()),
            f"@shared = internal addrspace(3) global {shared}",
            f"define ptx_kernel void @{ENTRY}({', '.join(pointers)}, ptr %all.scratch) convergent",
            code.body(),
        ]
        return "\n".join(lines), memories._replace(jobs_in_block=in_run * runs), run * runs
