"""Drops what no process reads, and orders the rest so that transfers travel together.

A transfer waits for as long as anything else can be done, and then all that are ready go in one
exchange. An operation waits until a transfer, a loop or a branch needs it.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence

from jaxdpm._jax.equations import callers
from jaxdpm._processes.steps import (
    Block,
    Branch,
    Loop,
    Operation,
    Refusal,
    Step,
    Transfer,
    Value,
    Variable,
)


class Readers(dict[Variable, int]):
    """Holds for each stored variable the processes that need it."""

    def __init__(self, block: Block, everyone: int) -> None:
        self.everyone, self._has_grown = everyone, True
        while self._has_grown:  # a loop carries its needs back to its start
            self._has_grown = False
            self._mark_block(block, [everyone] * len(block.results))

    def __missing__(self, _: Variable) -> int:
        return 0

    def of(self, step: Step) -> int:
        found = 0
        for output in step.outputs:
            found |= self[output]
        return found

    def _add(self, value: Value, readers: int) -> None:
        readers &= value.owners.holders
        for source in value.variable.sources:
            if readers & ~self[source]:
                self[source] |= readers
                self._has_grown = True

    def _mark_block(self, block: Block, readers: Sequence[int]) -> None:
        for value, own in zip(block.results, readers, strict=True):
            self._add(value, own)
        for step in reversed(block.steps):
            if own := self.of(step):
                self._mark(step, own)

    def _mark(self, step: Step, readers: int) -> None:
        if isinstance(step, Operation):
            for value in step.inputs:
                self._add(value, readers)
        elif isinstance(step, Transfer):
            self._add(step.source, readers | step.senders_to(readers))
        elif isinstance(step, Loop):
            self._mark_block(step.blocks[0], [self.everyone])
            self._mark_block(step.blocks[1], [self[output] for output in step.outputs])
            for value, output in zip(step.inputs, step.outputs, strict=True):
                self._add(value, self[output])
        elif isinstance(step, Branch):
            self._add(step.index, self.everyone)
            for block in step.blocks:
                self._mark_block(block, [self[output] for output in step.outputs])
        else:
            where = "".join(f", at {place}" for place in callers(step.origin)[:1])
            raise ValueError(f"this cannot run in several processes: {step.message}{where}")


@dataclasses.dataclass(eq=False)
class Segment:
    """Holds operations that are compiled as one.

    Those that all processes need, of values that all know, are `common`. They are kept apart, so
    that all compile the same code for them, and round alike.
    """

    operations: list[Operation]
    is_common: bool
    outputs: list[Variable] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Exchange:
    transfers: list[Transfer]


@dataclasses.dataclass(eq=False)
class Control:
    step: Loop | Branch
    blocks: list["Staged"]


@dataclasses.dataclass(eq=False)
class Staged:
    stages: list[Segment | Exchange | Control]
    results: list[Value]
    free: set[Variable]  # what it reads of the blocks around it

    def all_stages(self) -> Iterator[Segment | Exchange | Control]:
        for stage in self.stages:
            yield stage
            for block in stage.blocks if isinstance(stage, Control) else ():
                yield from block.all_stages()

    def outline(self, readers: Readers) -> Iterator[list[object]]:
        """Yields what must be the same in all processes, for them to understand one another."""
        for stage in self.all_stages():
            if isinstance(stage, Exchange):
                yield [(t.output.aval, t.pairs, readers[t.output]) for t in stage.transfers]
            elif isinstance(stage, Segment) and stage.is_common:
                yield [output.aval for output in stage.outputs]


def _sources(values: Iterable[Value], readers: Readers) -> set[Variable]:
    return {source for value in values for source in value.variable.sources if readers[source]}


def _wanted(values: Sequence[Value], outputs: Sequence[Variable], readers: Readers) -> list[Value]:
    return [value for value, output in zip(values, outputs, strict=True) if readers[output]]


class _Stager:
    def __init__(self, block: Block, readers: Readers) -> None:
        self.readers = readers
        self.steps = [step for step in block.steps if readers.of(step)]
        self.controls = {s: self._control(s) for s in self.steps if isinstance(s, Loop | Branch)}
        self.reads = {step: self._reads(step) for step in self.steps}
        self.order = {step: place for place, step in enumerate(self.steps)}
        # The operations that are yet to be staged, by their outputs.
        self.waiting = {v: s for s in self.steps if isinstance(s, Operation) for v in s.outputs}

    def _control(self, step: Loop | Branch) -> Control:
        blocks = [
            staged(b, self.readers, None if isinstance(step, Loop) and not k else step.outputs)
            for k, b in enumerate(step.blocks)
        ]
        return Control(step, blocks)

    def _reads(self, step: Step) -> set[Variable]:
        if isinstance(step, Operation):
            return _sources(step.inputs, self.readers)
        if isinstance(step, Transfer):
            return _sources([step.source], self.readers)
        assert not isinstance(step, Refusal)
        own = (
            [step.index]
            if isinstance(step, Branch)
            else _wanted(step.inputs, step.outputs, self.readers)
        )
        free = set[Variable]().union(*(block.free for block in self.controls[step].blocks))
        return _sources(own, self.readers) | (free - set(step.outputs))

    def segments(self, wanted: Iterable[Variable]) -> list[Segment]:
        """Returns the waiting operations that these need, in turns of common ones and others."""
        found, variables = list[Operation](), list(wanted)
        while variables:
            if operation := self.waiting.get(variables.pop()):
                found.append(operation)
                variables += self.reads[operation]
                for output in operation.outputs:
                    del self.waiting[output]
        turns: dict[Variable, int] = {}
        segments: dict[int, Segment] = {}
        for operation in sorted(found, key=self.order.__getitem__):
            is_common = operation.is_shared and self.readers.of(operation) == self.readers.everyone
            turn = max((turns.get(source, 0) for source in self.reads[operation]), default=0)
            turn += turn % 2 == is_common  # the even turns are the common ones
            turns |= dict.fromkeys(operation.outputs, turn)
            segments.setdefault(turn, Segment([], is_common)).operations.append(operation)
        return [segments[turn] for turn in sorted(segments)]

    def events(self) -> Iterator[list[Step]]:
        """Yields a loop or a branch, or else all the transfers that are ready."""
        rests_on: dict[Variable, int] = {}  # masks of events
        pending: dict[Step, tuple[int, int]] = {}
        for step in self.steps:
            mask = 0
            for source in self.reads[step]:
                mask |= rests_on.get(source, 0)
            if not isinstance(step, Operation):
                pending[step] = mask, 1 << len(pending)
                mask = pending[step][1]
            rests_on |= dict.fromkeys(step.outputs, mask)
        done = 0
        while pending:
            ready = [step for step, (mask, _) in pending.items() if not mask & ~done]
            controls: list[Step] = [step for step in ready if step in self.controls]
            ready = controls[:1] or ready
            done |= sum(pending.pop(step)[1] for step in ready)
            yield ready


def staged(block: Block, readers: Readers, outputs: Sequence[Variable] | None = None) -> Staged:
    """`outputs` are the variables that take the block's results, if some may go unread."""
    stager, stages = _Stager(block, readers), list[Segment | Exchange | Control]()
    for event in stager.events():
        stages += stager.segments(source for step in event for source in stager.reads[step])
        transfers = [step for step in event if isinstance(step, Transfer)]
        stages.append(Exchange(transfers) if transfers else stager.controls[event[0]])  # type: ignore[index]
    results = block.results if outputs is None else _wanted(block.results, outputs, readers)
    live = _sources(results, readers)
    stages += stager.segments(live)
    steps: Sequence[Step]
    for stage in reversed(stages):
        if isinstance(stage, Segment):
            steps = stage.operations
            stage.outputs = [v for step in steps for v in step.outputs if v in live]
        elif isinstance(stage, Exchange):
            steps = stage.transfers
        else:
            steps = [stage.step]
        live.update(*(stager.reads[step] for step in steps))
        live.difference_update(*(step.outputs for step in steps))
    return Staged(stages, block.results, live)
