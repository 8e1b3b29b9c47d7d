"""Writes the kernel's control flow. A group of threads runs one job after another.

With the steps in shared memory, groups of up to a warp wait only for their own threads, so several
share a block without keeping step with one another. With the steps in registers, a warp's groups
take each block of steps together, and one whose job has ended takes its next before the next block.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from jaxdpm._backend.allocation import Buffer
from jaxdpm._backend.builder import Value, constant
from jaxdpm._backend.fusion import Step
from jaxdpm._backend.gpu import module
from jaxdpm._backend.gpu.barriers import Loop, barrier_lines
from jaxdpm._backend.gpu.instructions import THREAD, WARP
from jaxdpm._backend.gpu.layout import Memories, ThreadFusion, is_hot, threads_for
from jaxdpm._backend.gpu.phases import Phases
from jaxdpm._backend.gpu.registers import RegisterLoop
from jaxdpm._backend.gpu.trips import Plan
from jaxdpm._backend.ir import BOOL, INDEX, Region

STEP = "step"  # the label of the steps' loop, by which it can be found in the PTX
_JOBS, _GROUPS = Value("%jobs", INDEX), Value("%groups", INDEX)


def _around(
    region: Region, is_wanted: Callable[[Region], bool]
) -> tuple[list[Step], Step, list[Step]]:
    """Returns the region's steps before its first such loop, that loop, and those after it."""
    for k, step in enumerate(region.steps):
        if (x := step.opaque) and isinstance(x.attr, Region) and is_wanted(x.attr):
            return region.steps[:k], step, region.steps[k + 1 :]
    raise LookupError("the plan is for a loop that the program lacks")


def _inner(step: Step) -> Region:
    return step.nest.nodes[0].attr  # type: ignore[no-any-return]


def _waiting_scalars(jobs: Region) -> set[Buffer]:
    """Returns those that live on while the steps run. In registers they would crowd the steps."""
    _, blocks, finish = _around(jobs, lambda inner: inner.resumable)
    before, _, after = _around(_inner(blocks), lambda inner: inner.is_step)
    early = {x for step in before for x in step.nest.nodes}
    waiting = {
        *blocks.reads,
        *(carry.result for carry in _inner(blocks).carries),
        *(x for step in after for x in step.reads if x in early),
        *(x for step in finish for x in step.reads if x.number < blocks.nest.nodes[0].number),
    }
    return {x.place.buffer for x in waiting if x.place and x.place.buffer.kind == "stack"}


class Function:
    """All is one function, so that scalars can stay in registers.

    It takes the addresses of the inputs, the number of jobs, the results and scratch memory. With a
    `plan`, the steps are in registers.
    """

    def __init__(self, fusion: ThreadFusion, jobs: Region, plan: Plan | None) -> None:
        self.plan, self.threads = plan, plan.threads if plan else threads_for(fusion.rows)
        self.phases = Phases(fusion, self.threads)
        self.code, self.memory = self.phases.code, self.phases.memory
        self._opening = self.code.reserve()
        self.code.label("work")
        self._of_steps = set[Buffer]()
        if plan:
            self.memory.pinned = _waiting_scalars(jobs)
            copy = self.phases.thread_copy
            copy.set(self.code.apply("convert", THREAD, dtype=copy.dtype))

    def write(self, once: Region) -> None:
        shared, jobs, _ = _around(once, lambda inner: inner.kind == "jobs")
        with self.code.when("%has.group"):
            self.steps(shared)
            loop = Loop(self.code.reserve(), [], True, {}, {})
        with self.phases.nested(loop, 1):
            (self._jobs_together if self.plan else self._jobs)(_inner(jobs))

    def steps(self, steps: Sequence[Step], hot: bool = False) -> None:
        for step in steps:
            if (x := step.opaque) is None or x.op == "put":
                self.phases.arrays(step, hot)
            else:
                self._loop(x.attr)

    def _copy_first_values(self, region: Region) -> None:
        for c in region.carries:
            if c.init.op != "undefined":
                size = c.result.place.buffer.size
                self.phases.copy(c.init.place, c.result.place, size, region.is_step)

    def _open(self, region: Region) -> Loop:
        """Writes what comes before a loop's first test."""
        code, pointers = self.code, self.memory.pointers
        self._copy_first_values(region)
        swaps, buffers = dict[Buffer, Buffer](), dict[Buffer, tuple[Buffer, Buffer]]()
        for c in (c for c in region.carries if c.alternates):
            pair = c.param.place.buffer, c.target.buffer
            homes = c.result.place.buffer, c.spare.buffer
            swaps |= dict(zip(pair, pair[::-1], strict=True))
            buffers |= dict.fromkeys(pair, homes)
            for pointer, home in zip(pair, homes, strict=True):
                pointers[pointer] = code.alloca("ptr")
                with code.scope():
                    code.write(f"store ptr {self.phases.start(home)}, ptr {pointers[pointer]}")
        return Loop(code.reserve(), [], region.kind == "loop", swaps, buffers)

    def _end_trip(self, region: Region, loop: Loop) -> None:
        stored = {x.attr for x in region.nodes if x.op == "store"}
        for c in (c for c in region.carries if c not in stored):
            self.phases.copy(c.next.place, c.target, c.result.place.buffer.size, is_hot(region))
        for pointer, start in [(new, self.phases.start(old)) for old, new in loop.swaps.items()]:
            self.code.write(f"store ptr {start}, ptr {self.memory.pointers[pointer]}")

    def _close(self, region: Region) -> None:
        """Moves each value that has two buffers into the first."""
        code = self.code
        for c in (c for c in region.carries if c.alternates):
            with code.scope():
                now, home = (self.phases.start(p.buffer) for p in (c.param.place, c.result.place))
                branch = Loop(code.reserve(), [], False, {}, {})
                is_away = code.assign(f"icmp ne ptr {now}, {home}")
                with code.when(is_away), self.phases.nested(branch, 1):
                    self.phases.copy(c.spare, c.result.place, c.spare.buffer.size)

    def _flag(self, region: Region) -> Value:
        return self.memory.load(region.carries[0].param.place, ())

    def _loop(self, region: Region) -> None:
        code, loop = self.code, self._open(region)
        name = code.name(STEP if region.is_step else "region")
        with self.phases.nested(loop, region.trips):
            code.go_on(f"{name}.test")
            code.branch(self._flag(region), f"{name}.trip", f"{name}.done")
            code.label(f"{name}.trip")
            self.steps(region.steps, is_hot(region))
            self._end_trip(region, loop)
            code.write(f"br label %{name}.{'test' if loop.repeats else 'done'}")
        code.label(f"{name}.done")
        if region.is_step:
            self._of_steps |= {access.buffer for access in loop.accesses}
        self._close(region)

    @contextlib.contextmanager
    def _each_job(
        self, any_has: Callable[[Value], Value]
    ) -> Iterator[tuple[Value, Value, Callable[[], None]]]:
        """Yields the job's number, whether there is one, and a function that moves to the next."""
        code, counter = self.code, self.code.variable(INDEX)
        counter.set(code.apply("select", Value("%has.group", BOOL), Value("%group", INDEX), _JOBS))
        with code.scope():
            code.go_on("jobs.test")
            has_job = code.apply("lt", job := counter.get(), _JOBS)
            code.branch(any_has(has_job), "jobs.trip", "jobs.done")
            code.label("jobs.trip")
            yield job, has_job, lambda: counter.set(code.apply("add", job, _GROUPS))
            code.write("br label %jobs.test")
        code.label("jobs.done")

    def _begin(self, region: Region, job: Value) -> None:
        for x in (x for x in region.nodes if x.op == "job"):
            self.memory.store(x.place, (), job)

    def _jobs(self, region: Region) -> None:
        with self._each_job(lambda has_job: has_job) as (job, _, move_on):
            self._begin(region, job)
            self.steps(region.steps)
            move_on()

    def _jobs_together(self, region: Region) -> None:
        """In each trip a group may begin a job, takes a block of steps, and may finish the job."""
        code, no = self.code, constant(False, BOOL)
        set_up, own, finish = _around(region, lambda inner: inner.resumable)
        blocks = _inner(own)
        is_under_way = code.variable(BOOL)
        is_under_way.set(no)
        with self._each_job(code.anyone) as (job, has_job, move_on):
            with code.when(code.apply("gt", has_job, is_under_way.get()).text):
                self._begin(region, job)
                self.steps(set_up)
                loop = self._open(blocks)
            with self.phases.nested(loop, blocks.trips):
                self._block(blocks, loop, code.apply("select", has_job, self._flag(blocks), no))
            is_under_way.set(goes_on := code.apply("select", has_job, self._flag(blocks), no))
            with code.when(code.apply("gt", has_job, goes_on).text):
                self._close(blocks)
                self.steps(finish)
                move_on()

    def _block(self, blocks: Region, loop: Loop, is_running: Value) -> None:
        code = self.code
        assert self.plan
        before, steps, after = _around(blocks, lambda inner: inner.is_step)
        with code.when(is_running.text):
            self.steps(before, hot=True)
            self._copy_first_values(_inner(steps))
            again = Loop(code.reserve(), [], True, {}, {})
        kernel = self.phases.kernel(steps)
        with self.phases.nested(again, 1):
            writer = RegisterLoop(code, kernel, self.plan, self.phases.phase)
            writer.write(code.name(STEP), _inner(steps).carries[0], is_running)
        self._of_steps |= {access.buffer for access in again.accesses if access.writes}
        with code.when(is_running.text):
            self.steps(after, hot=True)
            self._end_trip(blocks, loop)

    def finish(self, inputs: int, results: int) -> tuple[str, Memories, module.Block]:
        code, threads, together = self.code, self.threads, self.plan is not None
        memories = Memories.of(self.phases.uses, self._of_steps, threads, together)
        block = module.Block.of(threads, memories.most_jobs)
        for line in barrier_lines(self.phases.parts):
            code.fill(line, code.barrier("%lanes" if threads <= WARP else None))
        code.fill(self._opening, module.opening(code, block, memories, together))
        arguments = [f"buffer{k}" for k in range(inputs + results)]
        arguments[inputs:inputs] = ["count"]
        shared = memories.shared_size * block.jobs
        text = module.text_of(code, self.phases.tables, [*arguments, "all.scratch"], shared)
        return text, memories, block
