"""The same work done by other means. Each builder returns a function that runs it.

A builder raises ImportError, or FileNotFoundError for the C compiler, if its peer is missing.
"""

import ctypes
import functools
import platform
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench import measure
from tests.helpers import oracles


class Answer(NamedTuple):
    """For each instance that was run: the agents' average, and perhaps the steps taken."""

    mean: Any
    steps: Any = None


Runner = Callable[[], Answer]


@functools.cache
def _c_library(name: str, m: int, n: int, dtype: np.dtype) -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    flags += ["-mprefer-vector-width=512"] * (name == "lanes" and platform.machine() == "x86_64")
    sizes = [f"-DM={m}", f"-DN={n}", f"-DREAL={'double' if dtype == np.float64 else 'float'}"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name(f"{name}.c")
        subprocess.run(["cc", *flags, *sizes, "-c", source, "-o", f"{folder}/c.o"], check=True)
        # Linked without -ffast-math, which would change rounding for the whole process.
        subprocess.run(
            ["cc", "-shared", "-fopenmp", f"{folder}/c.o", "-o", f"{folder}/c.so", "-lm"],
            check=True,
        )
        return ctypes.CDLL(f"{folder}/c.so")


def _address(array: np.ndarray) -> ctypes.c_void_p:
    return array.ctypes.data_as(ctypes.c_void_p)


def c_dpm(a: np.ndarray, settings: np.ndarray, sigma_min: float, steps: int, loop: str) -> Runner:
    library, data = _c_library(loop, *a.shape, a.dtype), np.ascontiguousarray(a.T)
    least = np.ctypeslib.as_ctypes_type(a.dtype)(sigma_min)

    def run() -> Answer:
        answer = Answer(
            np.empty((len(settings), a.shape[1]), a.dtype), np.empty(len(settings), "i4")
        )
        library.dpm(
            len(settings), _address(settings), _address(data), least, steps, *map(_address, answer)
        )
        return answer

    return run


def faster_c_dpm(*arguments: Any) -> Runner:
    """Of the loop with agents in a vector, and that with instances."""
    runners = [c_dpm(*arguments, loop) for loop in ("plain", "lanes")]
    return runners[np.argmin(measure.in_turns(runners)[:, 1])]


def c_gpm(a: np.ndarray, b: np.ndarray, settings: np.ndarray, steps: int) -> Runner:
    library, lengths = _c_library("plain", *a.shape, a.dtype), np.linalg.norm(a, axis=1)
    data = [settings, np.ascontiguousarray(a.T / lengths), b / lengths]

    def run() -> Answer:
        mean = np.empty((len(settings), a.shape[1]), a.dtype)
        library.gpm(len(settings), *map(_address, data), steps, _address(mean))
        return Answer(mean)

    return run


def _prox(v: jax.Array, a: jax.Array, t: jax.Array) -> jax.Array:
    return a + (v - a) * jnp.maximum(0, 1 - t / jnp.linalg.norm(v - a, axis=1, keepdims=True))


def nested_vmap(a: np.ndarray, settings: np.ndarray, sigma_min: float, steps: int) -> Runner:
    """The paper written literally: a loop over stages round a loop over steps, under vmap."""

    def one(setting: jax.Array) -> Answer:
        alpha, tau, q1, q2 = setting

        def stage(outer: Any) -> Any:
            x, k, theta, sigma = outer

            def step(inner: Any) -> Any:
                x, k, _ = inner
                gradient = (2 * x - jnp.roll(x, 1, 0) - jnp.roll(x, -1, 0)) / tau
                new = _prox(x - alpha * gradient, a, alpha * sigma)
                return new, k + 1, jnp.linalg.norm(new - x)

            first = (x, k, jnp.inf + theta)
            x, k, _ = lax.while_loop(lambda s: (s[2] > theta) & (s[1] < steps), step, first)
            return x, k, q1 * theta, q2 * sigma

        first = (jnp.full_like(a, 5), 0, 0.5 + 0 * q1, 1 + 0 * q2)
        x, k, _, _ = lax.while_loop(lambda s: (s[3] >= sigma_min) & (s[1] < steps), stage, first)
        return Answer(x.mean(0), k)

    return functools.partial(jax.jit(jax.vmap(one)), settings)


def jaxopt_dpm(a: np.ndarray, settings: np.ndarray, steps: int) -> Runner:
    import jaxopt

    def one(setting: jax.Array) -> Answer:
        alpha, tau, q1, q2 = setting
        solver = jaxopt.ProximalGradient(
            lambda x: jnp.sum((x - jnp.roll(x, 1, 0)) ** 2) / (2 * tau),
            lambda v, sigma, scaling: _prox(v, a, sigma * scaling),
            stepsize=lambda _: alpha,
            acceleration=False,
        )

        def step(_: int, carry: Any) -> Any:
            x, state, theta, sigma = carry
            new, state = solver.update(x, state, sigma)
            ends = jnp.linalg.norm(new - x) <= theta
            return new, state, jnp.where(ends, q1, 1) * theta, jnp.where(ends, q2, 1) * sigma

        x = jnp.full_like(a, 5)
        first = (x, solver.init_state(x, 1.0), 0.5 + 0 * q1, 1 + 0 * q2)
        return Answer(lax.fori_loop(0, steps, step, first)[0].mean(0))

    return functools.partial(jax.jit(jax.vmap(one)), settings)


def numpy_dpm(a: np.ndarray, settings: np.ndarray, sigma_min: float, steps: int) -> Runner:
    def one(alpha: float, tau: float, q1: float, q2: float) -> tuple[np.ndarray, int]:
        x, theta, sigma, k = np.full_like(a, 5), 0.5, 1.0, 0
        while k < steps and sigma >= sigma_min:
            v = x - alpha / tau * (2 * x - np.roll(x, 1, 0) - np.roll(x, -1, 0))
            x, before, k = oracles.prox_distance(a, v, a.dtype.type(alpha * sigma)), x, k + 1
            if np.linalg.norm(x - before) <= theta:
                theta, sigma = q1 * theta, q2 * sigma
        return x.mean(0), k

    return lambda: Answer(*map(np.array, zip(*(one(*row) for row in settings), strict=True)))


def tvopt_pg_extra(q: np.ndarray, c: np.ndarray, alpha: float, steps: int) -> Runner:
    from tvopt import costs, distributed_solvers, networks

    lap = oracles.laplacian(len(c), oracles.ring(len(c)))
    problem = {
        "f": costs.SeparableCost(
            [costs.Quadratic(*pair) for pair in zip(q, c[..., None], strict=True)]
        ),
        "network": networks.Network(lap < 0, np.eye(len(c)) - lap / 3),
    }
    return lambda: Answer(distributed_solvers.pg_extra(problem, alpha, num_iter=steps).mean(-1).T)


def decent_bench_nids(q: np.ndarray, c: np.ndarray, alpha: float, steps: int) -> Runner:
    """Its Metropolis weights on a ring are I - L / 3."""
    import networkx
    from decent_array import interoperability
    from decent_bench import agents, algorithms, costs, networks

    interoperability.set_backend("numpy")
    wrap = interoperability.from_numpy

    def run() -> Answer:
        team = [
            agents.Agent(costs.QuadraticCost(wrap(a), wrap(b))) for a, b in zip(q, c, strict=True)
        ]
        algorithms.p2p.NIDS(alpha).run(
            networks.P2PNetwork(networkx.cycle_graph(len(c)), team), steps
        )
        return Answer(np.mean([interoperability.to_numpy(agent.x) for agent in team], 0)[None])

    return run


def disropt_dispatch(plants: Any, demand: float, step: float, rounds: int) -> Runner:
    """Its dual subgradient method on a ring. Threads stand in for MPI, which would open sockets."""
    sys.modules.setdefault("mpi4py", mock.Mock())
    from disropt import agents, algorithms, communicators, functions, problems

    m, board = len(plants[0]), {}
    barrier = threading.Barrier(m, timeout=60)

    class Ring(communicators.Communicator):
        def __init__(self, rank: int) -> None:
            self.rank, self.size = rank, m

        def neighbors_exchange(self, message: Any, senders: list[int], *_: Any) -> dict[int, Any]:
            board[self.rank] = message
            barrier.wait()
            heard = {j: board[j] for j in senders}
            barrier.wait()
            return heard

    def one(i: int) -> float:
        (q, c, most), x = (values[i] for values in plants), functions.Variable(1)
        beside = [(i - 1) % m, (i + 1) % m]
        agent = agents.Agent(beside, beside, Ring(i), dict.fromkeys(beside, 1 / 3))
        cost = functions.QuadraticForm(x, np.array([[q / 2]]), np.array([[c]]))
        agent.set_problem(
            problems.ConstraintCoupledProblem(cost, [x >= 0, x <= most], demand / m - x)
        )
        method = algorithms.DualSubgradientMethod(agent, np.zeros((1, 1)), np.zeros((1, 1)))
        method.run(rounds, lambda k: step / (k + 1))
        # The best answer to the last price is far nearer than its own running average.
        return float(np.clip((method.get_result()[0].item() - c) / q, 0, most))

    def run() -> Answer:
        with ThreadPoolExecutor(m) as pool:
            return Answer(np.array(list(pool.map(one, range(m))))[:, None])

    return run
