"""Takes the steps of `Problem.from_local_agents`."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxdpm._network.graphs import Cycle, Network
from jaxdpm._network.homes import Homes, private
from jaxdpm._numerics.arrays import cast_floats, is_concrete
from jaxdpm._problem.coupling import Coupling
from jaxdpm._problem.kinds import Agent, stack_kinds, widened
from jaxdpm._problem.local.coupling import held_coupling, whole_coupling
from jaxdpm._problem.local.outlines import Outline, Variables
from jaxdpm._problem.local.stacks import foreign_stack, frozen_stack
from jaxdpm._processes.agreement import check_alike, check_values, gathered
from jaxdpm._processes.descriptions import described, described_openly, rebuilt
from jaxdpm._processes.owners import Held, Known, Owners
from jaxdpm._processes.wire import Wire, wire_between_all
from jaxdpm._terms.base import agreed_length
from jaxdpm._terms.structure import Structure

P = TypeVar("P")  # `Problem`, whose module imports this one

_ACTIVITY = "from_local_agents"


class _Kind(NamedTuple):
    process: int
    members: list[int]
    stack: Agent


@contextlib.contextmanager
def _own_numbering() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        hint = "; each process counts its own agents from 0" * ("agent" in str(error))
        raise ValueError(f"{error}{hint}") from None


def _own_stacks(
    cls: Any, agents: list[Agent], variables: Variables, own: slice
) -> tuple[list[Agent], list[list[int]]]:
    """Returns the stacks and their members. It raises as a problem of these agents alone does."""
    n, dtype, structure = variables.n, variables.dtype, variables.structure
    sizes = variables.sizes[own]
    agents = [widened(agent, size, n) for agent, size in zip(agents, sizes, strict=True)]
    stacks, members, _ = stack_kinds(agents, n, structure, dtype)
    if stacks:
        terms = zip(*((stack.objective, stack.constraint) for stack in stacks), strict=True)
        cls(*terms, n=n, _members=members, _structure=structure, _dtype=dtype)
    return stacks, [(own.start + places).tolist() for places in members]


def _held(stack: Agent, process: int, me: int) -> Agent:
    def held(leaf: Any) -> Held:
        aval = jax.typeof(leaf)
        return Held(leaf if process == me else None, aval.shape, aval.dtype, Owners(process))

    return jax.tree.map(held, stack)  # type: ignore[no-any-return]


def _all_kinds(cls: Any, wire: Wire, agents: list[Agent], variables: Variables) -> list[_Kind]:
    n, dtype = variables.n, variables.dtype
    with _own_numbering():
        stacks, members = _own_stacks(cls, agents, variables, variables.agents_of(wire.me))
    frozen = [frozen_stack(stack, n, dtype) for stack in stacks]
    told = list(zip(map(described, frozen), members, strict=True))
    kinds = []
    for process, theirs in enumerate(gathered(wire, _ACTIVITY, told)):
        for k, (description, numbers) in enumerate(theirs):
            is_own = process == wire.me
            stack = frozen[k] if is_own else foreign_stack(description, stacks, n, dtype)
            kinds.append(_Kind(process, numbers, _held(stack, process, wire.me)))
    return kinds


def _sharers(coupling: Coupling | None) -> list[tuple[int, int]]:
    """Returns each holder of a variable with its first holder, where their costs are added up."""
    holders = coupling.names.holders.values() if coupling and coupling.names else ()
    return [(next(iter(agents)), agent) for agents in holders for agent in agents]


def _fields(
    kinds: list[_Kind], variables: Variables, network: Network | None, coupling: Any, me: int
) -> dict[str, Any]:
    m, given = sum(variables.counts), whole_coupling(coupling, variables, me)
    network = cast_floats(network or (given and given.network()) or Cycle.of(m), variables.dtype)
    agreed_length("m", [("m", m, "the list of all agents"), ("m", network.size, "the network")])
    if not is_concrete(network.edges):
        raise ValueError("agents in processes need a network whose edges are known before tracing")
    built = given and given.built(network, variables.n)
    processes = [kind.process for kind in kinds]
    homes = Homes.of(variables.counts, processes, np.asarray(network.edges), _sharers(built))
    return {
        "objective": tuple(kind.stack.objective for kind in kinds),
        "constraint": tuple(kind.stack.constraint for kind in kinds),
        "network": private(network, homes),
        "members": tuple(Known.of(np.array(kind.members, np.int32)) for kind in kinds),
        "n": variables.n,
        "structure": variables.structure,
        "coupling": built and held_coupling(built, homes, variables, me),
    }


def from_local_agents(
    cls: type[P], agents: Any, network: Network | None, n: int | None, like: Any, coupling: Any
) -> P:
    wire = wire_between_all()
    with wire.reporting():
        agents = list(agents) if isinstance(agents, Iterable) else [None]
        if not all(isinstance(agent, Agent) for agent in agents):
            raise ValueError("agents must be a list of jaxdpm.Agent")
        if not isinstance(network, Network | None):
            raise ValueError(f"network must come from jaxdpm.networks, not {type(network)}")
        structure = None if like is None else Structure.of(like)
        with _own_numbering():
            outline = Outline.of(agents, structure, coupling)
        outlines = list(map(rebuilt, gathered(wire, _ACTIVITY, described_openly(outline))))
        variables = Variables.of(outlines, n, structure, coupling)
        kinds = _all_kinds(cls, wire, agents, variables)
        problem = object.__new__(cls)  # its own checks would read the other processes' data
        vars(problem).update(_fields(kinds, variables, network, coupling, wire.me))
        check_alike(wire, _ACTIVITY, {"problem": described(problem)})
        check_values(wire, _ACTIVITY, {"problem": problem})
    return problem
