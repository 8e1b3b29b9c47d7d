"""Splits one large problem's agents over devices, in consecutive runs.

Only the exchange between neighbours is written by hand. All else acts row by row or sums
over the agents, which the compiler partitions by itself.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from jaxdpm._network.graphs import Cycle, Network, TakesTurns
from jaxdpm._numerics.arrays import Numbers, cast_floats, is_under_jit
from jaxdpm._problem.problem import Problem, map_terms
from jaxdpm._problem.shares import (
    AXIS,
    BY_AGENT,
    Lookup,
    Route,
    Shares,
    map_agent_rows,
    padded,
    passed,
    run_length,
)
from jaxdpm._processes.agreement import check_alike, check_values
from jaxdpm._processes.descriptions import described
from jaxdpm._processes.wire import Wire, wire_between


class ShardedCycle(Cycle):
    mesh: Mesh = eqx.field(static=True)
    shares: Shares | None

    def roll(self, x: Array, shift: int) -> Array:
        def local(rows: Array) -> Array:
            if shift == 1:
                return jnp.concatenate([passed(rows[-1:], 1, self.mesh.size), rows[:-1]])
            return jnp.concatenate([rows[1:], passed(rows[:1], -1, self.mesh.size)])

        if len(x) % self.mesh.size:  # shard_map needs equal shares; the compiler does not
            x = lax.with_sharding_constraint(x, NamedSharding(self.mesh, BY_AGENT))
            return jnp.roll(x, shift, 0)
        return jax.shard_map(local, mesh=self.mesh, in_specs=BY_AGENT, out_specs=BY_AGENT)(x)


class ShardedGraph(Network):
    """Each edge lives with its tail. Loops of weight 0 give the devices equally many."""

    edges: Numbers
    weights: Numbers
    tails: Lookup
    heads: Lookup
    mesh: Mesh = eqx.field(static=True)
    shares: Shares | None
    degree: int = eqx.field(static=True)

    @classmethod
    def of(cls, network: Network, mesh: Mesh, shares: Shares | None) -> "ShardedGraph":
        m, edges = network.size, np.asarray(network.edges)
        home = edges[:, 0] // run_length(m, mesh)

        def by_device(values: Any) -> list[np.ndarray]:
            return [np.asarray(values)[home == d] for d in range(mesh.size)]

        tails, heads = (Lookup.of(by_device(ends), m, mesh) for ends in edges.T)
        edges, weights = (padded(by_device(values)) for values in (edges, network.weights))
        spectrum = network.lambda_max, network.lambda_2
        degree = int(np.bincount(np.ravel(network.edges), minlength=1).max())
        parts: Any = edges, weights, tails, heads, mesh, shares, max(degree, 1)
        return cls(m, *spectrum, *parts, form=network.form)

    def largest_degree(self) -> int:
        return self.degree

    def ends(self, x: Array) -> tuple[Array, Array]:
        return self.tails(x), self.heads(x)

    def collect(self, at_tails: Array, at_heads: Array) -> Array:
        points = jax.ShapeDtypeStruct((self.size, *at_tails.shape[1:]), at_tails.dtype)
        return jax.linear_transpose(lambda x: self.ends(x), points)((at_tails, at_heads))[0]


def shard(
    problem: Problem, devices: int | Sequence[Any] | None = None, *, network: Network | None = None
) -> Problem:
    """The same problem for `solve`, with each device holding a run of consecutive agents.

    Args:
        devices: a count or a list; omitted, every device of every process.
        network: under `jax.distributed`, the whole network. `problem` then holds only this
            process's agents. They must be of one kind, and equally many on every device.
    """
    if problem.coupling:
        raise ValueError("a problem with a coupling cannot be split over devices")
    if isinstance(devices, int) and not 1 <= devices <= jax.device_count():
        raise ValueError(f"devices={devices}, but there are {jax.device_count()}")
    chosen = jax.devices()[:devices] if isinstance(devices, int | None) else list(devices)
    mesh = Mesh(np.array(chosen), (AXIS,))
    whole = cast_floats(network or problem.network, problem.dtype)
    if isinstance(whole, TakesTurns):
        raise ValueError("a network that varies by round cannot be split over devices")
    m, processes = whole.size, len({device.process_index for device in chosen})
    if m != problem.m and (m != problem.m * processes or m % mesh.size):
        raise ValueError(
            f"the network's {m} agents must divide evenly among {mesh.size} devices and be "
            f"{processes} processes' shares of {problem.m} each; or give every process the "
            "whole problem"
        )
    if m != problem.m and problem.members is not None:
        raise ValueError("with agents of several kinds, give every process the whole problem")

    def place(rows: Any, size: int, length: int) -> Any:
        rows = np.asarray(rows)[:size]
        rows = np.pad(rows, [(0, length - size)] + [(0, 0)] * (rows.ndim - 1))
        sharding, shape = NamedSharding(mesh, BY_AGENT), (length, *rows.shape[1:])
        return jax.make_array_from_process_local_data(sharding, rows, shape)

    return split_over(mesh, problem, whole, place)


def split_over(mesh: Mesh, problem: Problem, whole: Network, place: Callable[..., Any]) -> Problem:
    """`place(rows, size, length)` pads the data of `size` agents, and puts it on the devices."""

    def length(size: int) -> int:
        return mesh.size * run_length(size, mesh)

    def placed(terms: Any, size: int) -> Any:
        change = partial(place, size=size, length=length(size))
        return map_terms(partial(map_agent_rows, change), terms)

    m, members = whole.size, problem.members
    data: tuple[Any, ...] = problem.objective, problem.constraint
    routes = tuple(Route.of(np.asarray(own), m, mesh) for own in members or ())
    shares = Shares(routes, length(m)) if routes or length(m) != m else None
    if members is None:
        data = placed(data, m)
    else:
        data = tuple(tuple(map(placed, kinds, map(len, members))) for kinds in data)
    if isinstance(whole, Cycle):
        split: Network = ShardedCycle(m, whole.lambda_max, whole.lambda_2, mesh, shares)
    else:
        split = ShardedGraph.of(whole, mesh, shares)
    structure = problem.structure
    return Problem(data[0], data[1], split, n=problem.n, _members=members, _structure=structure)


@contextlib.contextmanager
def comparing_solves(problem: Any) -> Iterator[Callable[..., None]]:
    """Gives a function that raises in all processes of a sharded problem, if its arguments differ.

    An error in the block is raised in all of them too. Under `jit` nothing is compared, since one
    process may trace a call alone.
    """
    mesh = getattr(getattr(problem, "network", None), "mesh", None)
    if mesh is None or (wire := _wire_of(mesh)) is None or is_under_jit():
        yield lambda **_: None
        return

    def compare(options: Any, **others: Any) -> None:
        parts = others | {"options": options}
        check_alike(wire, "solve", {name: described(part) for name, part in parts.items()})
        check_values(wire, "solve", {"options": options})

    with wire.reporting():
        yield compare


def _wire_of(mesh: Mesh) -> Wire | None:
    processes = sorted({device.process_index for device in mesh.devices.flat})
    return wire_between(tuple(processes)) if len(processes) > 1 else None
