"""Runs a function that the host calls outside any trace, on a CPU as one native program.

What tracing and compiling found is kept in JAX's own cache folder, if that is set. An entry is
known by the kinds and shapes of the arguments, so finding it needs no trace.
"""

import contextlib
import functools
import io
import pickle
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdpm._backend import Batch, cores, is_enabled, settings, unless_declined, without_collection
from jaxdpm._jax import disk
from jaxdpm._jax.equations import opened
from jaxdpm._jax.settings import own_settings
from jaxdpm._jax.shapes import Shapes
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._terms.programs import TracedCode

T = TypeVar("T")

# A class or function from elsewhere could change its code and keep its name.
_KNOWN = ("builtins", "copyreg", "jax", "jaxdpm", "jaxlib", "numpy")
_PACKAGES = ("equinox", "jax", "jaxlib", "llvmlite", "numpy", "scipy")  # which the code depends on


class _Writer(pickle.Pickler):
    """A user's traced function is written as its digest."""

    def __init__(self, file: io.BytesIO, programs: dict[str, TracedCode]) -> None:
        super().__init__(file)
        self.fast, self.programs = True, programs  # so that equal values give equal bytes

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, TracedCode) and not value.unread:
            return self.programs.setdefault(value.digest, value).digest
        is_code = isinstance(value, type | types.FunctionType)
        if isinstance(value, TracedCode) or (
            is_code and value.__module__.split(".")[0] not in _KNOWN
        ):
            raise pickle.PicklingError
        return None


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, programs: dict[str, TracedCode]) -> None:
        super().__init__(file)
        self.programs = programs

    def persistent_load(self, digest: str) -> TracedCode:
        return self.programs[digest]


def _written(value: Any, programs: dict[str, TracedCode]) -> bytes:
    _Writer(file := io.BytesIO(), programs).dump(value)
    return file.getvalue()


@functools.cache
def _installation() -> list[Any]:
    """Lists what the code depends on, with this library's files in case they are edited."""
    from jaxdpm._backend.cpu import machine  # noqa: PLC0415 (it loads LLVM)

    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]
    return [*map(metadata.version, _PACKAGES), machine.processor(), stamps]


def remembered(key: Callable[[], Any], compute: Callable[[], T]) -> T:
    """Returns `compute()`, or what it gave for this key before. A failure only costs time."""
    entry, programs = None, dict[str, TracedCode]()  # the value may hold those of the key
    if folder := disk.cache_folder():
        with contextlib.suppress(Exception):
            entry = disk.Entry(folder, _written((key(), _installation()), programs))
            return _Reader(io.BytesIO(entry.read()), programs).load()  # type: ignore[no-any-return]
    value = compute()
    if entry:
        with contextlib.suppress(Exception):
            entry.write(_written(value, programs))
    return value


_KEPT = 64  # functions and layouts; each holds a trace of several megabytes
_NO_QUEUE = np.zeros(2, np.uint32)  # a null address. Passing it leaves XLA nothing to compile


class Native:
    """`run` takes the leaves of the arguments and then a queue, or on a GPU a count of jobs."""

    def __init__(self, code: Any, constants: list[np.ndarray]) -> None:
        from jaxdpm._backend.cpu import runtime  # noqa: PLC0415 (it loads LLVM)

        self.code, program = code, code if callable(code) else runtime.load(code)
        self.run = functools.partial(jax.jit(lambda *operands: program(*operands)), *constants)


class Hosted:
    """Holds a function for arguments of one shape. It is traced once, unless it is on disk."""

    def __init__(self, function: Callable[..., Any], avals: Shapes, settings: Any) -> None:
        self._function, self._layout, self._settings = function, avals, settings
        self._native: dict[Any, Native | None] = {}

    @functools.cached_property
    def _traced(self) -> tuple[Any, Any]:
        with own_settings(), without_collection():
            return jax.make_jaxpr(self._function, return_shape=True)(*self._layout.tree())  # type: ignore[return-value]

    def _remembered(self, what: Any, compute: Callable[[], Any]) -> Any:
        shapes = functools.partial(jax.tree.unflatten, *self._layout)
        return remembered(lambda: (what, self._function, shapes(), self._settings), compute)

    @functools.cached_property
    def output(self) -> Any:
        """Returns the shapes of the results."""

        def avals() -> tuple[Any, Any]:
            structure, leaves = Shapes.of(self._traced[1])
            return jax.tree.unflatten(structure, range(len(leaves))), leaves

        numbered, leaves = self._remembered("output", avals)
        return Shapes(jax.tree.structure(numbered), leaves).tree()

    def native(
        self, jobs: int = 0, own: int = 0, calls: float = 1, on_gpu: bool = False
    ) -> Native | None:
        """Compiles, or gives None. With `jobs`, the last `own` leaves have a row for each."""

        def compile_() -> Any:
            from jaxdpm._backend.cpu.compiler import compile_program  # noqa: PLC0415 (it loads LLVM)
            from jaxdpm._backend.gpu.compiler import compile_kernel  # noqa: PLC0415 (likewise)

            program = opened(self._traced[0])
            mapped = (False,) * (len(program.invars) - own) + (True,) * own
            given = program, [Batch(jobs, mapped)] if jobs else []
            code = compile_kernel(*given) if on_gpu else compile_program(*given, threads, calls)
            return code, list(map(np.asarray, self._traced[0].consts))

        threads = 1 if jobs else cores()  # the host's own threads share out jobs
        if (key := (jobs, own, calls, threads, on_gpu)) not in self._native:
            self._native[key] = unless_declined(lambda: Native(*self._remembered(key, compile_)))
        return self._native[key]


_hosted = functools.lru_cache(_KEPT)(Hosted)


def hosted(function: Callable[..., Any], avals: Shapes) -> Hosted:
    return _hosted(function, avals, settings())


def host_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Works as `jax.jit`. Pass it a function that is named at the top of its module."""
    plain = jax.jit(own_settings()(function))

    def run(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        if is_enabled() and jax.default_backend() == "cpu" and is_concrete(leaves):
            whole = all(len(x.devices()) == 1 for x in leaves if isinstance(x, jax.Array))
            if whole and (native := (own := hosted(function, Shapes.of(arguments))).native()):
                results = native.run(*leaves, _NO_QUEUE)
                return jax.tree.unflatten(jax.tree.structure(own.output), results)
        return plain(*arguments)

    return run
