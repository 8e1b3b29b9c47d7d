"""Writes a pytree's classes, shapes and static fields as JSON, without its leaves' numbers."""

import ast
import dataclasses
import importlib
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxdpm._processes.owners import Constant, Held

# A text or number stands for itself. Anything else is {"is": its kind, "has": {name: its parts}}.
Description: TypeAlias = Any


def _node(kind: str, parts: Mapping[str, Any]) -> Description:
    return {"is": kind, "has": {name: described_openly(part) for name, part in parts.items()}}


def described_openly(node: Any) -> Description:
    """It keeps texts and numbers, and a digest of each array, so they must be no secret."""
    kind = type(node)
    name = f"{kind.__module__}:{kind.__qualname__}"
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, jax.ShapeDtypeStruct | Held):
        parts = {"owners": node.owners} if isinstance(node, Held) else {}
        return _node(f"{node.dtype}{list(node.shape)}", parts)
    if isinstance(node, np.ndarray | jax.Array):
        node = Constant(np.asarray(node))
    if isinstance(digest := getattr(node, "digest", None), str):
        return _node("digest", {"": digest})
    if isinstance(node, tuple | list):
        names = [f".{field}" for field in getattr(node, "_fields", ())]
        names = names or [f"[{k}]" for k in range(len(node))]
        return _node(name, dict(zip(names, node, strict=True)))
    if isinstance(node, dict):
        return _node(name, {f"[{key!r}]": value for key, value in node.items()})
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = [field.name for field in dataclasses.fields(node) if field.compare]
        return _node(name, {f".{key}": object.__getattribute__(node, key) for key in fields})
    if kind.__module__.startswith("jaxdpm."):
        return _node(name, {f".{key}": x for key, x in vars(node).items() if key[0] != "_"})
    return _node(re.sub(" at 0x[0-9a-f]+", "", getattr(node, "__qualname__", repr(node))), {})


def described(tree: Any) -> Description:
    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)

    return described_openly(jax.tree.map(shape_of, tree))


def rebuilt(description: Description, by_digest: Callable[[str], Any] = str) -> Any:
    """Returns a tree of this library's classes, with arrays of zeros that take no memory."""
    if not isinstance(description, dict):
        return description
    kind = description["is"]
    parts = {name: rebuilt(part, by_digest) for name, part in description["has"].items()}
    if kind == "digest":
        return by_digest(parts[""])
    if array := re.fullmatch(r"(\w+)\[([\d, ]*)\]", kind):
        shape = tuple(map(int, re.findall(r"\d+", array[2])))
        return np.broadcast_to(np.zeros((), array[1]), shape)
    if kind in ("builtins:tuple", "builtins:list"):
        return (tuple if kind == "builtins:tuple" else list)(parts.values())
    if kind == "builtins:dict":
        return {ast.literal_eval(name[1:-1]): part for name, part in parts.items()}
    module, _, name = kind.partition(":")
    cls = getattr(sys.modules.get(module), name, None)
    if module.startswith("jaxdpm.") and cls is None:
        cls = getattr(importlib.import_module(module), name, None)
    if not isinstance(cls, type):
        raise ValueError(f"another process has a {name or kind}, which this one cannot build")
    if issubclass(cls, tuple):
        return tuple.__new__(cls, parts.values())
    instance = object.__new__(cls)  # as JAX unflattens one, without its checks
    for field, part in parts.items():
        object.__setattr__(instance, field[1:], part)
    return instance


def _brief(description: Description) -> str:
    if not isinstance(description, dict):
        return repr(description)
    kind, parts = description["is"].rpartition(":")[2], description["has"]
    if kind == "digest":
        return f"the checksum {parts['']:.8}"
    if kind in ("tuple", "list"):
        return f"({', '.join(map(_brief, parts.values()))})"[:120]
    return f"{kind} of {' '.join(parts):.120}" if kind == "dict" else kind  # type: ignore[no-any-return]


def differences(a: Description, b: Description, path: str = "") -> Iterator[tuple[str, str, str]]:
    """Yields where two descriptions differ, and what each has there."""
    are_nodes = isinstance(a, dict) and isinstance(b, dict)
    if are_nodes and a["is"] == b["is"] != "digest" and a["has"].keys() == b["has"].keys():
        for name in a["has"]:
            yield from differences(a["has"][name], b["has"][name], path + name)
    elif a != b:
        yield path, _brief(a), _brief(b)
