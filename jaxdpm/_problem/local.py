"""Builds one problem from the agents of all processes, none of whose numbers is sent.

The processes first exchange their agents' sizes and names, which fix the number of variables. Each
then stacks and checks its own agents, and they exchange the kinds and shapes of those stacks. In
the result each array of data is `Held` by its process, and the others know only its shape.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdpm._network.graphs import Cycle, Network
from jaxdpm._network.homes import Homes, private
from jaxdpm._numerics.arrays import cast_floats, is_concrete, is_float
from jaxdpm._problem import kinds
from jaxdpm._problem.coupling import shared_names
from jaxdpm._problem.kinds import Agent
from jaxdpm._problem.local_coupling import budget_outline, held_coupling, whole_coupling
from jaxdpm._problem.names import Names
from jaxdpm._processes.agreement import check_alike, check_values, gathered
from jaxdpm._processes.descriptions import described, described_openly, rebuilt
from jaxdpm._processes.owners import Held, Known, Owners
from jaxdpm._processes.wire import Wire, wire_between_all
from jaxdpm._terms.base import agreed_length
from jaxdpm._terms.programs import TracedCode
from jaxdpm._terms.structure import Structure
from jaxdpm._terms.user_code import Closure

_ACTIVITY = "from_local_agents"


class Outline(NamedTuple):
    """This is what a process first tells the others of its agents."""

    sizes: list[int | None]  # the numbers of variables, where the data or the names show them
    variables: list[Any]
    precisions: list[tuple[str, bool]]  # of its data, and whether that is an array
    shared: Any  # the rows of a `Shared` coupling
    budget: Any

    @classmethod
    def of(cls, agents: list[Agent], structure: Structure | None, coupling: Any) -> "Outline":
        leaves = jax.tree.leaves((agents, coupling))
        floats = [x for x in leaves if is_float(x) and hasattr(x, "dtype")]
        shared = shared_names(coupling)
        return cls(
            [kinds.size_of(i, agent, structure) for i, agent in enumerate(agents)],
            [agent.variables for agent in agents],
            sorted({(str(x.dtype), x.ndim > 0) for x in floats}),
            shared and shared.rows,
            budget_outline(coupling),
        )


def _shared_names(outlines: list[Outline]) -> Names | None:
    """Each process may list its own agents' names, or all the agents'."""
    m, rows = sum(len(outline.sizes) for outline in outlines), list[Any]()
    if all(outline.shared is None for outline in outlines):
        return None
    for process, outline in enumerate(outlines):
        count, given = len(outline.sizes), outline.shared or ()
        if len(given) not in (count, m):
            raise ValueError(
                f"process {process} gives Shared {len(given)} rows of names, for its {count} of "
                f"the {m} agents"
            )
        rows += given if len(given) == count else given[len(rows) :][:count]
    return Names.of(rows)


def _dimension(outlines: list[Outline], n: int | None, structure: Structure | None) -> int:
    sizes = enumerate(size for outline in outlines for size in outline.sizes)
    claims = [("n", size, f"agent {i}") for i, size in sizes if size is not None]
    claims += [("n", n, "the argument n")] if n is not None else []
    claims += [("n", structure.size, "like")] if structure else []
    if (found := agreed_length("n", claims)) is None:
        raise ValueError("the number of variables is unknown: pass n")
    return found


class _Digest(NamedTuple):
    """Stands for another process's function."""

    text: str


class _Foreign(Closure):
    """Finds that function among this process's own, by tracing them on the other's shapes."""

    candidates: tuple[Any, ...] = eqx.field(static=True, default=())

    def frozen(self, *examples: Any, read_again: bool) -> Closure:
        for function in self.candidates:
            with contextlib.suppress(Exception):  # it may be meant for other arguments
                program = Closure(function).frozen(*examples, read_again=True).function
                if isinstance(program, TracedCode) and _Digest(program.digest) == self.function:
                    return Closure(program, self.captured)
        raise ValueError(
            "another process has a function of its own that this one lacks. The processes share "
            "their code, so each needs an agent with that function. Pass as `data` what differs "
            "between them, unless it is an array of one shape in all"
        )


def _is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def _map_terms(change: Callable[[Any], Any], stack: Agent) -> Agent:
    return Agent(*(term and term.map_parts(change) for term in (stack.objective, stack.constraint)))


def _frozen(stack: Agent, n: int, dtype: Any) -> Agent:
    """What a user's function closes over becomes data, so that it stays in its process."""
    return _map_terms(lambda term: term.with_dtype(dtype).frozen(n, dtype, True), stack)


def _foreign(description: Any, own: list[Agent], n: int, dtype: Any) -> Agent:
    closures = filter(_is_closure, jax.tree.leaves(own, is_leaf=_is_closure))
    candidates = tuple(dict.fromkeys(closure.function for closure in closures))

    def wanted(node: Any) -> Any:
        return (
            _Foreign(node.function, node.captured, None, candidates) if _is_closure(node) else node
        )

    stack = jax.tree.map(wanted, rebuilt(description, _Digest), is_leaf=_is_closure)
    return _map_terms(lambda term: term.frozen(n, dtype, True), stack)


def _held(stack: Agent, process: int, me: int) -> Agent:
    def held(leaf: Any) -> Held:
        aval = jax.typeof(leaf)
        return Held(leaf if process == me else None, aval.shape, aval.dtype, Owners(process))

    return jax.tree.map(held, stack)  # type: ignore[no-any-return]


def _check_own(
    cls: Any, stacks: list[Agent], members: Any, n: int, dtype: Any, structure: Any
) -> None:
    """Raises for invalid data, as a problem of these agents alone does."""
    if stacks:
        objective, constraint = zip(*((s.objective, s.constraint) for s in stacks), strict=True)
        cls(objective, constraint, n=n, _members=members, _structure=structure, _dtype=dtype)


@contextlib.contextmanager
def _own_numbering() -> Any:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error}; a process counts its own agents from 0") from None


def _whole(
    cls: Any, wire: Wire, agents: list[Agent], network: Any, n: Any, like: Any, coupling: Any
) -> Any:
    if not all(isinstance(agent, Agent) for agent in agents):
        raise ValueError("agents must be a list of jaxdpm.Agent")
    if not isinstance(network, Network | None):
        raise ValueError(f"network must come from jaxdpm.networks, not {type(network)}")
    structure = None if like is None else Structure.of(like)
    with _own_numbering():
        outline = Outline.of(agents, structure, coupling)
    outlines = list(map(rebuilt, gathered(wire, _ACTIVITY, described_openly(outline))))
    counts = [len(outline.sizes) for outline in outlines]
    if not sum(counts):
        raise ValueError("no process has an agent")
    examples = [np.zeros([1] * is_array, x) for each in outlines for x, is_array in each.precisions]
    dtype, shared = kinds.precision_of(examples, structure), _shared_names(outlines)
    variables = [names for outline in outlines for names in outline.variables]
    names, first = None, sum(counts[: wire.me])
    if kinds.are_listed(variables, coupling, structure):
        sizes = [size for outline in outlines for size in outline.sizes]
        names = kinds.own_names(variables, sizes, n, shared)
        n, rows = names.width, names.rows[first:]
        agents = [
            kinds.widened(agent, len(row), n) for agent, row in zip(agents, rows, strict=False)
        ]
    else:
        n = _dimension(outlines, n, structure)

    with _own_numbering():
        stacks, members, _ = kinds.stack_kinds(agents, n, structure, dtype)
        _check_own(cls, stacks, members, n, dtype, structure)
    frozen = [_frozen(stack, n, dtype) for stack in stacks]
    told = [
        (described(stack), (first + own).tolist())
        for stack, own in zip(frozen, members, strict=True)
    ]
    whole = [
        (
            process,
            own,
            _held(
                frozen[k] if process == wire.me else _foreign(kind, stacks, n, dtype),
                process,
                wire.me,
            ),
        )
        for process, theirs in enumerate(gathered(wire, _ACTIVITY, told))
        for k, (kind, own) in enumerate(theirs)
    ]

    budgets = [outline.budget for outline in outlines]
    given = whole_coupling(coupling, counts, wire.me, budgets, names, shared, structure, n)
    network = cast_floats(network or (given and given.network()) or Cycle.of(sum(counts)), dtype)
    agreed_length(
        "m",
        [
            ("m", sum(counts), "the list of all processes' agents"),
            ("m", network.size, "the network"),
        ],
    )
    if not is_concrete(network.edges):
        raise ValueError("agents in processes need a network whose edges are known before tracing")
    built = given and given.built(network, n)
    holders = built.names.holders.values() if built and built.names else ()
    also = [(next(iter(each)), agent) for each in holders for agent in each]
    homes = Homes.of(counts, [process for process, _, _ in whole], np.asarray(network.edges), also)
    fields = {
        "objective": tuple(stack.objective for _, _, stack in whole),
        "constraint": tuple(stack.constraint for _, _, stack in whole),
        "network": private(network, homes),
        "members": tuple(Known.of(np.int32(own)) for _, own, _ in whole),
        "n": n,
        "structure": structure,
        "coupling": built and held_coupling(built, homes, wire.me, n, dtype),
    }
    check_alike(
        wire, _ACTIVITY, {name: described(value) for name, value in reversed(fields.items())}
    )
    check_values(wire, _ACTIVITY, {name: fields[name] for name in ("network", "coupling")})
    problem = object.__new__(cls)  # its checks would read the other processes' data
    vars(problem).update(fields)
    return problem


def from_local_agents(
    cls: Any,
    agents: Sequence[Agent],
    network: Network | None,
    n: int | None,
    like: Any,
    coupling: Any,
) -> Any:
    wire = wire_between_all()
    with wire.reporting():
        return _whole(cls, wire, list(agents), network, n, like, coupling)
