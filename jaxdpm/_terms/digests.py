"""Spells a traced program as words, which are the same in every process that runs this JAX."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LABELS = ("name", "debug_info")  # parameters of an operation that do not affect its result
_PLAIN = (type(None), int, float, complex, str, bytes, slice, enum.Enum, np.dtype, np.generic)
# The classes of these modules of JAX say where or how a value is laid out, and print all of it.
_SPELLED = ("core", "flattree", "layout", "mesh", "named_sharding", "partition_spec")
# The code in these operations' parameters only runs under a transformation, whose result is read.
DIFFERENTIATED = ("custom_jvp", "custom_vjp", "call_hi_primitive")
BATCHED = "custom_vmap_call"
_WITH_RULES = (*DIFFERENTIATED, BATCHED, "remat", "checkpoint")


def digest_of(value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return "traced"
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


class _Itself:
    """Equals only what holds the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def identity(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Returns what tells Python objects apart in this process.

    A function that a trace defines is new each time, so its code and what it closes over count.
    """
    if id(value) in within:  # a function that refers to itself
        return within.index(id(value))
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if value.__globals__.get("__name__", "").startswith("jax."):  # its dicts are new too
            cells = [tuple(cell.items()) if isinstance(cell, dict) else cell for cell in cells]
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        parts = [value.__code__, _Itself(value.__globals__), *defaults, *cells]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, *value.keywords.items()]
    elif dataclasses.is_dataclass(type(value)) and type(value).__module__.startswith("jax."):
        parts = [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    elif isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, digest_of(value)
    else:
        try:
            hash(value)
        except TypeError:
            return _Itself(value)
        return type(value), value
    return tuple(identity(part, (*within, id(value))) for part in parts)


def _is_spelled(value: Any) -> bool:
    """Returns whether `repr` says all that matters of it."""
    is_layout = isinstance(value, jax.sharding.Sharding | jax.Device | jax.tree_util.PyTreeDef)
    if is_layout or isinstance(value, _PLAIN):
        return True
    if isinstance(value, type):
        return value.__module__.split(".")[0] in ("builtins", "jax", "ml_dtypes", "numpy")
    is_known = type(value).__module__.removeprefix("jax._src.") in _SPELLED
    return is_known and " at 0x" not in repr(value)


class Reading:
    """What no word can hold is kept in `unread`, by which only this process knows the program."""

    def __init__(self) -> None:
        self.operations: set[Any] = set()
        self.unread: list[Any] = []

    def has(self, *prefixes: str) -> bool:
        return any(operation.name.startswith(prefixes) for operation in self.operations)

    def words(self, program: Any) -> Iterator[str]:
        yield from map(digest_of, getattr(program, "consts", ()))
        yield from self.of_equations(getattr(program, "jaxpr", program))

    def of_equations(self, program: Any) -> Iterator[str]:
        numbers: dict[Any, int] = {}

        def word(variable: Any) -> str:
            if hasattr(variable, "val"):
                return f"{variable.aval} {digest_of(variable.val)}"
            return f"{variable.aval} {numbers.setdefault(variable, len(numbers))}"

        yield from map(word, [*program.constvars, *program.invars])
        for equation in program.eqns:
            self.operations.add(equation.primitive)
            yield (operation := equation.primitive.name)
            yield from map(word, [*equation.invars, *equation.outvars])
            for name, value in sorted(equation.params.items()):
                if name not in _LABELS:
                    yield name
                    yield from self._parameter(value, operation.startswith(_WITH_RULES))
        yield from map(word, program.outvars)

    def _parameter(self, value: Any, has_rules: bool) -> Iterator[str]:
        if hasattr(value, "eqns"):
            yield from self.words(value)
        elif isinstance(value, np.ndarray | jax.Array):
            yield f"{value.dtype}{value.shape} {digest_of(value)}"
        elif hasattr(value, "random_bits"):  # a generator of random numbers
            is_own = value.random_bits.__module__.startswith("jax.")
            self.unread += [] if is_own else [identity(value)]
            yield value.name
        elif _is_spelled(value):
            yield repr(value)
        elif isinstance(value, tuple | list | frozenset):
            yield "("
            for item in sorted(value, key=repr) if isinstance(value, frozenset) else value:
                yield from self._parameter(item, has_rules)
            yield ")"
        elif hasattr(value, "items") and not callable(value):
            yield from self._parameter(sorted(value.items(), key=repr), has_rules)
        elif dataclasses.is_dataclass(value) and not callable(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            yield from self._parameter([type(value), *fields], has_rules)
        else:
            self.unread += [] if has_rules else [identity(value)]
            yield type(value).__name__
            if isinstance(own := getattr(value, "params", None), dict):  # a high-level primitive's
                yield from self._parameter(own, has_rules)
