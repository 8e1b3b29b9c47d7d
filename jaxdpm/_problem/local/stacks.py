"""Rebuilds another process's stack of agents from its description, a user's functions included."""

import contextlib
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxdpm._problem.kinds import Agent
from jaxdpm._processes.descriptions import Description, rebuilt
from jaxdpm._terms.base import map_terms
from jaxdpm._terms.programs import TracedCode
from jaxdpm._terms.user_code import Closure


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


def frozen_stack(stack: Agent, n: int, dtype: Any) -> Agent:
    """What a user's function closes over becomes data, so that it stays in its process."""
    return map_terms(lambda term: term.with_dtype(dtype).frozen(n, dtype, True), stack)


def foreign_stack(description: Description, own: list[Agent], n: int, dtype: Any) -> Agent:
    """Returns another process's `frozen_stack`, with zeros for its data."""
    closures = filter(_is_closure, jax.tree.leaves(own, is_leaf=_is_closure))
    candidates = tuple(dict.fromkeys(closure.function for closure in closures))

    def wanted(node: Any) -> Any:
        return (
            _Foreign(node.function, node.captured, None, candidates) if _is_closure(node) else node
        )

    stack = jax.tree.map(wanted, rebuilt(description, _Digest), is_leaf=_is_closure)
    return map_terms(lambda term: term.frozen(n, dtype, True), stack)
