"""Holds a user's function as JAX traced it, known by what it computes and not by its name.

Python compares functions by identity. That misses a changed global, and tells equal code apart.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._jax.equations import put_at
from jaxdpm._jax.lapack import evaluate_unstacked
from jaxdpm._jax.meshes import evaluate_retyped, plain_types
from jaxdpm._jax.settings import own_settings
from jaxdpm._numerics.arrays import is_float
from jaxdpm._terms.user_data import as_data, unpacked

_LABELS = ("name", "debug_info")  # parameters of an operation that do not affect its result


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def digest_of(value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return "traced"
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


class _Reading:
    """Spells a program as words, which are the same in every process that runs this JAX."""

    def __init__(self) -> None:
        self.operations: set[str] = set()
        self.calls_python = False

    def words(self, program: Any) -> Iterator[str]:
        program = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def word(variable: Any) -> str:
            if hasattr(variable, "val"):
                return f"{variable.aval} {digest_of(variable.val)}"
            return f"{variable.aval} {numbers.setdefault(variable, len(numbers))}"

        yield from map(word, [*program.constvars, *program.invars])
        for equation in program.eqns:
            self.operations.add(equation.primitive.name)
            yield equation.primitive.name
            yield from map(word, [*equation.invars, *equation.outvars])
            for name, value in sorted(equation.params.items()):
                self.calls_python |= name == "callback"
                if name not in _LABELS:
                    yield from self._parameter(value)
        yield from map(word, program.outvars)

    def _parameter(self, value: Any) -> Iterator[str]:
        if _is_program(value):
            yield from map(digest_of, getattr(value, "consts", ()))
            yield from self.words(value)
        elif isinstance(value, tuple | list):
            yield "("
            for item in value:
                yield from self._parameter(item)
            yield ")"
        elif isinstance(value, np.ndarray | jax.Array):
            yield digest_of(value)
        else:
            yield "code" if callable(value) else re.sub(r"0x[0-9a-f]+", "", repr(value))


@dataclasses.dataclass(frozen=True)
class Program:
    """It takes the constants that were left open, and then the function's own arguments."""

    digest: str
    source: Any  # the function itself, if it runs Python that no trace shows; else None
    has_constants: bool
    operations: frozenset[str] = dataclasses.field(compare=False)
    evaluate: Callable[..., Any] = dataclasses.field(compare=False, repr=False)

    def __call__(self, captured: Sequence[Any], *arguments: Any) -> Any:
        return self.evaluate(captured, *arguments)


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    with own_settings():
        # A new function object each time, since JAX would remember the trace of an old one.
        return jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*examples)


def _derivative(function: Callable[..., Any], *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    places = [i for i, leaf in enumerate(leaves) if is_float(leaf)]

    def of_floats(floats: list[Any]) -> Any:
        values = put_at(leaves, places, floats)
        results = jax.tree.leaves(function(*jax.tree.unflatten(structure, values)))
        return [result for result in results if is_float(result)]

    results, pull = jax.vjp(of_floats, [leaves[i] for i in places])
    return pull(list(map(jnp.asarray, results)))


def trace(
    function: Callable[..., Any],
    examples: Sequence[Any],
    leave_open: Callable[[Any], bool],
    source: Any,
) -> tuple[Program, tuple[Any, ...], Any]:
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

    reading = _Reading()
    words = [str(is_open), *map(digest_of, jax.tree.leaves(fixed)), *reading.words(jaxpr)]
    if any(name.startswith(("custom_jvp", "custom_vjp")) for name in reading.operations):
        # A derivative rule is Python that the program does not show, with constants of its own.
        shapes = plain_types(captured)
        as_written = functools.partial(evaluate, by=jax.core.eval_jaxpr)  # the same on any machine
        try:
            rules, _ = _traced(lambda *values: _derivative(as_written, *values), shapes, *examples)
            words += [*map(digest_of, rules.consts), *reading.words(rules)]
        except Exception:  # it has no reverse derivative, which a run may never need
            reading.calls_python = True
    digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:24]
    source = source if reading.calls_python else None
    program = Program(digest, source, bool(fixed), frozenset(reading.operations), evaluate)
    return program, tuple(captured), shape
