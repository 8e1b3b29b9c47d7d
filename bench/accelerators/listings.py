"""Reads figures off the compilers' listings."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxdpm._backend import STEPS

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r"[\]})] ([a-z][\w-]*)\(")
_FREE = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
_TRANSFER = re.compile(r"(copy|slice|async)-(start|done)")
_CONTROL = {"while", "conditional", "call"}


class Instruction(NamedTuple):
    operation: str
    text: str

    @property
    def bodies(self) -> list[str]:
        if self.operation not in _CONTROL:
            return []
        keys = "body|to_apply|true_computation|false_computation|branch_computations"
        return re.findall(
            r"%([\w.-]+)", " ".join(re.findall(rf"(?:{keys})=(\{{.*?\}}|\S+)", self.text))
        )

    @property
    def trips(self) -> int | None:
        """Of a loop whose length the GPU's compiler knows."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return int(found[1]) if found else None

    @property
    def waits(self) -> bool:
        """Whether a GPU's host must read a value from the device to go on."""
        return self.operation == "conditional" or (self.operation == "while" and not self.trips)

    @property
    def cycles(self) -> int:
        found = re.search(r'"estimated_cycles":"(\d+)"', self.text)
        return int(found[1]) if found else 0


class Listing:
    """A compiled program's optimized HLO."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._computations = {
            name: [
                Instruction(found[1], line)
                for line in body.splitlines()
                if (found := _OPERATION.search(line))
            ]
            for name, body in _COMPUTATION.findall(text)
        }

    def all(self, operation: str) -> list[Instruction]:
        return [i for body in self._computations.values() for i in body if i.operation == operation]

    def inside(self, control: Instruction) -> Iterator[tuple[Instruction, int]]:
        """What one trip runs, and how often. A loop of unknown length counts once."""
        for instruction in (i for name in control.bodies for i in self._computations[name]):
            yield instruction, 1
            for inner, times in self.inside(instruction):
                yield inner, times * (instruction.trips or 1)

    @property
    def steps(self) -> Instruction:
        """The loop over the steps of a block."""
        return next(i for i in self.all("while") if re.search(rf'{STEPS}\)*/while"', i.text))

    @property
    def blocks(self) -> Instruction:
        """The loop around that."""
        steps = self.steps
        return next(i for i in self.all("while") if steps in self._computations[i.bodies[0]])

    def kernels(self, loop: Instruction) -> int:
        """Transfers that a TPU runs alongside are not counted."""
        work = ((i.operation, n) for i, n in self.inside(loop) if i.operation not in _CONTROL)
        return sum(n for name, n in work if name not in _FREE and not _TRANSFER.match(name))

    def waits(self, loop: Instruction) -> int:
        """The places in one trip at which the host waits, besides the loop's own test."""
        return sum(i.waits for i, _ in self.inside(loop))

    def cycles(self, loop: Instruction) -> int:
        return sum(i.cycles * n for i, n in self.inside(loop))


def bundles(schedule: Path) -> tuple[int, int]:
    """Of the resident kernel, for one tile: those of each step, and those outside the steps."""
    lines = [
        (int(found[1], 0), len(found[2]), line)
        for line in schedule.read_text().splitlines()
        if (found := re.match(r"\s*(0x[0-9a-f]+|0) +\w*: (>*) ", line))
    ]
    # Arrows mark how deep in loops a bundle is. The steps' loop is the deepest.
    deepest = max(depth for _, depth, _ in lines)
    first = min(address for address, depth, _ in lines if depth == deepest)
    last = max(address for address, depth, _ in lines if depth == deepest)
    # The bundles just after a branch run before it takes effect, and may be left out of the list.
    after = min(address for address, _, _ in lines if address > last)
    return after - first, lines[-1][0] + 1 - (after - first)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))
