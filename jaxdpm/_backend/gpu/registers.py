"""Writes the steps' loop for the layout in registers, which a whole warp runs together.

The loop's values are loaded before it, and stored after it. It ends for all of the warp's instances
when it ends for one, and the others then enter it again. So every shuffle has the same lanes, and
the lanes of an instance that has ended compute with zeros, which are never stored.
"""

import collections
import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxdpm._backend.allocation import Buffer, Place
from jaxdpm._backend.builder import Value, constant, index
from jaxdpm._backend.gpu.instructions import ALL, FIRST_LANE, LANE, THREAD, WORD, DeviceBuilder
from jaxdpm._backend.gpu.trips import Entry, Plan, Trip, needed
from jaxdpm._backend.gpu.unrolling import At, Instruction, Numbers, filled
from jaxdpm._backend.ir import BOOL, INDEX, Carry
from jaxdpm._backend.kernels import Index, Kernel

COPIES = 2  # of a trip in the loop, so that a new value need not move to the old one's register
_NO_LIMIT = constant(-1, WORD)

Values = dict[Instruction, Value]


class RegisterLoop:
    """`phase` opens a stretch of code whose threads need nothing from one another's memory."""

    def __init__(
        self,
        code: DeviceBuilder,
        kernel: Kernel,
        plan: Plan,
        phase: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self.code, self.kernel, self.plan, self._phase = code, kernel, plan, phase
        self._state = {entry: code.variable(x.dtype) for entry, x in plan.usual.results.items()}
        self._invariants: Values = {}

    def write(self, name: str, flag: Carry, has_job: Value) -> None:
        """The loop's values are in the places of its results, before and after."""
        code = self.code
        limit, taken = code.variable(WORD), code.variable(WORD)
        limit.set(_NO_LIMIT)
        code.go_on(f"{name}.test")
        with code.scope():
            goes_on = self.kernel.memory.load(flag.result.place, ())
            is_active = code.apply("select", has_job, goes_on, constant(False, BOOL))
            code.branch(code.anyone(is_active), f"{name}.load", f"{name}.done")
            code.label(f"{name}.load")
            self._load(is_active)

            def any_fails(flags: Iterable[Value]) -> Value:
                holds = constant(True, BOOL)
                for each in flags:
                    holds = code.apply("and", holds, each)
                return code.anyone(code.apply("gt", is_active, holds))

            def foreseen() -> list[Value]:
                """Returns flags of which one fails if the next trip is known to be the last."""
                values = self._run(needed(self.plan.continues))
                below_limit = code.apply("ne", taken.get(), limit.get())
                return [below_limit, *(values[x] for x in self.plan.continues)]

            taken.set(constant(0, WORD))
            if self.plan.last:
                code.branch(any_fails(foreseen()), f"{name}.last", f"{name}.trip0")
            else:
                code.write(f"br label %{name}.trip0")
            for copy in range(COPIES):
                code.label(f"{name}.trip{copy}")
                with code.scope():
                    for entry, value in self._trip(self.plan.usual).items():
                        self._state[entry].set(value)
                    taken.set(code.apply("add", taken.get(), constant(1, WORD)))
                    flags = [self._state[flag, ()].get(), *(foreseen() if self.plan.last else [])]
                    following = f"{name}.trip{(copy + 1) % COPIES}"
                    if self.plan.last:
                        code.branch(any_fails(flags), f"{name}.end", following)
                    else:  # at a common exit, `ptxas` would keep each value in two registers
                        code.branch(any_fails(flags), f"{name}.end{copy}", following)
                        code.label(f"{name}.end{copy}")
                        self._store({entry: x.get() for entry, x in self._state.items()}, is_active)
                        code.write(f"br label %{name}.test")
            if self.plan.last:
                code.label(f"{name}.end")
                # If a run ended unforeseen, the trips are taken again, up to the one before that.
                has_ended = any_fails([self._state[flag, ()].get()])
                limit.set(code.apply("sub", taken.get(), constant(1, WORD)))
                code.branch(has_ended, f"{name}.test", f"{name}.last")
                code.label(f"{name}.last")
                limit.set(_NO_LIMIT)
                self._store(self._trip(self.plan.last), is_active)
                code.write(f"br label %{name}.test")
        code.label(f"{name}.done")

    def _load(self, is_active: Value) -> None:
        code, plan, memory = self.code, self.plan, self.kernel.memory
        wanted = needed([*(plan.last or plan.usual).results.values()])
        reads = {x: code.variable(x.dtype) for x in wanted if x.op == "read"}
        for variable in (*reads.values(), *self._state.values()):
            variable.set(constant(0, variable.dtype))
        indices = self._indices([*(x.attr[1] for x in reads), *(at for _, at in plan.params)])
        with code.when(is_active.text), self._phase():
            for x, variable in reads.items():
                variable.set(self.kernel.entry(x.attr[0], indices[x.attr[1]]))
            for carry, at in plan.params:
                self._state[carry, at].set(memory.load(carry.result.place, indices[at]))
        self._invariants = {x: variable.get() for x, variable in reads.items()}
        self._invariants = self._run(x for x in wanted if x.is_invariant)

    def _store(self, results: Mapping[Entry, Value], is_active: Value) -> None:
        code, indices = self.code, self._indices([at for _, at in results])
        by_threads = collections.defaultdict[tuple[bool, ...], list[Entry]](list)
        for carry, at in results:
            is_filled = (all(i[t] is not None for i in at) for t in range(self.plan.threads))
            by_threads[tuple(is_filled)].append((carry, at))
        with code.when(is_active.text), self._phase():
            for threads, entries in by_threads.items():
                with code.when(self._by_thread(threads, BOOL).text):
                    for carry, at in entries:
                        self.kernel.memory.store(
                            carry.result.place, indices[at], results[carry, at]
                        )

    def _indices(self, entries: Sequence[At]) -> dict[At, Index]:
        """Hides this thread's indices from the compilers, by a shuffle from its own lane.

        Otherwise they keep the addresses in registers all through the loop. They also load the
        slots of a thread as one vector, and must then move each new value into its registers.
        """
        hidden: dict[Numbers, Value] = {}
        for numbers in dict.fromkeys(numbers for at in entries for numbers in at):
            if len(set(known := filled(numbers))) == 1:
                hidden[numbers] = index(known[0])
            else:
                own = self.code.shuffle(ALL, self._by_thread(known, WORD), LANE)
                hidden[numbers] = self.code.apply("convert", own, dtype=INDEX)
        return {at: tuple(hidden[numbers] for numbers in at) for at in entries}

    def _by_thread(self, numbers: tuple[int, ...], dtype: np.dtype) -> Value:
        """Returns this thread's number, by a formula if there is one and else from a table."""
        code, first = self.code, numbers[0]
        if len(set(numbers)) == 1:
            return constant(first, dtype)
        slope = numbers[1] - first
        if dtype != BOOL and all(i == first + slope * t for t, i in enumerate(numbers)):
            own = code.apply("add", code.apply("mul", THREAD, index(slope)), index(first))
            return code.apply("convert", own, dtype=dtype)
        table = Place(Buffer("table", np.array(numbers, dtype).tobytes()), (1,), dtype, False)
        return self.kernel.memory.load(table, (THREAD,))

    def _trip(self, trip: Trip) -> dict[Entry, Value]:
        values = self._run(trip.instructions)
        return {entry: values[x] for entry, x in trip.results.items()}

    def _run(self, instructions: Iterable[Instruction]) -> Values:
        values = dict(self._invariants)
        with self.code.exactly():
            for x in instructions:
                if x not in values:
                    values[x] = self._value(x, [values[arg] for arg in x.args])
        return values

    def _value(self, x: Instruction, operands: list[Value]) -> Value:
        code = self.code
        if x.op == "numbers":
            return self._by_thread(x.attr, x.dtype)
        if x.op == "lanes":
            return code.apply("add", FIRST_LANE, self._by_thread(x.attr, WORD))
        if x.op == "param":
            return self._state[x.attr[0].attr, x.attr[1]].get()
        if x.op == "shuffle":
            return code.shuffle(ALL, operands[0], operands[1])
        if x.op == "total":
            op, split = x.attr
            return code.total(ALL, op, operands[0], split.parts, split.stride)
        return code.apply(x.op, *operands, dtype=x.dtype)
