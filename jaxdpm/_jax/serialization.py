"""Tells `jax.export` how to write this library's own pytrees."""

import contextlib
from typing import Any

import jax
from jax import export

_registered: set[type] = set()
_static: dict[bytes, Any] = {}  # the nodes' static data by its text, so that nothing is unpickled


def _text_of(static: Any) -> bytes:
    return repr(static).encode()


def _from_text(text: bytes) -> Any:
    if bytes(text) not in _static:
        raise ValueError("this process has traced no solve with the exported one's method")
    return _static[bytes(text)]


def _register(kind: type) -> None:
    name = f"{kind.__module__}.{kind.__qualname__}"
    with contextlib.suppress(ValueError):  # the program has registered it already
        if issubclass(kind, tuple):
            export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=_text_of,
                deserialize_auxdata=_from_text,
            )


def make_serializable(tree: Any) -> None:
    """The types in a state depend on the method and the terms, so each is registered when seen."""
    waiting: list[Any] = [jax.tree.structure(tree)]
    while waiting:
        waiting += (node := waiting.pop()).children()
        kind, static = node.node_data() or (tuple, None)
        if kind.__module__.startswith("jaxdpm."):
            _static[_text_of(static)] = static
            if kind not in _registered:
                _registered.add(kind)
                _register(kind)
