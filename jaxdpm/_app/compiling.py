"""The command's settings for compilation, which is where most of its time goes."""

import contextlib
import importlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxdpm._solver.executables import SMALL_LOOPS_FLAG, lacks_small_loops
from jaxdpm._solver.kernel import is_tuned


def keep_compiled_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a cache it only runs slower
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdpm"
        cache.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def fuse_small_loops() -> None:
    """Before XLA starts. Given this way, the option leaves compiled code free to be kept."""
    if is_tuned() and lacks_small_loops():
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {SMALL_LOOPS_FLAG}".strip()


def load_writers_meanwhile() -> None:
    """The compiler leaves Python idle, which is time enough for these slow imports."""

    def load() -> None:
        for name in ("xarray", "h5netcdf", "matplotlib.figure", "matplotlib.backends.backend_agg"):
            importlib.import_module(name)

    threading.Thread(target=load).start()


@contextlib.contextmanager
def quickly(worthwhile: bool = True) -> Iterator[None]:
    """Compile sooner to slower code: for a short run, the better trade."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", before or worthwhile)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
