"""Splits one large problem's agents over devices, in consecutive runs.

Only the exchange between neighbours is written by hand. All else acts row by row or sums
over the agents, which the compiler partitions by itself.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from jaxdpm._network.graphs import Cycle, Network, TakesTurns, degree_of
from jaxdpm._numerics.arrays import Numbers, cast_floats, is_concrete, is_under_jit
from jaxdpm._problem.coupling import Coupling
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.shard_checks import compared, wire_of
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
from jaxdpm._terms.base import map_terms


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


def _edges_by_device(network: Network, mesh: Mesh) -> list[np.ndarray]:
    homes = np.asarray(network.edges)[:, 0] // run_length(network.size, mesh)
    return [np.flatnonzero(homes == device) for device in range(mesh.size)]


def _edge_order(network: Network, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Returns the old place of each edge of a `ShardedGraph`, and whether it is not padding."""
    places = padded([own + 1 for own in _edges_by_device(network, mesh)])
    return np.maximum(places - 1, 0), places > 0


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
        by_device = _edges_by_device(network, mesh)
        tails, heads = (Lookup.of([ends[own] for own in by_device], m, mesh) for ends in edges.T)
        order, is_real = _edge_order(network, mesh)
        edges, weights = edges[order] * is_real[:, None], network.weights[order] * is_real
        spectrum = network.lambda_max, network.lambda_2
        degree = degree_of(np.asarray(network.edges))
        parts: Any = edges, weights, tails, heads, mesh, shares, degree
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
            `Problem.from_local_agents` takes any agents.

    Raises:
        ValueError: in every process, if their problems differ in anything but their agents' data.
    """
    if isinstance(devices, int) and not 1 <= devices <= jax.device_count():
        raise ValueError(f"devices={devices}, but there are {jax.device_count()}")
    chosen = jax.devices()[:devices] if isinstance(devices, int | None) else list(devices)
    mesh = Mesh(np.array(chosen), (AXIS,))
    wire = wire_of(mesh)
    with wire.reporting() if wire else contextlib.nullcontext():
        whole = cast_floats(network or problem.network, problem.dtype)
        _check_split(problem, whole, mesh, network is not None)
        if wire:
            problem = compared(wire, problem, whole)

    def place(rows: Any, size: int, length: int) -> Any:
        xp = np if is_concrete(rows) else jnp
        rows = xp.pad(xp.asarray(rows)[:size], [(0, length - size)] + [(0, 0)] * (rows.ndim - 1))
        sharding, shape = NamedSharding(mesh, BY_AGENT), (length, *rows.shape[1:])
        if xp is np:
            return jax.make_array_from_process_local_data(sharding, rows, shape)
        if wire:
            rows = _in_all_processes(rows, mesh, BY_AGENT if len(rows) < length else jax.P())
        return jax.device_put(rows, sharding)

    return split_over(mesh, problem, whole, place)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _in_all_processes(rows: Array, mesh: Mesh, spec: Any) -> Array:
    """JAX's own derivative of this conversion has the wrong shape."""
    return multihost_utils.host_local_array_to_global_array(rows, mesh, spec)  # type: ignore[no-any-return]


_in_all_processes.defvjp(
    lambda *arguments: (_in_all_processes(*arguments), None),
    lambda mesh, spec, _, whole: (
        multihost_utils.global_array_to_host_local_array(whole, mesh, spec),
    ),
)


def _check_split(problem: Problem, whole: Network, mesh: Mesh, is_given: bool) -> None:
    m, processes = whole.size, len({device.process_index for device in mesh.devices.flat})
    if problem.network.homes:
        raise ValueError("agents that live in several processes are split already")
    if isinstance(whole, TakesTurns):
        raise ValueError("a network that varies by round cannot be split over devices")
    if is_given and problem.coupling and problem.coupling.has_edge_data:
        raise ValueError(
            "shared variables and an EdgeCost's data belong to the problem's own edges, so give "
            "every process the whole problem and no network; or use Problem.from_local_agents"
        )
    if m == problem.m:
        return
    others = "give every process the whole problem, or use Problem.from_local_agents"
    if m != problem.m * processes or m % mesh.size:
        raise ValueError(
            f"the network's {m} agents must divide evenly among {mesh.size} devices and be "
            f"{processes} processes' shares of {problem.m} each; or {others}"
        )
    if problem.members is not None or (problem.coupling and problem.coupling.names):
        raise ValueError(f"with agents of several kinds or sizes, or with names, {others}")
    if is_under_jit():
        raise ValueError(f"under jit a process's own agents cannot be split; {others}")


def _split_coupling(coupling: Coupling, whole: Network, mesh: Mesh, place: Any) -> Coupling:
    """A budget's matrices go with their agents, and the edges' data follows their new order."""
    m, budget, cost = whole.size, coupling.budget, coupling.cost
    places, used = coupling.places, coupling.used
    if budget and budget.a.ndim == 3 and not m % mesh.size:
        budget = eqx.tree_at(lambda b: b.a, budget, place(budget.a, size=m, length=m))
    if not isinstance(whole, Cycle):
        order, is_real = _edge_order(whole, mesh)
        cost = map_terms(partial(map_agent_rows, lambda rows: rows[order]), cost)
        if places is not None:
            places, used = places[:, order], used[order] & is_real[:, None]
    return dataclasses.replace(coupling, budget=budget, places=places, used=used, cost=cost)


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
    structure, coupling = problem.structure, problem.coupling
    found = Problem(data[0], data[1], split, n=problem.n, _members=members, _structure=structure)
    coupling = coupling and _split_coupling(coupling, whole, mesh, place)
    return eqx.tree_at(lambda p: p.coupling, found, coupling, is_leaf=lambda x: x is None)  # type: ignore[no-any-return]
