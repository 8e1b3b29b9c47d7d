"""Makes the command's settings for compilation, which is where most of its time goes."""

import contextlib
import importlib
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxdpm._backend import log


def keep_compiled_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a cache it only runs slower
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdpm"
        cache.mkdir(parents=True, exist_ok=True)
        cache.chmod(0o700)  # what lies there is run as code
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def set_precision(asked: str | None) -> None:
    """Chooses float64, unless the user or a TPU rules that out."""
    was_double = jax.config.read("jax_enable_x64")
    if asked is None and jax.default_backend() == "tpu":
        asked = "float32"
        if was_double:
            log.info("a TPU cannot solve in float64, so this runs in float32")
    jax.config.update("jax_enable_x64", asked != "float32")


@contextlib.contextmanager
def declines_shown() -> Iterator[None]:
    """Says on stderr when the plain program runs, and why."""
    handler, before = logging.StreamHandler(), log.level
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    log.addHandler(handler)
    log.setLevel(min(before or logging.INFO, logging.INFO))
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


def load_writers_meanwhile() -> None:
    """The compiler leaves Python idle, which is time enough for these slow imports."""

    def load() -> None:
        for name in ("xarray", "h5netcdf", "matplotlib.figure", "matplotlib.backends.backend_agg"):
            importlib.import_module(name)

    threading.Thread(target=load).start()
