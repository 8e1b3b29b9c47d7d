"""Writes the control flow for jobs that run in the lanes of a vector.

A mask says which lanes matter. The others run along on whatever their buffers hold. That is safe,
since every index is clamped and only the lanes of the mask keep a loop going. So the arithmetic
needs no masks: a lane's values are saved when it leaves a loop early, and restored after the loop.
"""

import math
import mmap
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdpm._backend.allocation import POINTER, Buffer, Place
from jaxdpm._backend.builder import METADATA, Builder, Value, table
from jaxdpm._backend.cpu.algebra import DenseKernel, width_of
from jaxdpm._backend.fusion import DENSE, Fusion, Step, entries, work
from jaxdpm._backend.ir import INDEX, Node, Region
from jaxdpm._backend.kernels import Kernel, Memory

ENTRY = "run"  # void run(void **buffers, char *arena, Claims *queue); see `runtime`
_UNROLLED = 48, 400  # trips and statements: a row, or those of four neighbours, in short code
# An arena of so many bytes is new memory in each call. Huge pages spare it most page faults.
_HUGE = 2**22
_LONG_TRIP = 20_000  # statements, beside which it costs nothing to ask whether Ctrl-C was pressed
_CONTROL = "ptr noalias %arena, ptr %queue, i32 %mask"


class Module:
    """Holds LLVM IR in two parts. The one that is optimized has the code that runs `hot` times."""

    def __init__(self, fusion: Fusion, width: int, hot: float, busy: Buffer, skips: bool) -> None:
        self.skips = skips  # whether the first input says which jobs to run
        self.fusion, self.width, self.hot, self.busy = fusion, width, hot, busy
        self.refill_trips = 0.0  # so many trips of the resumable loop cost as much as a refill
        self.declarations: dict[str, None] = {}
        self.routines: set[str] = set()  # of BLAS and LAPACK
        self._tables: dict[bytes, str] = {}
        self._functions: dict[tuple[str, str], tuple[str, bool]] = {}

    def define(self, parameters: str, code: Builder, hot: bool, name: str | None = None) -> str:
        """Functions with the same text are compiled once."""
        key = parameters, code.body()
        name, was_hot = self._functions.get(key, (name or f"f{len(self._functions)}", False))
        self._functions[key] = name, hot or was_hot
        return name

    def table(self, data: bytes) -> str:
        return self._tables.setdefault(data, f"@table{len(self._tables)}")

    def text(self, hot: bool) -> str:
        # Without these LLVM splits a vector of 512 bits in two.
        wide = '"min-legal-vector-width"="512" "prefer-vector-width"="512"' * (self.width > 1)
        lines = [*self.declarations, METADATA, f"attributes #0 = {{ noinline nounwind {wide} }}"]
        for data, name in self._tables.items():
            declared = f"{name} = external constant [{len(data)} x i8]"
            lines.append(declared if hot else table(name, data))
        for (parameters, body), (name, is_hot) in self._functions.items():
            head = f"void @{name}({parameters}) #0"
            lines.append(f"define {head} {body}" if is_hot == hot else f"declare {head}")
        # Without optimization LLVM may fold a scalar's load into an instruction that reads a whole
        # vector, past the end of the array. It folds no volatile load.
        return re.sub(
            "= load (?=float|double)", "= load " + "volatile " * (not hot), "\n".join(lines)
        )


class Function:
    """This function has the arena at hand, and runs about `frequency` times."""

    def __init__(self, module: Module, frequency: float) -> None:
        self.module, self.frequency, self.width = module, frequency, module.width
        self.code = Builder(module.width, module.declarations)
        self.memory = Memory(self.code, self._start)

    def _slot(self, buffer: Buffer) -> str:
        return self.code.pure(f"getelementptr inbounds i8, ptr %arena, i64 {buffer.key}").text

    def _start(self, buffer: Buffer) -> str:
        if buffer.kind == "table":
            return self.module.table(buffer.key)
        slot = self._slot(buffer)
        return slot if buffer.kind == "arena" else self.code.assign(f"load ptr, ptr {slot}")

    def _any(self, mask: str) -> str:
        return self.code.assign(f"icmp ne i32 {mask}, 0")

    def _has(self, mask: str, lane: Value) -> str:
        bit = self.code.assign(f"shl i32 1, {self.code.assign(f'trunc i64 {lane.text} to i32')}")
        return self._any(self.code.assign(f"and i32 {mask}, {bit}"))

    def _queue(self, field: str) -> str:
        place = ("next", "count").index(field)
        pointer = self.code.assign(f"getelementptr inbounds i64, ptr %queue, i64 {place}")
        return self.code.assign(f"load atomic i64, ptr {pointer} monotonic, align 8")

    def _cancelled(self) -> str:
        answer = self.code.call("i32", "jaxdpm_is_cancelled", "ptr %queue")
        return self._any(self.code.assign(answer))

    def _variable(self, first: str) -> str:
        self.code.write(f"store i32 {first}, ptr {(name := self.code.alloca('i32'))}")
        return name

    def _update(self, variable: str, op: str, x: str) -> str:
        new = self.code.assign(f"{op} i32 {self.code.assign(f'load i32, ptr {variable}')}, {x}")
        self.code.write(f"store i32 {new}, ptr {variable}")
        return new

    def _outlined(
        self, write: Callable[["Function"], None], frequency: float
    ) -> Callable[[str], None]:
        """Writes a function, and returns what calls it with a mask."""
        write(inner := Function(self.module, frequency))
        name = self.module.define(_CONTROL, inner.code, frequency >= self.module.hot)
        return lambda mask: self.code.write(
            f"call void @{name}(ptr %arena, ptr %queue, i32 {mask})"
        )

    def _kernel(self, write: Callable[[Memory], None], hot: bool, mask: str, width: int) -> None:
        """Writes a function, whose parameters tell LLVM that its buffers do not overlap."""
        names: dict[Buffer, str] = {}
        code = Builder(width, self.module.declarations)
        write(Memory(code, lambda buffer: names.setdefault(buffer, f"%b{len(names)}")))
        parameters = ", ".join(["i32 %mask", *(f"ptr noalias {name}" for name in names.values())])
        arguments = ", ".join([f"i32 {mask}", *(f"ptr {self._start(buffer)}" for buffer in names)])
        self.code.write(f"call void @{self.module.define(parameters, code, hot)}({arguments})")

    def _copy(self, source: Place, target: Place, size: int) -> None:
        if source.buffer != target.buffer:
            ends = (f"ptr {self._start(place.buffer)}" for place in (target, source))
            name = "llvm.memcpy.p0.p0.i64"
            self.code.write(self.code.call("void", name, *ends, f"i64 {size}", "i1 false"))

    def _copy_lanes(self, pairs: Sequence[tuple[Place, Place]]) -> None:
        for pair in pairs:
            word = np.dtype(f"u{pair[0].dtype.itemsize}")  # so that more copies are the same code
            source, target = (Place(place.buffer, (1,), word, True) for place in pair)
            count = pair[0].buffer.size or pair[1].buffer.size

            def write(memory: Memory, ends: Any = (source, target), size: int = count) -> None:
                flags = memory.code.flags("%mask")
                with memory.code.loop(size // (self.width * ends[0].dtype.itemsize)) as i:
                    memory.store(ends[1], (i,), memory.load(ends[0], (i,)), flags)

            self._kernel(write, self.module.hot < math.inf, "%mask", self.width)

    def steps(self, region: Region, mask: str) -> None:
        for step in region.steps:
            x = step.opaque
            with self.code.scope():
                if x is None or x.op == "put" or x.op in DENSE:
                    self._arrays(step, mask)
                elif x.op == "fortran":
                    self._fortran(x, mask)
                elif x.op == "jobs":
                    self._jobs(x.attr)
                else:
                    frequency = self.frequency * x.attr.trips
                    self._outlined(lambda inner, x=x: inner.loop(x.attr), frequency)(mask)  # type: ignore[misc]
            if x and x.op == "loop" and x.attr.resumable and self.width > 1:
                busy = self.code.assign(f"load i32, ptr {self._slot(self.module.busy)}")
                mask = self.code.assign(f"xor i32 {mask}, {busy}")  # only the rest have results

    def _arrays(self, step: Step, mask: str) -> None:
        if (x := step.opaque) and x.op == "put" and x.args[0].op != "undefined":
            self._copy(x.args[0].place, x.place, x.place.buffer.size)
        kernel = DenseKernel if x and x.op in DENSE else Kernel
        hot = self.frequency * entries(step) >= self.module.hot

        def write(memory: Memory) -> None:
            kernel(memory, self.module.fusion, step, _UNROLLED if hot else (0, 0)).write()

        if entries(step) > 1 or any(x.op in ("output", *DENSE) for x in step.nest.nodes):
            self._kernel(write, hot, mask, width_of(step, self.width))
        else:
            write(self.memory)

    def _fortran(self, call: Node, mask: str) -> None:
        self.module.routines.add(call.attr)
        code, lanes = self.code, self.width if call.varying else 1
        with code.loop(lanes) as lane, code.when(self._has(mask, lane) if call.varying else "true"):
            pointers = []
            for buffer in (x.place.buffer for x in call.args):
                own = f"[{buffer.size // lanes} x i8], ptr {self._start(buffer)}, i64 {lane.text}"
                pointers.append(f"ptr {code.assign(f'getelementptr inbounds {own}')}")
            code.write(code.call("void", call.attr, *pointers))

    def loop(self, region: Region) -> None:
        code, carries, flag = self.code, region.carries, region.carries[0].param
        swapped = [carry for carry in carries if carry.alternates]
        for carry in carries:
            if carry.init.op != "undefined":
                self._copy(carry.init.place, carry.result.place, carry.result.place.buffer.size)
        for c in swapped:
            for slot, place in ((c.param.place, c.result.place), (c.target, c.spare)):
                code.write(f"store ptr {self._start(place.buffer)}, ptr {self._slot(slot.buffer)}")
        refills, mask = region.resumable and flag.varying, "%mask"
        if flag.varying:
            ends = (
                [(c.param.place, c.saved) for c in carries],
                [(c.saved, c.result.place) for c in carries],
            )
            save, restore = (self._outlined(lambda f, p=p: f._copy_lanes(p), 0) for p in ends)  # type: ignore[misc]
            inside, left, lost = map(self._variable, ("%mask", "0", "0"))
        if refills:
            busy = self._slot(self.module.busy)
            with code.when(self._any(resumed := code.assign(f"load i32, ptr {busy}"))):
                restore(resumed)
        code.write("br label %test")
        code.label("test")
        with code.scope():
            goes_on = self.memory.load(flag.place, ())
        if flag.varying:
            before = code.assign(f"load i32, ptr {inside}")
            mask = self._update(inside, "and", code.mask(goes_on))
        more = self._any(mask) if flag.varying else goes_on.text
        if region.resumable or (region.kind == "loop" and work(region) > _LONG_TRIP):
            stops = self._must_pause(mask, lost) if refills else "false"
            stops = code.assign(f"or i1 {stops}, {self._cancelled()}")
            more = code.assign(f"select i1 {stops}, i1 false, i1 {more}")
        code.write(f"br i1 {more}, label %trip, label %done")
        code.label("trip")
        with code.scope():
            if flag.varying:
                with code.when(self._any(leaving := code.assign(f"xor i32 {before}, {mask}"))):
                    save(leaving)
                    self._update(left, "or", leaving)
            self.steps(region, mask)
            self._end_trip(region)
        code.write(f"br label %{'done' if region.kind == 'when' else 'test'}")
        code.label("done")
        if refills:
            code.write(f"store i32 {mask}, ptr {busy}")
            with code.when(self._any(mask)):
                save(mask)
        for c in swapped:
            now, home = (self._start(place.buffer) for place in (c.param.place, c.result.place))
            with code.when(code.assign(f"icmp ne ptr {now}, {home}")):
                self._copy(c.param.place, c.result.place, c.result.place.buffer.size)
        if flag.varying:
            with code.when(self._any(early := code.assign(f"load i32, ptr {left}"))):
                restore(early)

    def _end_trip(self, region: Region) -> None:
        stored = {x.attr for x in region.nodes if x.op == "store"}
        for carry in region.carries:
            if carry not in stored:
                self._copy(carry.next.place, carry.target, carry.target.buffer.size)
            elif carry.alternates:
                buffers = carry.param.place.buffer, carry.target.buffer
                for start, buffer in zip([*map(self._start, buffers)], buffers[::-1], strict=True):
                    self.code.write(f"store ptr {start}, ptr {self._slot(buffer)}")

    def _must_pause(self, mask: str, lost: str) -> str:
        """Returns whether jobs are waiting, and empty lanes have lost as many trips as a refill
        costs.

        That is never more than twice the best that hindsight could do.
        """
        code = self.code
        used = code.assign(code.call("i32", "llvm.ctpop.i32", f"i32 {mask}"))
        waiting = code.assign(f"icmp slt i64 {self._queue('next')}, {self._queue('count')}")
        empty = code.assign(
            f"select i1 {waiting}, i32 {code.assign(f'sub i32 {self.width}, {used}')}, i32 0"
        )
        cost = int(self.module.refill_trips * self.width)
        return code.assign(f"icmp ugt i32 {self._update(lost, 'add', empty)}, {cost}")

    def _jobs(self, region: Region) -> None:
        """Fills the empty lanes and runs the program, until no job is left.

        A lane that paused repeats the program's opening, and gets the same values from it again.
        """
        code, busy = self.code, self._slot(self.module.busy)
        job = next((x.place for x in region.nodes if x.op == "job"), None)
        for inner in (x.attr for x in region.nodes if x.op == "loop" and x.attr.resumable):
            self.module.refill_trips = work(region) / work(inner) - inner.trips
        # Lanes end one by one, so there may be as many rounds as jobs.
        run = self._outlined(
            lambda inner: inner.steps(region, "%mask"), self.frequency * region.trips
        )
        code.write(f"store i32 0, ptr {busy}")
        if job:  # an empty lane reads the data of the first job, or of its last
            self.memory.store(job, (), Value("0", INDEX, number=0))
        code.write("br label %fill")
        code.label("fill")
        filled = self._variable(resumed := code.assign(f"load i32, ptr {busy}"))
        with (
            code.loop(self.width) as lane,
            code.when(code.assign(f"xor i1 {self._has(resumed, lane)}, true")),
        ):
            flags = self._start(Buffer("indirect", 0)) if self.module.skips else "null"
            number = code.assign(code.call("i64", "jaxdpm_claim", "ptr %queue", f"ptr {flags}"))
            with code.when(code.assign(f"icmp sge i64 {number}, 0")):
                if job:
                    own = Place(job.buffer, (1,), INDEX, False)
                    self.memory.store(own, (lane,), Value(number, INDEX))
                bit = code.assign(f"shl i32 1, {code.assign(f'trunc i64 {lane.text} to i32')}")
                self._update(filled, "or", bit)
        mask = code.assign(f"load i32, ptr {filled}")
        more = code.assign(f"select i1 {self._cancelled()}, i1 false, i1 {self._any(mask)}")
        code.write(f"br i1 {more}, label %round, label %done")
        code.label("round")
        run(mask)
        code.write("br label %fill")
        code.label("done")


def write_program(module: Module, once: Region, buffers: int, arena: int) -> None:
    main = Function(module, 1)
    if arena >= _HUGE and (advice := getattr(mmap, "MADV_HUGEPAGE", None)):
        page = mmap.PAGESIZE
        inside = main.code.assign(f"getelementptr i8, ptr %arena, i64 {page}")
        start = main.code.call("ptr", "llvm.ptrmask.p0.i64", f"ptr {inside}", f"i64 {-page}")
        pages = f"ptr {main.code.assign(start)}", f"i64 {arena - 2 * page}"
        main.code.assign(main.code.call("i32", "madvise", *pages, f"i32 {advice}"))
    addresses = "ptr %arena", "ptr %buffers", f"i64 {POINTER * buffers}", "i1 false"
    main.code.write(main.code.call("void", "llvm.memcpy.p0.p0.i64", *addresses))
    main.steps(once, str(2**module.width - 1))
    module.define("ptr %buffers, ptr noalias %arena, ptr %queue", main.code, False, ENTRY)
