"""Plans the steps for the layout in registers: the agents of a thread, and the order of a trip."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxdpm._backend import log
from jaxdpm._backend.fusion import Fusion
from jaxdpm._backend.gpu.instructions import WARP
from jaxdpm._backend.gpu.unrolling import At, Instruction, Split, Unrolling, UnsuitableError
from jaxdpm._backend.ir import BOOL, Carry, Region

# Of a thread's 255 registers, `ptxas` needs some for addresses and the parts of a division.
_MOST_REGISTERS = 225
_MOST_ENTRIES = 96  # of x in a thread. With more, x and its data alone would fill the registers
# The machine instructions of an operation, where that is not one.
_COSTS = {"neg": 0, "fabs": 0, "param": 0, "div": 8, "max": 6, "min": 6}

Entry = tuple[Carry, At]


def _cost(x: Instruction) -> int:
    return 2 * (x.attr[1].parts - 1).bit_length() if x.op == "total" else _COSTS.get(x.op, 1)


class Trip(NamedTuple):
    """The instructions are in the order that they run, without the invariant ones."""

    instructions: list[Instruction]
    results: dict[Entry, Instruction]


class Plan(NamedTuple):
    """An array that no step reads is needed only from the last trip, such as a prox's input.

    If registers are too few for it, the `usual` trip leaves it out. The `last` trip then makes it,
    and runs once a flag of `continues` fails. Those follow from scalars, before a trip.
    """

    threads: int
    params: dict[Entry, Instruction]
    usual: Trip
    last: Trip | None
    continues: list[Instruction]
    registers: int

    @property
    def cost(self) -> float:
        """Returns about how many instructions a warp runs for one instance and step."""
        each = sum(map(_cost, self.usual.instructions))
        return each / (WARP // self.threads)


def needed(results: Iterable[Instruction]) -> list[Instruction]:
    """Returns the results and all that they depend on, each after its operands."""
    order: dict[Instruction, None] = {}
    waiting = list(results)[::-1]
    while waiting:
        if missing := [x for x in waiting[-1].args if x not in order]:
            waiting += missing[::-1]
        else:
            order[waiting.pop()] = None
    return list(order)


def _scheduled(results: Sequence[Instruction]) -> list[Instruction]:
    """Takes the results in turn. But an instruction that frees a register runs once it can."""
    wanted = [x for x in needed(results) if not x.is_invariant]
    readers = collections.defaultdict[Instruction, dict[Instruction, None]](dict)
    for x in wanted:
        for arg in x.args:
            readers[arg][x] = None
    order = dict.fromkeys(x for x in wanted if x.op == "param")
    kept = set(results)

    def frees(x: Instruction) -> bool:
        own = [arg for arg in x.args if not arg.is_invariant]
        is_last_reader = any(len(readers[arg]) == 1 and arg not in kept for arg in own)
        return is_last_reader and all(arg in order for arg in own)

    waiting = wanted[::-1]
    while waiting:
        if (x := waiting.pop()) not in order:
            order[x] = None
            for arg in x.args:
                readers[arg].pop(x, None)
            near = [x, *(arg for arg in x.args if len(readers[arg]) == 1)]
            waiting += [y for arg in near for y in readers[arg] if frees(y)]
    return list(order)


def _words(x: Instruction) -> int:
    """Returns the registers that it takes. Flags have their own, and a constant needs none."""
    is_free = x.dtype == BOOL or x.op == "neg" or (x.op == "numbers" and len(set(x.attr)) == 1)
    return 0 if is_free else 1 if x.op == "lanes" else -(-x.dtype.itemsize // 4)


def _most_registers(trip: Trip) -> int:
    """Returns the most that are live at once."""
    last = {arg: k for k, x in enumerate(trip.instructions) for arg in x.args}
    live = most = sum(_words(x) for x in last if x.is_invariant)
    kept = set(trip.results.values())
    for k, x in enumerate(trip.instructions):
        dying = {y for y in x.args if last[y] == k and not y.is_invariant and y not in kept}
        live += _words(x) - sum(map(_words, dying))
        most = max(most, live)
    return most


def _conjuncts(flag: Instruction) -> Iterator[Instruction]:
    if flag.op == "and":
        for arg in flag.args:
            yield from _conjuncts(arg)
    else:
        yield flag


def _is_counted(flag: Instruction) -> bool:
    """Returns whether it follows from the loop's scalars alone, as a test of a counter does."""
    params = [x.attr[0] for x in needed([flag]) if x.op == "param"]
    return bool(params) and not any(x.shape for x in params)


def _plans(unrolled: Unrolling) -> Iterator[Plan]:
    """Yields the plan that keeps every value in registers, and then any that needs fewer."""

    def slot(entry: Entry) -> int:
        splits = unrolled.splits(entry[0].param)
        agents = (
            i[0] for i, split in zip(entry[1], splits, strict=True) if split is unrolled.agents
        )
        return next(agents, unrolled.agents.slots) or 0

    def trip(entries: Sequence[Entry]) -> Trip:
        results = {entry: unrolled.entry(entry[0].next, entry[1]) for entry in entries}
        return Trip(_scheduled(list(results.values())), results)

    carries = unrolled.region.carries
    entries = sorted(((c, at) for c in carries for at in unrolled.indices(c.param)), key=slot)
    whole = trip(entries)
    read = {x.attr[0].attr for x in whole.instructions if x.op == "param"}
    params = {(c, at): unrolled.entry(c.param, at) for c, at in entries if c in read}
    yield Plan(unrolled.threads, params, whole, None, [], _most_registers(whole))
    continues = list(filter(_is_counted, _conjuncts(whole.results[carries[0], ()])))
    usual = trip([(c, at) for c, at in entries if c in read or c is carries[0]])
    if continues and len(usual.results) < len(whole.results):
        yield Plan(unrolled.threads, params, usual, whole, continues, _most_registers(usual))


def _loops(region: Region) -> Iterator[Region]:
    return (x.attr for step in region.steps if (x := step.opaque) and x.op == "loop")


def plan_for(jobs: Region, fusion: Fusion) -> Plan | None:
    """Returns the plan with the fewest instructions that fits, if there is one."""
    blocks = (loop for loop in _loops(jobs) if loop.resumable)
    region = next((loop for outer in blocks for loop in _loops(outer) if loop.is_step), None)
    if region is None:
        return None
    arrays = [c.param.shape for c in region.carries if len(c.param.shape) > 1]
    agents, variables = fusion.rows, max(arrays, key=math.prod, default=(1,))[-1]
    fitting: list[Plan] = []
    reason = "an instance does not fit in the registers of a warp"
    # The parts of a row are summed by a butterfly, so their number is a power of 2.
    for parts in (2**k for k in range(WARP.bit_length())):
        row = Split(variables, math.ceil(variables / parts), 1)
        # For each number of instances in a warp, only the fewest slots can be the best.
        choices = {math.ceil(agents / (WARP // parts // n)) for n in range(1, WARP // parts + 1)}
        for slots in sorted(choices) if agents and row.parts == parts else ():
            if slots * row.slots > _MOST_ENTRIES:
                break
            try:
                plans = _plans(Unrolling(region, fusion, Split(agents, slots, parts), row))
            except UnsuitableError as error:
                reason = str(error)
                break
            if not (plan := next((p for p in plans if p.registers <= _MOST_REGISTERS), None)):
                break
            fitting.append(plan)
    if not fitting:
        log.debug("the steps' arrays stay in shared memory: %s", reason)
    return min(fitting, key=lambda plan: plan.cost, default=None)
