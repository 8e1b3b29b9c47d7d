"""Keeps what tracing and compiling found on disk, in JAX's own cache folder if that is set.

An entry is known by the kinds and shapes of a function's arguments, so finding it needs no trace.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxdpm._terms.programs import Program

T = TypeVar("T")

# A class or function from elsewhere could change its code and keep its name.
_KNOWN = ("builtins", "copyreg", "jax", "jaxdpm", "jaxlib", "numpy")
_DIGEST = hashlib.sha256().digest_size


class _Writer(pickle.Pickler):
    """A user's traced function is written as its digest."""

    def __init__(self, file: io.BytesIO, programs: dict[str, Program]) -> None:
        super().__init__(file)
        self.fast, self.programs = True, programs  # so that equal values give equal bytes

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, Program) and value.source is None:
            return self.programs.setdefault(value.digest, value).digest
        is_code = isinstance(value, type | types.FunctionType | Program)
        if is_code and (isinstance(value, Program) or value.__module__.split(".")[0] not in _KNOWN):
            raise pickle.PicklingError
        return None


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, programs: dict[str, Program]) -> None:
        super().__init__(file)
        self.programs = programs

    def persistent_load(self, digest: str) -> Program:
        return self.programs[digest]


def _written(value: Any, programs: dict[str, Program]) -> bytes:
    _Writer(file := io.BytesIO(), programs).dump(value)
    return file.getvalue()


@functools.cache
def _installation() -> list[Any]:
    """All that the code depends on, with this library's own files in case they are being edited."""
    from jaxdpm._backend.cpu import machine  # noqa: PLC0415 (it loads LLVM)

    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]
    return [*map(metadata.version, ("jax", "equinox", "llvmlite")), machine.processor(), stamps]


def remembered(key: Callable[[], Any], compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave for this key before. A cache that fails only costs time."""
    folder, path = jax.config.values["jax_compilation_cache_dir"], None
    programs: dict[str, Program] = {}  # the value may hold those of the key
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(Exception):
            name = hashlib.sha256(_written((key(), _installation()), programs)).hexdigest()
            data = (path := Path(folder, f"jaxdpm-{name}")).read_bytes()
            if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
                return _Reader(io.BytesIO(data[_DIGEST:]), programs).load()  # type: ignore[no-any-return]
    value = compute()
    if path:
        with contextlib.suppress(Exception):
            data, part = _written(value, programs), path.with_suffix(f".{os.getpid()}")
            path.parent.mkdir(parents=True, exist_ok=True)
            part.write_bytes(hashlib.sha256(data).digest() + data)
            part.replace(path)
    return value
