"""Defines the steps of a planned program. A set of processes is a mask, with a bit for each."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._jax.equations import bind
from jaxdpm._processes.owners import EVERYONE, Owners, mask_of, misplaced


class Variable:
    """Is stored, or is a constant, or has a recipe by which each reader computes it anew.

    A recipe keeps a broadcast from taking memory, and lets the planning read indices.
    """

    def __init__(
        self,
        aval: Any,
        constant: Any = None,
        recipe: tuple[Any, tuple["Variable", ...], int] | None = None,
    ) -> None:
        self.aval = aval
        self.constant = constant
        self.recipe = recipe  # an equation, its operands, and which of its results this is
        # Of a `Branch`'s output: that one's index, and the variable that each block gives.
        self.by_branch: tuple[Variable, Sequence[Variable]] | None = None
        # The stored variables that it rests on.
        self.sources: tuple[Variable, ...] = (self,) if constant is None else ()
        if recipe:
            self.sources = tuple(source for operand in recipe[1] for source in operand.sources)

    def computed(self, read: Callable[["Variable"], Any]) -> Any:
        if self.recipe is None:
            return self.constant
        equation, operands, place = self.recipe
        with equation.ctx.manager:
            return bind(equation, list(map(read, operands)))[place]

    @functools.cached_property
    def known(self) -> Any:
        """Its value, if it rests on constants alone."""
        if self.sources:
            return None
        with jax.ensure_compile_time_eval():
            return self.computed(lambda operand: operand.known)


class Value(NamedTuple):
    """An entry that all know may be given an owner at no cost, so one variable may have several."""

    variable: Variable
    owners: Owners

    @property
    def aval(self) -> Any:
        return self.variable.aval


@dataclasses.dataclass(eq=False)
class Operation:
    """Is computed within a process, by `apply(process, operands)`."""

    apply: Callable[[int, list[Any]], Sequence[Any]]
    inputs: list[Value]
    outputs: list[Variable]
    is_shared: bool  # whether it reads only what all know, and may round


@dataclasses.dataclass(eq=False)
class Refusal:
    """Stands for what cannot be done. It is an error only if its results are read."""

    message: str
    origin: Any  # the equation
    outputs: list[Variable]


@dataclasses.dataclass(eq=False)
class Transfer:
    """Sends entries to new owners, or with `combine` each process's part of a total to all."""

    source: Value
    output: Variable
    target: Owners
    combine: np.ufunc | None
    origin: Any  # the equation that needs it

    @property
    def outputs(self) -> list[Variable]:
        return [self.output]

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Each has a sender, and a receiver or EVERYONE."""
        if self.combine:
            return [(process, EVERYONE) for process in self.source.owners.processes]
        sent = misplaced(self.source.owners, self.target)
        ends = (
            np.broadcast_to(o.array, sent.shape)[sent] for o in (self.source.owners, self.target)
        )
        return sorted(set(zip(*(end.tolist() for end in ends), strict=True)))

    def senders_to(self, receivers: int) -> int:
        return mask_of([a for a, b in self.pairs if b == EVERYONE or receivers >> b & 1])

    def places(self, sender: int, receiver: int) -> np.ndarray:
        """Returns the flat indices of what passes between these two."""
        if self.combine:
            sent = np.asarray(sender in self.source.owners.processes)
        else:
            sent = self.source.owners.array == sender
            sent = sent & np.isin(self.target.array, (receiver, EVERYONE))
        return np.flatnonzero(np.broadcast_to(sent, self.output.aval.shape))


@dataclasses.dataclass(eq=False)
class Block:
    """May read any variable of the blocks around it."""

    steps: list["Step"]
    results: list[Value]

    def all_steps(self) -> Iterator["Step"]:
        for step in self.steps:
            yield step
            for block in getattr(step, "blocks", ()):
                yield from block.all_steps()


@dataclasses.dataclass(eq=False)
class Loop:
    """Its outputs are also the variables that its test and body read."""

    inputs: list[Value]
    outputs: list[Variable]
    blocks: list[Block]  # the test, and the body


@dataclasses.dataclass(eq=False)
class Branch:
    index: Value
    outputs: list[Variable]
    blocks: list[Block]


Step = Operation | Refusal | Transfer | Loop | Branch
