"""Holds a user's function as JAX traced it, known by what it computes and not by its name.

Python compares functions by identity. That misses a changed global, and tells equal code apart.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._jax.equations import put_at
from jaxdpm._jax.lapack import evaluate_unstacked
from jaxdpm._jax.meshes import evaluate_retyped, plain_types
from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import is_float
from jaxdpm._terms.digests import BATCHED, DIFFERENTIATED, Reading, digest_of, identity
from jaxdpm._terms.user_data import as_data, unpacked


@dataclasses.dataclass(frozen=True)
class TracedCode:
    """It takes the constants that were left open, and then the function's own arguments."""

    digest: str
    unread: tuple[Any, ...]  # what the digest lacks, such as a callback; see `Reading`
    has_constants: bool
    operations: frozenset[Any]  # a user's own primitive may share its name with another
    evaluate: Callable[..., Any] = dataclasses.field(compare=False, repr=False)

    def has(self, prefix: str) -> bool:
        return any(operation.name.startswith(prefix) for operation in self.operations)

    def __call__(self, captured: Sequence[Any], *arguments: Any) -> Any:
        return self.evaluate(captured, *arguments)


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    with own_settings():
        # A new function object each time, since JAX would remember the trace of an old one.
        return jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*examples)


def _derivative(function: Callable[..., Any], is_reverse: bool, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    places = [i for i, leaf in enumerate(leaves) if is_float(leaf)]

    def of_floats(floats: list[Any]) -> Any:
        values = put_at(leaves, places, floats)
        results = jax.tree.leaves(function(*jax.tree.unflatten(structure, values)))
        return [result for result in results if is_float(result)]

    floats = [leaves[i] for i in places]
    if not is_reverse:
        return jax.jvp(of_floats, [floats], [floats])
    results, pull = jax.vjp(of_floats, floats)
    return pull(list(map(jnp.asarray, results)))


def _batched(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), arguments))


def _in_simple_terms(function: Callable[..., Any], *examples: Any) -> Any:
    """Traces it without JAX's high-level primitives, which hold their programs as Python."""
    traced, _ = _traced(function, *examples)
    if not getattr(traced.jaxpr, "is_high", False):
        return traced
    with own_settings():
        return jax.jit(lambda *values: function(*values)).trace(*examples).lojax.jaxpr


def _words_of_rules(
    reading: Reading, function: Callable[..., Any], examples: Sequence[Any], source: Any
) -> Iterator[str]:
    """A rule is Python that the program does not show, with constants of its own."""

    def first_of(*uses: Callable[..., Any]) -> list[str]:
        for use in uses:
            with contextlib.suppress(Exception):  # a run may never need that rule
                return list(reading.words(_in_simple_terms(use, *examples)))
        reading.unread.append(identity(source))
        return []

    if reading.has("call_hi_primitive"):
        yield from first_of(function)
    if reading.has(*DIFFERENTIATED):
        yield from first_of(*(partial(_derivative, function, back) for back in (True, False)))
    if reading.has(BATCHED):
        yield from first_of(partial(_batched, function))


def trace(
    function: Callable[..., Any],
    examples: Sequence[Any],
    leave_open: Callable[[Any], bool],
    source: Any,
) -> tuple[TracedCode, tuple[Any, ...], Any]:
    """Returns the program, the constants for which `leave_open` holds, and the shape of the result.

    The other constants are part of the program, and of its identity. `source` is the user's
    own object behind `function`.
    """
    traced, shape = _traced(function, *examples)
    jaxpr, structure, is_open = traced.jaxpr, jax.tree.structure(shape), []
    on_mesh = not all(aval.sharding.mesh.empty for aval in map(jax.typeof, traced.consts))
    on_mesh |= not jax.sharding.get_abstract_mesh().empty
    captured: list[Any] = []
    fixed: list[Any] = []
    for value in traced.consts:
        is_open.append(leave_open(value))
        if not isinstance(value, jax.Array):  # the user may yet write into a NumPy array
            value = np.array(value)
        (captured if is_open[-1] else fixed).append(as_data(value))

    def evaluate(captured: Sequence[Any], *arguments: Any, by: Any = evaluate_unstacked) -> Any:
        sources = iter(fixed), iter(captured)
        constants = unpacked([next(sources[opened]) for opened in is_open])
        by = evaluate_retyped if on_mesh or not jax.sharding.get_abstract_mesh().empty else by
        results = by(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    reading, inputs = Reading(), [plain_types(captured), *examples]
    words = [str(is_open), *map(digest_of, jax.tree.leaves(fixed))]
    words += reading.of_equations(jaxpr)
    as_written = partial(evaluate, by=jax.core.eval_jaxpr)  # the same on any machine
    words += _words_of_rules(reading, as_written, inputs, source)
    digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:24]
    unread, operations = tuple(reading.unread), frozenset(reading.operations)
    return TracedCode(digest, unread, bool(fixed), operations, evaluate), tuple(captured), shape
