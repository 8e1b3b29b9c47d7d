"""Stands in for several processes within one, where the collective itself is not under test."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import equinox as eqx
import jax

import jaxdpm as jd
from jaxdpm._processes.owners import Held, is_stand_in
from jaxdpm._processes.programs import Program
from jaxdpm._processes.wire import Wire

COUNT = 3


def in_threads(work):
    """Returns `work(wire)` of each, or the error that it raised."""
    rows, barrier = [None] * COUNT, threading.Barrier(COUNT, timeout=120)

    def one(me):
        def all_to_all(own):
            rows[me] = own
            barrier.wait()
            heard = [theirs[me] for theirs in rows]
            barrier.wait()
            return heard

        wire = Wire(me, COUNT, all_to_all)
        try:
            with wire.reporting():
                return work(wire)
        except ValueError as error:
            return error

    with ThreadPoolExecutor(COUNT) as pool:
        return list(pool.map(one, range(COUNT)))


@contextlib.contextmanager
def _with_wires(find):
    with (
        mock.patch.object(jax, "process_count", lambda: COUNT),
        mock.patch("jaxdpm._problem.local.assembly.wire_between_all", find),
        mock.patch("jaxdpm._solver.local.wire_between_all", find),
    ):
        yield


def as_processes(work):
    """Works as `in_threads`, for `work(process)` that calls the library as a user does."""
    own = threading.local()

    def one(wire):
        own.wire = wire
        return work(wire.me)

    with _with_wires(lambda: own.wire):
        return in_threads(one)


def programs_of(call):
    """Returns the programs that `call()` plans in the first process. They are not run."""
    programs, wire = [], Wire(0, COUNT, lambda rows: rows)

    def zeros(self, *_):
        programs.append(self)
        held = [x.aval if x.owners.is_held_by(0) else None for x in self.results]
        return [aval and jax.numpy.ones(aval.shape, aval.dtype) for aval in held]

    with _with_wires(lambda: wire), mock.patch.object(Program, "__call__", zeros):
        call()
    return programs


def gradient_programs(problem, method, **options):
    """Returns the forward and the reverse program, of a derivative by all the own data."""

    own, rest = eqx.partition(problem, lambda node: isinstance(node, Held), is_leaf=is_stand_in)

    def loss(own):
        solution = jd.solve(eqx.combine(own, rest, is_leaf=is_stand_in), method, **options)
        return sum(x.sum() for x in jax.tree.leaves((solution.local_x, solution.prices)))

    return programs_of(lambda: jax.grad(loss)(own))
