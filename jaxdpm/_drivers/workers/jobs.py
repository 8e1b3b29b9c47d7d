"""Describes many runs that differ in a few leaves, and the queue that hands them out."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdpm._backend import settings
from jaxdpm._backend.scheduler import Task
from jaxdpm._drivers.hosted import Hosted, host_call, hosted
from jaxdpm._drivers.sweeps.dataset import fields_of
from jaxdpm._jax.memory import tree_bytes
from jaxdpm._jax.settings import own_settings
from jaxdpm._jax.shapes import Shapes
from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled.methods import for_coupling
from jaxdpm._problem.problem import Problem, frozen, is_in_processes
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.loop import Loop, Run
from jaxdpm._solver.pipeline import Pipeline
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Solution
from jaxdpm._termination.status import RUNNING

Arguments = tuple[Problem, Request]
Deliver = Callable[[np.ndarray, Any], None]  # job numbers, and their stacked outputs

_CHUNK_BYTES = 1 << 20  # of a call's own values and outputs, which then stay in a core's cache
MOST_JOBS = 256  # in a call, unless there are more lanes


class Held(NamedTuple):
    """Holds all that is a job's own while it runs."""

    own: Arguments
    setup: Setup | None
    run: Run


class Common(eqx.Module):
    """Holds what the jobs share, with None for each leaf that varies."""

    arguments: Arguments
    setup: Setup | None  # when they share the whole problem
    fields: tuple[str, ...] | None = eqx.field(static=True)  # None keeps the whole Solution

    def alone(self, own: Arguments) -> Any:
        return self.keep(Pipeline.of(*eqx.combine(self.arguments, own), self.setup).solve())

    def pipeline_of(self, held: Held) -> Pipeline:
        problem, request = eqx.combine(self.arguments, held.own)
        setup: Any = held.setup or self.setup
        if setup.network is None:
            setup = dataclasses.replace(setup, network=problem.network.prepare())
        return Pipeline.of(problem, request, setup, is_warm=True)

    def loop_of(self, held: Held) -> Loop:
        return self.pipeline_of(held).loop

    def task(self) -> Task:
        def start(own: Arguments) -> Held:
            pipeline = Pipeline.of(*eqx.combine(self.arguments, own), self.setup)
            loop = pipeline.loop
            setup: Any = None if loop.setup is self.setup else loop.setup
            if setup and not jax.tree.leaves(own[0].network):  # lanes then share its tables
                setup = dataclasses.replace(setup, network=None)
            if loop.request.state is not None:
                own = own[0], dataclasses.replace(own[1], state=loop.request.state)
            return Held(own, setup, begin(pipeline))

        return Task(
            start,
            lambda held: held._replace(run=self.loop_of(held).advance(held.run)),
            lambda held: held.run.status == RUNNING,
            lambda held: self.keep(finish(self.pipeline_of(held), held.run)),
            refill_blocks=2 if self.arguments[1].tests else 0.25,  # either way, about 32 steps
        )

    def keep(self, solution: Solution) -> Any:
        return solution if self.fields is None else fields_of(solution, self.fields)


def _set_up(problem: Problem, method: Method | None) -> Setup:
    setup = Setup.of(problem)
    return setup if method is None else for_coupling(method).for_test(setup)


_prepare = host_call(_set_up)


def prepare(problem: Problem, request: Request | None = None) -> Setup:
    """Returns what all the jobs on one problem share. A coupled method's test may add to it."""
    is_tested = problem.coupling and request is not None and request.tests
    method = type(request.method)() if request and is_tested else None
    return _prepare(frozen(problem), method)  # type: ignore[no-any-return]


# Compiled only as parts of other programs, which then need not trace them again.
begin, finish = jax.jit(Pipeline.begin), jax.jit(Pipeline.finish)


class Jobs(NamedTuple):
    common: Common
    total: int
    own: Callable[[np.ndarray], Arguments]  # the varying leaves of these jobs, stacked
    avals: Shapes  # of `common`, and one job's own leaves

    @property
    def alone(self) -> Hosted:
        """This runs one job from start to end."""
        return hosted(Common.alone, self.avals)

    @property
    def own_leaves(self) -> int:
        return len(self.avals.leaves) - len(jax.tree.leaves(self.common))

    @property
    def capacity(self) -> int:
        """Returns how many jobs a call may take."""
        own = self.avals.leaves[len(self.avals.leaves) - self.own_leaves :]
        each = tree_bytes(self.output) + sum(math.prod(x[0]) * x[1].itemsize for x in own)
        return int(np.clip(_CHUNK_BYTES // each, 1, MOST_JOBS))

    @property
    def output(self) -> Any:
        """Returns the shapes of one job's output, from whichever trace will be needed anyway."""
        on_cpu = jax.default_backend() == "cpu"
        return self.alone.output if on_cpu else self.shapes[0]

    @property
    def shapes(self) -> tuple[Any, Held]:
        """Returns the shapes of one job's output, and of all that it holds while it runs."""
        return _shapes(self.avals, settings())

    @classmethod
    def of(
        cls,
        arguments: Arguments,
        total: int,
        readers: Any,
        fields: tuple[str, ...] | None = None,
    ) -> "Jobs":
        """`readers` is `arguments` with, for each varying leaf, a function of job numbers."""
        if hasattr(arguments[0].network, "mesh") or is_in_processes(arguments[0]):
            raise ValueError("a problem that is split over devices or processes is for solve alone")
        leaves, whole = jax.tree.flatten(arguments)
        pairs = list(zip(leaves, jax.tree.leaves(readers), strict=True))
        shared = jax.tree.unflatten(whole, [None if callable(read) else x for x, read in pairs])
        readers = jax.tree.unflatten(whole, [read if callable(read) else None for _, read in pairs])
        setup = None if jax.tree.leaves(readers[0]) else prepare(*arguments)
        functions, structure = jax.tree.flatten(readers)

        def own(numbers: np.ndarray) -> Arguments:
            return jax.tree.unflatten(structure, [read(numbers) for read in functions])

        common = Common(shared, setup, fields)
        avals = Shapes.of((common, jax.tree.map(lambda x: x[0], own(np.zeros(1, int)))))
        return cls(common, total, own, avals)


@functools.lru_cache(64)
def _shapes(avals: Shapes, settings: Any) -> tuple[Any, Any]:
    def shapes(common: Common, own: Arguments) -> tuple[Any, Any]:
        task = common.task()
        held = task.begin(own)
        return task.finish(held), held

    with own_settings():
        return jax.eval_shape(shapes, *avals.tree())


class Queue:
    """Hands out job numbers in order, to any number of threads."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._waiting, self._lock = numbers, threading.Lock()
        self.closed, self._listeners = False, dict[int, Callable[[], None]]()

    @property
    def remaining(self) -> int:
        return len(self._waiting)

    def take(self, count: int) -> np.ndarray:
        with self._lock:
            taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def close(self) -> None:
        with self._lock:
            self._waiting, self.closed = self._waiting[:0], True
            for listener in self._listeners.values():
                listener()

    def on_close(self, listener: Callable[[], None]) -> None:
        """Calls `listener` when the queue closes, or now if it has. One is kept for each thread."""
        with self._lock:
            self._listeners[threading.get_ident()] = listener
            if self.closed:
                listener()
