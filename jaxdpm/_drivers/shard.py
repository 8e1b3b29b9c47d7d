"""`shard`: one large problem with its agents split over devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxdpm._model.arrays import cast_floats
from jaxdpm._model.composed import Composed
from jaxdpm._model.network import Cycle, Network
from jaxdpm._model.problem import Problem, map_terms
from jaxdpm._model.sharded import AXIS, BY_AGENT, ShardedCycle, ShardedGraph
from jaxdpm._model.terms import Term
from jaxdpm._model.user_code import UserTerm


def shard(
    problem: Problem, devices: int | Sequence[Any] | None = None, *, network: Network | None = None
) -> Problem:
    """The same problem for `solve`, with each device holding a run of consecutive agents.

    Args:
        devices: a count or a list; omitted, every device of every process.
        network: under `jax.distributed`, the whole network. `problem` then holds only this
            process's agents, and the processes hold equally many, in order.
    """
    if isinstance(devices, int) and not 1 <= devices <= jax.device_count():
        raise ValueError(f"devices={devices}, but there are {jax.device_count()}")
    chosen = jax.devices()[:devices] if isinstance(devices, int | None) else list(devices)
    mesh = Mesh(np.array(chosen), (AXIS,))
    if problem.members is not None:
        raise ValueError("only agents of one kind can be split over devices")
    whole = cast_floats(network or problem.network, problem.dtype)
    m, processes = whole.size, len({device.process_index for device in chosen})
    if m != problem.m and (m != problem.m * processes or m % mesh.size):
        raise ValueError(
            f"the network's {m} agents must divide evenly among {mesh.size} devices and be "
            f"{processes} processes' shares of {problem.m} each"
        )

    def place(rows: Any) -> Any:
        if m % mesh.size:  # JAX splits an array unevenly only inside a computation
            return rows
        rows = np.asarray(rows)
        sharding = NamedSharding(mesh, BY_AGENT)
        return jax.make_array_from_process_local_data(sharding, rows, (m, *rows.shape[1:]))

    def place_term(term: Term) -> Term:
        if isinstance(term, UserTerm):
            return term.map_data(lambda leaf: place(leaf) if np.ndim(leaf) else leaf)
        if isinstance(term, Composed):
            term = term.map_inner(place_term)
        return term.map_fields(
            lambda axes, x: jax.tree.map(place, x) if np.ndim(x) > len(axes) else x
        )

    if isinstance(whole, Cycle):
        split: Network = ShardedCycle(m, whole.lambda_max, whole.lambda_2, mesh)
    else:
        split = ShardedGraph.of(whole, mesh)
    objective, constraint = map_terms(place_term, (problem.objective, problem.constraint))
    return Problem(objective, constraint, split, n=problem.n)
